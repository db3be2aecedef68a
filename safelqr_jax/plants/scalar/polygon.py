"""A fixed-size outer bound of an intersection of half-planes and an ellipse.

{θ: on_a · a + on_b · b ≤ bound, for each half-plane} ∩ {θ: |θ − θ̂|_V ≤ radius}
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.pytrees import Struct, root
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import largest
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.plants.scalar.sums import Sums
from safelqr_jax.problem.base import Problem

_ANGLES = (-0.45, 0.1, 0.6, 1.05)
"""Where edges touch the ellipse, in radians from its best-known direction. The filter binds at
feedback between the gain and a/b, so most of them lie on that side."""
_SLACK = 1e-11
_FLOOR = 1e-9
_STEEPEST = 100.0
"""The most that slope · b may be, over the size of a. Steeper edges would lose a's digits."""


class HalfPlanes(NamedTuple):
    """The constraints on_a · a + on_b · b ≤ bound."""

    on_a: jax.Array
    on_b: jax.Array
    bound: jax.Array

    @classmethod
    def joined(cls, *parts: "HalfPlanes") -> "HalfPlanes":
        return cls(*(jnp.concatenate(each) for each in zip(*parts, strict=True)))


class Polygon(Struct):
    """The plants with b in `b` and left[j] ≤ a − slopes[j] · b ≤ right[j]. Slopes fall."""

    slopes: jax.Array
    left: jax.Array
    right: jax.Array
    b: Pair

    @classmethod
    def whole_box(cls, problem: Problem, slopes: jax.Array | None = None) -> "Polygon":
        """Θ, provided that one of the slopes is 0."""
        if slopes is None:
            zeros: Number = np.zeros(len(_ANGLES) + 1)
            return cls(zeros, problem.a[0] + zeros, problem.a[1] + zeros, problem.b)
        shifts = slopes * problem.b[0], slopes * problem.b[1]
        left, right = problem.a[0] - jnp.maximum(*shifts), problem.a[1] - jnp.minimum(*shifts)
        return cls(slopes, left, right, problem.b)

    def half_planes(self) -> HalfPlanes:
        one, both = jnp.ones_like(self.slopes), jnp.array([1.0, -1.0])
        return HalfPlanes.joined(
            HalfPlanes(one, -self.slopes, self.right),
            HalfPlanes(-one, self.slopes, -self.left),
            HalfPlanes(jnp.zeros(2), both, jnp.stack([self.b[1], -self.b[0]])),
        )

    def a_range(self, b: Number) -> Pair:
        return largest(self.left + self.slopes * b), -largest(-(self.right + self.slopes * b))

    def region(self) -> Region:
        """The same set, by its vertices."""
        turn = self.slopes[:-1] - self.slopes[1:]

        def levels(offsets: jax.Array, order: int) -> jax.Array:
            crossings = jnp.diff(offsets) / jnp.where(turn > 0, turn, 1.0)
            crossings = jnp.where(turn > 0, crossings, self.b[0])[::order]
            rising = [self.b[0], *jnp.minimum(crossings, self.b[1]), self.b[1]]
            return jnp.stack(list(itertools.accumulate(rising, jnp.maximum)))

        # As b rises, the right side passes through falling slopes and the left through rising ones.
        right_b, left_b = levels(self.right, 1), levels(self.left, -1)
        right = jax.vmap(self.a_range)(right_b)[1], right_b
        left = jax.vmap(self.a_range)(left_b)[0], left_b
        return Region.between(right, left)


def half_widths(problem: Problem) -> Pair:
    """Θ's half-widths, with a floor so that a known parameter has a finite prior weight."""
    return (
        jnp.maximum((problem.a[1] - problem.a[0]) / 2, _FLOOR),
        jnp.maximum((problem.b[1] - problem.b[0]) / 2, _FLOOR * problem.b[1]),
    )


