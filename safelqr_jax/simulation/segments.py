"""Parallelism in time: a long span of steps under one policy runs as segments in spare lanes.

A closed loop forgets its start, so a segment finds its first position from a short lead-in on the
noise before it. Every seam is then checked against the end of the segment before. Where one differs
the span is redone with a longer lead-in, and in the end in sequence: slower, never wrong.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Counter, Tree
from safelqr_jax.numerics.xla import LONG
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.totals import Totals

_FIRST_LEAD, _LONGEST_LEAD = 128, 2**19
_LANES_PER_CORE = 128
"""As many as keep a core busy."""
_LONGEST = 2**15
"""The steps of one call, unless a lead-in needs more."""
_CALL_OVERHEAD = 256
"""The fixed cost of a call, in steps."""


class Segments:
    """Steps a batch of runs on the CPU, and remembers how long a lead-in they need."""

    def __init__(
        self, problem: Problem, source: Source, dtype: Any, *, time_parallel: bool
    ) -> None:
        self._problem, self._source, self._dtype = problem, source, dtype
        self._lead = _FIRST_LEAD if time_parallel else _LONGEST_LEAD + 1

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
            count, length = self._cut(start, stop)
            chunk = self._chunk(constants, positions, start, count, length)
            if chunk is None:
                self._lead *= 4
                continue
            total = chunk if total is None else total.then(chunk, constants.policies)
            progress(count * length)
            start, positions = start + count * length, chunk.positions
        assert total is not None
        return total

    def _cut(self, start: int, stop: int) -> tuple[int, int]:
        """The number and length of the segments that cover the most steps per unit of time."""
        runs, lead, capacity = len(self._source.run), self._lead, _LANES_PER_CORE * usable_cores()
        most = min(4 * capacity // runs, capacity, (stop - start) // lead)
        if most < 2 or lead > _LONGEST_LEAD:
            return 1, min(stop - start, _LONGEST)
        counts = np.arange(1, most + 1)
        longest = np.where(counts > 1, max(_LONGEST, 8 * lead), _LONGEST)
        # Segments must all start at even times, or all at odd ones.
        lengths = np.where(counts > 1, (stop - start) // (2 * counts) * 2, stop - start)
        lengths = np.minimum(lengths, longest)
        covered = counts * lengths
        each = lengths + _CALL_OVERHEAD + (counts > 1) * (lead + _CALL_OVERHEAD)
        each += _CALL_OVERHEAD * (covered < stop - start)
        best = np.argmax(covered / (-(-runs * counts // capacity) * each))
        return int(counts[best]), int(lengths[best])

    def _chunk(
        self, constants: EpochConstants, positions: Positions, start: int, count: int, length: int
    ) -> Outcome | None:
        """The segments joined up, or None if a seam differs."""
        run, runs = self._source.run, len(self._source.run)
        starts = np.repeat(start + length * np.arange(count, dtype=np.uint64), runs)
        if count == 1:
            return self._run(run, constants, positions, starts, length)
        run, tiled, guess = take((run, constants, positions), np.tile(np.arange(runs), count))
        early = np.maximum(starts, start + self._lead) - np.uint64(self._lead)
        entry = self._run(run, tiled, guess, early, self._lead).positions
        entry = jax.tree.map(
            lambda known, led: np.append(known, led[..., runs:], -1), positions, entry
        )
        lanes = self._run(run, tiled, entry, starts, length)
        entries, exits = (
            np.array([self._problem.relative(x) for x in jax.tree.leaves(each)])
            for each in (entry, lanes.positions)
        )
        tolerance = 1e-12 if self._dtype == np.float64 else 1e-5
        if not np.allclose(entries[..., runs:], exits[..., :-runs], tolerance, tolerance, True):
            return None
        parts = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], count, runs), lanes.totals)
        ends = take(lanes.positions, slice(-runs, None))
        return Outcome(ends, tuple(map(_joined, parts, constants.policies)))

    def _run(
        self,
        run: Counter,
        constants: EpochConstants,
        positions: Positions,
        starts: Counter,
        steps: int,
    ) -> Outcome:
        span = Span.of(starts, np.uint64(steps))
        shared = self._problem, self._source.seed, span.odd[0], span.steps
        # A group's state and policies should fit in the first cache. Polygons have more rows.
        rows = sum(leaf.size for leaf in jax.tree.leaves(constants)) // len(run)
        tile = plant_of(self._problem).step_tile
        tiling = Tiling(
            64 if rows <= 24 else 32, tile, LONG, _is_built_in(self._problem, constants)
        )
        return cpu_map(_steps, shared, (run, constants, positions, span.even), tiling, self._dtype)


def _steps(dtype: Any, shared: Tree, lanes: Tree) -> Outcome:
    (problem, seed, odd, steps), (run, constants, positions, even) = shared, lanes
    outcome, span = Outcome.empty(problem, constants, positions), Span(even, odd, steps)
    return advance(LoopOptions(dtype), problem, Source(seed, run), constants, outcome, span)[0]


def _joined(parts: Totals, policy: Policy) -> Totals:
    """`parts` has segments on its last axis but one."""
    total, readings = jax.tree.map(lambda leaf: leaf.sum(-2), parts), None
    if policy.watcher is not None:
        rows = zip(*(np.moveaxis(leaf, -2, 0) for leaf in parts.readings), strict=True)
        readings = functools.reduce(policy.watcher.merge, rows)
    return total._replace(readings=readings)


def _is_built_in(problem: Problem, constants: EpochConstants) -> bool:
    """Whether the loop holds none of the user's code, and no table of noise."""
    parts = [
        part for each in constants.policies for part in (each, each.region, each.watcher) if part
    ]
    ours = all(type(part).__module__.startswith("safelqr_jax.") for part in parts)
    initial = any(getattr(policy, "initial", None) for policy in constants.policies)
    plain = problem.noise.table is None and problem.misspecification is None
    return ours and plain and isinstance(problem.baseline, str) and not initial
