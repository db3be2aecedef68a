"""A set of plants with several states, as the filter sees it: how far it can move each face.

With z = (x, u), row j of a plant of the set has two bounds, and each side takes the tighter one:

    |row z − middle_j z| ≤ half_j |z| + Σ over the parameters of |term_j z|
    |row z − centre_j z| ≤ |spread_j z|

The first is a box of the unknowns. The `second` is ellipsoids from `confidence.py`, or
another box. A face f adds up its rows' bounds. That counts a parameter anew for each row that it
moves, so with v_p = f term_p z the face also has the bound

    f middle z + |f| half |z| + the most of θ · v over the parameters' box, or their ellipsoids.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.projected import face_slopes
from safelqr_jax.numerics.batch_last import apart, joined, product, times, widened
from safelqr_jax.numerics.pytrees import Struct, root
from safelqr_jax.numerics.types import FaceSlopes, Flag, Inputs, Number, Pair, PerFace, States
from safelqr_jax.numerics.xla import materialised
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.unknowns import Box, Unknowns


class Reach(NamedTuple):
    """Each state's expected next value lies within `margin` of `middle`. Both have slopes in u."""

    middle: States
    margin: States
    middle_slopes: Number
    margin_slopes: Number


class WorstCase(NamedTuple):
    """Each face's largest value over a set, its slopes in u, and how much of it is margin."""

    value: PerFace
    slopes: FaceSlopes
    margin: PerFace


class Bounds(NamedTuple):
    """Which of a set's two bounds may be used."""

    box: Flag | bool = True
    second: Flag | bool = True


class ParameterEllipsoids(NamedTuple):
    """The multiples of a region's `terms` are centre + ζ @ spread, with |ζ| ≤ 1 in each group.

    `linked` is 1 for each two parameters of one group.
    """

    centre: Number
    spread: Number
    linked: Number

    def worst_case(self, moves: Number, slopes: Number) -> WorstCase:
        """Of θ · v, for v as (face, parameter) with its slopes."""
        along = (self.spread[None] * moves[:, None]).sum(2)
        lengths = root((self.linked[None] * along[:, None] ** 2).sum(2))
        away = ((along / jnp.where(lengths > 0, lengths, 1))[:, :, None] * self.spread[None]).sum(1)
        return _at(self.centre[None] + away, moves, slopes)._replace(margin=(away * moves).sum(1))


class Ellipsoids(NamedTuple):
    """Row j is centre[j] + ζ @ spread[j] for some |ζ| ≤ 1. Each `spread` is lower triangular."""

    centre: Number
    spread: Number

    def ends(self) -> Pair:
        widths = root((self.spread**2).sum(1))
        return self.centre - widths, self.centre + widths

    def margins(self, moments: Number) -> Number:
        return _root_mean_square(self.spread, moments, 1)

    def reach(self, x: States) -> Callable[[Inputs], Reach]:
        states, (on_x, on_u) = len(x), apart(self.centre)
        aimed, spanned = _along(on_x, x), (self.spread[:, :, :states] * x[None, None]).sum(2)
        settled, corner = (spanned[:, :states] ** 2).sum(1), self.spread[:, states:, states:]

        def at(u: Inputs) -> Reach:
            rest = spanned[:, states:] + (corner * u[None, None]).sum(2)
            margin = root(settled + (rest**2).sum(1))
            slopes = (corner * rest[:, :, None]).sum(1) / jnp.where(margin > 0, margin, 1)[:, None]
            return Reach(aimed + _along(on_u, u), margin, on_u, slopes)

        return at


