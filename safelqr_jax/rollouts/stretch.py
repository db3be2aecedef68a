"""Many steps under fixed policies: the inner loop of every simulation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Counter, Flag, PerRun, Tree, cast, pick, varying
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.step import Actors, Events, Evidence, Luck, Seen, State, Walker, step
from safelqr_jax.rollouts.streams import Source

BLOCK = 64
"""Steps between which totals become float64, and costs differences. One word holds their coins."""
_UNROLLED_BLOCK = 16
"""On an accelerator a block is one kernel. A longer one would take minutes to compile."""
_U64 = np.uint64


class Positions(NamedTuple):
    """The baseline's, and for each learner its own and its shadow's, which may be None."""

    baseline: PerRun
    learners: tuple[PerRun, ...]
    shadows: tuple[PerRun | None, ...]

    @classmethod
    def all_at(cls, x: PerRun, learners: int = 1, *, shadows: bool = False) -> "Positions":
        return cls(x, (x,) * learners, (x if shadows else None,) * learners)


class Tally(NamedTuple):
    """What one learner gathered. An excess is a cost less the baseline's."""

    evidence: Evidence
    events: Events
    excess: PerRun
    shadow_excess: PerRun | None

    def then(self, later: "Tally", policy: Policy) -> "Tally":
        """On NumPy and JAX arrays alike."""
        plain = (each._replace(evidence=None) for each in (self, later))  # type: ignore[arg-type]
        evidence = self.evidence.merged(policy.watcher, later.evidence)
        return jax.tree.map(lambda a, b: a + b, *plain)._replace(evidence=evidence)


class Stretch(NamedTuple):
    """Where some steps ended, and what each learner gathered in them."""

    positions: Positions
    tallies: tuple[Tally, ...]

    @classmethod
    def empty(cls, problem: Problem, actors: Actors, positions: Positions) -> "Stretch":
        zero = jnp.zeros_like(problem.size(positions.baseline))
        tallies = tuple(
            Tally(
                Evidence.empty(problem, policy.watcher, zero),
                Events.none(zero),
                zero,
                None if shadow is None else zero,
            )
            for policy, shadow in zip(actors.policies, positions.shadows, strict=True)
        )
        return cls(positions, tallies)

    def then(self, later: "Stretch", policies: tuple[Policy, ...]) -> "Stretch":
        return Stretch(
            later.positions, tuple(map(Tally.then, self.tallies, later.tallies, policies))
        )


class Span(NamedTuple):
    """`steps` steps from the time `even + odd`. Only `even` may differ from run to run."""

    even: Counter
    odd: Counter
    steps: Counter

    @classmethod
    def of(cls, start: Any, steps: Any) -> "Span":
        """A word of noise serves an even time and the odd one after it."""
        return cls(start - start % 2, start % 2, steps)


class Style(NamedTuple):
    """How the loop is compiled. None of this changes what it computes, but for the precision."""

    dtype: Any = np.float64
    blocks: int | None = None
    """A fixed length, of which the span takes a part. Without one there is no reverse mode."""
    unrolled: bool = False
    """For accelerators, which fuse many steps and their noise into one kernel."""
    record: bool = False


