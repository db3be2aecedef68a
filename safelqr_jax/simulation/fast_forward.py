"""A long epoch without stepping: sums and costs from the stationary law of its closed loop."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.chain import Chain, discretise
from safelqr_jax.baselines.classes import Move, baseline_move, truncate
from safelqr_jax.baselines.gains import relaxation_time
from safelqr_jax.compiling import host_jit
from safelqr_jax.learners.sums import Sums
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree
from safelqr_jax.simulation import streams
from safelqr_jax.simulation.devices import each_lane
from safelqr_jax.simulation.kernel import Actors, is_outside


class Rates(NamedTuple):
    """Long-run averages per step under one policy. `events` are the chances of `kernel.COUNTS`."""

    xx: Number
    slope: Number
    vv: Number
    cost: Number
    nominal_cost: Number
    events: Number


def shortest_skip(problem: Problem) -> float:
    """Epochs below this length are stepped: a loop must have time to forget its start."""
    return max(4096.0, 512 * relaxation_time(problem))


@functools.partial(host_jit, static="decompose")
def policy_rates(problem: Problem, actors: Actors, *, decompose: bool) -> Rates:
    """The rates of each lane's policy on its true plant."""
    return each_lane(functools.partial(_policy_rates, problem, decompose), actors)


@host_jit
def baseline_rates(problem: Problem, plants: tuple[Pair, Tree]) -> Pair:
    """For lanes of (θ*, K): the long-run cost per step, and its variance per step in a long sum."""

    def one(plant: tuple[Pair, Tree]) -> Pair:
        chain = discretise(problem, [functools.partial(baseline_move, problem, *plant)])
        costs = problem.cost(chain.x, chain.move.u)
        # The total is a martingale plus a bounded rest; these are its increments.
        value = costs + chain.evaluate(chain.bias(costs), chain.move.y)
        increments = value - jnp.sum(chain.weight * value, axis=1, keepdims=True)
        weights = chain.stationary()
        return jnp.sum(weights * costs), jnp.sum(weights * increments**2)

    return each_lane(one, plants)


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


def _policy_rates(problem: Problem, decompose: bool, actor: Actors) -> Rates:
    (a, b), policy = actor.truth, actor.policy
    coins = (1.0,) if policy.dither is None else (1.0, -1.0)

    def filtered(coin: float, x: Number) -> Move:
        u, wanted, infeasible = policy.decide(problem, x, coin)
        # 1 marks the filter, 2 the actuator's limit, 4 a step with no safe control.
        regime = jnp.sign(wanted - u) * jnp.where(infeasible, 4.0, 1.0)
        if problem.control is not None:
            regime += 2.0 * (u >= problem.control[1]) - 2.0 * (u <= problem.control[0])
        return Move(a * x + b * u, u, regime)

    def unfiltered(coin: float, x: Number) -> Move:
        move = truncate(problem, policy.theta, policy.wanted(problem, x, coin), x)
        return move._replace(y=a * x + b * move.u)

    def solve(loop: Tree) -> tuple[Chain, jax.Array, jax.Array]:
        chain = discretise(problem, [functools.partial(loop, coin) for coin in coins])
        weights = chain.stationary()
        cost = jnp.sum(weights * problem.cost(chain.x, chain.move.u))
        return chain, weights, jnp.where(chain.stable, cost, jnp.inf)

    chain, weights, cost = solve(filtered)
    x, (y, u, _) = chain.x, chain.move
    played = jnp.broadcast_to(jnp.repeat(jnp.array(coins), x.shape[1] // len(coins)), x.shape)
    decision = jax.vmap(jax.vmap(functools.partial(policy.decide, problem)))(x, played)
    outside = jnp.zeros_like(y)
    if problem.band is not None:
        low, high = problem.band
        outside = problem.noise.survival(high - y) + problem.noise.survival(y - low)
    events = [
        decision.u != decision.wanted,
        decision.infeasible,
        is_outside(y, problem.limits),
        outside,
    ]
    xx = jnp.sum(weights * x * x)
    slope = jnp.sum(weights * x * u) / xx
    return Rates(
        xx,
        slope,
        jnp.maximum(jnp.sum(weights * (u - slope * x) ** 2), 0),
        cost,
        solve(unfiltered)[2] if decompose else cost,
        jnp.clip(jnp.stack([jnp.sum(weights * event.astype(float)) for event in events]), 0, 1),
    )
