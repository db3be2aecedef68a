"""A whole run as a scan: plan where an epoch begins, step, and add up the totals.

The scan goes over pieces of one length, the last of each epoch only partly used. Its clock does not
depend on the run, so under `vmap` planning stays inside a real branch.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import Knowledge, initial_knowledge, plan
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import cast, pick
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import varying
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import BLOCK, LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.run_state import EpochRecord, RunState
from safelqr_jax.rollouts.schedule import Schedule
from safelqr_jax.rollouts.step import EpochConstants, StepRecord
from safelqr_jax.rollouts.streams import Source

_MOST_BLOCKS = 256
"""In a piece. Reverse mode holds one state for each of them."""
_UNROLLED = 8
"""On an accelerator. It must divide a piece of any length."""
_MOST_SHAPES = 4
"""Of a learner's policies over a run. Each compiles a scan of its own."""


class Setting(NamedTuple):
    """What one run is a function of."""

    schedule: Schedule
    problem: Problem
    """As it is simulated."""
    learner: Learner
    source: Source
    truth: Pair
    baseline: Tree


class Shape(NamedTuple):
    """What decides the compiled code. `edges` are the epochs', the last cut at the horizon."""

    edges: tuple[int, ...]
    trajectory: bool
    epochs: bool

    @property
    def blocks(self) -> int:
        """In a piece: as many as waste about a thirtieth of the steps."""
        return min(max(self.edges[-1] // (16 * BLOCK * len(self.edges)), 1), _MOST_BLOCKS)

    def pieces(self, epoch: int) -> int:
        start, end = self.edges[epoch : epoch + 2]
        return -(-(end - start + start % 2) // (self.blocks * BLOCK))


class _InEpoch(NamedTuple):
    """A run in the middle of an epoch."""

    state: RunState
    policy: Policy
    outcome: Outcome


def whole_run(
    shape: Shape, setting: Setting
) -> tuple[RunState, StepRecord | None, EpochRecord | None]:
    """The final state and, if the shape asks for them, every step and every epoch."""
    problem, zero = setting.problem, jnp.zeros(())
    state = RunState.at_start(
        initial_knowledge(setting.learner, setting.schedule.shared.problem), zero
    )
    positions = Positions.all_at(problem.start(zero))
    first, count = 0, len(shape.edges) - 1
    records: list[Tree] = []
    while first < count:
        # A warm-up, or a first plan that has less to go on, has types of its own.
        warm_up = first == 0 and setting.learner.has_warm_up()
        policy = _blank_policy(setting, state.known, warm_up=warm_up)
        last = count if is_steady(state.known, policy) and not warm_up else first + 1
        if len(records) == _MOST_SHAPES:
            raise unsteady(setting.learner)
        first_state = _InEpoch(
            state, policy, Outcome.empty(problem, _constants(setting, policy), positions)
        )
        state, positions, record = _alike(shape, setting, range(first, last), first_state, warm_up)
        records.append(record)
        first = last
    state = state.at_end(
        problem, positions.baseline, positions.learners[0], None, zero + shape.edges[-1]
    )
    steps, epochs = jax.tree.map(lambda *parts: jnp.concatenate(parts), *records)
    return state, steps, epochs


def _blank_policy(setting: Setting, known: Knowledge, *, warm_up: bool) -> Policy:
    """Zeros in the shape of the next plan."""
    given = setting.learner, setting.schedule.epoch(0, 0), known, setting.source
    shapes = jax.eval_shape(functools.partial(plan, warm_up=warm_up), *given)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def is_steady(known: Knowledge, policy: Policy) -> bool:
    """Whether an epoch under `policy` leaves knowledge of the shape that it found."""
    later = Knowledge(known.sums, policy.memory, policy.watcher and policy.watcher.empty())
    return is_alike(later, known)


def is_alike(one: Tree, other: Tree) -> bool:
    def outline(leaf: Any) -> Any:
        return jnp.shape(leaf), jnp.result_type(leaf)

    return bool(jax.tree.map(outline, one) == jax.tree.map(outline, other))


def unsteady(learner: Learner) -> InputError:
    return InputError(
        f"{learner.name}.plan: its memory must keep its shapes and types from epoch to epoch."
    )


def _constants(setting: Setting, policy: Policy) -> EpochConstants:
    return EpochConstants(setting.truth, setting.baseline, (policy.for_stepping(),))


def _alike(
    shape: Shape, setting: Setting, epochs: range, first_state: _InEpoch, warm_up: bool
) -> tuple[RunState, Positions, Tree]:
    """Consecutive epochs whose policies have one shape."""
    table, problem = setting.schedule, setting.problem
    edges, size = jnp.array(shape.edges), shape.blocks * BLOCK

    def ended(run: _InEpoch, index: Number) -> tuple[RunState, EpochRecord]:
        span = cast((edges[index], edges[index + 1] - edges[index]), float)
        totals = run.outcome.totals[0].factored()
        baseline = run.outcome.positions.baseline
        state, record = run.state.after(problem, run.policy, setting.truth, totals, span, baseline)
        return state, record.with_margins(problem, run.policy, totals.sums, span[1])

    def begin(run: _InEpoch, index: Number) -> _InEpoch:
        state = run.state
        if len(epochs) > 1:
            state = pick(index > epochs.start, ended(run, jnp.maximum(index - 1, 0))[0], state)
        epoch = table.epoch(index, edges[index])
        policy = plan(setting.learner, epoch, state.known, setting.source, warm_up=warm_up)
        outcome = Outcome.empty(problem, _constants(setting, policy), run.outcome.positions)
        return varying(_InEpoch(state, policy, outcome), state.totals.cost)

    def stepped(unrolled: int, run: _InEpoch, span: Span) -> Any:
        options = LoopOptions(np.float64, shape.blocks, unrolled, shape.trajectory)
        return advance(
            options, problem, setting.source, _constants(setting, run.policy), run.outcome, span
        )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def piece(carry: Any, _: None) -> tuple[Any, Tree]:
        time, index, run, rows = carry
        run = lax.cond(time == edges[index], begin, lambda run, _: run, run, index)
        stop = jnp.minimum(time - time % 2 + size, edges[index + 1])
        outcome, steps = lax.platform_dependent(
            run,
            cast(Span.of(time, stop - time), np.uint64),
            cpu=functools.partial(stepped, 0),
            default=functools.partial(stepped, _UNROLLED),
        )
        run = run._replace(outcome=outcome)
        if rows is not None:
            row = ended(run, index)[1]
            rows = jax.tree.map(lambda all_, new: all_.at[index - epochs.start].set(new), rows, row)
        return (stop, index + (stop == edges[index + 1]), run, rows), steps

    rows = None
    if shape.epochs:
        rows = jax.tree.map(
            lambda x: jnp.zeros((len(epochs), *x.shape), x.dtype), ended(first_state, 0)[1]
        )
    first_state, rows = varying((first_state, rows), setting[2:])
    start = edges[epochs.start], jnp.asarray(epochs.start), first_state, rows
    pieces = [shape.pieces(epoch) for epoch in epochs]
    (_, _, run, rows), steps = lax.scan(piece, start, length=sum(pieces))
    if steps is not None:
        firsts = itertools.accumulate(pieces, initial=0)
        used = np.concatenate(
            [
                first * size + shape.edges[epoch] % 2 + np.arange(np.diff(shape.edges)[epoch])
                for first, epoch in zip(firsts, epochs, strict=False)
            ]
        )
        steps = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[used], steps[0])
    return ended(run, epochs[-1])[0], run.outcome.positions, (steps, rows)
