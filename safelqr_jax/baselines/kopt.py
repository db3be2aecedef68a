"""K_opt: the best member of a baseline class for known dynamics."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines import accuracy, derivatives, moments
from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.chain import Horizon
from safelqr_jax.baselines.chart import Chart
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.costs import (
    exact_horizon,
    expected_cost,
    precisely,
    prepare,
    sampled_costs,
    sampling,
)
from safelqr_jax.baselines.matrix_classes import matrix_costs
from safelqr_jax.baselines.matrix_gains import Sampling, tuned
from safelqr_jax.baselines.search import (
    KOpt,
    Optimizer,
    best_index,
    descend,
    quasi_newton,
    rough_best_index,
    unit_grid,
)
from safelqr_jax.compiling import jit
from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.scaled import NARROW, AnyScenario, scaled
from safelqr_jax.pytrees import Number, Pair, Tree, constant

STEPS = 32
GRID_POINTS = 17
_USABLE_ERROR = 1e-2
_TABLE_STEPS = 7
_SAMPLES = 256


class Optimum(NamedTuple):
    """A search by quadrature, with the accuracy of the cost that it ended on."""

    found: KOpt
    accuracy: Accuracy


def k_opt(
    scenario: AnyScenario,
    theta: Pair,
    horizon: int | None = 1024,
    key: jax.Array | None = None,
    *,
    samples: int = _SAMPLES,
    exact: bool = False,
    optimizer: Optimizer = None,
    steps: int = STEPS,
) -> KOpt:
    """The best member of the baseline class for a known plant: a grid search, then optax.

    `K` and `cost` differentiate in θ and the scenario's numbers; the derivatives of the other
    fields are NaN. For a `MatrixScenario` the cost is always sampled, and only `cost`
    differentiates, in θ.

    Args:
        scenario: the problem, which names the baseline class.
        theta: the plant, as the pair (a, b) or (A, B).
        horizon: T, or None for the long run. With one state, the long run comes from quadrature.
        key: a JAX key for the Monte Carlo cost.
        samples: the number of its rollouts.
        exact: whether to minimise `exact_cost` instead.
        optimizer: any optax optimiser. With one state it sees K's range mapped onto [0, 1].
        steps: the most steps that it takes.

    Returns:
        `K` and its `cost` per step, never worse than the grid; `grid` and `grid_costs`; and the
        optimiser's `path` and `path_costs`.

    Examples:
        >>> import safelqr_jax as sl
        >>> print(f"{sl.k_opt(sl.load_scenario('tight'), (1.0, 1.0), horizon=None).K:.3f}")
        0.357
    """
    steps = checks.whole("steps", steps, 0, 10**6)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError("optimizer: expected an optax optimiser such as optax.adam(1e-2).")
    if isinstance(scenario, MatrixScenario) and not exact:
        return matrix_optimum(scenario, theta, horizon, key, samples, optimizer, steps)[0]
    if exact or horizon is None:
        horizon = exact_horizon(horizon)
        form = Horizon.of(horizon)

        def compute(problem: Problem, theta: Pair, _: None) -> tuple[KOpt, Accuracy]:
            resolutions = []

            def search(meshed: Problem) -> Optimum:
                resolutions.append(meshed)
                return exact_optimum(*lax.stop_gradient((meshed, theta)), form, optimizer, steps)

            found, reached = accuracy.refined(search, problem, (theta, form))
            return _followed(found, _exact, resolutions[-1], theta, (form, None)), reached

        found, reached = precisely(compute, scenario, theta, horizon)
        return accuracy.announced(found, "k_opt", reached, form.steps)
    horizon, samples, key = sampling(horizon, samples, key)
    problem, theta, _ = prepare(scenario, theta, horizon)
    frozen = lax.stop_gradient((problem, theta))
    found = _sampled_optimum(*frozen, key, horizon, samples, optimizer, steps)
    return _followed(found, _sampled(horizon, samples), problem, theta, (Horizon.of(horizon), key))


def matrix_optimum(
    scenario: MatrixScenario,
    theta: Pair,
    horizon: int | None,
    key: Any = None,
    samples: int = _SAMPLES,
    optimizer: Optimizer = None,
    steps: int = STEPS,
) -> tuple[KOpt, Number]:
    """With the standard error of its cost."""
    length, samples, key = sampling(horizon or 1, samples, key)
    sizes = Sampling(length, samples) if horizon else Sampling.long_run(scaled(scenario), samples)
    problem, theta, _ = prepare(scenario, theta, horizon)
    found = tuned(problem, lax.stop_gradient(theta), key, sizes, optimizer, steps)[0]
    # On the noise that K was fitted to, the cost would come out too low.
    fresh, length = jax.random.fold_in(key, 2**30), horizon or 16 * sizes.horizon
    costs = matrix_costs(problem, theta, found.K, length, samples, fresh, sizes.settling)
    cost = derivatives.smooth(problem, theta, found.K, costs.mean())
    error = costs.std(ddof=1) / samples**0.5
    return derivatives.without_derivative(theta, found)._replace(cost=cost), error


def _followed(
    found: KOpt, cost: derivatives.Cost, problem: Problem, theta: Pair, rest: Pair
) -> KOpt:
    """Gives the search's result its derivatives."""
    gain, value = derivatives.at_optimum(cost, _exact, problem, theta, rest, found[:2])
    gain, value = derivatives.mind_jumps(problem, theta, gain, (gain, value))
    return KOpt(gain, value, *derivatives.without_derivative((problem, theta), found[2:]))


