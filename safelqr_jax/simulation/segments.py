"""Parallelism in time: a long span of steps under one policy runs as segments in spare lanes.

A closed loop forgets its start, so a segment finds its first position from a short lead-in on the
noise before it. Every seam is then checked against the end of the segment before. Where one differs
the span is redone with a longer lead-in, and in the end in sequence: slower, never wrong.

    lane = slot · runs + run,  and the segment in slot k starts at  start + k · length

Lanes are laid out, checked and joined on the device, and the host hears only whether all seams
held. A device may lay out more lanes than that needs, and those repeat the last segment. The runs
and the cut reach it as `numbers`, so that new ones compile nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.batch_last import deepened, joined
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Counter, Flag, Number, Tree
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import Outcome, Positions, Span
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.totals import Totals
from safelqr_jax.simulation.device import Device

_FIRST_LEAD, _LONGEST_LEAD = 128, 2**19
_LONGEST = 2**15
"""The steps of one call, unless a lead-in needs more."""


class _Cut(NamedTuple):
    """`count` segments of one `length` from `start`, each with a `lead`-in."""

    start: Number
    count: Number
    length: Number
    lead: Number


class Segments:
    """Steps a batch of runs on a device, and remembers how long a lead-in they need."""

    def __init__(
        self, device: Device, problem: Problem, source: Source, dtype: Any, *, time_parallel: bool
    ) -> None:
        self._device, self._problem, self._dtype = device, device.share(problem), dtype
        self._source = Source(device.share(source.seed), device.place(source.run))
        self._lead = _FIRST_LEAD if time_parallel else _LONGEST_LEAD + 1
        self._runs = len(source.run)
        self._most = min(device.sizes.most_lanes // self._runs, device.sizes.lanes)

    def advance(
        self,
        constants: EpochConstants,
        positions: Positions,
        start: int,
        stop: int,
        progress: Callable[[int], None],
    ) -> Outcome:
        """Steps from `start` to `stop`, in chunks short enough for progress and Ctrl-C."""
        total = None
        while start < stop:
            cut = self._cut(start, stop)
            if (chunk := self._chunk(constants, positions, cut)) is None:
                self._lead *= 4
                continue
            if total is not None:
                chunk = self._device.apply(Outcome.then, total, chunk, constants.policies)
            progress(cut.count * cut.length)
            total, start, positions = chunk, start + cut.count * cut.length, chunk.positions
        assert total is not None
        return total

    def _cut(self, start: int, stop: int) -> _Cut:
        """The segments that cover the most steps per unit of time."""
        sizes, lead, steps = self._device.sizes, self._lead, stop - start
        most = min(self._most, steps // lead)
        if most < 2 or lead > _LONGEST_LEAD:
            return _Cut(start, 1, min(steps, _LONGEST), 0)
        counts = np.arange(1, most + 1)
        longest = np.where(counts > 1, max(_LONGEST, 8 * lead), _LONGEST)
        # Segments must all start at even times, or all at odd ones.
        lengths = np.minimum(np.where(counts > 1, steps // (2 * counts) * 2, steps), longest)
        covered, seams = counts * lengths, lead + sizes.call_overhead + sizes.seam_overhead
        each = lengths + sizes.call_overhead + (counts > 1) * seams
        # What is left over needs another call, and is stepped in order unless it is long.
        each += (covered < steps) * sizes.call_overhead + np.minimum(steps - covered, seams)
        best = np.argmax(covered / (-(-self._runs * counts // sizes.lanes) * each))
        return _Cut(start, int(counts[best]), int(lengths[best]), lead if best else 0)

    def _chunk(self, constants: EpochConstants, positions: Positions, cut: _Cut) -> Outcome | None:
        """The segments joined up, or None if a seam differs."""
        device, problem, (seed, run) = self._device, self._problem, self._source
        lanes, slots = device.layout(self._runs, cut.count)
        numbers, given = np.array([self._runs, *cut]), (run, constants, positions)
        (run, tiled, entry), even, early = device.apply(_sized(_laid_out, lanes), given, numbers)

        def step(entry: Positions, even: Counter, steps: int) -> Outcome:
            span = Span(even, cut.start % 2, steps)
            return device.step(self._dtype, problem, Source(seed, run), tiled, entry, span)

        if cut.count > 1:
            entry = device.apply(_entered, entry, step(entry, early, cut.lead).positions, numbers)
        outcome = step(entry, even, cut.length)
        if slots == 1:
            return outcome
        tolerance = 1e-12 if self._dtype == np.float64 else 1e-5
        parts = problem, constants.policies, entry, outcome, numbers, tolerance
        outcome, held = device.apply(_sized(_joined, slots, len(self._source.run)), *parts)
        return outcome if cut.count == 1 or device.fetch(held, 1) else None


@functools.cache
def _sized(function: Callable[..., Tree], *sizes: int) -> Callable[..., Tree]:
    """The same object each time, so that a device compiles it once."""
    return functools.partial(function, *sizes)


def _at(tree: Tree, lane: Number) -> Tree:
    return jax.tree.map(lambda leaf: leaf.take(lane, axis=-1, mode="clip"), tree)


def _laid_out(lanes: int, given: Tree, numbers: Number) -> tuple[Tree, Counter, Counter]:
    """A copy for each lane, and the even times at or before each segment and each lead-in."""
    runs, start, count, length, lead = numbers
    xp, first = numbers.__array_namespace__(), start - start % 2
    slot, run = xp.divmod(xp.arange(lanes), runs)
    even = first + length * xp.minimum(slot, count - 1)
    early = xp.maximum(even - lead, first)
    copies = given if xp is np and count == 1 else _at(given, run)
    return copies, even.astype(np.uint64), early.astype(np.uint64)


def _entered(known: Positions, led_in: Positions, numbers: Number) -> Positions:
    """The first segment's start is known."""
    xp, runs = numbers.__array_namespace__(), numbers[0]
    first = deepened(xp.arange(known.baseline.shape[-1]) < runs, known.baseline.ndim)
    return jax.tree.map(functools.partial(xp.where, first), known, led_in)


