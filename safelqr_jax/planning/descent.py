"""Descent by an optax transformation, which keeps the best point that it has seen.

    z ← clip(z + update(∇J(z)), bounds)

`advance` is one step. `refine` takes those steps in traced code, and `refine_on_host` in Python.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from safelqr_jax.errors import InputError
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.types import Flag, Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit, varying

STEPS = 32
FREE = -np.inf, np.inf
Optimizer: TypeAlias = optax.GradientTransformation | None
Objective = Callable[[Tree], tuple[jax.Array, Tree]]
"""A cost, and a note to keep with it."""


class Basin(NamedTuple):
    """Coordinates around the grid's best point.

    Attributes:
        gain: from a point to K.
        start: the grid's best point.
        bounds: of each coordinate.
        cell: about the distance between the grid's points.
        width: the change of each coordinate that would about double the cost; None for no probes.
        back: on the host, from a gradient in K to that in the point.
    """

    gain: Callable[[Number], Tree]
    start: Number
    bounds: Pair
    cell: float
    width: Number | None = 1.0
    back: Callable[[Tree], Number] | None = None


class Trial(NamedTuple):
    """What was measured at a point. Only differences give a `curvature`."""

    point: Number
    cost: Number
    note: Tree = None
    gradient: Number = None
    curvature: Number = None


class Descent(NamedTuple):
    """The point to try next, the best trial so far, and the optimiser's state."""

    point: Number
    best: Trial
    state: Any
    converged: Flag


def refine(
    objective: Objective,
    start: Trial,
    bounds: Pair,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: Number | None = None,
) -> tuple[Trial, Pair]:
    """The best trial, which is never worse than `start`; and every point and cost on the way.

    Without a `tolerance` it takes every step, with no branch.
    """

    def twice(point: Number) -> Pair:
        found = objective(point)
        return found[0], found

    def tried(point: Number) -> Trial:
        # For few parameters forward mode is quicker to compile and stores nothing.
        gradient, found = (jax.grad if point.size > 3 else jax.jacfwd)(twice, has_aux=True)(point)
        return Trial(point, *found)._replace(gradient=gradient)

    def value(point: Number) -> Number:
        return objective(jnp.clip(point, *bounds))[0]

    # The evaluation comes last and travels in the carry, or XLA would repeat it for each use.
    def step(carry: tuple[Descent, Trial], _: None) -> tuple[Any, Pair]:
        descent = advance(optimizer, bounds, tolerance or 0.0, *carry, value)
        if tolerance is None:
            return (descent, trial := tried(descent.point)), trial[:2]
        carry = lax.cond(
            carry[0].converged | descent.converged,
            lambda: (carry[0]._replace(converged=jnp.ones((), bool)), carry[1]),
            lambda: (descent, tried(descent.point)),
        )
        return carry, carry[1][:2]

    unknown = jnp.full_like(start.cost, jnp.inf)
    start = start._replace(cost=jnp.fmin(start.cost, unknown))
    untried = start._replace(cost=unknown, gradient=jnp.zeros_like(start.point))
    first = varying((begin(optimizer, start), untried), start.point)
    (descent, last), path = lax.scan(step, first, length=steps)
    return _better(descent.best, last), path


def refine_on_host(
    measure: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: Trial,
    optimizer: optax.GradientTransformation,
    steps: int,
    tolerance: float,
) -> Trial:
    """For a cost that gives its own gradient, and has no bounds.

    Without a `tolerance`, the optimiser is a user's. It is not compiled: it may search a line.
    """

    def tried(point: Number) -> Trial:
        with jax.disable_jit(False):
            cost, gradient = measure(point := np.asarray(point))
        return Trial(point, np.float64(cost), None, gradient)

    def value_jvp(primals: Any, tangents: Any) -> Pair:
        trial = tried(primals[0])
        return jnp.asarray(trial.cost), jnp.vdot(trial.gradient, tangents[0])

    value = jax.custom_jvp(lambda point: jnp.asarray(tried(point).cost))
    value.defjvp(value_jvp)
    descent = begin(optimizer, start)
    for _ in range(steps):
        given = optimizer, FREE, tolerance, descent, tried(descent.point)
        with jax.disable_jit(not tolerance):
            descent = _advance(*given) if tolerance else advance(*given, value)
        if descent.converged:
            break
    return jax.device_get(descent.best)


def begin(optimizer: optax.GradientTransformation, start: Trial) -> Descent:
    return Descent(start.point, start, optimizer.init(start.point), np.zeros((), bool))


