"""Set membership with several states: each step confines row j of θ* to a strip,

    |x'_j − row_j z| ≤ w̄_j,   for z = (x, u).

At an epoch's start, the strips of each group's rows shrink a box of its unknowns ξ, by a linear
program for each end of each unknown, and the strips that bind are kept.

Feedback makes u nearly a function of x, so the strips leave a long and slanted set, which a box
fits badly. So as many programs again bound it along the axes of the least-squares ellipsoid,
ζ = gauge (ξ − estimate), and the filter also gets the ellipsoid around those bounds.

The last programs end on vertices. During the epoch, the watcher finds the strip that cuts each of
those off most deeply.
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
from safelqr_jax.problem.unknowns import Box, Unknowns

_KEPT = 4
"""Strips for each unknown of a row."""
_NO_CUT = -1e30
_ROUNDING = 1e-9
"""Relative. A strip is widened by it, for the rounding of the step itself."""
_TILT = 1e-6
"""Of each program's aim, so that it has one best vertex."""
_AROUND_THE_ELLIPSOID = Box(half=1.0, middle=0.0)


class _Memory(NamedTuple):
    """`steps` holds (z, x'_j) of each strip that is kept, as (row, strip, entry)."""

    box: Box
    steps: Number


class _Strips(NamedTuple):
    """|normals @ v − levels| ≤ widths, as (row, strip)."""

    normals: Number
    levels: Number
    widths: Number


class _Shrunk(NamedTuple):
    """The bounds on ξ and on ζ, the vertices to watch, and the strips to keep.

    If the data left nothing, it is `empty`, and starts again from Θ with no strips.
    """

    box: Box
    along_axes: Box
    vertices: Number
    steps: Number
    empty: Flag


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
        bounds = problem.noise.bound * abs(problem.mixing).sum(1)
        bounds += problem.reading_error + problem.rounding
        if epoch.readings is not None:
            steps = joined(steps, epoch.readings[1], axis=1)
        level = CERTAIN if log_confidence is None else log_confidence
        belief = MatrixConfidence.within(problem, box, epoch.sums, level, epoch.start)
        found = _shrunk(problem, belief, steps, bounds)
        belief = belief.tightened(found.box, found.along_axes)._replace(empty=found.empty)
        watcher = cls(found.vertices, problem.unknowns.widths(found.box.half), bounds)
        return belief, watcher, _Memory(found.box, found.steps)


def _shrunk(
    problem: MatrixProblem, belief: MatrixConfidence, steps: Number, bounds: Number
) -> _Shrunk:
    """The programs are in v, where ξ = middle + half · v, so that the box is the cube [−1, 1]^d."""
    unknowns, box, fit = problem.unknowns, belief.memory, belief.groups
    centre, size = unknowns.plant(box.middle), box.half.shape[1]
    rows = unknowns.rows * (unknowns.groups.T @ box.half)[..., None]
    strips = _strips(centre, rows, steps, bounds)
    axes = joined(
        jnp.broadcast_to(np.eye(size), fit.gauge.shape), fit.gauge * box.half[:, None], axis=1
    )
    (half, middle), vertices, worth = _ranges(unknowns, axes, strips)
    empty = belief.empty | ~(half >= 0).all()
    at_middle = (fit.gauge * (box.middle - fit.centre)[:, None]).sum(2)
    rounding = _ROUNDING * (abs(fit.gauge) * (abs(box.middle) + box.half)[:, None]).sum(2)
    # Where unknowns overlap, the bounds must hold for the values by which θ* is audited too.
    along_axes = Box(
        half[:, size:] + rounding + unknowns.hidden(fit.gauge), at_middle + middle[:, size:]
    )
    smaller = Box(box.half * half[:, :size], box.middle + box.half * middle[:, :size])
    watched = vertices[:, :, size:].reshape(len(rows), -1, size)
    return _Shrunk(
        box=pick(empty, unknowns.box, smaller),
        along_axes=pick(empty, _AROUND_THE_ELLIPSOID, along_axes),
        vertices=centre[:, None] + jnp.clip(watched, -1, 1) @ rows,
        steps=pick(empty, 0.0, _most_binding(steps, strips, worth)),
        empty=empty,
    )


def _strips(centre: Number, rows: Number, steps: Number, bounds: Number) -> _Strips:
    z, following = steps[..., :-1], steps[..., -1]
    normals, terms = z @ rows.mT, z * centre[:, None]
    widths = bounds[:, None] + _ROUNDING * (abs(following) + abs(terms).sum(2))
    lengths = abs(normals).sum(2)
    scales = jnp.where(lengths > 0, 1 / jnp.where(lengths > 0, lengths, 1), 0)
    return _Strips(
        normals * scales[..., None], (following - terms.sum(2)) * scales, widths * scales
    )


def _ranges(unknowns: Unknowns, aims: Number, strips: _Strips) -> tuple[Box, Number, Number]:
    """Of each group's `aims` @ v over the cube and the strips of all its rows.

    Each row also gets its group's vertices as (side, aim), and the sum of each strip's multipliers.
    """
    (groups, states), size, lengths = unknowns.groups.shape, aims.shape[2], abs(aims).sum(2)
    # No group can have more rows than these places. Those that it does not fill get empty strips.
    place = jnp.cumsum(unknowns.groups, 1) - 1
    places = unknowns.groups[:, None] * (
        place[:, None] == np.arange(states - groups + 1)[None, :, None]
    )
    together = jax.tree.map(lambda leaf: lax.collapse(jnp.tensordot(places, leaf, 1), 1, 3), strips)
    units = aims / jnp.where(lengths > 0, lengths, 1)[..., None]
    both = jnp.stack([units, -units], 1)
    tilted = both + _TILT * np.random.default_rng(0).uniform(-1, 1, (1, *both.shape[1:]))
    for_a_group = jax.vmap(jax.vmap(lambda aim, own: furthest(aim, *own), (0, None)), (0, None))
    found = jax.vmap(for_a_group)(tilted, together)
    ends = jnp.minimum(found.bound + _TILT * size, 1)
    high, low = lengths * ends[:, 0], -lengths * ends[:, 1]
    worth = abs(found.multipliers).sum((1, 2)).reshape(*places.shape[:2], -1)
    return (
        Box((high - low) / 2, (high + low) / 2),
        jnp.tensordot(unknowns.groups.T, found.vertex, 1),
        jnp.einsum("gkj,gks->js", places, worth),
    )


def _most_binding(steps: Number, strips: _Strips, worth: Number) -> Number:
    """Of the strips that bind nowhere, the nearest to the centre go first."""
    nearness = (strips.normals != 0).any(2) / (2 + abs(strips.widths - abs(strips.levels)))
    kept = lax.top_k(worth + _TILT * nearness, _KEPT * strips.normals.shape[2])[1]
    return jnp.take_along_axis(steps, kept[..., None], 1)
