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
from safelqr_jax.simulation import kernel
from safelqr_jax.simulation.devices import Pool, take
from safelqr_jax.simulation.kernel import BLOCK, COUNTS, MAX_LENGTH, Actors, Lanes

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


class Stepper:
    """Steps a batch of runs, and remembers how long a lead-in they need."""

    def __init__(
        self, pool: Pool, problem: Problem, seed: int, dtype: Any, *, time_parallel: bool
    ) -> None:
        self._pool, self._problem, self._seed, self._dtype = pool, problem, np.uint64(seed), dtype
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
        total = None
        while start < stop:
            edges = self._edges(len(actors.run), start, stop)
            chunk = self._chunk(actors, positions, edges)
            if chunk is None:
                self._lead *= 4
                continue
            total = chunk if total is None else total.then(chunk, actors.policy)
            progress(int(edges[-1]) - start)
            start, positions = int(edges[-1]), chunk.positions
        assert total is not None
        return total

    def _edges(self, runs: int, start: int, stop: int) -> np.ndarray:
        """The cut into segments that covers the most steps per unit of time."""
        pool, lead, origin = self._pool, self._lead, start - start % BLOCK
        capacity = pool.width * pool.workers
        most = 1 if lead > _LONGEST_LEAD else max(1, min(4 * capacity // runs, capacity))
        counts = np.arange(1, most + 1)
        longest = np.where(counts > 1, max(MAX_LENGTH, 8 * lead), MAX_LENGTH)
        lengths = np.minimum(-((origin - stop) // (counts * BLOCK)) * BLOCK, longest)
        each = lengths + _CALL_OVERHEAD + (counts > 1) * (lead + _CALL_OVERHEAD)
        time = -(-runs * counts // capacity) * each
        best = np.argmax(np.minimum(counts * lengths, stop - origin) / time)
        edges = origin + lengths[best] * np.arange(counts[best] + 1)
        return np.unique(np.clip(edges, start, stop)).astype(np.uint64)

    def _chunk(self, actors: Actors, positions: np.ndarray, edges: np.ndarray) -> Stretch | None:
        """The segments joined up, or None if a seam differs."""
        runs, count = len(actors.run), len(edges) - 1
        starts, stops = np.repeat(edges[:-1], runs), np.repeat(edges[1:], runs)
        if count == 1:
            return self._run(Lanes(actors, starts, stops, tuple(positions)))
        actors_by_lane, positions = take((actors, positions), np.tile(np.arange(runs), count))
        leads = np.minimum(starts - edges[0], np.uint64(self._lead))
        entry = self._run(Lanes(actors_by_lane, starts - leads, starts, tuple(positions))).positions
        lanes = self._run(Lanes(actors_by_lane, starts, stops, tuple(entry)))
        tolerance = 1e-12 if self._dtype == np.float64 else 1e-5
        exits = lanes.positions[:, :-runs]
        if not np.allclose(entry[:, runs:], exits, tolerance, tolerance, equal_nan=True):
            return None
        parts = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], count, runs), lanes)
        readings, watcher = None, actors.policy.watcher
        if watcher is not None:
            each = [jax.tree.map(lambda x, j=j: x[..., j, :], parts.readings) for j in range(count)]
            readings = functools.reduce(functools.partial(watcher.merge, xp=np), each)
        return Stretch(parts.positions[:, -1], parts.sums.sum(1), parts.counts.sum(1), readings)

    def _run(self, lanes: Lanes) -> Stretch:
        return self._pool.map(self._run_tile, lanes)

    def _run_tile(self, lanes: Lanes) -> Stretch:
        policy = lanes.actors.policy
        built_in = _is_built_in(self._problem, policy)
        advance = kernel.compiled(self._pool.platform, self._dtype, built_in)
        shifts = np.arange(len(COUNTS), dtype=np.uint64)[:, None] * np.uint64(16)
        total = None
        while total is None or (lanes.start < lanes.stop).any():
            stop = np.minimum(lanes.stop, lanes.start + np.uint64(MAX_LENGTH))
            tally = advance(self._problem, self._seed, lanes._replace(stop=stop))
            tally = jax.tree.map(np.asarray, tally)
            counts = (tally.counts >> shifts & np.uint64(0xFFFF)).astype(np.int64)
            positions = np.array(tally.positions, float)
            piece = Stretch(positions, np.array(tally.sums), counts, tally.readings)
            with np.errstate(all="ignore"):
                total = piece if total is None else total.then(piece, policy)
            lanes = lanes._replace(start=stop, positions=tuple(positions))
        return total


def _is_built_in(problem: Problem, policy: Policy) -> bool:
    parts = [policy, policy.region, *([] if policy.watcher is None else [policy.watcher])]
    ours = all(type(part).__module__.startswith("safelqr_jax.") for part in parts)
    return ours and isinstance(problem.baseline, str) and getattr(policy, "initial", None) is None