def enclose(
    problem: Problem, planes: HalfPlanes, gram: Sums, radius: Number
) -> tuple[Polygon, Number]:
    """A polygon around `planes` ∩ {‖θ − θ̂‖_V ≤ radius}, and whether that set is empty.

    Every edge touches the exact intersection. `planes` lie within Θ. The radius may be infinite.
    """
    spread = jnp.sqrt(gram.vv / gram.xx)
    tangents = np.tan(_ANGLES)
    slopes = -gram.slope + spread * jnp.where(gram.slope > 0, -tangents, tangents[::-1])
    steepest = _STEEPEST * (1 + abs(problem.centre[0])) / problem.b[1]
    slopes = jnp.clip(slopes, -steepest, steepest)
    # Puts a slope of 0 in its place among the falling ones, so that Θ's own sides are kept.
    slopes = jnp.clip(0.0, jnp.append(slopes, -jnp.inf), jnp.append(jnp.inf, slopes))
    zero = jnp.zeros_like(slopes)
    directions = Polygon(slopes, zero, zero, (zero[0], zero[0])).half_planes()
    normal, offset, length = _whitened(directions, gram)
    support, empty = _support(*_whitened(planes, gram)[:2], radius, normal)
    # Rounding must move an edge outwards, yet never past Θ, or a known parameter would drift.
    rounding = (
        16
        * jnp.finfo(zero.dtype).eps
        * (
            abs(directions.on_a) * (abs(gram.drift) + abs(gram.slope * problem.b[1]))
            + abs(directions.on_b) * problem.b[1]
        )
    )
    widest = Polygon.whole_box(problem, slopes).half_planes().bound
    widest += rounding * (directions.on_a * directions.on_b != 0)
    bounds = jnp.minimum((support - offset) * length + rounding, widest)
    count = len(slopes)
    return Polygon(slopes, -bounds[count:-2], bounds[:count], (-bounds[-1], bounds[-2])), empty


def _whitened(planes: HalfPlanes, gram: Sums) -> tuple[Pair, jax.Array, jax.Array]:
    """Unit normals, offsets and their scale where the ellipse is a circle at the origin."""
    across = planes.on_b - planes.on_a * gram.slope
    first, second = planes.on_a / jnp.sqrt(gram.xx), across / jnp.sqrt(gram.vv)
    length = jnp.sqrt(first * first + second * second)
    offset = planes.bound - planes.on_a * gram.drift - across * gram.estimate[1]
    return (first / length, second / length), offset / length, length


def _support(normal: Pair, offset: jax.Array, radius: Number, towards: Pair) -> Pair:
    """The set's reach in each direction: at the end of an edge, or on the circle."""
    (nx, ny), (dx, dy) = normal, towards
    slack = _SLACK * (1 + abs(offset))
    # Line i is offset_i · n_i + t · n_i⊥, and line j asks along[j, i] · t ≤ room[j, i].
    along = ny[:, None] * nx[None] - nx[:, None] * ny[None]
    cosine = nx[:, None] * nx[None] + ny[:, None] * ny[None]
    room = (offset + slack)[:, None] - offset[None] * cosine
    chord = root(radius**2 - offset**2)
    # Dividing by a tiny number for parallel lines would overflow in the derivative.
    parallel = jnp.where(room < 0, -jnp.inf, jnp.inf)
    limit = jnp.where(along == 0, parallel, room / jnp.where(along == 0, 1.0, along))
    high = jnp.minimum(chord, -largest(jnp.where(along >= 0, -limit, -jnp.inf)))
    low = jnp.maximum(-chord, largest(jnp.where(along < 0, limit, -jnp.inf)))
    present = (low <= high) & (abs(offset) <= radius)

    low, high = jnp.where(present, low, 0.0), jnp.where(present, high, 0.0)
    facing = nx[:, None] * dx[None] + ny[:, None] * dy[None]
    sideways = nx[:, None] * dy[None] - ny[:, None] * dx[None]
    ends = jnp.maximum(low[:, None] * sideways, high[:, None] * sideways)
    on_edges = jnp.where(present[:, None], offset[:, None] * facing + ends, -jnp.inf)
    on_circle = jnp.all(radius * facing <= (offset + slack)[:, None], axis=0)
    support = jnp.where(on_circle, radius, largest(on_edges))
    bounded = jnp.isfinite(support)
    return jnp.where(bounded, support, 0.0), ~jnp.all(bounded)