def advance(
    optimizer: optax.GradientTransformation,
    bounds: Pair,
    tolerance: Number,
    descent: Descent,
    trial: Trial,
    value_fn: Callable[[Number], Number] | None = None,
) -> Descent:
    """One step. It has converged when what was measured leaves under a relative `tolerance`."""
    (point, cost, _, gradient, curvature), best = trial, _better(descent.best, trial)
    blocked = jnp.where(gradient > 0, point <= bounds[0], point >= bounds[1])
    gradient = jnp.where(blocked & jnp.isfinite(gradient), 0, gradient)
    measured = {"value": cost, "grad": gradient, "value_fn": value_fn}
    if curvature is not None:
        measured["curvature"] = curvature
    update, state = optax.with_extra_args_support(optimizer).update(
        gradient, descent.state, point, **measured
    )
    moved = jnp.clip(point + jnp.asarray(update, point.dtype), *bounds)
    # At first, and where the loop is unstable, there is no gradient: head for the best point.
    usable = jnp.isfinite(cost) & jnp.all(jnp.isfinite(gradient))
    moved, state = optax.tree.where(
        usable, (moved, state), ((point + best.point) / 2, descent.state)
    )
    # A small step proves nothing, unless its curvature was measured here or the last gained little.
    gained = jnp.where(jnp.all(point == descent.best.point), jnp.inf, abs(cost - descent.best.cost))
    if curvature is not None:
        convex = jnp.all((jnp.diag(curvature) > 0) | (gradient == 0))
        gained = jnp.where(convex, cost - best.cost, gained)
    left = jnp.maximum(abs(jnp.sum(gradient * (moved - point))), gained / 16)
    converged = usable & ((left <= tolerance * abs(cost)) | jnp.all(gradient == 0))
    return Descent(moved, best, state, converged)


_advance = jit(advance, static="optimizer", level=BRIEF)


@functools.cache
def quasi_newton(cell: float) -> optax.GradientTransformationExtraArgs:
    """BFGS in a trust region, with no line search; for a scalar, the secant rule.

    Each step starts from the best point so far, and uses only curvature that was measured: between
    two gradients, or by differences. The region grows after a gain, and shrinks after a loss.
    """

    def init(point: Any) -> Any:
        zero, (unknown, radius) = (
            np.zeros(point.shape, point.dtype),
            np.array([np.inf, cell], point.dtype),
        )
        return Trial(zero, unknown, None, zero), np.multiply.outer(zero, zero), radius

    def update(gradient: Any, state: Any, point: Any, *, value: Number, **extra: Any) -> Pair:
        base, inverse, radius = state
        first, better = jnp.isinf(base.cost), _is_as_good(value, base.cost)
        length = jnp.max(abs(moved := jnp.where(first, 0, point - base.point)))
        inverse, convex = _bfgs(inverse, moved, gradient - base.gradient)
        if "curvature" in extra:
            free = jnp.outer(gradient != 0, gradient != 0)
            root = elimination.cholesky(jnp.where(free, extra["curvature"], jnp.eye(len(free))))
            exact = elimination.inverse(root @ root.T)
            fits = better & jnp.all(jnp.isfinite(exact))
            inverse, convex = jnp.where(fits, exact, inverse), convex | fits
        grown = jnp.minimum(jnp.maximum(4 * length, radius / 2), 4 * cell)
        radius = jnp.where(first, radius, jnp.where(better, grown, length / 2))
        base = optax.tree.where(better, Trial(point, value, None, gradient), base)
        step = jnp.dot(inverse, base.gradient) * (base.gradient != 0)
        step = jnp.where(jnp.any(inverse != 0), step, base.gradient)
        size = jnp.max(abs(step))
        # Where no curvature bounds the step, the region does.
        allowed = jnp.where(convex, jnp.minimum(size, radius), radius / jnp.where(first, 8, 1))
        step *= jnp.where(size > 0, allowed / size, 0)
        return base.point - point - step, (base, inverse, radius)

    return optax.GradientTransformationExtraArgs(init, update)


def check_optimizer(field: str, given: Any) -> None:
    if given is not None and not (isinstance(given, Hashable) and _takes_a_step(given)):
        raise InputError(
            f"{field}: expected an optax optimiser of a plain array, such as optax.adam(1e-2), "
            "given from Python."
        )


@functools.lru_cache(maxsize=64)
def _takes_a_step(optimizer: optax.GradientTransformation) -> bool:
    def step(point: Number) -> Descent:
        trial = Trial(point, point.sum(), None, point)
        return advance(
            optimizer, (0.0, 1.0), 0.0, begin(optimizer, Trial(*trial[:2])), trial, jnp.sum
        )

    try:
        jax.eval_shape(step, np.zeros(2, np.float32))
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def best_index(costs: Number) -> Number:
    """The position of the least cost; a loop that blew up never wins."""
    xp = costs.__array_namespace__()
    return xp.argmin(xp.where(xp.isnan(costs), xp.inf, costs))


def _bfgs(inverse: Number, moved: Number, change: Number) -> tuple[Number, Flag]:
    """The inverse Hessian after this change of the gradient, and whether the cost bent upwards."""
    bend = jnp.sum(moved * change)
    revised = moved / change
    if moved.ndim:
        eye = jnp.eye(len(moved), dtype=moved.dtype)
        guess = jnp.where(jnp.any(inverse != 0), inverse, eye * bend / jnp.sum(change**2))
        turned = guess @ change
        half = jnp.outer(moved / bend, (1 + change @ turned / bend) / 2 * moved - turned)
        revised = guess + half + half.T
    convex = (bend > 0) & jnp.all(jnp.isfinite(revised))
    return jnp.where(convex, revised, inverse), convex


def _is_as_good(cost: Number, least: Number) -> Flag:
    """Within rounding the later point is the better one; costs alone fix only half the digits."""
    return jnp.isfinite(cost) & (cost <= least + 16 * jnp.finfo(cost.dtype).eps * abs(least))


def _better(best: Trial, trial: Trial) -> Trial:
    kept = optax.tree.where(_is_as_good(trial.cost, best.cost), Trial(*trial[:3]), best)
    return kept._replace(cost=jnp.fmin(trial.cost, best.cost))
