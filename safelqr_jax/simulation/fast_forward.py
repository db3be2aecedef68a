"""A long epoch without stepping: sums and costs from the stationary law of its closed loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines import accuracy, chain
from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.chain import Horizon
from safelqr_jax.baselines.classes import Move, truncate
from safelqr_jax.baselines.costs import judged
from safelqr_jax.baselines.gains import evaluate_lane, relaxation_time
from safelqr_jax.learners.sums import Sums
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, take
from safelqr_jax.simulation import streams
from safelqr_jax.simulation.kernel import Actors, is_outside

_FEW_STEPS = 1e-4
"""An expected number of unsafe steps need not be more exact than this, or than 1%."""


class Rates(NamedTuple):
    """Long-run averages per step under one policy. `events` are the chances of `kernel.COUNTS`."""

    xx: Number
    slope: Number
    vv: Number
    cost: Number
    nominal_cost: Number
    events: Number
    variance: Number
    accuracy: Accuracy
    """Its chance of an escape is over the epoch."""


class BaselineRates:
    """The baseline's long-run cost and variance per step, at any resolution.

    A learner is compared with it on the learner's own resolution, so that their errors cancel as
    the two loops come to agree.
    """

    def __init__(self, problem: Problem, truth: Pair, gain: Tree) -> None:
        self._problem, self._lanes = problem, (truth, gain)
        self._known: dict[int, np.ndarray] = {}

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Cost, variance and relative error, as (3, run), with a resolution for each run."""
        rates = np.zeros((3, len(nodes)))
        for each in np.unique(nodes).tolist():
            known = self._known.setdefault(each, np.full((3, len(nodes)), -1.0))
            if len(new := np.flatnonzero((nodes == each) & (known[2] < 0))):
                problem, shared = self._problem.replace(nodes=each), (Horizon.of(None), np.True_)
                found = accuracy.each_lane(evaluate_lane, problem, shared, take(self._lanes, new))
                known[:, new] = found.cost, found.variance, found.accuracy.error
            rates[:, nodes == each] = known[:, nodes == each]
        return rates

    @functools.cached_property
    def least_nodes(self) -> np.ndarray:
        """The coarsest resolution at which each run's baseline meets the tolerance."""
        problem, nodes = self._problem, np.full(len(self._lanes[0][0]), self._problem.nodes)
        while problem.nodes < accuracy.FINEST:
            problem = accuracy.finer(problem)
            nodes[self.at(nodes)[2] > accuracy.TOLERANCE] = problem.nodes
        return nodes


def shortest_skip(problem: Problem, variance: float = 0.0) -> float:
    """Epochs below this length are stepped: a loop must have time to forget its start.

    `variance` is that of `Tested`. It shows when saturation slows the loop.
    """
    return max(4096.0, 512 * max(relaxation_time(problem), min(variance / 4, 2**20)))


def policy_rates(
    problem: Problem,
    actors: Actors,
    steps: float,
    least_nodes: np.ndarray,
    *,
    decompose: bool,
    variance: bool,
) -> tuple[Rates, np.ndarray]:
    """The rates of each lane's policy on its true plant, and the resolution that they took."""
    compute, shared = _LANE[decompose], (np.float64(steps), np.bool_(variance))
    return accuracy.refined_lanes(compute, problem, shared, actors, least_nodes=least_nodes)


def draws(seed: int, runs: np.ndarray, epoch: int) -> list[np.ndarray]:
    """Four standard normals for each run and epoch."""
    words = (
        streams.bits(np.uint64(seed), runs, streams.FAST_FORWARD, np.uint64(2 * epoch + half))
        for half in (0, 1)
    )
    return [Noise().quantile(p) for word in words for p in streams.uniforms(word)]


def skipped_sums(rates: Rates, truth: Pair, steps: float, normals: list[np.ndarray]) -> Sums:
    """The Gram matrix grows by n E[z z'], and Σ z w is one Gaussian draw with that covariance."""
    xx, vv = steps * rates.xx, steps * rates.vv
    drift = truth[0] + truth[1] * rates.slope + normals[0] / np.sqrt(xx)
    return Sums(xx, rates.slope, vv, drift, truth[1] * vv + np.sqrt(vv) * normals[1])


def _policy_rates(decompose: bool, problem: Problem, shared: Pair, actor: Actors) -> Rates:
    (a, b), policy, (steps, with_variance) = actor.truth, actor.policy, shared
    coins, long_run = (1.0,) if policy.dither is None else (1.0, -1.0), Horizon.of(None)

    def filtered(x: Number, coin: Number) -> Move:
        u, wanted, infeasible = policy.decide(problem, x, coin)
        y = a * x + b * u
        # One bit for each counted event, so that quadrature splits where it begins.
        bits = (
            jnp.int32(u != wanted)
            + 2 * jnp.int32(infeasible)
            + 4 * jnp.int32(is_outside(y, problem.limits))
        )
        return Move(y, u, bits)

    def unfiltered(x: Number, coin: Number) -> Move:
        move = truncate(problem, policy.theta, policy.wanted(problem, x, coin), x)
        return move._replace(y=a * x + b * move.u)

    def solve(loop: Tree) -> tuple[chain.Chain, chain.Solution, jax.Array, Accuracy]:
        grid = chain.discretise(problem, loop, long_run, coins)
        costs, unsafe = problem.cost(grid.x, grid.move.u), grid.move.regime >= 4
        solution = chain.solve(grid, long_run, [costs, unsafe])
        cost, reached = judged(
            problem, grid, solution, jnp.sum(solution.weights * costs), long_run, steps
        )
        return grid, solution, cost, reached

    grid, solution, cost, reached = solve(filtered)
    x, (y, u, bits), weights = grid.x, grid.move, solution.weights
    outside = jnp.zeros_like(y)
    if problem.band is not None:
        low, high = problem.band
        outside = problem.noise.survival(high - y) + problem.noise.survival(y - low)
    counted = [*(bits >> bit & 1 for bit in range(3)), outside]
    events = jnp.clip(jnp.stack([jnp.sum(weights * event) for event in counted]), 0, 1)
    allowed = 0.01 * events[2] + jnp.maximum(_FEW_STEPS / steps, 1e-17)
    error = jnp.fmax(reached.error, accuracy.TOLERANCE * solution.error[1] / allowed)
    nominal_cost = cost
    if decompose:
        *_, nominal_cost, also = solve(unfiltered)
        error = jnp.maximum(error, also.error)
    xx = jnp.sum(weights * x * x)
    slope = jnp.sum(weights * x * u) / xx
    return Rates(
        xx,
        slope,
        jnp.maximum(jnp.sum(weights * (u - slope * x) ** 2), 0),
        cost,
        nominal_cost,
        events,
        chain.variance(grid, solution, problem.cost(x, u), with_variance),
        reached._replace(error=jnp.where(jnp.isinf(cost), 0.0, error)),
    )


_LANE = {each: functools.partial(_policy_rates, each) for each in (False, True)}