def _joined(
    slots: int,
    held: int,
    problem: Problem,
    policies: tuple[Policy, ...],
    entry: Positions,
    lanes: Outcome,
    numbers: Number,
    tolerance: Number,
) -> tuple[Outcome, Flag]:
    """The segments as one outcome of `held` runs, and one flag for whether every seam held."""
    xp, runs, count = numbers.__array_namespace__(), numbers[0], numbers[2]
    entries, exits = (
        joined(*(problem.relative(x)[None] for x in jax.tree.leaves(each)))
        for each in (entry, lanes.positions)
    )
    lane = xp.arange(entries.shape[-1])
    meets = xp.isclose(_at(entries, lane + runs), exits, tolerance, tolerance, True)
    seamless = (meets | deepened(lane >= (count - 1) * runs, meets.ndim)).all()
    # The lane of each slot and run. Spare slots repeat the last, and so do spare runs.
    slot, run = xp.arange(slots)[:, None], xp.minimum(xp.arange(held), runs - 1)
    places = xp.minimum(slot, count - 1) * runs + run[None]

    def summed(leaf: Number) -> Number:
        return xp.where(deepened(slot < count, leaf.ndim + 1), _at(leaf, places), 0).sum(-2)

    def added(totals: Totals, policy: Policy) -> Totals:
        readings = _at(totals.readings, places.ravel())
        readings = policy.watcher and _merged(policy.watcher, readings, slots, held)
        return jax.tree.map(summed, totals._replace(readings=None))._replace(readings=readings)

    ends = _at(lanes.positions, places[-1])
    return Outcome(ends, tuple(map(added, lanes.totals, policies))), seamless[None]


def _merged(watcher: Watcher, readings: Tree, slots: int, runs: int) -> Tree:
    """By halves, so that thousands of slots take few operations. Repeats change nothing."""
    while slots > 1:
        slots = (slots + 1) // 2
        lanes = slots * runs
        readings = watcher.merge(take(readings, slice(lanes)), take(readings, slice(-lanes, None)))
    return readings
