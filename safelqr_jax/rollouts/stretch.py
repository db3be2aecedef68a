"""Many steps under fixed policies: the inner loop of every simulation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Counter, PerRun, Tree, cast, pick, varying
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.step import Actors, Events, Evidence, State, Walker, step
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
    def empty(cls, actors: Actors, positions: Positions) -> "Stretch":
        zero = jnp.zeros_like(positions.baseline)
        tallies = tuple(
            Tally(
                Evidence.empty(policy.watcher, zero),
                Events(zero, zero, zero, zero),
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
    law, dtype, shape = problem.noise, style.dtype, stretch.positions.baseline.shape
    problem, actors = cast((problem, actors), dtype)
    size = _UNROLLED_BLOCK if style.unrolled else BLOCK
    pairs = np.arange(size // 2, dtype=_U64)
    origin = jnp.broadcast_to(span.even, shape)
    # Adds 0. A GPU gives a mask that all runs share a kernel of its own, on every step.
    steps = span.steps + (source.run >> _U64(63)) if style.unrolled else span.steps

    def words(block: Counter, pair: Counter) -> Counter:
        offsets = (block * _U64(size // 2) + pair).reshape(pair.shape + (1,) * len(shape))
        return streams.bits(
            source, streams.NOISE, offsets + (origin >> _U64(1))[(None,) * pair.ndim]
        )

    def ahead(block: Counter) -> Counter | None:
        # Two short loops overlap better in a CPU than one long one, so bits come a block early.
        return None if style.unrolled else words(block, pairs)

    def two_steps(block: Counter, coins: Counter, state: State, inputs: Any) -> tuple[State, Tree]:
        (pair, noise), record = inputs, []
        if noise is None:
            noise = streams.encode_noise(law, words(block, pair))
        for parity, w in enumerate(streams.decode_noise(law, noise, dtype)):
            offset = pair + pair + _U64(parity)
            moved, seen = step(problem, actors, state, w, streams.coin(coins, offset, dtype))
            # Before the span's start, the difference wraps around to a vast number.
            state = pick(block * _U64(size) + offset - span.odd < steps, moved, state)
            record.append(seen)
        return state, jax.tree.map(lambda *both: jnp.stack(both), *record) if style.record else None

    def one_block(carry: tuple[Any, Stretch], block: Counter) -> tuple[Any, Tree]:
        drawn, before = carry
        coins = streams.coin_word(source, origin + block * _U64(size))
        state, record = lax.scan(
            functools.partial(two_steps, block, coins),
            varying(_entered(actors, before.positions, dtype), before.positions.baseline),
            (pairs, None if drawn is None else streams.encode_noise(law, drawn)),
            unroll=style.unrolled,
        )
        after = before.then(_left(problem, state), actors.policies)
        return (ahead(block + _U64(1)), after), record

    first = ahead(_U64(0)), stretch
    if style.blocks is None:
        blocks = (span.odd + span.steps + _U64(size - 1)) // _U64(size)
        return lax.fori_loop(_U64(0), blocks, lambda i, c: one_block(c, i)[0], first)[1], None
    # Reverse mode keeps one state for each block, and replays the block.
    replayed = jax.checkpoint(one_block, prevent_cse=False)
    (_, stretch), record = lax.scan(replayed, first, np.arange(style.blocks * BLOCK // size, dtype=_U64))
    return stretch, jax.tree.map(lambda leaf: leaf.reshape(-1, *shape), record)


def _entered(actors: Actors, positions: Positions, dtype: Any) -> State:
    positions = cast(positions, dtype)
    zero = jnp.zeros_like(positions.baseline)

    def walker(policy: Policy, x: PerRun, shadow: PerRun | None) -> Walker:
        evidence, events = Evidence.empty(policy.watcher, zero), jnp.zeros_like(zero, _U64)
        return Walker(x, evidence, events, shadow, None if shadow is None else zero)

    walkers = map(walker, actors.policies, positions.learners, positions.shadows)
    return State(positions.baseline, zero, tuple(walkers))


def _left(problem: Problem, state: State) -> Stretch:
    def tally(walker: Walker) -> Tally:
        products, shadow = walker.evidence.products, walker.shadow_cost
        return Tally(
            walker.evidence,
            Events.counted_in(walker.events),
            problem.q * products.xx + problem.r * products.uu - state.baseline_cost,
            None if shadow is None else shadow - state.baseline_cost,
        )

    walkers = state.learners
    positions = Positions(
        state.baseline, tuple(each.x for each in walkers), tuple(each.shadow for each in walkers)
    )
    return cast(Stretch(positions, tuple(map(tally, walkers))), float)
