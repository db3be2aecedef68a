"""Many steps under fixed policies: the inner loop of every simulation.

It is two loops. The outer one goes over blocks of steps, and adds each block's sums to the totals
in float64, so that rounding does not grow with the horizon. The inner one calls `step`.

    time = span.even + block · (steps in a block) + offset

Noise is a function of the run and the time, so any span of steps can be run by itself. One 64-bit
word of noise serves an even time and the odd one after it, so blocks start at even times. A step
of a block that lies outside the span changes nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.projected import projections
from safelqr_jax.baselines.tracking import coming, looking_ahead
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.batch_last import deepened, widened
from safelqr_jax.numerics.pytrees import cast, pick
from safelqr_jax.numerics.types import Counter, Flag, Number, Position, Tree
from safelqr_jax.numerics.xla import for_each_run, varying
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.step import (
    EpochConstants,
    LearnerState,
    StepDraws,
    StepRecord,
    StepState,
    step,
)
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.totals import Totals

BLOCK = 64
"""Steps in a block. One word holds their coins."""
_U64 = np.uint64


class Positions(NamedTuple):
    """The baseline's, and for each learner its own and its shadow's, which may be None."""

    baseline: Position
    learners: tuple[Position, ...]
    shadows: tuple[Position | None, ...]

    @classmethod
    def all_at(cls, x: Position, learners: int = 1, *, shadows: bool = False) -> "Positions":
        return cls(x, (x,) * learners, (x if shadows else None,) * learners)


class Outcome(NamedTuple):
    """Where some steps ended, and what each learner gathered in them."""

    positions: Positions
    totals: tuple[Totals, ...]

    @classmethod
    def empty(cls, problem: Problem, constants: EpochConstants, positions: Positions) -> "Outcome":
        zero = jnp.zeros_like(problem.size(positions.baseline))
        totals = tuple(
            Totals.of_no_steps(problem, policy.watcher, zero, shadow=shadow is not None)
            for policy, shadow in zip(constants.policies, positions.shadows, strict=True)
        )
        return cls(positions, totals)

    def then(self, later: "Outcome", policies: tuple[Policy, ...]) -> "Outcome":
        watchers = (policy.watcher for policy in policies)
        return Outcome(
            later.positions, tuple(map(Totals.then, self.totals, later.totals, watchers))
        )


class Span(NamedTuple):
    """`steps` steps from the time `even + odd`. Only `even` may differ from run to run."""

    even: Number
    odd: Number
    steps: Number

    @classmethod
    def of(cls, start: Any, steps: Any) -> "Span":
        return cls(start - start % 2, start % 2, steps)

    def holds(self, elapsed: Counter) -> Flag:
        """Whether the step at the time `even + elapsed` is one of them."""
        # Before the start, the unsigned difference wraps around to a vast number.
        return elapsed - self.odd < self.steps


class LoopOptions(NamedTuple):
    """How the loop is compiled. None of this changes what it computes, but for the precision."""

    dtype: Any = np.float64
    blocks: int | None = None
    """A fixed length, of which the span takes a part. Without one there is no reverse mode."""
    unrolled: int = 0
    """For accelerators: the steps that one kernel takes, with their noise. It divides the fixed
    length. Twice as many take three times as long to compile."""
    record: bool = False
    """Whether to return every step. It needs a fixed length."""


def advance(
    options: LoopOptions,
    problem: Problem,
    source: Source,
    constants: EpochConstants,
    outcome: Outcome,
    span: Span,
) -> tuple[Outcome, Tree]:
    """`outcome` continued over `span`; and if recording, each learner's steps from `span.even`."""
    blocks = _Blocks(options, problem, source, constants, span)

    def one_block(carry: tuple[Any, Outcome], index: Counter) -> tuple[Any, Tree]:
        words, before = carry
        state = _opening_state(blocks.problem, blocks.constants, before.positions)
        state, records = blocks.run(index, words, varying(state, before.positions.baseline))
        after = before.then(_outcome_of(blocks.problem, state), constants.policies)
        return (blocks.words_ahead(index + _U64(1)), after), records

    first = blocks.words_ahead(_U64(0)), outcome
    if options.blocks is None:
        count = (span.odd + span.steps + _U64(blocks.size - 1)) // _U64(blocks.size)
        last = lax.fori_loop(
            jnp.uint64(0), count, lambda index, carry: one_block(carry, index)[0], first
        )
        return last[1], None
    # Reverse mode keeps one state for each block, and replays the block.
    indices = np.arange(options.blocks * BLOCK // blocks.size, dtype=_U64)
    (_, outcome), records = lax.scan(jax.checkpoint(one_block, prevent_cse=False), first, indices)
    return outcome, _flattened(records)


class _Blocks:
    """Runs one block of steps, in whichever of three equal ways is fastest."""

    def __init__(
        self,
        options: LoopOptions,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        span: Span,
    ) -> None:
        self.options, self.source, self.span = options, source, span
        self.law = (problem.misspecification or problem).noise
        self.problem, self.constants = cast((problem, constants), options.dtype)
        self.projections = projections(constants)
        self.unrolled = bool(options.unrolled) and not self.projections
        self.size = options.unrolled if self.unrolled else BLOCK
        # The step gets its own target alone, since an accelerator copies its problem to each run.
        self.targets, plain = problem.targets, self.problem.replace(targets=None)
        self.step = functools.partial(step, plain)
        if self.unrolled and source.run.ndim:
            copies = for_each_run(plain, source.run)
            self.step = functools.partial(jax.vmap(step, -1, -1), copies)
        self.pairs = np.arange(self.size // 2, dtype=_U64)
        # Each state and each input has a stream of its own, with the span's start beside it.
        self.states, self.state_start = source.entries(problem.shapes[0], span.even)
        self.inputs, self.input_start = source.entries(problem.shapes[1], span.even)

    def words(self, block: Counter, pair: Counter) -> Counter:
        """The random bits for the noise of one pair of steps, or of several on a first axis."""
        rank = pair.ndim + self.state_start.ndim
        first = (self.state_start >> _U64(1)) + block * _U64(self.size // 2)
        return streams.bits(self.states, streams.NOISE, deepened(first, rank) + widened(pair, rank))

    def words_ahead(self, block: Number) -> Counter | None:
        """A whole block's. A CPU draws them a block early, since two short loops overlap better."""
        return None if self.unrolled else self.words(block, self.pairs)

    def run(self, block: Counter, words: Any, state: StepState) -> tuple[StepState, Tree]:
        block = for_each_run(block, self.source.run) if self.unrolled else block
        elapsed = block * _U64(self.size)
        coins = streams.coin_word(self.inputs, self.input_start + elapsed)
        move = functools.partial(self._step, elapsed, coins, self._coming(elapsed))
        if self.unrolled:
            return self._in_pairs(move, block, None, state)
        noise = streams.noise_pairs(self.law, words)
        one_by_one = functools.partial(self._one_by_one, move, elapsed, noise)
        if self.projections or self.options.record:  # not worth compiling more than once
            return one_by_one(state)
        whole = self.span.holds(elapsed) & self.span.holds(elapsed + _U64(self.size - 1))
        in_pairs = functools.partial(self._in_pairs, move, block, noise)
        return lax.cond(whole, in_pairs, one_by_one, state)

    def _coming(self, elapsed: Counter) -> Tree:
        """The block's targets and previews. These run backwards in time, so they come first."""
        if self.targets is None:
            return None
        problem = self.problem.replace(targets=self.targets)
        time = self.span.even.astype(float) + elapsed.astype(float)
        return coming(problem, self.constants, time, self.size, unroll=self.unrolled)

    def _in_pairs(
        self, move: Callable[..., Any], block: Counter, noise: Tree, state: StepState
    ) -> tuple[StepState, Tree]:
        """With no branch. A CPU gives it only whole blocks, since masks would halve its speed."""

        def two_steps(state: StepState, given: tuple[Counter, Tree]) -> tuple[StepState, Tree]:
            (pair, both), records = given, []
            if both is None:
                both = streams.noise_pairs(self.law, self.words(block, pair))
            for parity, w in enumerate(cast(both, self.options.dtype)):
                offset = pair + pair + _U64(parity)
                moved, record = move(state, offset, w)
                if self.unrolled:
                    moved = pick(self.span.holds(block * _U64(self.size) + offset), moved, state)
                state = moved
                records.append(record)
            return state, jax.tree.map(lambda *two: jnp.stack(two), *records)

        state, records = lax.scan(two_steps, state, (self.pairs, noise), unroll=self.unrolled)
        return state, _flattened(records)

    def _one_by_one(
        self, move: Callable[..., Any], elapsed: Counter, noise: Tree, state: StepState
    ) -> tuple[StepState, Tree]:
        """Skips each step outside the span, by a branch unless that would make a GPU wait."""

        def taken(state: StepState, offset: Counter) -> tuple[StepState, Tree]:
            both = jax.tree.map(lambda rows: rows[offset >> _U64(1)], noise)
            even, odd = cast(both, self.options.dtype)
            return move(state, offset, jnp.where(offset & _U64(1), odd, even))

        def skipped(state: StepState, _: Counter) -> tuple[StepState, Tree]:
            x, u = self.problem.rest(state.baseline_cost)
            blank = (StepRecord(x, u, x, x),) * len(state.learners)
            return state, blank if self.options.record else None

        def one_step(state: StepState, offset: Counter) -> tuple[StepState, Tree]:
            inside = self.span.holds(elapsed + offset)
            if any(each.fixed_work for each in self.projections):
                return pick(inside, taken(state, offset), skipped(state, offset))
            return lax.cond(inside, taken, skipped, state, offset)

        return lax.scan(one_step, state, np.arange(self.size, dtype=_U64))

    def _step(
        self,
        elapsed: Counter,
        coins: Counter,
        later: Tree,
        state: StepState,
        offset: Counter,
        noise: Position,
    ) -> tuple[StepState, Tree]:
        """Draws the rest of what one step needs, and takes it."""
        dtype, broken, now = self.options.dtype, self.problem.misspecification, elapsed + offset
        whole = any(policy.has_own_law for policy in self.constants.policies)
        sign = streams.coin(coins, offset, dtype)
        draw = streams.draw(self.inputs, self.input_start + now, sign, whole=whole)
        constants = self.constants
        if later is not None:
            target, previews = jax.tree.map(lambda rows: rows[offset], later)
            draw = draw.replace(target=jnp.broadcast_to(target, noise.shape))
            constants = looking_ahead(constants, previews)
        draws = StepDraws(noise, draw)
        if broken is not None:
            errors = None
            if broken.sensor is not None:
                times = self.state_start + now, self.state_start + now + _U64(1)
                errors = tuple(streams.sensor_error(self.states, time) for time in times)
            draws = cast(draws._replace(time=self.span.even + now, sensor=errors), dtype)
        state, records = self.step(constants, state, draws)
        return state, records if self.options.record else None


def _opening_state(problem: Problem, constants: EpochConstants, positions: Positions) -> StepState:
    """A block starts with all its sums at 0, in the loop's own precision."""
    positions, broken = cast(positions, problem.q.dtype), problem.misspecification
    zero = jnp.zeros_like(problem.size(positions.baseline))
    has_extra_cost = any(
        each is not None for each in (constants.value, broken and broken.sensor, problem.targets)
    )

    def learner(policy: Policy, x: Position, shadow: Position | None) -> LearnerState:
        empty = Totals.of_no_steps(problem, policy.watcher, zero)
        return LearnerState(
            x,
            observations=(empty.sums, empty.readings),
            events=empty.events,
            shadow=shadow,
            shadow_cost=None if shadow is None else zero,
            extra_cost=zero if has_extra_cost else None,
        )

    learners = map(learner, constants.policies, positions.learners, positions.shadows)
    return StepState(positions.baseline, zero, tuple(learners))


def _outcome_of(problem: Problem, state: StepState) -> Outcome:
    """At a block's end, in float64. A learner's cost follows from its sums of products."""

    def totals(learner: LearnerState) -> Totals:
        (products, readings), shadow_cost = learner.observations, learner.shadow_cost
        cost = learner.extra_cost
        if problem.targets is None:
            cost = products.cost(problem) + (0 if cost is None else cost)
        return Totals(
            products,
            readings,
            learner.events,
            excess=cost - state.baseline_cost,
            shadow_excess=None if shadow_cost is None else shadow_cost - state.baseline_cost,
            cost=cost,
        )

    positions = Positions(
        state.baseline,
        tuple(learner.x for learner in state.learners),
        tuple(learner.shadow for learner in state.learners),
    )
    return cast(Outcome(positions, tuple(map(totals, state.learners))), float)


def _flattened(records: Tree) -> Tree:
    """Joins the first two axes, of an outer and an inner loop."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), records)
