"""Confidence sets for several states: each row of (A, B) lies in a box and in an ellipsoid.

For a row with the half-widths h and the noise σ, in units of h, and with G = Σ z z' for z = (x, u):

    V = I + (h h') ∘ G / σ²
    |row − estimate|²_V ≤ β² = (unknown entries) + log det V + 2 log(n/δ)

This is the mixture bound (Abbasi-Yadkori, Pál and Szepesvári, 2011), which holds at all times at
once. The row's part of the next position then lies within h · |z| of the box's middle, and within
β |z|_(V⁻¹) of the estimate's.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.projected import face_slopes
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import apart, joined, product, times, widened
from safelqr_jax.numerics.pytrees import Struct, pick, root
from safelqr_jax.numerics.types import FaceSlopes, Flag, Inputs, Number, Pair, PerFace, States
from safelqr_jax.numerics.xla import materialised
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem

_ROUNDING = 1e-14
"""Relative, in the sums."""
_EDGE = 1 + 1e-6
"""The |ξ| that is still inside an ellipsoid, after the rounding of a long thin one."""
_LEAST_NOISE = 1e-6
"""What a state without noise is taken to have, in its natural unit."""


class Ellipsoids(NamedTuple):
    """Row i is centre[i] + ξ @ spread[i] for some |ξ| ≤ 1. Each `spread` is lower triangular.

    `gauge` is its inverse, but for known entries. `radius` is β.
    """

    centre: Number
    spread: Number
    gauge: Number | None = None
    radius: Number | None = None

    def distances(self, rows: Number) -> Number:
        """|ξ| of each row."""
        return (((self.gauge * (rows - self.centre)[:, None]).sum(2)) ** 2).sum(1) ** 0.5


class Reach(NamedTuple):
    """Each state's expected next value lies within `margin` of `middle`. Both have slopes in u."""

    middle: States
    margin: States
    middle_slopes: Number
    margin_slopes: Number


class MatrixRegion(Struct):
    """The box `middle` ± `half`, with A and B side by side, cut by any ellipsoids."""

    middle: Number
    half: Number
    ellipsoids: Ellipsoids | None = None

    @classmethod
    def box(cls, a: Pair, b: Pair) -> Self:
        low, high = (jnp.hstack(ends) for ends in zip(a, b, strict=True))
        return cls((low + high) / 2, abs(high - low) / 2)

    def for_stepping(self) -> Self:
        """For the filter alone."""
        return self.replace(ellipsoids=self.ellipsoids and Ellipsoids(*self.ellipsoids[:2]))

    def extent(self) -> tuple[Pair, Pair]:
        """The box, as the ends of A and the ends of B."""
        low, high = apart(self.middle - self.half), apart(self.middle + self.half)
        return (low[0], high[0]), (low[1], high[1])

    def outline_for_user(self, problem: Problem) -> Number:
        """The least and the largest (A, B), side by side."""
        return jnp.stack([self.middle - self.half, self.middle + self.half])

    def contains(self, theta: Pair) -> Flag:
        """Up to rounding. Runs may be on the last axis."""
        rows = joined(*theta, axis=1)
        inside = (abs(rows - self.middle) <= self.half + 1e-12 * (self.half + abs(rows))).all(
            (0, 1)
        )
        if self.ellipsoids is None:
            return inside
        return inside & (self.ellipsoids.distances(rows) <= _EDGE).all(0)

    def margins(self, moments: Number) -> Number:
        """Of each state, where `moments` is the mean of z z'. Runs may be on the last axis."""
        sizes = (moments * widened(np.eye(len(moments)), moments.ndim)).sum(0) ** 0.5
        boxed = times(self.half, sizes)
        if self.ellipsoids is None:
            return boxed
        rows = self.ellipsoids.spread
        turned = sum(rows[:, :, [k]] * moments[k][None, None] for k in range(len(moments)))
        rounded = abs((turned * rows).sum((1, 2)) + 1e-300) ** 0.5
        return boxed.__array_namespace__().minimum(boxed, rounded)

    def margin(self, sums: MatrixSums, steps: Number) -> Number:
        return self.margins(sums.zz / steps).max(0)

    def reach(self, x: States) -> Callable[[Inputs], list[Reach]]:
        """As a function of u: by the box, and by the ellipsoids if there are any."""
        states = len(x)

        def along(rows: Number, vector: Number) -> Number:
            return (rows * vector[None]).sum(1)

        middle, half = apart(self.middle), apart(self.half)
        boxed = along(middle[0], x), along(half[0], abs(x))
        if self.ellipsoids is not None:
            centre, spread = apart(self.ellipsoids.centre), self.ellipsoids.spread
            aimed, spanned = along(centre[0], x), (spread[:, :, :states] * x[None, None]).sum(2)
            settled, corner = (spanned[:, :states] ** 2).sum(1), spread[:, states:, states:]

        def at(u: Inputs) -> list[Reach]:
            slopes = half[1] * jnp.where(u < 0, -1.0, 1.0)[None]
            box = Reach(
                boxed[0] + along(middle[1], u), boxed[1] + along(slopes, u), middle[1], slopes
            )
            if self.ellipsoids is None:
                return [box]
            rest = spanned[:, states:] + (corner * u[None, None]).sum(2)
            margin = root(settled + (rest**2).sum(1))
            slopes = (corner * rest[:, :, None]).sum(1) / jnp.where(margin > 0, margin, 1)[:, None]
            return [box, Reach(aimed + along(centre[1], u), margin, centre[1], slopes)]

        return at

    def narrowed(
        self, problem: MatrixProblem, sums: MatrixSums, log_confidence: Number
    ) -> tuple[Self, Flag]:
        """This box cut by the data's ellipsoids, and whether that left nothing. If so, all of Θ."""
        whole = self.box(problem.a, problem.b)
        least_noise = _LEAST_NOISE * problem.state_units
        noise = jnp.maximum(problem.noise.subgaussian * problem.spreads, least_noise)
        logs = 2 * (log_confidence + jnp.log(len(noise)))
        rows = jax.vmap(_ellipsoid, (0, 0, 0, 0, None, None))
        found = rows(whole.middle, whole.half, noise, sums.yz, sums.zz, logs)
        widths = root((found.spread**2).sum(1))
        low = jnp.maximum(self.middle - self.half, found.centre - widths)
        high = jnp.minimum(self.middle + self.half, found.centre + widths)
        # A direction in which the box lies wholly beyond an ellipsoid proves that they do not meet.
        gap = jnp.einsum(
            "ijk,ik->ij", found.gauge, jnp.clip(found.centre, low, high) - found.centre
        )
        away = jnp.einsum("ijk,ij->ik", found.gauge, gap)
        least = jnp.sum(away * (jnp.where(away > 0, low, high) - found.centre), 1)
        boxes_meet = (low <= high + 1e-12 * abs(high)).all()
        meets = boxes_meet & (least <= root((gap**2).sum(1)) * _EDGE).all()
        prior = jax.vmap(_without_data, (0, 0, None))(whole.middle, whole.half, logs)
        cut = self.replace(middle=(low + high) / 2, half=abs(high - low) / 2, ellipsoids=found)
        return pick(meets, cut, whole.replace(ellipsoids=prior)), ~meets


