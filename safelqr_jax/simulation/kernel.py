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

try:
    from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined, unused-ignore]
except ImportError:
    from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef, unused-ignore]

BLOCK = 32
"""Steps whose noise is drawn together. Blocks start at multiples of it, and it divides 64."""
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
    """Each lane steps from `start` to `stop`.

    `positions` are the learner's, the baseline's and, when regret is decomposed, that of the
    learner's nominal controller without the filter.
    """

    actors: Actors
    start: Number
    stop: Number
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


def is_unsafe(problem: Problem, x: Number, y: Number) -> Number:
    """Whether the expected position y is outside the limits, beyond rounding. NaN is."""
    tolerance = max(1e-9, 64 * float(jnp.finfo(y.dtype).eps)) * (1 + abs(x))
    return ~((y - tolerance <= problem.limits[1]) & (y + tolerance >= problem.limits[0]))


def step(
    problem: Problem, actors: Actors, tally: Tally, w: Number, coin: Number, live: Number
) -> Tally:
    """One step of one lane. A lane that is not live stays as it is."""
    (a, b), policy, (x, base, *shadows) = actors.truth, actors.policy, tally.positions
    decision = policy.decide(problem, x, coin)
    u = jnp.where(live, decision.u, 0.0)
    y = a * x + b * u
    following = jnp.where(live, y + w, x)
    paired = baseline_move(problem, actors.truth, actors.baseline_gain, base)

    def excess(position: Number, control: Number) -> Number:
        state = position * position - base * base
        return problem.q * state + problem.r * (control * control - paired.u * paired.u)

    positions = [following, jnp.where(live, paired.y + w, base)]
    excesses = [excess(x, u)]
    for shadow in shadows:
        control = truncate(problem, policy.theta, policy.wanted(problem, shadow, coin), shadow).u
        positions.append(jnp.where(live, a * shadow + b * control + w, shadow))
        excesses.append(excess(shadow, control))

    counted = jnp.where(live, x, 0.0)
    terms = [counted * counted, x * u, u * u, counted * following, u * following]
    terms += [jnp.where(live, each, 0.0) for each in excesses]
    events = [u != decision.wanted, decision.infeasible, is_unsafe(problem, x, y)]
    if problem.band is not None:
        events.append(is_unsafe(problem.replace(limits=problem.band), x, following))
    flags = sum(
        jnp.where(event, np.uint64(1 << 16 * i), np.uint64(0)) for i, event in enumerate(events)
    )
    readings = tally.readings
    if policy.watcher is not None:
        readings = policy.watcher.merge(readings, policy.watcher.read(counted, u, following))
    return Tally(
        tuple(positions),
        tuple(total + term for total, term in zip(tally.sums, terms, strict=True)),
        tally.counts + jnp.where(live, flags, np.uint64(0)),
        readings,
    )


def advance(problem: Problem, seed: Number, lanes: Lanes, dtype: Any = np.float64) -> Tally:
    """Steps every lane. The state has type `dtype`; sums reach float64 after each block."""
    law, width = problem.noise, lanes.start.shape[-1]
    problem = cast(problem, dtype)
    actors = Actors(lanes.actors.run, *cast(lanes.actors[1:], dtype))
    origin = lanes.start - lanes.start % np.uint64(BLOCK)
    first, last = (lanes.start - origin).astype(dtype), (lanes.stop - origin).astype(dtype)
    step_lanes = jax.vmap(functools.partial(step, problem), in_axes=-1, out_axes=-1)
    pairs = np.arange(BLOCK // 2, dtype=np.uint64)

    def words(block: Number) -> jax.Array:
        index = (origin >> np.uint64(1))[None] + (block * np.uint64(BLOCK // 2) + pairs)[:, None]
        return streams.bits(seed, actors.run[None], streams.NOISE, index)

    def one_block(carry: Any) -> Any:
        block, drawn, totals = carry
        elapsed = block * np.uint64(BLOCK)
        coins = streams.coin_word(seed, actors.run, origin + elapsed)

        def two_steps(tally: Tally, inputs: Any) -> tuple[Tally, None]:
            pair, encoded = inputs
            for parity, w in enumerate(streams.decode_noise(law, encoded, dtype)):
                offset = pair * np.uint64(2) + np.uint64(parity)
                time = (elapsed + offset).astype(dtype)
                live = (time >= first) & (time < last)
                tally = step_lanes(actors, tally, w, streams.coin(coins, offset, dtype), live)
            return tally, None

        fresh = totals._replace(sums=tuple(jnp.zeros(width, dtype) for _ in totals.sums))
        tally = lax.scan(two_steps, fresh, (pairs, streams.encode_noise(law, drawn)))[0]
        sums = tuple(t + s.astype(t.dtype) for t, s in zip(totals.sums, tally.sums, strict=True))
        # Bits are drawn a block ahead: two short loops overlap better in a CPU than one long one.
        return block + np.uint64(1), words(block + np.uint64(1)), tally._replace(sums=sums)

    watcher = actors.policy.watcher
    empty = Tally(
        cast(lanes.positions, dtype),
        tuple(jnp.zeros(width) for _ in range(4 + len(lanes.positions))),
        jnp.zeros(width, np.uint64),
        None if watcher is None else jax.vmap(type(watcher).empty, -1, -1)(watcher),
    )
    steps = jnp.max(lanes.stop - origin)
    start = (np.uint64(0), words(np.uint64(0)), empty)
    return lax.while_loop(lambda carry: carry[0] * np.uint64(BLOCK) < steps, one_block, start)[2]


@functools.cache
def compiled(platform: str, dtype: Any, built_in: bool) -> Callable[..., Tally]:
    """`advance`, compiled for a platform. `built_in` says that the loop holds no user's code."""
    function = functools.partial(advance, dtype=dtype)
    if platform != "cpu":
        return jax.jit(function)
    if built_in:
        # One native function for the whole loop, in place of a runtime call per fused operation.
        # XLA cannot do that for every operation that a user's function might hold.
        function = xla_metadata_call(xla_cpu_small_call="true", inlineable="false")(function)
    return jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512})
