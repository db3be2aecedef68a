"""Minimisation over the unit cube: a grid, then optax from the grid's best point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from safelqr_jax.pytrees import Pair, clamp

Objective = Callable[[jax.Array], jax.Array]


class Descent(NamedTuple):
    """The best point seen, and every point on the way."""

    point: jax.Array
    cost: jax.Array
    path: jax.Array
    path_costs: jax.Array


def default_optimizer(cell: float, dimensions: int) -> optax.GradientTransformation:
    """Neither choice depends on the cost's size, so one setting serves every r/q."""
    if dimensions == 1:
        return secant(cell)
    return optax.rprop(cell / 4, eta_plus=1.1, min_step_size=1e-14, max_step_size=cell)


def secant(cell: float) -> optax.GradientTransformation:
    """The secant method on a scalar's gradient, with steps of at most one grid cell."""

    def init(point: Any) -> Any:
        return point, jnp.zeros_like(point), jnp.zeros_like(point)

    def update(gradient: Any, state: Any, point: Any = None) -> tuple[Any, Any]:
        moved, change, curvature = point - state[0], gradient - state[1], state[2]
        curvature = jnp.where(moved * change > 0, change / moved, curvature)
        step = jnp.where(curvature > 0, gradient / curvature, jnp.sign(gradient) * cell / 8)
        return -clamp(step, (-cell, cell)), (point, gradient, curvature)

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
        return optax.tree.where(cost < best[1], (point, cost), best)

    # The evaluation comes last and travels in the carry, or XLA would repeat it for each use.
    def step(carry: Any, _: None) -> tuple[Any, Any]:
        point, cost, gradient, state, best = carry
        best = keep_best(best, point, cost)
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
