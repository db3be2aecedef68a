"""K_opt: the best member of a baseline class for known dynamics."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines import moments
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.costs import (
    Horizon,
    exact_horizon,
    expected_cost,
    prepare,
    sampled_costs,
    sampling,
)
from safelqr_jax.baselines.search import best_index, descend, quasi_newton, unit_grid
from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Pair, Tree, constant

STEPS = 32
GRID_POINTS = 33
Optimizer: TypeAlias = optax.GradientTransformation | None


class KOpt(NamedTuple):
    """The best gain and its cost per step, with the grid and the refinement path that led there."""

    K: Tree
    cost: jax.Array
    grid: Tree
    grid_costs: jax.Array
    path: Tree
    path_costs: jax.Array


def k_opt(
    scenario: Scenario,
    theta: Pair,
    horizon: int | None = 1024,
    key: jax.Array | None = None,
    *,
    samples: int = 256,
    exact: bool = False,
    optimizer: Optimizer = None,
    steps: int = STEPS,
) -> KOpt:
    """K_opt(θ, T): a grid search, then optax on the Monte Carlo cost. Never worse than the grid.

    With `exact`, or with `horizon=None` for the long run, the cost comes from quadrature instead.
    `optimizer` is any optax optimiser; it sees K's range mapped onto [0, 1]. The result carries no
    gradient: differentiate a cost at the returned K.

    >>> import safelqr_jax as sl
    >>> print(f"{sl.k_opt(sl.load_scenario('tight'), (1.0, 1.0), horizon=None).K:.3f}")
    0.357
    """
    steps = checks.whole("steps", steps, 0, 10**6)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer: expected an optax optimiser such as optax.adam(1e-2).")
    if exact or horizon is None:
        horizon = exact_horizon(horizon)
        problem, theta, _ = lax.stop_gradient(prepare(scenario, theta, horizon))
        return exact_optimum(problem, theta, Horizon.of(horizon), optimizer, steps)
    horizon, samples, key = sampling(horizon, samples, key)
    problem, theta, _ = lax.stop_gradient(prepare(scenario, theta, horizon))
    return _sampled_optimum(problem, theta, key, horizon, samples, optimizer, steps)


@functools.partial(jax.jit, static_argnames=("optimizer", "steps"))
def exact_optimum(
    problem: Problem, theta: Pair, horizon: Horizon, optimizer: Optimizer = None, steps: int = STEPS
) -> KOpt:
    """`k_opt` by quadrature, in scaled units."""
    cost = functools.partial(expected_cost, problem, theta, horizon=horizon)
    if not moments.has_shortcut(problem):
        return _search_class(problem, theta, cost, optimizer, steps)
    at_pole = functools.partial(moments.exact_moments, problem, horizon)
    table = _both_sides(lambda poles: lax.map(at_pole, poles).T, theta[0].dtype)
    return _confirm(search_table(problem, theta, table, optimizer, steps), cost)


@functools.partial(jax.jit, static_argnames=("horizon", "samples", "optimizer", "steps"))
def _sampled_optimum(
    problem: Problem,
    theta: Pair,
    key: jax.Array,
    horizon: int,
    samples: int,
    optimizer: Optimizer,
    steps: int,
) -> KOpt:
    def cost(gain: Tree) -> jax.Array:
        return jnp.mean(sampled_costs(problem, theta, gain, horizon, samples, key))

    def at_poles(poles: jax.Array) -> jax.Array:
        return moments.sampled_moments(problem, poles, horizon, samples, key)

    if not moments.has_shortcut(problem):
        return _search_class(problem, theta, cost, optimizer, steps)
    table = _both_sides(at_poles, theta[0].dtype)
    return _confirm(search_table(problem, theta, table, optimizer, steps), cost)


def _confirm(found: KOpt, cost: Callable[[Tree], jax.Array]) -> KOpt:
    """Replaces the table's interpolated cost with the cost itself."""
    direct, node = cost(found.K), best_index(found.grid_costs)
    # A rounding error is no reason to give up a refined gain for a grid point.
    holds = direct <= found.grid_costs[node] * (1 + 16 * jnp.finfo(direct.dtype).eps)
    gain = jnp.where(holds, found.K, found.grid[node])
    return found._replace(K=gain, cost=jnp.fmin(direct, found.grid_costs[node]))


@functools.partial(jax.jit, static_argnames=("optimizer", "steps"))
def search_table(
    problem: Problem, theta: Pair, table: jax.Array, optimizer: Optimizer, steps: int
) -> KOpt:
    """The search for the linear class, on a table from `moments.fit_table`."""
    a, b = problem.mirror(theta)
    family: Any = family_of(problem)
    largest = jnp.abs(jnp.sign(a)) * family.largest_pole(problem)
    cell = 1 / moments.CELLS

    def gain(size: jax.Array) -> jax.Array:
        return (a - jnp.sign(a) * jnp.clip(size, 0, largest)) / b

    at_nodes = [jnp.where(a < 0, table[1, :, 0, i], table[0, :, 0, i]) for i in range(5)]
    allowed = at_nodes[0] <= largest
    grid_costs = jnp.where(allowed, moments.table_cost(problem, theta, at_nodes), jnp.inf)
    node = best_index(grid_costs)
    nearby = moments.interpolant(table[(a < 0).astype(node.dtype), node])
    start = node.astype(a.dtype) * cell

    def quantities(point: jax.Array) -> list[jax.Array]:
        return nearby((point - start) * moments.CELLS)

    last = jnp.where(largest == 1, 1.0, moments.pole_position(largest))
    found = descend(
        lambda point: moments.table_cost(problem, theta, quantities(point)),
        start,
        jnp.min(grid_costs),
        (jnp.maximum(start - cell, 0), jnp.minimum(start + cell, last)),
        optimizer or quasi_newton(cell),
        steps,
    )
    best, path = gain(quantities(found.point)[0]), gain(jax.vmap(quantities)(found.path)[0])
    # Nodes beyond the class's range repeat the last one inside it.
    index = jnp.minimum(jnp.arange(len(allowed)), jnp.sum(allowed) - 1)
    grid = gain(at_nodes[0][index])
    return KOpt(best, found.cost, grid, grid_costs[index], path, found.path_costs)


def _search_class(
    problem: Problem,
    theta: Pair,
    cost: Callable[[Tree], jax.Array],
    optimizer: Optimizer,
    steps: int,
) -> KOpt:
    ends = family_of(problem).bounds(problem, theta)
    (low, unravel), (high, _) = ravel_pytree(ends[0]), ravel_pytree(ends[1])

    def gain(point: jax.Array) -> Tree:
        return unravel(low + point * (high - low))

    def objective(point: jax.Array) -> jax.Array:
        return cost(gain(point))

    grid = jnp.asarray(unit_grid(low.size, GRID_POINTS), low.dtype)
    grid_costs = lax.map(objective, grid)
    node = best_index(grid_costs)
    optimizer = optimizer or quasi_newton(len(grid) ** (-1 / low.size))
    found = descend(objective, grid[node], grid_costs[node], (0.0, 1.0), optimizer, steps)
    gains = jax.vmap(gain)
    return KOpt(
        gain(found.point), found.cost, gains(grid), grid_costs, gains(found.path), found.path_costs
    )


def _both_sides(at_poles: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
    # Nothing here depends on θ, so under vmap the table is built once.
    poles = constant(moments.POLES, dtype)
    return moments.fit_table(at_poles(jnp.concatenate([poles, -poles])).reshape(4, 2, -1))
