"""Whole trajectories of a few runs, replayed on the CPU beside the fast loop, on the same noise."""

import jax
import numpy as np

from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Tree
from safelqr_jax.numerics.xla import LONG
from safelqr_jax.rollouts.inner_loop import BLOCK, LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.step import EpochConstants, StepRecord
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.simulation.batch import Batch

REPLAYED = "replayed"
REPLAYED_NOTE = (
    "The recorded steps were replayed on the CPU in float64, so they differ by rounding from those "
    "that were audited"
)
"""The dataset's attribute, and its text, where the runs were stepped in another way."""
_OPTIONS, _CHUNK = LoopOptions(blocks=16, record=True), 16 * BLOCK
_TILING = Tiling(16, 16, LONG)
"""With fewer lanes JAX 0.12 fuses no multiply-add, and so rounds the noise unlike the fast loop."""


def replay(
    batch: Batch,
    constants: EpochConstants,
    positions: Positions,
    learner: int,
    start: int,
    stop: int,
) -> StepRecord:
    """Of the learner with this index, as (step, recorded run)."""
    few = int(np.sum(batch.source.run < batch.request.trajectories))
    problem, source = batch.simulated, batch.source._replace(run=batch.source.run[:few])
    alone = constants._replace(policies=(constants.policies[learner],))
    constants, x = jax.device_get(take((alone, positions.learners[learner]), slice(few)))
    pieces = []
    while start < stop:
        span = Span.of(start, min(stop - start, _CHUNK - start % 2))
        shared = problem, source.seed, Span(*map(np.uint64, span))
        x, steps = cpu_map(_chunk, shared, (source.run, constants, x), _TILING)
        pieces.append(StepRecord(*(rows[span.odd : span.odd + span.steps] for rows in steps)))
        start += span.steps
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def _chunk(shared: Tree, lanes: Tree) -> Tree:
    (problem, seed, span), (run, constants, x) = shared, lanes
    outcome = Outcome.empty(problem, constants, Positions.all_at(x))
    outcome, steps = advance(_OPTIONS, problem, Source(seed, run), constants, outcome, span)
    return outcome.positions.learners[0], steps[0]
