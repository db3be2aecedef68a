"""The search for K_opt. A grid finds the basin, and an optax transformation refines its best point.

    z ← clip(z + update(∇J(z)), bounds),    keeping the best z that was seen

The cost J, sampled or exact, and the coordinates z are arguments. `advance` is one step. `refine`
takes those steps in traced code, and `differences.refine_each` on the host.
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
from safelqr_jax.numerics.xla import varying
from safelqr_jax.planning.probes import least_nearby

STEPS = 32
Optimizer: TypeAlias = optax.GradientTransformation | None
Objective = Callable[[Tree], tuple[jax.Array, Tree]]
"""A cost, and a note to keep with it."""


class KOpt(NamedTuple):
    """The best gain and its cost per step, with the grid and the refinement path that led there."""

    K: Tree
    cost: jax.Array
    grid: Tree
    grid_costs: Number
    path: Tree
    path_costs: Number


class Optimum(NamedTuple):
    """With its cost's note, and by what share of that cost a probe nearby did better."""

    found: KOpt
    accuracy: Tree
    shortfall: Number = 0.0


class Basin(NamedTuple):
    """Coordinates around the grid's best point.

    Attributes:
        gain: from a point to K.
        start: the grid's best point.
        bounds: of each coordinate.
        cell: about the distance between the grid's points.
        width: the change of each coordinate that would about double the cost.
    """

    gain: Callable[[Number], Tree]
    start: Number
    bounds: Pair
    cell: float
    width: Number = 1.0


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


def search(
    cost: Objective,
    grid: Tree,
    around: Callable[[Number, Number], Basin],
    optimizer: Optimizer,
    steps: int,
) -> Optimum:
    """`grid` holds gains along its first axis, and `around` takes the best one's index and cost."""
    grid_costs, notes = lax.map(cost, grid)
    node = best_index(grid_costs)
    basin = around(node, grid_costs[node])
    start = Trial(basin.start, grid_costs[node], jax.tree.map(lambda each: each[node], notes))

    def objective(point: Number) -> tuple[jax.Array, Tree]:
        return cost(basin.gain(jnp.clip(point, *basin.bounds)))

    optimizer, rounding = optimizer or quasi_newton(basin.cell), jnp.finfo(grid_costs.dtype).eps
    best, (path, path_costs) = refine(
        lambda point: cost(basin.gain(point)), start, basin.bounds, optimizer, steps, rounding
    )
    probed = least_nearby(lambda points: lax.map(objective, points)[0], best.point, basin.width)
    seen = grid, grid_costs, jax.vmap(basin.gain)(path), path_costs
    return Optimum(
        KOpt(basin.gain(best.point), best.cost, *seen), best.note, 1 - probed / best.cost
    )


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


def best_index(costs: jax.Array) -> jax.Array:
    """The position of the least cost; a loop that blew up never wins."""
    return jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))


def _bfgs(inverse: Number, moved: Number, change: Number) -> tuple[Number, Flag]:
    """The inverse Hessian after this change of the gradient, and whether the cost bent upwards."""
    bend = jnp.sum(moved * change)
    revised = moved / change
    if moved.ndim:
        eye = jnp.eye(len(moved), dtype=moved.dtype)
        guess = jnp.where(jnp.any(inverse != 0), inverse, eye * bend / jnp.sum(change**2))
        keep = eye - jnp.outer(moved, change) / bend
        revised = keep @ guess @ keep.T + jnp.outer(moved, moved) / bend
    convex = (bend > 0) & jnp.all(jnp.isfinite(revised))
    return jnp.where(convex, revised, inverse), convex


def _is_as_good(cost: Number, least: Number) -> Flag:
    """Within rounding the later point is the better one; costs alone fix only half the digits."""
    return jnp.isfinite(cost) & (cost <= least + 16 * jnp.finfo(cost.dtype).eps * abs(least))


def _better(best: Trial, trial: Trial) -> Trial:
    kept = optax.tree.where(_is_as_good(trial.cost, best.cost), Trial(*trial[:3]), best)
    return kept._replace(cost=jnp.fmin(trial.cost, best.cost))
