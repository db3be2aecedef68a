"""The inner loop: a fixed policy and the paired baseline, stepped over a tile of lanes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import baseline_move, truncate
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, cast
from safelqr_jax.simulation import streams

BLOCK = 64
"""Steps whose noise is drawn together. One word holds their coins."""
MAX_LENGTH = 2**15
"""The most steps a lane takes in one call, so that each count fits in 16 bits."""
COUNTS = ("boundary", "infeasible", "violations", "band_exits")


class Actors(NamedTuple):
    """What stays fixed in each lane during an epoch."""

    run: Number
    truth: Pair
    baseline_gain: Tree
    policy: Policy


class Lanes(NamedTuple):
    """Each lane steps from its own time `start`.

    `positions` are the learner's, the baseline's and, when regret is decomposed, that of the
    learner's nominal controller without the filter.
    """

    actors: Actors
    start: Number
    positions: tuple[Number, ...]


class Tally(NamedTuple):
    """What a lane gathered.

    `sums` are x², xu, u², xx' and ux', then each trajectory's cost less the baseline's. `counts`
    packs `COUNTS`, 16 bits each.
    """

    positions: tuple[Number, ...]
    sums: tuple[Number, ...]
    counts: Number
    readings: Tree


def is_outside(y: Number, limits: Pair) -> Number:
    """Whether y is outside the limits, beyond rounding. NaN is."""
    rounding = max(1e-10, 4 * float(jnp.finfo(y.dtype).eps))
    low, high = limits
    return ~((y >= low - rounding * (10 - low)) & (y <= high + rounding * (10 + high)))


@jax.jit
def step(problem: Problem, actors: Actors, tally: Tally, w: Number, coin: Number) -> Tally:
    """One step of all lanes."""
    moved, u = jax.vmap(functools.partial(_step_lane, problem), -1, -1)(actors, tally, w, coin)
    if (watcher := actors.policy.watcher) is None:
        return moved
    # Outside vmap, which would transpose the watcher's arrays on every step.
    reading = watcher.read(tally.positions[0], u, moved.positions[0])
    return moved._replace(readings=watcher.merge(tally.readings, reading))


def _step_lane(
    problem: Problem, actors: Actors, tally: Tally, w: Number, coin: Number
) -> tuple[Tally, Number]:
    (a, b), policy, (x, base, *shadows) = actors.truth, actors.policy, tally.positions
    u, wanted, infeasible = policy.decide(problem, x, coin)
    y = a * x + b * u
    following = y + w
    paired = baseline_move(problem, actors.truth, actors.baseline_gain, base)
    positions = [following, paired.y + w]
    terms = [x * x, x * u, u * u, x * following, u * following, problem.cost(base, paired.u)]
    for shadow in shadows:
        control = truncate(problem, policy.theta, policy.wanted(problem, shadow, coin), shadow).u
        positions.append(a * shadow + b * control + w)
        terms.append(problem.cost(shadow, control))

    events = [u != wanted, infeasible, is_outside(y, problem.limits)]
    if problem.band is not None:
        events.append(is_outside(following, problem.band))
    counts = tally.counts
    for slot, event in enumerate(events):
        counts = jnp.where(event, counts + np.uint64(1 << 16 * slot), counts)
    sums = tuple(total + term for total, term in zip(tally.sums, terms, strict=True))
    return Tally(tuple(positions), sums, counts, tally.readings), u


def advance(problem: Problem, seed: Number, lanes: Lanes, steps: Number, dtype: Any) -> Tally:
    """Steps every lane, from an even time unless `steps` is under a block.

    The state has type `dtype`. Sums become float64, and costs differences, after each block.
    """
    law, run, width = problem.noise, lanes.actors.run, lanes.start.shape[-1]
    problem = cast(problem, dtype)
    actors = Actors(run, *cast(lanes.actors[1:], dtype))
    pairs = np.arange(BLOCK // 2, dtype=np.uint64)
    one, block = np.uint64(1), np.uint64(BLOCK)

    def words(index: Number) -> jax.Array:
        offsets = index * np.uint64(BLOCK // 2) + pairs
        pair = (lanes.start >> one)[None] + offsets[:, None]
        return streams.bits(seed, run[None], streams.NOISE, pair)

    def gathered(totals: Tally, loop: Callable[[Tally], Tally]) -> Tally:
        tally = loop(totals._replace(sums=tuple(jnp.zeros(width, dtype) for _ in totals.sums)))
        base, *shadows = tally.sums[5:]
        own = problem.q * tally.sums[0] + problem.r * tally.sums[2]
        terms = (*tally.sums[:5], *(cost - base for cost in (own, *shadows)))
        sums = tuple(t + term.astype(t.dtype) for t, term in zip(totals.sums, terms, strict=True))
        return tally._replace(sums=sums)

    def whole_block(index: Number, carry: tuple[jax.Array, Tally]) -> tuple[jax.Array, Tally]:
        coins = streams.coin_word(seed, run, lanes.start + index * block)

        def two_steps(tally: Tally, inputs: Any) -> tuple[Tally, None]:
            pair, encoded = inputs
            for parity, w in enumerate(streams.decode_noise(law, encoded, dtype)):
                coin = streams.coin(coins, pair + pair + np.uint64(parity), dtype)
                tally = step(problem, actors, tally, w, coin)
            return tally, None

        inputs = pairs, streams.encode_noise(law, carry[0])
        totals = gathered(carry[1], lambda tally: lax.scan(two_steps, tally, inputs)[0])
        # Bits are drawn a block ahead: two short loops overlap better in a CPU than one long one.
        return words(index + one), totals

    def one_step(offset: Number, tally: Tally) -> Tally:
        w, coin = streams.at_time(law, seed, run, lanes.start + offset, dtype)
        return step(problem, actors, tally, w, coin)

    watcher = actors.policy.watcher
    empty = Tally(
        cast(lanes.positions, dtype),
        tuple(jnp.zeros(width) for _ in range(4 + len(lanes.positions))),
        jnp.zeros(width, np.uint64),
        None if watcher is None else watcher.empty(),
    )
    blocks, zero = lax.div(steps, block), np.uint64(0)
    totals = lax.fori_loop(zero, blocks, whole_block, (words(zero), empty))[1]
    return gathered(totals, functools.partial(lax.fori_loop, blocks * block, steps, one_step))
