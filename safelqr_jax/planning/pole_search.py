"""K_opt of the linear class, as a search over the closed-loop pole on a table from `moments`.

c = argmin of the cost over the table's nodes, refined by the secant rule;    K = (a − c) / b
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import BRIEF, jit, rough_best_index
from safelqr_jax.planning import moments
from safelqr_jax.planning.descent import STEPS, Optimizer, Trial, quasi_newton, refine
from safelqr_jax.planning.implicit import implicit_tangent
from safelqr_jax.planning.search import KOpt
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
    found, (points, path_costs) = refine(
        lambda point: (moments.table_cost(problem, theta, quantities(point)), None),
        Trial(start, moments.table_cost(problem, theta, quantities(start))),
        (jnp.maximum(start - cell, 0), jnp.minimum(start + cell, last)),
        optimizer or quasi_newton(cell),
        steps,
    )
    best, path = gain(quantities(found.point)[0]), gain(jax.vmap(quantities)(points)[0])
    # Nodes beyond the class's range repeat the last one inside it.
    index = jnp.minimum(jnp.arange(len(allowed)), jnp.sum(allowed) - 1)
    grid = gain(sizes[index])
    return KOpt(best, found.cost, grid, grid_costs[index], path, path_costs)


class PoleGains(Struct):
    """K_opt and its cost from a table, for a plan. They differentiate in θ."""

    _static: ClassVar[tuple[str, ...]] = ("optimizer",)

    table: Number
    optimizer: Optimizer = None

    def optimum(self, problem: Problem, theta: Pair) -> Pair:
        return _optimum(self.optimizer, problem, theta, self.table)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(optimizer: Optimizer, problem: Problem, theta: Pair, table: jax.Array) -> Pair:
    return search_table(problem, theta, table, optimizer, STEPS if optimizer else _TABLE_STEPS)[:2]


@_optimum.defjvp
def _optimum_jvp(optimizer: Optimizer, primals: Any, tangents: Any) -> Pair:
    """The pole follows from the implicit function theorem, unless it rests on an end."""
    problem, theta, table = primals
    found, family = _optimum(optimizer, *primals), family_of(problem)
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
    moved = free * implicit_tangent(slope, place[None], (theta,), (tangents[1],))[0]
    return found, jax.jvp(at, (place, theta), (moved, tangents[1]))[1]


def table_poles(problem: Problem) -> np.ndarray:
    """The table's poles, on those sides of 0 that Θ needs."""
    signs = [sign for sign, used in ((1, problem.a[1] >= 0), (-1, problem.a[0] < 0)) if used]
    return np.concatenate([sign * moments.POLES for sign in signs])


def pole_gains(at_poles: np.ndarray, optimizer: Optimizer) -> PoleGains:
    """Gains from the moments (moment, pole) at `table_poles`."""
    sides = at_poles.reshape(4, -1, len(moments.POLES))
    return PoleGains(np.asarray(_fit_table(sides[:, [0, -1]])), optimizer)


_fit_table = jit(moments.fit_table, level=BRIEF)