class MatrixRegion(Struct):
    """With A and B side by side.

    Attributes:
        middle, half: the box of the entries.
        terms: what each parameter can add or take away, if there are any.
        second: another set that the plants lie in.
        parameters: with ellipsoids as the `second` set, what they say of the parameters.
        source: the same set in the unknowns, for the record, if it was made from them.
    """

    middle: Number
    half: Number
    terms: Number = None
    second: Any = None
    parameters: ParameterEllipsoids | None = None
    source: Any = None

    @classmethod
    def box(cls, a: Pair, b: Pair) -> Self:
        low, high = (jnp.hstack(ends) for ends in zip(a, b, strict=True))
        return cls((low + high) / 2, abs(high - low) / 2)

    @classmethod
    def of(cls, unknowns: Unknowns, box: Box) -> Self:
        terms = None
        if unknowns.parameters is not None:
            terms = unknowns.of_parameters(box.half)[:, None, None] * unknowns.terms
        return cls(unknowns.plant(box.middle), unknowns.spread(box.half), terms)

    def for_stepping(self) -> Self:
        """For the filter alone."""
        return self.replace(source=None)

    def ends(self) -> Pair:
        """The least and the largest entries. Runs may be on the last axis."""
        widths = self.half if self.terms is None else self.half + abs(self.terms).sum(0)
        low, high = self.middle - widths, self.middle + widths
        if self.second is not None and self.source is None:  # a source's box is cut already
            least, most = self.second.ends()
            return low.clip(least, most), high.clip(least, most)
        return low, high

    def extent(self) -> tuple[Pair, Pair]:
        """The same, as the ends of A and the ends of B."""
        low, high = map(apart, self.ends())
        return (low[0], high[0]), (low[1], high[1])

    def outline_for_user(self, problem: Problem) -> Number:
        return jnp.stack(self.ends())

    def contains(self, theta: Pair) -> Flag:
        """Whether θ is between the `ends`, up to rounding."""
        rows, (low, high) = joined(*theta, axis=1), self.ends()
        rounding = 1e-12 * (high - low + abs(rows))
        return ((rows >= low - rounding) & (rows <= high + rounding)).all((0, 1))

    def margins(self, moments: Number) -> Number:
        """Of each state, where `moments` is the mean of z z'. Runs may be on the last axis."""
        sizes = (moments * widened(np.eye(len(moments)), moments.ndim)).sum(0) ** 0.5
        found = times(self.half, sizes)
        if self.terms is not None:
            terms = widened(self.terms, moments.ndim + 1)
            found += _root_mean_square(terms, moments, ()).sum(0)
        return found if self.second is None else found.clip(None, self.second.margins(moments))

    def margin(self, sums: MatrixSums, steps: Number) -> Number:
        return self.margins(sums.zz / steps).max(0)

    def reach(self, x: States) -> Callable[[Inputs], Reach]:
        """As a function of u, without the `second` set."""
        states, middle, half = len(x), apart(self.middle), apart(self.half)
        aimed, settled = _along(middle[0], x), _along(half[0], abs(x))
        if self.terms is not None:
            begun, on_u = (
                (self.terms[:, :, :states] * x[None, None]).sum(2),
                self.terms[:, :, states:],
            )

        def at(u: Inputs) -> Reach:
            slopes = half[1] * _signs(u)[None]
            margin = settled + _along(slopes, u)
            if self.terms is not None:
                moves = begun + (on_u * u[None, None]).sum(2)
                margin += abs(moves).sum(0)
                slopes += (on_u * _signs(moves)[:, :, None]).sum(0)
            return Reach(aimed + _along(middle[1], u), margin, middle[1], slopes)

        return at

    def by_rows(self, faces: Number, x: States) -> Callable[[Inputs, Bounds], WorstCase]:
        """As a function of u, with each face's bound added up from its rows'."""
        rows = [each.reach(x) for each in (self, self.second) if each is not None]
        return lambda u, bounds: _by_rows(faces, [reach(u) for reach in rows], bounds)

    def worst_case(self, faces: Number, x: States) -> Callable[[Inputs, Bounds], WorstCase]:
        """As a function of u, by the tightest of the bounds that are allowed."""
        by_rows = self.by_rows(faces, x)
        if self.terms is None:
            return by_rows
        entries, terms = self.replace(terms=None).reach(x), self.terms.swapaxes(0, 1)
        spanned = widened(faces, terms.ndim)
        begun = (spanned * (terms[:, :, : len(x)] * x[None, None]).sum(2)[None]).sum(1)
        begun, on_u = materialised(
            (begun, (spanned[:, :, None] * terms[None, :, :, len(x) :]).sum(1))
        )

        def by_faces(u: Inputs, bounds: Bounds) -> WorstCase:
            moves = begun + (on_u * u[None, None]).sum(2)
            added = _at(_signs(moves), moves, on_u)
            if self.parameters is not None:
                added = _tighter(added, self.parameters.worst_case(moves, on_u), bounds)
            found = jax.tree.map(jnp.add, _by_rows(faces, [entries(u)], bounds), added)
            return found if self.second is None else _tighter(found, by_rows(u, bounds), bounds)

        return by_faces


def _at(multiples: Number, moves: Number, slopes: Number) -> WorstCase:
    """What the parameters add to each face, at these multiples of their terms."""
    value = (multiples * moves).sum(1)
    return WorstCase(value, (multiples[:, :, None] * slopes).sum(1), value)


def _tighter(boxed: WorstCase, second: WorstCase, bounds: Bounds) -> WorstCase:
    by_second = bounds.second & ((second.value < boxed.value) | jnp.logical_not(bounds.box))
    return WorstCase(
        jnp.where(by_second, second.value, boxed.value),
        jnp.where(by_second[:, None], second.slopes, boxed.slopes),
        jnp.where(by_second, second.margin, boxed.margin),
    )


def _along(rows: Number, vector: Number) -> Number:
    return (rows * vector[None]).sum(1)


def _signs(values: Number) -> Number:
    return jnp.where(values < 0, -1.0, 1.0)


def _root_mean_square(rows: Number, moments: Number, added: Any) -> Number:
    """Of rows @ z, where the rows lie along two axes. Squares are `added` along one or none."""
    turned = sum(rows[:, :, [k]] * moments[k][None, None] for k in range(len(moments)))
    return abs((turned * rows).sum(2).sum(added) + 1e-300) ** 0.5


def _by_rows(faces: Number, reaches: list[Reach], bounds: Bounds) -> WorstCase:
    """Each state's next value gets the tighter of its bounds, on each side."""

    def furthest(side: int) -> WorstCase:
        boxed, *second = (
            WorstCase(margin + side * middle, margin_slopes + side * middle_slopes, margin)
            for middle, margin, middle_slopes, margin_slopes in reaches
        )
        return _tighter(boxed, second[0], bounds) if second else boxed

    (above, rising, _), (below, falling, _) = furthest(1), furthest(-1)
    # The interval [−below, above], as twice its middle and twice its margin.
    twice = materialised(Reach(above - below, above + below, rising - falling, rising + falling))
    sides, sizes = faces / 2, abs(faces) / 2
    margins = times(sizes, twice.margin)
    slopes = face_slopes(sides, twice.middle_slopes) + product(sizes, twice.margin_slopes)
    return WorstCase(times(sides, twice.middle) + margins, slopes, margins)
