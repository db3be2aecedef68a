"""Confidence sets as convex polygons, and the controls that are safe for a whole set.

u_safeU = min over the vertices of (upper limit − a x) / b
u_safeL = max over the vertices of (lower limit − a x) / b
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import joined, magnitude
from safelqr_jax.numerics.pytrees import Struct, is_traced
from safelqr_jax.numerics.types import Number, Pair, Vertices
from safelqr_jax.numerics.xla import at_least, at_most
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.plants.stated import StatedEllipsoid
from safelqr_jax.problem import arrays
from safelqr_jax.problem.base import Problem

MAX_VERTICES = 32
_ROUNDING = 1e-10
"""Above the slack in a polygon's edges, which can move a vertex inwards."""


class _Inverses(NamedTuple):
    """1/b of a region's vertices and pivot."""

    right: Vertices
    left: Vertices
    pivot: Number


class Region(Struct):
    """A convex set of plants, against which the filter guards: a `box`, `ellipsoid` or `polygon`.

    Attributes:
        right: the vertices (a, b) with the largest a, by rising b.
        left: those with the smallest a.
        pivot: midway between the two plants that bind when no control is safe.

    Examples:
        >>> import safelqr_jax as sl
        >>> box = sl.Region.box(a=(0.9, 1.1), b=(0.5, 2.0))
        >>> [round(float(end), 2) for end in box.safe_interval((-1.0, 1.0), x=0.0)]
        [-0.5, 0.5]
    """

    right: tuple[Vertices, Vertices]
    left: tuple[Vertices, Vertices]
    pivot: Pair
    _inverses: _Inverses | None = None

    def for_stepping(self) -> "Region":
        """For the filter alone, with 1/b in place of b. A GPU would divide again on every step."""
        right, left, pivot = ((each[0], None) for each in (self.right, self.left, self.pivot))
        return self.replace(right=right, left=left, pivot=pivot, _inverses=self._inverted())

    def _inverted(self) -> _Inverses:
        return self._inverses or _Inverses(1 / self.right[1], 1 / self.left[1], 1 / self.pivot[1])

    @classmethod
    def box(cls, a: Pair, b: Pair) -> Any:
        """The rectangle a × b, in the scaled units of `Epoch.problem`, where b is positive.

        With several states, each end is a matrix.
        """
        if jnp.ndim(a[0]) == 2:
            return MatrixRegion.box(a, b)
        ends, a = _positive("box", b), (jnp.minimum(*a), jnp.maximum(*a))
        ends = jnp.stack([ends.min(), ends.max()])
        return _Box(
            right=(jnp.full(2, a[1], float), ends),
            left=(jnp.full(2, a[0], float), ends),
            pivot=((a[0] + a[1]) / 2, (b[0] + b[1]) / 2),
        )

    @classmethod
    def ellipsoid(cls, centre: Pair, V: Number, radius: Number) -> Any:
        """The plants of Θ with each row of (A, B) within `radius` of the centre's, in V's norm.

        If it misses the box around Θ, all of Θ stands in, and the run is `contradicted`.

        Args:
            centre: (A, B), or with one state (a, b).
            V: a positive definite matrix, shaped like `sums.gram`; or one for each row.
            radius: a number, or one for each row.
        """
        return StatedEllipsoid.of(centre, V, radius)

    @classmethod
    def polygon(cls, vertices: Number) -> "Region":
        """For one state: the convex hull of up to 32 rows (a, b), in any order, with b > 0."""
        traced = is_traced(vertices)
        points = jnp.asarray(vertices, float) if traced else arrays.array("vertices", vertices)
        if points.shape[1:] != (2,) or not 1 <= len(points) <= MAX_VERTICES:
            raise InputError(
                f"Region.polygon: vertices must be 1 to {MAX_VERTICES} rows (a, b), not the shape "
                f"{points.shape}."
            )
        a, b = jnp.asarray(points[:, 0]), _positive("polygon", points[:, 1])
        # At each vertex's b, the hull ends on one of the segments between two vertices.
        levels = jnp.sort(b)
        level, low, high = levels[:, None, None], b[None, :, None], b[None, None]
        share = (level - low) / jnp.where(high > low, high - low, 1.0)
        met = a[None, :, None] + share * (a[None, None] - a[None, :, None])
        misses = (level < low) | (level > high)
        right = jnp.where(misses, -jnp.inf, met).max((1, 2))
        left = jnp.where(misses, jnp.inf, met).min((1, 2))
        return cls.between((right, levels), (left, levels))

    @classmethod
    def between(cls, right: Pair, left: Pair) -> "Region":
        """With no safe control left, the feedback is near a/b, which tells the plants that bind."""
        feedback = (right[0].sum() + left[0].sum()) / (right[1].sum() + left[1].sum())
        i = jnp.argmax(right[0] - feedback * right[1])
        j = jnp.argmin(left[0] - feedback * left[1])
        return cls(right, left, ((right[0][i] + left[0][j]) / 2, (right[1][i] + left[1][j]) / 2))

    def safe_interval(self, limits: Pair, x: Number) -> Pair:
        """u_safeL and u_safeU. The first exceeds the second when no control is safe.

        a x + b u is linear in θ, so only vertices can bind. Mirroring to x ≥ 0 leaves the right
        side for the upper limit and the left side for the lower.
        """
        size, positive, inverses = jnp.abs(x), x >= 0, self._inverted()

        def candidates(limit: Number, a: Vertices, inverse: Vertices) -> list[Number]:
            return [(limit - a[j] * size) * inverse[j] for j in range(len(a))]

        top = jnp.where(positive, limits[1], -limits[0])
        bottom = jnp.where(positive, limits[0], -limits[1])
        upper = functools.reduce(at_most, candidates(top, self.right[0], inverses.right))
        lower = functools.reduce(at_least, candidates(bottom, self.left[0], inverses.left))
        return jnp.where(positive, lower, -upper), jnp.where(positive, upper, -lower)

    def feasible_positions(self, limits: Pair) -> Pair:
        """The positions at which `safe_interval` is not empty. They form an interval around 0."""
        (a, b), (other_a, other_b) = (vertex[:, None] for vertex in self.right), self.left
        closing = a / b - (other_a / other_b)[None]

        def reach(top: Number, bottom: Number) -> Number:
            room = top / b - (bottom / other_b)[None]
            return jnp.min(jnp.where(closing > 0, room / closing, jnp.inf))

        return -reach(-limits[0], -limits[1]), reach(limits[1], limits[0])

    def least_unsafe(self, limits: Pair, x: Number) -> Number:
        """The control whose worst violations above and below are equal."""
        return ((limits[0] + limits[1]) / 2 - self.pivot[0] * x) * self._inverted().pivot

    def extent(self) -> tuple[Pair, Pair]:
        """The bounding box."""
        a = self.left[0].min(axis=0), self.right[0].max(axis=0)
        return a, (self.right[1][0], self.right[1][-1])

    def margin(self, sums: Any, steps: Number) -> Number:
        """Half the spread of a x + b u over the set, at the typical (x, u) of these sums."""
        a, b = (joined(*sides) for sides in zip(self.right, self.left, strict=True))
        along, across = (each.max(0) - each.min(0) for each in (a + b * sums.slope[None], b))
        return ((along**2 * sums.xx + across**2 * sums.vv) / steps) ** 0.5 / 2

    def outline(self) -> Pair:
        """All the vertices in order, as (a, b). Some may repeat."""
        a, b = (
            jnp.concatenate([up, down[::-1]])
            for up, down in zip(self.right, self.left, strict=True)
        )
        return a, b

    def outline_for_user(self, problem: Problem) -> Number:
        """The vertices as rows (a, b), in the user's sign."""
        return jnp.stack(problem.mirror(self.outline()), axis=1)

    def contains(self, theta: Pair) -> Number:
        """Whether θ is inside, up to rounding. Runs may be stacked on the last axis."""
        inside = _is_within(theta, self.extent())
        for outward, (a, b) in ((1, self.right), (-1, self.left)):
            rise, run = b[1:] - b[:-1], a[1:] - a[:-1]
            da, db = theta[0][None] - a[:-1], theta[1][None] - b[:-1]
            # Rounding both shifts an edge and, if it is short, turns it.
            slack = _ROUNDING * (magnitude(rise) + magnitude(run) + 0.01 * (abs(da) + abs(db)))
            inside = inside & (outward * (rise * da - run * db) <= slack).all(axis=0)
        return inside


