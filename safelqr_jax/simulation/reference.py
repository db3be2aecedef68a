"""Each run's true plant, and the baseline that its regret is measured against."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines import moments
from safelqr_jax.baselines.costs import Horizon, expected_cost
from safelqr_jax.baselines.optimal import best_safe
from safelqr_jax.compiling import host_jit
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, cast
from safelqr_jax.simulation import fast_forward, streams
from safelqr_jax.simulation.devices import QUADRATURE_TILE, Pool, each_lane, take
from safelqr_jax.simulation.request import Request

_SPOT_CHECKS = 13


class Reference(NamedTuple):
    """Per run, in scaled units. The last three are filled only when the request needs them."""

    run: np.ndarray
    truth: Pair
    gain: Tree
    cost: np.ndarray
    """The baseline's expected cost per step, at this horizon."""
    long_run_cost: Number = None
    variance: Number = None
    best_cost: Number = None


def true_plants(request: Request, problem: Problem, runs: np.ndarray) -> Pair:
    """θ* of these runs: given, fixed by the scenario, or drawn uniformly from Θ."""
    if request.truth is not None:
        return problem.mirror(tuple(request.truth[runs].T))
    if request.scenario.truth is not None:
        a, b = problem.mirror(request.scenario.truth)
        return np.full(len(runs), a), np.full(len(runs), b)
    words = streams.bits(np.uint64(request.seed), runs, streams.PLANT, np.uint64(0))
    a, b = (
        low + (high - low) * share
        for share, (low, high) in zip(streams.uniforms(words), (problem.a, problem.b), strict=True)
    )
    return a, b


def reference(
    pool: Pool, request: Request, problem: Problem, horizon: int, runs: np.ndarray
) -> Reference:
    """K_opt(θ*, T) and its expected cost, by quadrature, once for each distinct plant."""
    truth = true_plants(request, problem, runs)
    distinct, index = np.unique(np.array(truth), axis=1, return_inverse=True)
    plants = (distinct[0], distinct[1])
    gains = tables.exact_gains(problem, horizon)
    gain, cost = pool.map(functools.partial(_look_up, gains, problem.without_quadrature()), plants)

    # The cost is multiplied by T. The table's value stands only if its error, so multiplied, is
    # far below the spread of one run's total cost.
    spots = np.unique(np.linspace(0, len(cost) - 1, _SPOT_CHECKS).astype(int))
    direct = _direct_costs(pool, problem, horizon, *take((plants, gain), spots))
    if not np.allclose(cost[spots], direct, rtol=1e-3 / math.sqrt(horizon), atol=0):
        cost = _direct_costs(pool, problem, horizon, plants, gain)

    extras: list[Number] = [None] * 3
    if request.fast_forward or request.against_best:
        rates = functools.partial(fast_forward.baseline_rates, problem)
        extras[:2] = pool.map(rates, (plants, gain), width=QUADRATURE_TILE)
    if request.against_best:
        extras[2] = pool.map(functools.partial(_best_costs, problem), plants, width=QUADRATURE_TILE)
    return Reference(runs, truth, *take((gain, cost, *extras), index.ravel()))


def _direct_costs(pool: Pool, problem: Problem, horizon: int, plants: Pair, gain: Tree) -> Number:
    if moments.has_shortcut(problem):
        poles = plants[0] - plants[1] * gain * problem.sign
        return moments.moment_cost(
            problem, plants, poles, tables.moments_at(problem, horizon, poles)
        )
    costs = functools.partial(_expected_costs, problem, Horizon.of(horizon, tables.HORIZON_BITS))
    return pool.map(costs, (plants, gain), width=QUADRATURE_TILE)


@host_jit
def _look_up(gains: tables.Gains, problem: Problem, plants: Pair) -> tuple[Tree, Number]:
    return jax.vmap(functools.partial(gains.optimum, cast(problem, float)), out_axes=-1)(plants)


@host_jit
def _expected_costs(problem: Problem, horizon: Horizon, lanes: tuple[Pair, Tree]) -> jax.Array:
    return each_lane(lambda lane: expected_cost(problem, *lane, horizon), lanes)


@host_jit
def _best_costs(problem: Problem, plants: Pair) -> jax.Array:
    return each_lane(lambda theta: best_safe(problem, theta)[0], plants)