def _exact(problem: Problem, theta: Pair, gain: Tree, rest: Pair) -> jax.Array:
    return expected_cost(problem, theta, gain, rest[0]).cost


@functools.cache
def _sampled(horizon: int, samples: int) -> derivatives.Cost:
    def cost(problem: Problem, theta: Pair, gain: Tree, rest: Pair) -> jax.Array:
        return jnp.mean(sampled_costs(problem, theta, gain, horizon, samples, rest[1]))

    return cost


@functools.partial(jit, static=("optimizer", "steps", "table"))
def exact_optimum(
    problem: Problem,
    theta: Pair,
    horizon: Horizon,
    optimizer: Optimizer = None,
    steps: int = STEPS,
    table: bool = True,
) -> Optimum:
    """`k_opt` by quadrature at the problem's resolution, in scaled units."""

    def cost(gain: Tree) -> tuple[jax.Array, accuracy.Accuracy]:
        found = expected_cost(problem, theta, gain, horizon)
        return jnp.where(found.accuracy.error < _USABLE_ERROR, found.cost, jnp.inf), found.accuracy

    # Between narrow limits the table is smooth, and under vmap it is built once.
    if not (table and moments.has_shortcut(problem) and problem.nodes <= NARROW):
        return Optimum(*_search_class(problem, theta, cost, optimizer, steps))

    def at_pole(pole: jax.Array) -> Any:
        found = expected_cost(problem, problem.centre, moments.pole_gain(problem, pole), horizon)
        return found.averages

    fitted = _both_sides(lambda poles: lax.map(at_pole, poles).T, theta[0].dtype)
    found = search_table(problem, theta, fitted, optimizer, steps)
    direct, reached = cost(found.K)
    error = jnp.maximum(reached.error, abs(found.cost / direct - 1))
    return Optimum(_confirm(found, direct), reached._replace(error=error))


@functools.partial(jit, static=("horizon", "samples", "optimizer", "steps"))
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
        return _search_class(problem, theta, lambda k: (cost(k), None), optimizer, steps)[0]
    found = search_table(problem, theta, _both_sides(at_poles, theta[0].dtype), optimizer, steps)
    return _confirm(found, cost(found.K))


def _confirm(found: KOpt, direct: jax.Array) -> KOpt:
    """Replaces the table's interpolated cost with the cost itself."""
    node = best_index(found.grid_costs)
    # A rounding error is no reason to give up a refined gain for a grid point.
    holds = direct <= found.grid_costs[node] * (1 + 16 * jnp.finfo(direct.dtype).eps)
    gain = jnp.where(holds, found.K, found.grid[node])
    return found._replace(K=gain, cost=jnp.fmin(direct, found.grid_costs[node]))


@functools.partial(jit, static=("optimizer", "steps"))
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

    def quantities(point: jax.Array) -> list[jax.Array]:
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
    largest = family.largest_pole(problem)  # type: ignore[attr-defined]
    size = jnp.clip(abs(a - b * found[0]), 0, largest)
    cells = moments.pole_position(size) * moments.CELLS
    node = jnp.round(cells).astype(int)
    nearby = moments.interpolant(table[(a < 0).astype(int), node])

    def at(place: jax.Array, theta: Pair) -> Pair:
        quantities, (a, b) = nearby(place), problem.mirror(theta)
        gain = (a - jnp.sign(a) * quantities[0]) / b
        return gain, moments.table_cost(problem, theta, quantities)

    def slope(place: jax.Array, theta: Pair) -> jax.Array:
        return jax.jacfwd(at)(place, theta)[1]

    place = cells - node
    curvature, pushes = jax.jacfwd(slope, (0, 1))(place, theta)
    free = (size > 1e-12) & (size < largest - 1e-12) & (curvature > 0)
    moved = sum(
        change * jnp.where(free, -push / curvature, 0.0)
        for push, change in zip(pushes, tangents[1], strict=True)
    )
    return found, jax.jvp(at, (place, theta), (moved, tangents[1]))[1]


def _search_class(
    problem: Problem,
    theta: Pair,
    cost: Callable[[Tree], tuple[jax.Array, Tree]],
    optimizer: Optimizer,
    steps: int,
) -> tuple[KOpt, Tree]:
    """The search for any class, and what `cost` has to add at the best point."""
    chart = Chart.of(problem, theta)

    def objective(point: jax.Array) -> tuple[jax.Array, Tree]:
        return cost(chart.gain(point))

    size = chart.start.size
    grid = jnp.concatenate(
        [chart.start[None], constant(unit_grid(size, GRID_POINTS), theta[0].dtype)]
    )
    grid_costs, notes = lax.map(objective, grid)
    node = best_index(grid_costs)
    optimizer = optimizer or quasi_newton(len(grid) ** (-1 / size))
    start = grid[node], grid_costs[node], jax.tree.map(lambda each: each[node], notes)
    found = descend(objective, *start, (0.0, 1.0), optimizer, steps, until_still=True)
    gains, order = jax.vmap(chart.gain), jnp.argsort(grid[:, 0])
    seen = gains(grid[order]), grid_costs[order], gains(found.path), found.path_costs
    return KOpt(chart.gain(found.point), found.cost, *seen), found.note


def _both_sides(at_poles: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
    # Nothing here depends on θ, so under vmap the table is built once.
    poles = constant(moments.POLES, dtype)
    return moments.fit_table(at_poles(jnp.concatenate([poles, -poles])).reshape(4, 2, -1))
