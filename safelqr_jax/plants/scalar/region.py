"""Confidence sets as convex polygons, and the controls that are safe for a whole set.

u_safeU = min over the vertices of (upper limit − a x) / b
u_safeL = max over the vertices of (lower limit − a x) / b
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import joined, magnitude
from safelqr_jax.numerics.pytrees import Struct, is_traced
from safelqr_jax.numerics.types import Number, Pair, Vertices
from safelqr_jax.numerics.xla import at_least, at_most
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.problem.base import Problem

_ROUNDING = 1e-10
"""Above the slack in a polygon's edges, which can move a vertex inwards."""


class _Inverses(NamedTuple):
    """1/b of a region's vertices and pivot."""

    right: Vertices
    left: Vertices
    pivot: Number


class Region(Struct):
    """A convex set of plants, against which the filter guards. Build one with `Region.box`.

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
        if not is_traced((a, b)) and not min(b) > 0:
            raise InputError(
                f"Region.box: needs b > 0, got {b}. A learner "
                "works in scaled units: use epoch.problem.b, which is mirrored to be positive."
            )
        # Under tracing the mistake cannot be refused; NaN makes every such run diverge.
        ends = jnp.array([jnp.minimum(*b), jnp.maximum(*b)], float)
        ends, a = jnp.where(ends[0] > 0, ends, jnp.nan), (jnp.minimum(*a), jnp.maximum(*a))
        return _Box(
            right=(jnp.full(2, a[1], float), ends),
            left=(jnp.full(2, a[0], float), ends),
            pivot=((a[0] + a[1]) / 2, (b[0] + b[1]) / 2),
        )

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


def _is_within(theta: Pair, box: tuple[Any, Any]) -> Number:
    a, b = (
        (value >= ends[0] - _ROUNDING) & (value <= ends[1] + _ROUNDING)
        for value, ends in zip(theta, box, strict=True)
    )
    return a & b
