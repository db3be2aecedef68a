"""A whole run as a scan: plan where an epoch begins, step, and keep the accounts.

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
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, cast, pick, varying
from safelqr_jax.rollouts.ledger import EpochRecord, Ledger, Totals
from safelqr_jax.rollouts.step import Actors, Seen
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.stretch import BLOCK, Positions, Span, Stretch, Style, advance
from safelqr_jax.rollouts.timetable import Timetable

_MOST_BLOCKS = 256
_MOST_SHAPES = 4


class Setting(NamedTuple):
    """What one run is a function of."""

    timetable: Timetable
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


class _Open(NamedTuple):
    """A run in the middle of an epoch."""

    ledger: Ledger
    policy: Policy
    stretch: Stretch


def whole_run(shape: Shape, setting: Setting) -> tuple[Ledger, Seen | None, EpochRecord | None]:
    """The closed accounts and, if the shape asks for them, every step and every epoch."""
    problem, zero = setting.problem, jnp.zeros(())
    ledger = Ledger.opened(
        initial_knowledge(setting.learner, setting.timetable.shared.problem), zero
    )
    positions, first, count = (
        Positions.all_at(problem.rest(zero)[0] + problem.start),
        0,
        len(shape.edges) - 1,
    )
    records: list[Tree] = []
    while first < count:
        # A warm-up, or a first plan that has less to go on, has types of its own.
        warm_up = first == 0 and setting.learner.has_warm_up()
        policy = _blank_policy(setting, ledger.known, warm_up=warm_up)
        last = count if is_steady(ledger.known, policy) and not warm_up else first + 1
        if len(records) == _MOST_SHAPES:
            raise unsteady(setting.learner)
        opened = _Open(ledger, policy, Stretch.empty(problem, _actors(setting, policy), positions))
        ledger, positions, record = _alike(shape, setting, range(first, last), opened, warm_up)
        records.append(record)
        first = last
    ledger = ledger.closed(problem, positions.baseline, positions.learners[0], None)
    steps, epochs = jax.tree.map(lambda *parts: jnp.concatenate(parts), *records)
    return ledger, steps, epochs


def _blank_policy(setting: Setting, known: Knowledge, *, warm_up: bool) -> Policy:
    """Zeros in the shape of the next plan."""
    given = setting.learner, setting.timetable.epoch(0, 0), known, setting.source
    shapes = jax.eval_shape(functools.partial(plan, warm_up=warm_up), *given)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def is_steady(known: Knowledge, policy: Policy) -> bool:
    """Whether an epoch under `policy` leaves knowledge of the shape that it found."""
    later = known.after(policy, known.sums, policy.watcher and policy.watcher.empty())
    return is_alike(later, known)


def is_alike(one: Tree, other: Tree) -> bool:
    def outline(leaf: Any) -> Any:
        return jnp.shape(leaf), jnp.result_type(leaf)

    return bool(jax.tree.map(outline, one) == jax.tree.map(outline, other))


def unsteady(learner: Learner) -> InputError:
    return InputError(
        f"{learner.name}.plan: its memory must keep its shapes and types from epoch to epoch."
    )


def _actors(setting: Setting, policy: Policy) -> Actors:
    return Actors(setting.truth, setting.baseline, (policy.lean(),))


def _alike(
    shape: Shape, setting: Setting, epochs: range, opened: _Open, warm_up: bool
) -> tuple[Ledger, Positions, Tree]:
    """Consecutive epochs whose policies have one shape."""
    table, problem = setting.timetable, setting.problem
    edges, size = jnp.array(shape.edges), shape.blocks * BLOCK

    def settled(run: _Open, index: Number) -> tuple[Ledger, EpochRecord]:
        span = cast((edges[index], edges[index + 1] - edges[index]), float)
        totals, baseline = (
            Totals.of(problem, run.stretch.tallies[0]),
            run.stretch.positions.baseline,
        )
        ledger, record = run.ledger.after(
            problem, run.policy, setting.truth, totals, span, baseline
        )
        return ledger, record.with_margins(problem, run.policy, totals.sums, span[1])

    def begin(run: _Open, index: Number) -> _Open:
        ledger = run.ledger
        if len(epochs) > 1:
            ledger = pick(index > epochs.start, settled(run, jnp.maximum(index - 1, 0))[0], ledger)
        epoch = table.epoch(index, edges[index])
        policy = plan(setting.learner, epoch, ledger.known, setting.source, warm_up=warm_up)
        stretch = Stretch.empty(problem, _actors(setting, policy), run.stretch.positions)
        return varying(_Open(ledger, policy, stretch), ledger.cost)

    def stepped(unrolled: bool, run: _Open, span: Span) -> Any:
        style = Style(np.float64, shape.blocks, unrolled, shape.trajectory)
        return advance(
            style, problem, setting.source, _actors(setting, run.policy), run.stretch, span
        )

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def piece(carry: Any, _: None) -> tuple[Any, Tree]:
        time, index, run, rows = carry
        run = lax.cond(time == edges[index], begin, lambda run, _: run, run, index)
        stop = jnp.minimum(time - time % 2 + size, edges[index + 1])
        stretch, seen = lax.platform_dependent(
            run,
            cast(Span.of(time, stop - time), np.uint64),
            cpu=functools.partial(stepped, False),
            default=functools.partial(stepped, True),
        )
        run = run._replace(stretch=stretch)
        if rows is not None:
            row = settled(run, index)[1]
            rows = jax.tree.map(lambda all_, new: all_.at[index - epochs.start].set(new), rows, row)
        return (stop, index + (stop == edges[index + 1]), run, rows), seen

    rows = None
    if shape.epochs:
        rows = jax.tree.map(
            lambda x: jnp.zeros((len(epochs), *x.shape), x.dtype), settled(opened, 0)[1]
        )
    opened, rows = varying((opened, rows), setting[2:])
    start = edges[epochs.start], jnp.asarray(epochs.start), opened, rows
    pieces = [shape.pieces(epoch) for epoch in epochs]
    (_, _, run, rows), seen = lax.scan(piece, start, length=sum(pieces))
    if seen is not None:
        firsts = itertools.accumulate(pieces, initial=0)
        used = np.concatenate(
            [
                first * size + shape.edges[epoch] % 2 + np.arange(np.diff(shape.edges)[epoch])
                for first, epoch in zip(firsts, epochs, strict=False)
            ]
        )
        seen = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[used], seen[0])
    return settled(run, epochs[-1])[0], run.stretch.positions, (seen, rows)
