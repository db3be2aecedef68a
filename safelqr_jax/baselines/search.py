"""Minimisation within bounds: a grid, then optax from the grid's best point.

z ← clip(z + update(∇J(z)), bounds),  keeping the best z that was seen
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import varying
from safelqr_jax.quadrature.accuracy import Accuracy

Objective = Callable[[jax.Array], tuple[jax.Array, Tree]]
"""A point's cost, and a note to keep with it."""


Optimizer: TypeAlias = optax.GradientTransformation | None


class KOpt(NamedTuple):
    """The best gain and its cost per step, with the grid and the refinement path that led there."""

    K: Tree
    cost: jax.Array
    grid: Tree
    grid_costs: Number
    path: Tree
    path_costs: Number


class Descent(NamedTuple):
    """The best point seen, and every point on the way."""

    point: jax.Array
    cost: jax.Array
    note: Tree
    path: jax.Array
    path_costs: jax.Array


def quasi_newton(cell: float) -> optax.GradientTransformation:
    """BFGS with steps of at most a grid cell and no line search; for a scalar, the secant rule.

    It starts beside the optimum, so it needs few steps, and it does not depend on the cost's size.
    """

    def init(point: Any) -> Any:
        return point, jnp.zeros_like(point), jnp.zeros(point.shape * 2, point.dtype)

    def update(gradient: Any, state: Any, point: Any = None) -> tuple[Any, Any]:
        moved, change, inverse = point - state[0], gradient - state[1], state[2]
        bend = jnp.sum(moved * change)
        if point.ndim == 0:
            inverse = jnp.where(bend > 0, moved / change, inverse)
            step = inverse * gradient
        else:
            eye = jnp.eye(len(point), dtype=point.dtype)
            guess = jnp.where(jnp.any(inverse != 0), inverse, eye * bend / jnp.sum(change**2))
            keep = eye - jnp.outer(moved, change) / bend
            revised = keep @ guess @ keep.T + jnp.outer(moved, moved) / bend
            inverse = jnp.where((bend > 0) & jnp.all(jnp.isfinite(revised)), revised, inverse)
            step = inverse @ gradient
        step = jnp.where(jnp.any(inverse != 0), step, jnp.sign(gradient) * cell / 8)
        return -step / jnp.maximum(jnp.max(jnp.abs(step)) / cell, 1), (point, gradient, inverse)

    return optax.GradientTransformation(init, update)


def unit_grid(dimensions: int, points: int) -> np.ndarray:
    """`points` points in one dimension, and fewer per dimension in more."""
    if dimensions > 3:
        from scipy.stats import qmc

        return qmc.Halton(dimensions, scramble=False).random(8 * points)
    side = 2 * round(points ** (2 / (dimensions + 1)) / 2 - 0.5) + 1
    axis = np.linspace(0, 1, max(side, 3))
    return np.stack(np.meshgrid(*[axis] * dimensions, indexing="ij"), -1).reshape(-1, dimensions)


def best_index(costs: jax.Array) -> jax.Array:
    """The position of the least cost; a loop that blew up never wins."""
    return jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))


def descend(
    objective: Objective,
    start: jax.Array,
    start_cost: jax.Array,
    start_note: Tree,
    bounds: Pair,
    optimizer: optax.GradientTransformation,
    steps: int,
    *,
    until_still: bool = False,
) -> Descent:
    """Projected descent that returns the best point it saw, so it never ends above `start_cost`.

    With `until_still`, a point that has stopped moving is not evaluated again.
    """
    transformation = optax.with_extra_args_support(optimizer)

    def projected(point: jax.Array) -> jax.Array:
        return objective(jnp.clip(point, *bounds))[0]

    def value_and_gradient(point: jax.Array) -> tuple[jax.Array, Tree, jax.Array]:
        def twice(z: jax.Array) -> Pair:
            found = objective(z)
            return found[0], found

        # For few parameters forward mode is quicker to compile and stores nothing.
        gradient, found = (jax.grad if point.size > 3 else jax.jacfwd)(twice, has_aux=True)(point)
        return *found, gradient

    def keep_best(best: Any, point: jax.Array, cost: jax.Array, note: Tree) -> Any:
        # Within rounding the later point is the better one; costs alone fix only half the digits.
        as_good = cost <= best[1] + 16 * jnp.finfo(cost.dtype).eps * jnp.abs(best[1])
        point, note = optax.tree.where(as_good & jnp.isfinite(cost), (point, note), best[::2])
        return point, jnp.fmin(cost, best[1]), note

    # The evaluation comes last and travels in the carry, or XLA would repeat it for each use.
    def step(carry: Any, _: None) -> tuple[Any, Any]:
        point, cost, note, gradient, state, best = carry
        best = keep_best(best, point, cost, note)
        blocked = jnp.where(gradient > 0, point <= bounds[0], point >= bounds[1])
        gradient = jnp.where(blocked & jnp.isfinite(gradient), 0, gradient)
        update, updated = transformation.update(
            gradient, state, point, value=cost, grad=gradient, value_fn=projected
        )
        moved = jnp.clip(point + jnp.asarray(update, point.dtype), *bounds)
        # At first, and where the loop is unstable, there is no gradient: head for the best point.
        usable = jnp.isfinite(cost) & jnp.all(jnp.isfinite(gradient))
        moved, state = optax.tree.where(usable, (moved, updated), ((point + best[0]) / 2, state))

        def evaluated() -> Any:
            return moved, *value_and_gradient(moved), state, best

        if until_still:
            still = usable & (jnp.max(abs(moved - point)) < jnp.finfo(cost.dtype).eps ** 0.5)
            carry = lax.cond(still, lambda: (*carry[:5], best), evaluated)
        else:
            carry = evaluated()
        return carry, carry[:2]

    unknown = jnp.full_like(start_cost, jnp.inf)
    best = start, jnp.where(jnp.isnan(start_cost), unknown, start_cost), start_note
    carry = (start, unknown, start_note, jnp.zeros_like(start), transformation.init(start), best)
    (*last, _, _, best), path = lax.scan(step, varying(carry, start), length=steps)
    return Descent(*keep_best(best, *last), *path)


class Optimum(NamedTuple):
    """A search by quadrature, with the accuracy of the cost that it ended on."""

    found: KOpt
    accuracy: Accuracy
