"""Parallelism in time: a long stretch under one policy runs as segments in spare lanes.

A closed loop forgets its start, so a segment finds its first position from a short lead-in on the
noise before it. Every seam is then checked against the end of the segment before. Where one differs
the stretch is redone with a longer lead-in, and in the end in sequence: slower, never wrong.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Tree
from safelqr_jax.simulation import launch
from safelqr_jax.simulation.devices import Pool
from safelqr_jax.simulation.kernel import BLOCK, COUNTS, MAX_LENGTH, Actors

_FIRST_LEAD, _LONGEST_LEAD = 128, 2**19
_CALL_OVERHEAD = 256
"""The fixed cost of a call, in steps."""


class Stretch(NamedTuple):
    """What runs gathered over some time. Arrays are (quantity, run), as in `kernel.Tally`."""

    positions: np.ndarray
    sums: np.ndarray
    counts: np.ndarray
    readings: Tree

    def then(self, later: "Stretch", policy: Policy) -> "Stretch":
        readings = later.readings
        if policy.watcher is not None:
            readings = policy.watcher.merge(self.readings, readings, np)
        return Stretch(
            later.positions, self.sums + later.sums, self.counts + later.counts, readings
        )


class _Packed(NamedTuple):
    """An epoch's actors as rows, with the compiled loop that reads them."""

    call: launch.Launch
    rows: np.ndarray
    run: np.ndarray
    policy: Policy


class Stepper:
    """Steps a batch of runs, and remembers how long a lead-in they need."""

    def __init__(
        self, pool: Pool, problem: Problem, seed: int, dtype: Any, *, time_parallel: bool
    ) -> None:
        self._pool, self._problem, self._seed, self._dtype = pool, problem, seed, dtype
        self._shared, self._layout = launch.pack(problem)
        self._lead = _FIRST_LEAD if time_parallel else _LONGEST_LEAD + 1

    def advance(
        self,
        actors: Actors,
        positions: np.ndarray,
        start: int,
        stop: int,
        progress: Callable[[int], None],
    ) -> Stretch:
        """Steps from `start` to `stop`, in chunks short enough for progress and Ctrl-C."""
        rows, layout = launch.pack(actors[1:], actors.run.shape)
        built_in = launch.is_built_in(self._problem, actors.policy)
        call = launch.launcher(self._pool.platform, self._dtype, self._layout, layout, built_in)
        epoch, total = _Packed(call, rows, actors.run, actors.policy), None
        while start < stop:
            count, length = self._cut(len(actors.run), start, stop)
            chunk = self._chunk(epoch, positions, start, count, length)
            if chunk is None:
                self._lead *= 4
                continue
            total = chunk if total is None else total.then(chunk, actors.policy)
            progress(count * length)
            start, positions = start + count * length, chunk.positions
        assert total is not None
        return total

    def _cut(self, runs: int, start: int, stop: int) -> tuple[int, int]:
        """The number and length of the segments that cover the most steps per unit of time."""
        if start % 2 and stop - start >= BLOCK:
            return 1, 1
        lead, capacity = self._lead, self._pool.width * self._pool.workers
        most = min(4 * capacity // runs, capacity, (stop - start) // lead)
        if most < 2 or lead > _LONGEST_LEAD:
            return 1, min(stop - start, MAX_LENGTH)
        counts = np.arange(1, most + 1)
        longest = np.where(counts > 1, max(MAX_LENGTH, 8 * lead), MAX_LENGTH)
        lengths = np.minimum((stop - start) // (2 * counts) * 2, longest)
        covered = counts * lengths
        each = lengths + _CALL_OVERHEAD + (counts > 1) * (lead + _CALL_OVERHEAD)
        each += _CALL_OVERHEAD * (covered < stop - start)
        best = np.argmax(covered / (-(-runs * counts // capacity) * each))
        return int(counts[best]), int(lengths[best])

    def _chunk(
        self, epoch: _Packed, positions: np.ndarray, start: int, count: int, length: int
    ) -> Stretch | None:
        """The segments joined up, or None if a seam differs."""
        runs = positions.shape[1]
        starts = np.repeat(start + length * np.arange(count, dtype=np.uint64), runs)
        if count == 1:
            return self._run(epoch, starts, positions, length)
        epoch = epoch._replace(rows=np.tile(epoch.rows, count), run=np.tile(epoch.run, count))
        early = np.maximum(starts, start + self._lead) - np.uint64(self._lead)
        entry = self._run(epoch, early, np.tile(positions, count), self._lead).positions
        entry[:, :runs] = positions
        lanes = self._run(epoch, starts, entry, length)
        tolerance = 1e-12 if self._dtype == np.float64 else 1e-5
        exits = lanes.positions[:, :-runs]
        if not np.allclose(entry[:, runs:], exits, tolerance, tolerance, equal_nan=True):
            return None
        parts = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], count, runs), lanes)
        readings, watcher = None, epoch.policy.watcher
        if watcher is not None:
            each = [jax.tree.map(lambda x, j=j: x[..., j, :], parts.readings) for j in range(count)]
            readings = functools.reduce(functools.partial(watcher.merge, xp=np), each)
        return Stretch(parts.positions[:, -1], parts.sums.sum(1), parts.counts.sum(1), readings)

    def _run(
        self, epoch: _Packed, starts: np.ndarray, positions: np.ndarray, steps: int
    ) -> Stretch:
        shifts = np.arange(len(COUNTS), dtype=np.uint64)[:, None] * np.uint64(16)
        total = None
        for done in range(0, steps, MAX_LENGTH):
            counts = np.array([self._seed, min(steps - done, MAX_LENGTH)], np.uint64)
            call = functools.partial(epoch.call, self._shared, counts)
            lanes = epoch.rows, np.array([epoch.run, starts + np.uint64(done)]), positions
            floats, packed, readings = self._pool.map(call, *lanes)
            positions, sums = np.split(floats, [len(positions)])
            events = (packed >> shifts & np.uint64(0xFFFF)).astype(np.int64)
            piece = Stretch(positions, sums, events, readings)
            total = piece if total is None else total.then(piece, epoch.policy)
        assert total is not None
        return total
