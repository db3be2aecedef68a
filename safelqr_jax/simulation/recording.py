"""Whole trajectories of a few runs, replayed on the CPU beside the fast loop, on the same noise."""

import jax
import numpy as np

from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Tree
from safelqr_jax.rollouts.step import Actors, Seen
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.stretch import BLOCK, Positions, Span, Stretch, Style, advance
from safelqr_jax.tiles import Tiling, over_lanes

_STYLE, _CHUNK = Style(blocks=16, record=True), 16 * BLOCK


def replay(
    problem: Problem, source: Source, actors: Actors, x: np.ndarray, start: int, stop: int
) -> Seen:
    """Of the one policy in `actors`, as (step, run)."""
    pieces = []
    while start < stop:
        span = Span.of(start, min(stop - start, _CHUNK - start % 2))
        shared = problem, source.seed, Span(*map(np.uint64, span))
        x, seen = over_lanes(_chunk, shared, (source.run, actors, x), Tiling(4, 16))
        pieces.append(Seen(*(rows[span.odd : span.odd + span.steps] for rows in seen)))
        start += span.steps
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def _chunk(shared: Tree, lanes: Tree) -> Tree:
    (problem, seed, span), (run, actors, x) = shared, lanes
    stretch = Stretch.empty(problem, actors, Positions.all_at(x))
    stretch, seen = advance(_STYLE, problem, Source(seed, run), actors, stretch, span)
    return stretch.positions.learners[0], seen[0]
