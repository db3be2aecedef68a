"""K_opt: the best member of a baseline class for known dynamics.

    K_opt(θ, T) = argmin over K of J(θ, C_K^θ, T)

J is sampled on common noise, or integrated. `search.py` minimises it, and `implicit.py` gives the
derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.braking import split
from safelqr_jax.baselines.classes import Optimal
from safelqr_jax.baselines.costs import exact_horizon, precisely, prepare, sampling
from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.jumps import smooth
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.baselines.optimal import as_member, best_safe
from safelqr_jax.baselines.sampled_derivatives import Asked, sampled_cost
from safelqr_jax.errors import InputError, warn, warnings_gathered
from safelqr_jax.numerics.pytrees import lacks_value
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import LONG, constant, jit
from safelqr_jax.planning import moments
from safelqr_jax.planning.descent import STEPS, Optimizer, best_index, check_optimizer
from safelqr_jax.planning.implicit import Cost, at_optimum, without_derivative
from safelqr_jax.planning.pole_search import search_table
from safelqr_jax.planning.search import SHORTFALL, KOpt, Optimum, Sampled, cost, optimum
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.waiting import doing

_SAMPLES = 256


@warnings_gathered()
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

    `K`, `braking` and `cost` differentiate in θ and the scenario's numbers; the other fields'
    derivatives are NaN. With matrices or targets the cost is always sampled. If a probe near K
    costs 0.1% less, the search restarts there. It warns if it may not, or if twice is not enough.

    Args:
        scenario: the problem, which names the baseline class.
        theta: the plant, as the pair (a, b) or (A, B).
        horizon: T, or None for the long run. With one state at rest, quadrature gives that.
        key: a JAX key for the Monte Carlo cost.
        samples: the number of its rollouts.
        exact: whether to minimise `exact_cost` instead.
        optimizer: any optax optimiser. With one state its coordinates lie in [0, 1].
        steps: the most steps of a descent. With an optimiser or fewer steps, there is no restart.

    Returns:
        `K` and its `cost` per step, never worse than the grid; `grid` and `grid_costs`; and the
        optimiser's `path` and `path_costs`. Where a safe set is in use, that cost needs the
        `braking` too: pass it to `monte_carlo_cost`. Elsewhere it is None.

    Examples:
        >>> import safelqr_jax as sl
        >>> print(f"{sl.k_opt(sl.load_scenario('tight'), (1.0, 1.0), horizon=None).K:.3f}")
        0.357
    """
    steps = checks.whole("steps", steps, 0, 10**6)
    check_optimizer("optimizer", optimizer)
    if not exact and (
        isinstance(scenario, MatrixScenario) or getattr(scenario, "targets", None) is not None
    ):
        return sampled_optimum(scenario, theta, horizon, key, samples, optimizer, steps)[0]
    if getattr(scenario, "baseline", None) == Optimal.name:
        if optimizer is not None:
            raise InputError("optimizer: the class optimal comes from policy iteration. Remove it.")
        return _solved_optimum(scenario, theta, exact_horizon(horizon))
    if exact or horizon is None:
        horizon = exact_horizon(horizon)
        form = Horizon.of(horizon)

        def compute(problem: ScalarProblem, theta: Pair, _: None) -> tuple[KOpt, Accuracy]:
            resolutions = []

            def search(meshed: ScalarProblem) -> Optimum:
                resolutions.append(meshed)
                return _exact_optimum(*lax.stop_gradient((meshed, theta)), form, optimizer, steps)

            best = accuracy.refined(search, problem, (theta, form))
            inputs = resolutions[-1], theta
            return _finished(best, _exact, _exact, inputs, (form, None)), best.accuracy

        found, reached = precisely(compute, scenario, theta, horizon)
        return accuracy.announced(found, "k_opt", reached, form.steps)
    horizon, samples, key = sampling(horizon, samples, key)
    inputs, sizes = prepare(scenario, theta, horizon)[:2], Sampling(horizon, samples)
    best = _sampled_search(*lax.stop_gradient(inputs), key, sizes, optimizer, steps)
    return _finished(best, _sampled(sizes, 1), _exact, inputs, (Horizon.of(horizon), key))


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


