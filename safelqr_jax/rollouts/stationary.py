"""A long epoch without stepping: sums and costs from the stationary law of its closed loop.

Over n steps, with z = (x, u):    Σ z z' ≈ n E[z z'],    Σ z w ~ N(0, n E[z z'])
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.learners.policy import Draw, Policy
from safelqr_jax.numerics.types import Number, Pair, PerRun, Scalar, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy, chain
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.averages import judged
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.step import filtered_move, shadow_move
from safelqr_jax.rollouts.totals import Events

_FEW_STEPS = 1e-4
"""An expected number of unsafe steps need not be more exact than this, or than 1%."""


class Rates(NamedTuple):
    """Long-run averages per step under one policy."""

    xx: PerRun
    slope: PerRun
    vv: PerRun
    cost: PerRun
    shadow_cost: PerRun | None
    events: Events
    variance: PerRun
    accuracy: Accuracy
    """Its chance of an escape is over the epoch."""


class Draws(NamedTuple):
    """Standard normals, which stand for all the noise of a skipped epoch."""

    along_x: PerRun
    along_v: PerRun
    cost: PerRun
    escape: PerRun

    @classmethod
    def of(cls, source: streams.Source, epoch: int) -> "Draws":
        indices = (np.uint64(2 * epoch + half) for half in (0, 1))
        words = (streams.bits(source, streams.FAST_FORWARD, index) for index in indices)
        return cls(*(Noise().quantile(p) for word in words for p in streams.uniforms(word)))


class Asked(NamedTuple):
    """The epoch's length, and whether its variance is wanted. `shadow` is None unless that is."""

    steps: Number
    variance: Number
    shadow: Number


def skipped_sums(problem: Problem, gram: Any, truth: Pair, steps: float, draws: Draws) -> Tree:
    """The Gram matrix grows by n E[z z'], and Σ z w is one Gaussian draw with that covariance."""
    xx, vv = steps * gram.xx, steps * gram.vv
    drift = truth[0] + truth[1] * gram.slope + draws.along_x / xx**0.5
    return plant_of(problem).sums(
        xx, gram.slope, vv, drift, truth[1] * vv + vv**0.5 * draws.along_v
    )


def policy_rates(problem: ScalarProblem, asked: Asked, lane: tuple[Pair, Policy]) -> Rates:
    """Of one policy on its true plant, at the problem's resolution."""
    steady = lane[1].dither is None and not lane[1].has_own_law
    coins, long_run = (1.0,) if steady else (1.0, -1.0), Horizon.of(None)

    def filtered(x: Scalar, coin: Scalar) -> Move:
        move, events = filtered_move(problem, *lane, x, Draw(coin))
        # One bit for each counted event, so that quadrature splits where it begins.
        return move._replace(regime=sum(jnp.int32(each) << bit for bit, each in enumerate(events)))

    def happens(move: Move) -> Events:
        return Events(*(move.regime >> bit & 1 for bit in range(len(Events._fields))))

    def solve(loop: Tree) -> tuple[chain.Chain, chain.Solution, jax.Array, Accuracy]:
        grid = chain.discretise(problem, loop, long_run, coins)
        costs = problem.cost(grid.x, grid.move.u)
        solution = chain.solve(grid, long_run, [costs, happens(grid.move).violations])
        cost = jnp.sum(solution.weights * costs)
        return grid, solution, *judged(problem, grid, solution, cost, long_run, asked.steps)

    grid, solution, cost, reached = solve(filtered)
    x, (y, u, _), weights, events = grid.x, grid.move, solution.weights, happens(grid.move)
    if problem.band is not None:
        (low, high), beyond = problem.band, problem.noise.survival
        events = events._replace(band_exits=beyond(high - y) + beyond(y - low, -1))
    events = Events(*(jnp.clip(jnp.sum(weights * each), 0, 1) for each in events))
    allowed = 0.01 * events.violations + jnp.maximum(_FEW_STEPS / asked.steps, 1e-17)
    error = jnp.fmax(reached.error, accuracy.TOLERANCE * solution.error[1] / allowed)
    shadow_cost = None
    if asked.shadow is not None:
        *_, shadow_cost, also = solve(lambda x, coin: shadow_move(problem, *lane, x, Draw(coin)))
        error = jnp.maximum(error, also.error)
    xx = jnp.sum(weights * x * x)
    slope = jnp.sum(weights * x * u) / xx
    return Rates(
        xx,
        slope,
        jnp.maximum(jnp.sum(weights * (u - slope * x) ** 2), 0),
        cost,
        shadow_cost,
        events,
        chain.variance(grid, solution, problem.cost(x, u), asked.variance),
        reached._replace(error=jnp.where(jnp.isinf(cost), 0.0, error)),
    )