def advance(
    style: Style, problem: Problem, source: Source, actors: Actors, stretch: Stretch, span: Span
) -> tuple[Stretch, Tree]:
    """`stretch` continued over `span`; and if recording, what each has `Seen` since `span.even`."""
    law, dtype = (problem.reality or problem).noise, style.dtype
    problem, actors = cast((problem, actors), dtype)
    # A step with matrices has loops of its own, so it gains nothing from being compiled many times.
    style = style._replace(unrolled=style.unrolled and not problem.is_matrix)
    size = _UNROLLED_BLOCK if style.unrolled else BLOCK
    pairs, offsets = np.arange(size // 2, dtype=_U64), np.arange(size, dtype=_U64)
    (states, origin), (inputs, clock) = (source.entries(each, span.even) for each in problem.shapes)

    def words(block: Counter, pair: Counter) -> Counter:
        index = (block * _U64(size // 2) + pair).reshape(pair.shape + (1,) * origin.ndim)
        return streams.bits(states, streams.NOISE, index + (origin >> _U64(1))[(None,) * pair.ndim])

    def ahead(block: Counter) -> Counter | None:
        # Two short loops overlap better in a CPU than one long one, so bits come a block early.
        return None if style.unrolled else words(block, pairs)

    def is_used(offset: Counter) -> Flag:
        # Before the span's start, the difference wraps around to a vast number.
        return offset - span.odd < span.steps

    def steps(block: Counter, drawn: Counter | None, state: State) -> tuple[State, Tree]:
        base = block * _U64(size)
        coins = streams.coin_word(inputs, clock + base)

        def move(state: State, offset: Counter, w: PerRun) -> tuple[State, Tree]:
            time, sign = clock + base + offset, streams.coin(coins, offset, dtype)
            state, seen = step(
                problem, actors, state, _luck(problem, actors, inputs, time, w, sign)
            )
            return state, seen if style.record else None

        def two_steps(state: State, inputs: Any) -> tuple[State, Tree]:
            (pair, noise), record = inputs, []
            if noise is None:
                noise = streams.encode_noise(law, words(block, pair))
            for parity, w in enumerate(streams.decode_noise(law, noise, dtype)):
                offset = pair + pair + _U64(parity)
                moved, seen = move(state, offset, w)
                if style.unrolled:
                    # This adds 0. A GPU gives a mask that all runs share a kernel of its own.
                    moved = pick(is_used(base + offset + (source.run >> _U64(63))), moved, state)
                state = moved
                record.append(seen)
            return state, jax.tree.map(lambda *both: jnp.stack(both), *record)

        def whole(state: State) -> tuple[State, Tree]:
            state, record = lax.scan(two_steps, state, (pairs, encoded), unroll=style.unrolled)
            return state, jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[2:]), record)

        def step_if_used(state: State, offset: Counter) -> tuple[State, Tree]:
            def one(state: State) -> tuple[State, Tree]:
                noise = jax.tree.map(lambda rows: rows[offset >> _U64(1)], encoded)
                even, odd = streams.decode_noise(law, noise, dtype)
                return move(state, offset, jnp.where(offset & _U64(1), odd, even))

            x, u = problem.rest(state.baseline_cost)
            blank = (Seen(x, u, x, x),) * len(state.learners) if style.record else None
            return lax.cond(is_used(base + offset), one, lambda state: (state, blank), state)

        encoded = None if drawn is None else streams.encode_noise(law, drawn)
        if style.unrolled:
            return whole(state)

        def in_part(state: State) -> tuple[State, Tree]:
            return lax.scan(step_if_used, state, offsets)

        if problem.is_matrix:
            return in_part(state)
        # On a CPU, masks would change how XLA fuses the step, and halve its speed.
        return lax.cond(is_used(base) & is_used(base + _U64(size - 1)), whole, in_part, state)

    def one_block(carry: tuple[Any, Stretch], block: Counter) -> tuple[Any, Tree]:
        drawn, before = carry
        entered = varying(_entered(problem, actors, before.positions), before.positions.baseline)
        state, record = steps(block, drawn, entered)
        return (ahead(block + _U64(1)), before.then(_left(problem, state), actors.policies)), record

    first = ahead(_U64(0)), stretch
    if style.blocks is None:
        blocks = (span.odd + span.steps + _U64(size - 1)) // _U64(size)
        return lax.fori_loop(_U64(0), blocks, lambda i, c: one_block(c, i)[0], first)[1], None
    # Reverse mode keeps one state for each block, and replays the block.
    replayed = jax.checkpoint(one_block, prevent_cse=False)
    (_, stretch), record = lax.scan(
        replayed, first, np.arange(style.blocks * BLOCK // size, dtype=_U64)
    )
    return stretch, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), record)


def _luck(
    problem: Problem, actors: Actors, source: Source, time: Counter, w: PerRun, sign: PerRun
) -> Luck:
    whole = any(policy.has_own_law for policy in actors.policies)
    luck = Luck(w, streams.draw(source, time, sign, whole=whole))
    if problem.reality is None:
        return luck
    errors = None
    if problem.reality.sensor is not None:
        errors = streams.sensor_error(source, time), streams.sensor_error(source, time + _U64(1))
    return cast(luck._replace(time=time, sensor=errors), w.dtype)


def _entered(problem: Problem, actors: Actors, positions: Positions) -> State:
    positions = cast(positions, problem.q.dtype)
    zero = jnp.zeros_like(problem.size(positions.baseline))
    plain = actors.value is None and (problem.reality is None or problem.reality.sensor is None)

    def walker(policy: Policy, x: PerRun, shadow: PerRun | None) -> Walker:
        evidence, events = Evidence.empty(problem, policy.watcher, zero), jnp.zeros_like(zero, _U64)
        return Walker(
            x, evidence, events, shadow, None if shadow is None else zero, None if plain else zero
        )

    walkers = map(walker, actors.policies, positions.learners, positions.shadows)
    return State(positions.baseline, zero, tuple(walkers))


def _left(problem: Problem, state: State) -> Stretch:
    def tally(walker: Walker) -> Tally:
        cost, shadow = walker.evidence.products.cost(problem), walker.shadow_cost
        if walker.extra_cost is not None:
            cost += walker.extra_cost
        return Tally(
            walker.evidence,
            Events.counted_in(walker.events),
            cost - state.baseline_cost,
            None if shadow is None else shadow - state.baseline_cost,
        )

    walkers = state.learners
    positions = Positions(
        state.baseline, tuple(each.x for each in walkers), tuple(each.shadow for each in walkers)
    )
    return cast(Stretch(positions, tuple(map(tally, walkers))), float)