def _ellipsoid(
    middle: Number, half: Number, noise: Number, yz: Number, zz: Number, logs: Number
) -> Ellipsoids:
    """Of one row, by the mixture bound, in units where Θ is the cube [−1, 1]^d."""
    scaled = half / noise
    gram = zz * jnp.outer(scaled, scaled)
    # A ridge as large as the rounding keeps V definite, and β pays for both.
    ridge = 1 + _ROUNDING * jnp.diag(gram)
    factor = elimination.cholesky(gram + jnp.diag(ridge))
    inverse = elimination.inverse(factor)
    learnt = 2 * jnp.log(jnp.diag(factor)).sum() - jnp.log(ridge).sum()
    radius = jnp.sqrt(jnp.sum(ridge * (half > 0)) + learnt + logs)
    sizes = root(jnp.diag(zz))
    rounding = _ROUNDING * scaled * sizes * (sizes @ (abs(middle) + half)) / noise
    radius += root(jnp.sum(rounding**2 * (inverse**2).sum(0)))
    centre = middle + half * (inverse.T @ (inverse @ (scaled * (yz - zz @ middle) / noise)))
    units = jnp.where(half > 0, 1 / jnp.where(half > 0, half, 1), 0)
    return Ellipsoids(
        centre, radius * inverse * half[None], factor.T * units[None] / radius, radius
    )


def _without_data(middle: Number, half: Number, logs: Number) -> Ellipsoids:
    """`_ellipsoid` for V = I."""
    radius = jnp.sqrt(jnp.sum(half > 0) + logs)
    units = jnp.where(half > 0, 1 / jnp.where(half > 0, half, 1), 0)
    return Ellipsoids(middle, jnp.diag(radius * half), jnp.diag(units / radius), radius)


def worst_case(
    faces: Number, bounds: list[Reach], by_box: Flag | bool, by_ellipsoids: Flag | bool
) -> tuple[PerFace, FaceSlopes, PerFace]:
    """For each face: its largest value over the set, the slopes of that in u, and its margin.

    Each state's next value gets the tighter of the `bounds` that are allowed, on each side.
    """

    def furthest(side: int) -> tuple[Number, Number]:
        (value, slopes), *by_others = (
            (each.margin + side * each.middle, each.margin_slopes + side * each.middle_slopes)
            for each in bounds
        )
        for other, other_slopes in by_others:
            tighter = by_ellipsoids & ((other < value) | jnp.logical_not(by_box))
            slopes = jnp.where(tighter[:, None], other_slopes, slopes)
            value = jnp.where(tighter, other, value)
        return value, slopes

    (above, rising), (below, falling) = furthest(1), furthest(-1)
    # The interval [−below, above], as twice its middle and twice its margin.
    twice = materialised(Reach(above - below, above + below, rising - falling, rising + falling))
    sides, sizes = faces / 2, abs(faces) / 2
    margins = times(sizes, twice.margin)
    slopes = face_slopes(sides, twice.middle_slopes) + product(sizes, twice.margin_slopes)
    return times(sides, twice.middle) + margins, slopes, margins