def sampled_optimum(
    scenario: AnyScenario,
    theta: Pair,
    horizon: int | None,
    key: Any = None,
    samples: int = _SAMPLES,
    optimizer: Optimizer = None,
    steps: int = STEPS,
) -> tuple[KOpt, Number]:
    """With the standard error of its cost."""
    _, samples, key = sampling(1 if horizon is None else horizon, samples, key)
    if horizon is None and lacks_value(scenario):
        raise InputError(
            "horizon: the long run's rollouts have a length that depends on the scenario, so jit "
            "and vmap cannot trace it. Give a horizon."
        )
    sizes = (
        Sampling(int(horizon), samples)
        if horizon
        else Sampling.of(scaled(scenario.untraced()), None, samples)
    )
    frozen = lax.stop_gradient(inputs := prepare(scenario, theta, horizon)[:2])
    best = _sampled_search(*frozen, key, sizes, optimizer, steps)
    # On the noise that K was fitted to, the cost would come out too low.
    fresh = jax.random.fold_in(key, 2**30)
    longer = sizes._replace(horizon=horizon or 16 * sizes.horizon)
    cost, error = sampled_cost(Asked(longer, True), (*frozen, best.found.K, fresh))
    best = best._replace(found=best.found._replace(cost=cost))
    return _finished(best, _sampled(longer, 1), _sampled(sizes, 0), inputs, (key, fresh)), error


def _finished(best: Optimum, cost: Cost, curved: Cost, inputs: Pair, rest: Pair) -> KOpt:
    """The search's result, with its warnings and its derivatives."""

    def complain(shortfall: np.ndarray) -> None:
        warn(
            f"k_opt: a K nearby costs {np.nanmax(shortfall):.2%} less, so the search stopped short "
            "or met a kink. Give it more steps or another optimizer, or smooth the class."
        )

    found = accuracy.when(best.shortfall > SHORTFALL, best.found, complain, best.shortfall)
    gain, value = at_optimum(cost, curved, inputs, rest, found[:2])
    gain, value = smooth(*inputs, gain, (gain, value))
    gain, braking = split(gain)
    grid, grid_costs, path, path_costs = without_derivative(inputs, found[2:6])
    return KOpt(gain, value, split(grid)[0], grid_costs, split(path)[0], path_costs, braking)


def _exact(problem: Problem, theta: Pair, gain: Tree, rest: Pair) -> jax.Array:
    return expected_cost(problem, theta, gain, rest[0]).cost


@functools.cache
def _sampled(sizes: Sampling, key: int) -> Cost:
    """On the key that has this place in the last argument."""
    return lambda *given: sampled_cost(Asked(sizes), (*given[:3], given[3][key]))[0]


@functools.partial(jit, static=("optimizer", "steps"), level=LONG)
def _exact_optimum(
    problem: ScalarProblem, theta: Pair, horizon: Horizon, optimizer: Optimizer, steps: int
) -> Optimum:
    """At the problem's resolution."""
    # Between narrow limits the table is smooth, and under vmap it is built once.
    if not (moments.has_shortcut(problem) and problem.nodes <= NARROW):
        return optimum(problem, horizon, theta, optimizer, steps)

    def at_pole(pole: jax.Array) -> Any:
        found = expected_cost(problem, problem.centre, moments.pole_gain(problem, pole), horizon)
        return found.averages

    fitted = _both_sides(lambda poles: lax.map(at_pole, poles).T, theta[0].dtype)
    found = search_table(problem, theta, fitted, optimizer, steps)
    direct, reached = cost(problem, horizon, theta, found.K)
    error = jnp.maximum(reached.error, abs(found.cost / direct - 1))
    return Optimum(_confirm(found, direct), reached._replace(error=error))


@functools.partial(jit, static=("sizes", "optimizer", "steps"))
def _sampled_search(
    problem: Any, theta: Pair, key: jax.Array, sizes: Sampling, optimizer: Optimizer, steps: int
) -> Optimum:
    def at_poles(poles: jax.Array) -> jax.Array:
        return moments.sampled_moments(problem, poles, sizes.horizon, sizes.samples, key)

    if not moments.has_shortcut(problem):
        return optimum(problem, Sampled(sizes, key), theta, optimizer, steps)
    found = search_table(problem, theta, _both_sides(at_poles, theta[0].dtype), optimizer, steps)
    return Optimum(_confirm(found, sizes.cost(problem, theta, found.K, key)), None)


def _confirm(found: KOpt, direct: jax.Array) -> KOpt:
    """Replaces the table's interpolated cost with the cost itself."""
    node = best_index(found.grid_costs)
    # A rounding error is no reason to give up a refined gain for a grid point.
    holds = direct <= found.grid_costs[node] * (1 + 16 * jnp.finfo(direct.dtype).eps)
    gain = jnp.where(holds, found.K, found.grid[node])
    return found._replace(K=gain, cost=jnp.fmin(direct, found.grid_costs[node]))


def _both_sides(at_poles: Callable[[jax.Array], jax.Array], dtype: Any) -> jax.Array:
    # Nothing here depends on θ, so under vmap the table is built once.
    poles = constant(moments.POLES, dtype)
    return moments.fit_table(at_poles(jnp.concatenate([poles, -poles])).reshape(4, 2, -1))
