"""K_opt of the linear class, as a search over the closed-loop pole on a table from `moments`.

c = argmin of the cost over the table's nodes, refined by the secant rule;    K = (a − c) / b
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from safelqr_jax.baselines import derivatives, moments
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.search import KOpt, Optimizer, descend, quasi_newton
from safelqr_jax.numerics.types import Pair
from safelqr_jax.numerics.xla import jit, rough_best_index
from safelqr_jax.problem.base import Problem

_TABLE_STEPS = 7
"""The secant rule starts within a cell of the optimum, and reaches rounding in this many steps."""
_AT_END = 1e-12
"""A pole this near an end of its range rests on it."""


@functools.partial(jit, static=("optimizer", "steps"))
def search_table(
    problem: Problem, theta: Pair, table: jax.Array, optimizer: Optimizer, steps: int
) -> KOpt:
    """The search for the linear class, on a table from `moments.fit_table`."""
    a, b = problem.mirror(theta)
    family = family_of(problem)
    largest = jnp.abs(jnp.sign(a)) * family.largest_pole(problem)
    cell = 1 / moments.CELLS

    def gain(size: jax.Array) -> jax.Array:
        return (a - jnp.sign(a) * jnp.clip(size, 0, largest)) / b

    def on_side(values: jax.Array) -> jax.Array:
        return jnp.where(a < 0, values[1], values[0])

    # The exponentials come before the choice of a side, so that all θ share them.
    sizes, logs, *ratios = jnp.unstack(table[:, :, 0], axis=-1)
    sizes, first = on_side(sizes), jnp.exp(logs)
    at_nodes = [on_side(first), *(on_side(first * each) for each in ratios)]
    allowed = sizes <= largest
    grid_costs = moments.moment_cost(problem, theta, jnp.where(a < 0, -sizes, sizes), at_nodes)
    grid_costs = jnp.where(allowed, grid_costs, jnp.inf)
    node = rough_best_index(grid_costs)
    nearby = moments.interpolant(table[(a < 0).astype(node.dtype), node])
    start = node.astype(a.dtype) * cell

    def quantities(point: jax.Array) -> Sequence[jax.Array]:
        return nearby((point - start) * moments.CELLS)

    last = jnp.where(largest == 1, 1.0, moments.pole_position(largest))
    found = descend(
        lambda point: (moments.table_cost(problem, theta, quantities(point)), None),
        start,
        moments.table_cost(problem, theta, quantities(start)),
        None,
        (jnp.maximum(start - cell, 0), jnp.minimum(start + cell, last)),
        optimizer or quasi_newton(cell),
        steps,
    )
    best, path = gain(quantities(found.point)[0]), gain(jax.vmap(quantities)(found.path)[0])
    # Nodes beyond the class's range repeat the last one inside it.
    index = jnp.minimum(jnp.arange(len(allowed)), jnp.sum(allowed) - 1)
    grid = gain(sizes[index])
    return KOpt(best, found.cost, grid, grid_costs[index], path, found.path_costs)


@jax.custom_jvp
def table_optimum(problem: Problem, theta: Pair, table: jax.Array) -> Pair:
    """K_opt and its cost from a table, for a plan. They differentiate in θ."""
    return search_table(problem, theta, table, None, _TABLE_STEPS)[:2]


@table_optimum.defjvp
def _table_optimum_jvp(primals: Any, tangents: Any) -> Pair:
    """The pole follows from the implicit function theorem, unless it rests on an end."""
    problem, theta, table = primals
    found, family = table_optimum(*primals), family_of(problem)
    a, b = problem.mirror(theta)
    largest = family.largest_pole(problem)
    size = jnp.clip(abs(a - b * found[0]), 0, largest)
    cells = moments.pole_position(size) * moments.CELLS
    node = jnp.round(cells).astype(int)
    nearby = moments.interpolant(table[(a < 0).astype(int), node])

    def at(place: jax.Array, theta: Pair) -> Pair:
        quantities, (a, b) = nearby(place), problem.mirror(theta)
        gain = (a - jnp.sign(a) * quantities[0]) / b
        return gain, moments.table_cost(problem, theta, quantities)

    def slope(place: jax.Array, theta: Pair) -> jax.Array:
        return jax.jacfwd(at)(place[0], theta)[1][None]

    place = cells - node
    free = (size > _AT_END) & (size < largest - _AT_END)
    moved = free * derivatives.implicit_tangent(slope, place[None], (theta,), (tangents[1],))[0]
    return found, jax.jvp(at, (place, theta), (moved, tangents[1]))[1]
