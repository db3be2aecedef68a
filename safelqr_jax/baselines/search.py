"""Minimisation over the unit cube: a grid, then optax from the grid's best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from safelqr_jax.pytrees import Pair

Objective = Callable[[jax.Array], jax.Array]


class Descent(NamedTuple):
    """The best point seen, and every point on the way."""

    point: jax.Array
    cost: jax.Array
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
    """About `points` points per dimension in one dimension, and fewer in more.

    They crowd towards the ends, where the optimum lies when control is very cheap or very dear.
    """
    if dimensions > 3:
        from scipy.stats import qmc

        return qmc.Halton(dimensions, scramble=False).random(8 * points)
    side = 2 * round(points ** (2 / (dimensions + 1)) / 2 - 0.5) + 1
    axis = (1 + np.polynomial.chebyshev.chebpts2(max(side, 3))) / 2
    return np.stack(np.meshgrid(*[axis] * dimensions, indexing="ij"), -1).reshape(-1, dimensions)


def best_index(costs: jax.Array) -> jax.Array:
    """The position of the least cost; a loop that blew up never wins."""
    return jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))


def descend(
    objective: Objective,
    start: jax.Array,
    start_cost: jax.Array,
    bounds: Pair,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Descent:
    """Projected descent that returns the best point it saw, so it never ends above `start_cost`."""
    transformation = optax.with_extra_args_support(optimizer)

    def projected(point: jax.Array) -> jax.Array:
        return objective(jnp.clip(point, *bounds))

    def value_and_gradient(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        if point.size > 3:
            return jax.value_and_grad(objective)(point)
        # For few parameters forward mode is quicker to compile and stores nothing.
        gradient, value = jax.jacfwd(lambda z: (objective(z),) * 2, has_aux=True)(point)
        return value, gradient

    def keep_best(best: Pair, point: jax.Array, cost: jax.Array) -> Pair:
        # Within rounding the later point is the better one; costs alone fix only half the digits.
        as_good = cost <= best[1] + 16 * jnp.finfo(cost.dtype).eps * jnp.abs(best[1])
        return jnp.where(as_good & jnp.isfinite(cost), point, best[0]), jnp.fmin(cost, best[1])

    # The evaluation comes last and travels in the carry, or XLA would repeat it for each use.
    def step(carry: Any, _: None) -> tuple[Any, Any]:
        point, cost, gradient, state, best = carry
        best = keep_best(best, point, cost)
        blocked = jnp.where(gradient > 0, point <= bounds[0], point >= bounds[1])
        gradient = jnp.where(blocked & jnp.isfinite(gradient), 0, gradient)
        update, updated = transformation.update(
            gradient, state, point, value=cost, grad=gradient, value_fn=projected
        )
        moved = jnp.clip(point + jnp.asarray(update, point.dtype), *bounds)
        # At first, and where the loop is unstable, there is no gradient: head for the best point.
        usable = jnp.isfinite(cost) & jnp.all(jnp.isfinite(gradient))
        point, state = optax.tree.where(usable, (moved, updated), ((point + best[0]) / 2, state))
        cost, gradient = value_and_gradient(point)
        return (point, cost, gradient, state, best), (point, cost)

    unknown = jnp.full_like(start_cost, jnp.inf)
    best = start, jnp.where(jnp.isnan(start_cost), unknown, start_cost)
    carry = (start, unknown, jnp.zeros_like(start), transformation.init(start), best)
    (point, cost, _, _, best), path = lax.scan(step, carry, length=steps)
    return Descent(*keep_best(best, point, cost), *path)
