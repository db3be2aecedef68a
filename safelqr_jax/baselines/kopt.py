"""K_opt: the best member of a baseline class for known dynamics.

    K_opt(θ, T) = argmin over K of J(θ, C_K^θ, T)

A grid over K's range finds the basin, and optax refines its best point. J is sampled on common
noise, or integrated. The derivative of K_opt in θ comes from the implicit function theorem.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines import derivatives, moments
from safelqr_jax.baselines.classes import Optimal
from safelqr_jax.baselines.coordinates import Coordinates
from safelqr_jax.baselines.costs import exact_horizon, precisely, prepare, sampling
from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.monte_carlo import sampled_costs
from safelqr_jax.baselines.optimal import as_member, best_safe
from safelqr_jax.baselines.pole_search import search_table
from safelqr_jax.baselines.projected_search import Sampling, search_projected
from safelqr_jax.baselines.search import (
    KOpt,
    Optimizer,
    Optimum,
    best_index,
    descend,
    quasi_newton,
    unit_grid,
)
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import LONG, constant, jit
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem
from safelqr_jax.problem.scaled import AnyScenario, scaled
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.waiting import doing

STEPS = 32
GRID_POINTS = 17
USABLE_ERROR = 1e-2
"""A K whose cost has a larger relative error is left out of the search."""
_SAMPLES = 256


@doing("Searching for K_opt")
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
    if getattr(scenario, "baseline", None) == Optimal.name:
        return _solved_optimum(scenario, theta, exact_horizon(horizon))
    if exact or horizon is None:
        horizon = exact_horizon(horizon)
        form = Horizon.of(horizon)

        def compute(problem: ScalarProblem, theta: Pair, _: None) -> tuple[KOpt, Accuracy]:
            resolutions = []

            def search(meshed: ScalarProblem) -> Optimum:
                resolutions.append(meshed)
                return exact_optimum(*lax.stop_gradient((meshed, theta)), form, optimizer, steps)

            found, reached = accuracy.refined(search, problem, (theta, form))
            return _with_derivatives(found, _exact, resolutions[-1], theta, (form, None)), reached

        found, reached = precisely(compute, scenario, theta, horizon)
        return accuracy.announced(found, "k_opt", reached, form.steps)
    horizon, samples, key = sampling(horizon, samples, key)
    problem, theta, _ = prepare(scenario, theta, horizon)
    frozen = lax.stop_gradient((problem, theta))
    found = _sampled_optimum(*frozen, key, horizon, samples, optimizer, steps)
    return _with_derivatives(
        found, _sampled(horizon, samples), problem, theta, (Horizon.of(horizon), key)
    )


def _solved_optimum(scenario: AnyScenario, theta: Pair, horizon: int | None) -> KOpt:
    """Policy iteration needs no grid and no path, so each holds K_opt alone."""

    def compute(problem: ScalarProblem, theta: Pair, _: None) -> tuple[KOpt, Accuracy]:
        best = accuracy.refined(functools.partial(best_safe, theta=theta), problem, theta)
        gain, form = as_member(problem, theta, best.table), Horizon.of(horizon)
        found = accuracy.refined(
            lambda each: expected_cost(each, theta, gain, form), problem, theta
        )
        return KOpt(gain, found.cost, *(gain[None], found.cost[None]) * 2), found.accuracy

    found, reached = precisely(compute, scenario, theta, horizon)
    return accuracy.announced(found, "k_opt", reached, Horizon.of(horizon).steps)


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
    found = search_projected(problem, lax.stop_gradient(theta), key, sizes, optimizer, steps)
    # On the noise that K was fitted to, the cost would come out too low.
    fresh, length = jax.random.fold_in(key, 2**30), horizon or 16 * sizes.horizon
    costs = sampled_costs(problem, theta, found.K, length, samples, fresh, sizes.settling)
    cost = derivatives.smooth(problem, theta, found.K, costs.mean())
    error = costs.std(ddof=1) / samples**0.5
    return derivatives.without_derivative(theta, found)._replace(cost=cost), error


def _with_derivatives(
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


@functools.partial(jit, static=("optimizer", "steps"), level=LONG)
def exact_optimum(
    problem: ScalarProblem,
    theta: Pair,
    horizon: Horizon,
    optimizer: Optimizer = None,
    steps: int = STEPS,
) -> Optimum:
    """`k_opt` by quadrature at the problem's resolution, in scaled units."""

    def cost(gain: Tree) -> tuple[jax.Array, accuracy.Accuracy]:
        found = expected_cost(problem, theta, gain, horizon)
        return jnp.where(found.accuracy.error < USABLE_ERROR, found.cost, jnp.inf), found.accuracy

    # Between narrow limits the table is smooth, and under vmap it is built once.
    if not (moments.has_shortcut(problem) and problem.nodes <= NARROW):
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


def _search_class(
    problem: Problem,
    theta: Pair,
    cost: Callable[[Tree], tuple[jax.Array, Tree]],
    optimizer: Optimizer,
    steps: int,
) -> tuple[KOpt, Tree]:
    """The search for any class, and what `cost` has to add at the best point."""
    coordinates = Coordinates.of(problem, theta)

    def objective(point: jax.Array) -> tuple[jax.Array, Tree]:
        return cost(coordinates.gain(point))

    size = coordinates.start.size
    grid = jnp.concatenate(
        [coordinates.start[None], constant(unit_grid(size, GRID_POINTS), theta[0].dtype)]
    )
    grid_costs, notes = lax.map(objective, grid)
    node = best_index(grid_costs)
    optimizer = optimizer or quasi_newton(len(grid) ** (-1 / size))
    start = grid[node], grid_costs[node], jax.tree.map(lambda each: each[node], notes)
    found = descend(objective, *start, (0.0, 1.0), optimizer, steps, until_still=True)
    gains, order = jax.vmap(coordinates.gain), jnp.argsort(grid[:, 0])
    seen = gains(grid[order]), grid_costs[order], gains(found.path), found.path_costs
    return KOpt(coordinates.gain(found.point), found.cost, *seen), found.note


def _both_sides(at_poles: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
    # Nothing here depends on θ, so under vmap the table is built once.
    poles = constant(moments.POLES, dtype)
    return moments.fit_table(at_poles(jnp.concatenate([poles, -poles])).reshape(4, 2, -1))