class _Box(Region):
    """The same answers in fewer operations, for the inner loop."""

    def safe_interval(self, limits: Pair, x: Number) -> Pair:
        first, second = self.left[0][0] * x, self.right[0][0] * x
        below, above = limits[0] - at_most(first, second), limits[1] - at_least(first, second)
        weak, strong = self._inverted().right
        return at_least(below * weak, below * strong), at_most(above * weak, above * strong)

    def contains(self, theta: Pair) -> Number:
        return _is_within(theta, ((self.left[0][0], self.right[0][0]), self.right[1]))


def _positive(builder: str, b: Any) -> Vertices:
    """Under tracing the mistake cannot be refused; NaN makes every such run diverge."""
    if not is_traced(b) and not np.min(b) > 0:
        raise InputError(
            f"Region.{builder}: needs b > 0, got {b}. A learner "
            "works in scaled units: use epoch.problem.b, which is mirrored to be positive."
        )
    values = jnp.asarray(b, float)
    return jnp.where(values.min() > 0, values, jnp.nan)


def _is_within(theta: Pair, box: tuple[Any, Any]) -> Number:
    a, b = (
        (value >= ends[0] - _ROUNDING) & (value <= ends[1] + _ROUNDING)
        for value, ends in zip(theta, box, strict=True)
    )
    return a & b
