"""Set membership with several states: each step confines row j of θ* to a strip,

    |x'_j − row_j z| ≤ w̄_j,   for z = (x, u).

The set is a box of the unknowns. At an epoch's start, each row's strips shrink it by a linear
program for each end of each unknown, and the strips that bind are kept. The programs end on
vertices. During the epoch, the watcher finds the strip that cuts each of those off most deeply.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.numerics.batch_last import joined
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.simplex import furthest
from safelqr_jax.numerics.types import Flag, Inputs, Number, States, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.matrix.confidence import CERTAIN, MatrixConfidence
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.unknowns import Box

_KEPT = 4
"""Strips for each unknown of a row."""
_NO_CUT = -1e30
_ROUNDING = 1e-9
"""Relative. A strip is widened by it, for the rounding of the step itself."""
_TILT = 1e-6
"""Of each program's aim, so that it has one best vertex."""


class _Memory(NamedTuple):
    """`steps` holds (z, x'_j) of each strip that is kept, as (row, strip, entry)."""

    box: Box
    steps: Number


class MatrixStrips(Watcher):
    """A reading is the depth of a cut at each vertex, and the step that made it.

    Attributes:
        vertices: as (row, vertex, column).
        widths: of the box's entries, by which depths are measured.
        bounds: w̄.
    """

    vertices: Number
    widths: Number
    bounds: Number

    def empty(self) -> Tree:
        depths = jnp.full_like(self.vertices[:, :, 0], _NO_CUT)
        return depths, jnp.zeros_like(joined(self.vertices, self.vertices[:, :, :1], axis=2))

    def read(self, x: States, u: Inputs, following: States) -> Tree:
        z = joined(x, u)
        sizes = (self.widths * abs(z)[None]).sum(1)[:, None]
        misses = abs((self.vertices * z[None, None]).sum(2) - following[:, None])
        depths = (misses - self.bounds[:, None]) / jnp.where(sizes > 0, sizes, 1)
        steps = joined(jnp.broadcast_to(z, self.widths.shape), following[:, None], axis=1)
        return jnp.where(sizes > 0, depths, _NO_CUT), steps[:, None]

    @staticmethod
    def merge(first: Tree, second: Tree) -> Tree:
        deeper = second[0] > first[0]
        xp = deeper.__array_namespace__()
        return xp.where(deeper, second[0], first[0]), xp.where(
            deeper[:, :, None], second[1], first[1]
        )

    @staticmethod
    def first_memory(problem: Any) -> _Memory:
        states, size, columns = problem.unknowns.rows.shape
        return _Memory(problem.unknowns.box, np.zeros((states, _KEPT * size, columns + 1)))

    @classmethod
    def narrowed(
        cls, epoch: Epoch, log_confidence: Number | None
    ) -> tuple[MatrixConfidence, "MatrixStrips", _Memory]:
        problem, (box, steps) = cast(MatrixProblem, epoch.problem), epoch.memory
        unknowns = problem.unknowns
        bounds = problem.noise.bound * abs(problem.mixing).sum(1) + problem.reading_error
        if epoch.readings is not None:
            steps = joined(steps, epoch.readings[1], axis=1)
        box, vertices, steps, meets = _shrunk(problem, box, steps, bounds)
        box, steps = pick(meets, (box, steps), (unknowns.box, jnp.zeros_like(steps)))
        level = CERTAIN if log_confidence is None else log_confidence
        belief = MatrixConfidence.within(problem, box, epoch.sums, level, epoch.start)
        region = belief.region if log_confidence is not None else belief.region.replace(cut=None)
        watcher = cls(vertices, unknowns.widths(belief.memory.half), bounds)
        belief = belief._replace(region=region, empty=belief.empty | ~meets)
        return belief, watcher, _Memory(belief.memory, steps)


def _shrunk(
    problem: MatrixProblem, box: Box, steps: Number, bounds: Number
) -> tuple[Box, Number, Number, Flag]:
    """The box, the vertices, the strips to keep, and whether anything is left."""
    unknowns, size = problem.unknowns, box.half.shape[1]
    # In these coordinates the box is the cube [−1, 1]^d.
    centre, rows = (
        unknowns.plant(box.middle),
        unknowns.rows * (unknowns.groups.T @ box.half)[..., None],
    )
    z, following = steps[..., :-1], steps[..., -1]
    normals = z @ rows.mT
    levels = following - (z * centre[:, None]).sum(2)
    widths = bounds[:, None] + _ROUNDING * (abs(following) + (abs(z * centre[:, None])).sum(2))
    lengths = abs(normals).sum(2)
    scales = jnp.where(lengths > 0, 1 / jnp.where(lengths > 0, lengths, 1), 0)
    strips = normals * scales[..., None], levels * scales, widths * scales
    axes = np.vstack([np.eye(size), -np.eye(size)])
    aims = axes + _TILT * np.random.default_rng(0).uniform(-1, 1, axes.shape)

    def programs(*strips: Number) -> Any:
        return jax.vmap(lambda aim: furthest(aim, *strips))(aims)

    found = jax.vmap(programs)(*lax.stop_gradient(strips))
    ends = jnp.minimum(found.bound + _TILT * size, 1)
    high, below = jnp.split(jnp.where(unknowns.groups[..., None] > 0, ends[None], 1).min(1), 2, 1)
    smaller = Box(box.half * (high + below) / 2, box.middle + box.half * (high - below) / 2)
    vertices = centre[:, None] + jnp.clip(found.vertex, -1, 1) @ rows
    # Of the strips that bind nowhere, the nearest to the centre go first.
    worth = abs(found.multipliers).sum(1) + _TILT / (2 + abs(strips[2] - abs(strips[1]))) * (
        lengths > 0
    )
    kept = lax.top_k(worth, _KEPT * size)[1]
    steps = jnp.take_along_axis(steps, kept[..., None], 1)
    return smaller, vertices, steps, (high + below >= 0).all()
