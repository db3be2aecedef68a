"""The confidence set of a plant with several states, and what a learner concludes from it.

Each group of unknowns (`problem/unknowns.py`) lies in a box and in an ellipsoid. In units of Θ's
half-widths, where row j of the group is ξ @ R_j and has the noise σ_j, and with G = Σ z z':

    V = I + Σ over j of R_j G R_j' / σ_j²
    |ξ − estimate|²_V ≤ β² = (the group's unknowns) + log det V + 2 log(groups/δ)

This is the mixture bound (Abbasi-Yadkori, Pál and Szepesvári, 2011), which holds at all times at
once. Errors of up to ε_j in each of t readings add √(t Σ ε_j² / σ_j²) to β.

As for one state, input k gets the dither d that keeps

    1 / var(B_k) + d² · (the epoch's length) ≥ (rms of u_k / |B_k|) √t.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.boxes import nearest_in_box
from safelqr_jax.numerics.pytrees import pick, reciprocal, root
from safelqr_jax.numerics.types import Flag, Number, Pair, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.matrix.region import Ellipsoids, MatrixRegion, ParameterEllipsoids
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.plants.stated import EDGE, StatedEllipsoid
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.unknowns import Box, Unknowns

CERTAIN = 1e6
"""A log(1/δ) at which the ellipsoids all but never cut anything off."""
_ROUNDING = 1e-14
"""Relative, in the sums."""
_LEAST_NOISE = 1e-6
"""What a state without noise is taken to have, in its natural unit."""


class Source(NamedTuple):
    """A set in the unknowns: a box, and where |gauge (ξ − centre)| ≤ 1 for each group."""

    box: Box
    centre: Number
    gauge: Number

    def distances(self, values: Number) -> Number:
        return (((self.gauge * (values - self.centre)[:, None]).sum(2)) ** 2).sum(1) ** 0.5

    def holds(self, unknowns: Unknowns, plant: Number) -> Flag:
        """Up to rounding. Runs may be on the last axis."""
        inside = (self.distances(unknowns.values(plant)) <= EDGE).all(0)
        return inside & unknowns.holds(self.box, plant, 1e-12)


class _Groups(NamedTuple):
    """Each is centre + ζ @ spread for some |ζ| ≤ 1. `gauge` is the inverse, and `radius` β."""

    centre: Number
    spread: Number
    gauge: Number
    radius: Number


class MatrixConfidence(NamedTuple):
    """Of earlier ellipsoids, only their bounding box is remembered."""

    unknowns: Unknowns
    groups: _Groups
    memory: Box
    region: MatrixRegion
    empty: Flag

    @staticmethod
    def first_memory(problem: Any) -> Box:
        return problem.unknowns.box

    @classmethod
    def of(cls, epoch: Epoch, log_confidence: Number) -> "MatrixConfidence":
        return cls.within(
            cast(MatrixProblem, epoch.problem),
            epoch.memory,
            epoch.sums,
            log_confidence,
            epoch.start,
        )

    @classmethod
    def within(
        cls,
        problem: MatrixProblem,
        box: Box,
        sums: MatrixSums,
        log_confidence: Number,
        steps: Number,
    ) -> "MatrixConfidence":
        """This box cut by the data's ellipsoids. If that leaves nothing, all of Θ."""
        unknowns, whole = problem.unknowns, problem.unknowns.box
        logs = 2 * (log_confidence + jnp.log(len(whole.half)))
        found = jax.vmap(_ellipsoid, (0, 0, None))(whole, _regressions(problem, sums, steps), logs)
        box, meets = _narrowed(box, found)
        box, found = pick(meets, (box, found), (whole, jax.vmap(_no_data, (0, None))(whole, logs)))
        return cls(unknowns, found, box, _region(unknowns, box, found), ~meets)

    def tightened(self, box: Box, along_axes: Box) -> "MatrixConfidence":
        """Given a new box, and one of each ellipsoid's ζ. The estimate's fit is kept."""
        found = jax.vmap(_around)(self.groups, along_axes, self.unknowns.box.half > 0)
        return self._replace(memory=box, region=_region(self.unknowns, box, found))

    @classmethod
    def least_squares(cls, epoch: Epoch) -> Pair:
        return cls.of(epoch.replace(memory=cls.first_memory(epoch.problem)), CERTAIN).estimate()

    def estimate(self) -> Pair:
        return self._plant(self._boxed(self.groups.centre))

    def sampled(self, key: jax.Array, spread: Number) -> Pair:
        centre, shape, _, radius = self.groups
        draws = spread * jax.random.normal(key, centre.shape) / radius[:, None]
        return self._plant(self._boxed(centre + jnp.einsum("ij,ijk->ik", draws, shape)))

    def cheapest(self, epoch: Epoch) -> Pair:
        """One step down the LQR's cost, which is nearly linear over the set, to the set's edge."""
        centre, shape, _, _ = self.groups
        start = self._boxed(centre)
        slopes = jax.grad(lambda values: epoch.best_cost(self._plant(values)))(start)
        down = -jnp.einsum("ijk,ik->ij", shape, jnp.nan_to_num(slopes))
        down /= root((down**2).sum(1))[:, None] + 1e-300
        step = self._boxed(centre + jnp.einsum("ij,ijk->ik", down, shape)) - start

        # The move into the box may have left the ellipsoid, so the step is cut short by bisection.
        def refined(share: Number, size: Number) -> tuple[Number, None]:
            inside = self.region.source.distances(start + (share + size)[:, None] * step) <= 1
            return share + size * inside, None

        share = lax.scan(refined, 0 * start[:, 0], 0.5 ** jnp.arange(1, 11))[0]
        return self._plant(start + share[:, None] * step)

    def tuned(self, epoch: Epoch, theta: Pair) -> tuple[Tree, Number]:
        """The gain for θ under the margin in force, and each input's dither, as for one state."""
        problem, region, states = cast(MatrixProblem, epoch.problem), self.region, len(theta[0])
        (faces, bounds), radius = problem.limits, self.groups.radius @ self.unknowns.groups
        # As for one state, the largest noise is 1 in these units.
        units = problem.units * jnp.max(problem.relative(problem.noise_std))
        rows = units[:states, None]
        moments = (epoch.sums.zz + jnp.diag(units**2)) / (epoch.start + 1)
        sizes = root(jnp.diag(moments))
        margins = region.margins(moments)
        gain = epoch.for_margin(
            theta, epoch.best_gain(theta), jnp.max(abs(faces) @ margins / bounds)
        )
        # The best control moves by about its own size per relative change of its column of B.
        effects, spreads = (
            theta[1] / rows,
            self.unknowns.widths(self.memory.half)[:, states:] / rows,
        )
        strengths = root((effects**2).sum(0)) + root((spreads**2).sum(0))
        target = sizes[states:] / (strengths + 1e-100) * jnp.sqrt(epoch.start + epoch.length)
        shape = _of_rows(self.unknowns, self.groups).spread[:, :, states:]
        variances = (shape**2).sum(1) / (rows * radius[:, None]) ** 2
        # Strips may have narrowed the box far below what least squares can.
        variances = jnp.minimum(variances, spreads**2).max(0)
        return gain, root((target - 1 / (variances + 1e-200)) / epoch.length)

    def _boxed(self, values: Number) -> Number:
        """The nearest point of the box, as the data measure distance.

        Clipping each unknown alone can undo a combination that they know well. If they cannot tell
        those unknowns apart, that error would never end.
        """
        half, middle = self.memory
        shape = self.groups.spread
        return jax.vmap(nearest_in_box)(values, shape.mT @ shape, middle - half, middle + half)

    def _plant(self, values: Number) -> Pair:
        return apart(self.unknowns.plant(values))


def cut_by(whole: MatrixRegion, stated: StatedEllipsoid) -> tuple[MatrixRegion, Flag]:
    """`Plant.cut_by`. Each row is a group here, and its unknowns are its entries."""
    (low, high), radius = whole.ends(), stated.radius[:, None, None]
    entries = Box((high - low) / 2, (high + low) / 2)
    spread = radius * jax.vmap(elimination.inverse)(stated.factor)
    found = _Groups(stated.centre, spread, stated.factor.mT / radius, stated.radius)
    box, meets = _narrowed(entries, found)
    everything = entries, jax.vmap(_no_data, (0, None))(entries, 0.0)
    box, found = pick(meets, (box, found), everything)
    boxed = MatrixRegion(box.middle, box.half) if whole.terms is None else whole
    return boxed.replace(second=Ellipsoids(found.centre, found.spread)), ~meets


class _Regression(NamedTuple):
    """Of a group: V − I, and Σ R z (the error at the centre of Θ) / σ², each with its rounding.

    `errors` is t Σ ε² / σ².
    """

    gram: Number
    score: Number
    gram_rounding: Number
    score_rounding: Number
    errors: Number


def _regressions(problem: MatrixProblem, sums: MatrixSums, steps: Number) -> _Regression:
    unknowns, (half, middle) = problem.unknowns, problem.unknowns.box
    groups, centre = unknowns.groups, unknowns.plant(middle)
    # Correlated noises of one group count as independent ones that are larger (Gershgorin).
    mixing = problem.mixing / (problem.noise_std[:, None] + 1e-300)
    shared = (abs(mixing @ mixing.T) * (groups.T @ groups)).sum(1)
    noise = problem.noise.subgaussian * problem.noise_std * root(shared)
    # A row with more error than noise must not drown the rest of its group.
    least = jnp.maximum(_LEAST_NOISE * problem.state_units, problem.rounding)
    noise = jnp.maximum(noise, least + problem.reading_error)[:, None]
    rows = unknowns.rows * (groups.T @ half / noise)[..., None]
    sizes = root(jnp.diag(sums.zz))
    loads, reached = abs(rows) @ sizes, (abs(centre) + unknowns.widths(half)) @ sizes
    each_row = _Regression(
        gram=rows @ sums.zz @ rows.mT,
        score=jnp.einsum("jdz,jz->jd", rows, sums.yz - centre @ sums.zz) / noise,
        gram_rounding=_ROUNDING * loads**2,
        score_rounding=_ROUNDING * loads * reached[:, None] / noise,
        errors=steps * (problem.reading_error / noise[:, 0]) ** 2,
    )
    return jax.tree.map(lambda leaf: jnp.tensordot(groups, leaf, 1), each_row)


def _ellipsoid(whole: Box, data: _Regression, logs: Number) -> _Groups:
    """Of one group, by the mixture bound, in units where Θ is the cube [−1, 1]^d."""
    # A ridge as large as the rounding keeps V definite, and β pays for both.
    (half, middle), ridge = whole, 1 + data.gram_rounding
    factor = elimination.cholesky(data.gram + jnp.diag(ridge))
    inverse = elimination.inverse(factor)
    learnt = 2 * jnp.log(jnp.diag(factor)).sum() - jnp.log(ridge).sum()
    radius = jnp.sqrt(jnp.sum(ridge * (half > 0)) + learnt + logs)
    radius += root(jnp.sum(data.score_rounding**2 * (inverse**2).sum(0))) + root(data.errors)
    centre = middle + half * (inverse.T @ (inverse @ data.score))
    gauge = factor.T * reciprocal(half)[None] / radius
    return _Groups(centre, radius * inverse * half[None], gauge, radius)


def _no_data(whole: Box, logs: Number) -> _Groups:
    """`_ellipsoid` for V = I."""
    half, radius = whole.half, jnp.sqrt(jnp.sum(whole.half > 0) + logs)
    return _Groups(
        whole.middle, jnp.diag(radius * half), jnp.diag(reciprocal(half) / radius), radius
    )


def _around(found: _Groups, along_axes: Box, uncertain: Flag) -> _Groups:
    """The ellipsoid around a box of ζ, if it is the smaller along every axis.

    In d dimensions its radii are √d times the box's half-widths.
    """
    radii = jnp.where(uncertain, along_axes.half * jnp.sqrt(uncertain.sum()), 1.0)[:, None]
    centre = found.centre + along_axes.middle @ found.spread
    around = _Groups(centre, found.spread * radii, found.gauge / radii, found.radius)
    return pick((radii <= 1).all(), around, found)


def _narrowed(box: Box, found: _Groups) -> tuple[Box, Flag]:
    """The part of the box within the ellipsoids' own, and whether it may meet them."""
    widths = root((found.spread**2).sum(1))
    low = jnp.maximum(box.middle - box.half, found.centre - widths)
    high = jnp.minimum(box.middle + box.half, found.centre + widths)
    # A direction in which the box lies wholly beyond an ellipsoid proves that they do not meet.
    gap = jnp.einsum("ijk,ik->ij", found.gauge, jnp.clip(found.centre, low, high) - found.centre)
    away = jnp.einsum("ijk,ij->ik", found.gauge, gap)
    least = jnp.sum(away * (jnp.where(away > 0, low, high) - found.centre), 1)
    boxes_meet = (low <= high + 1e-12 * abs(high)).all()
    meets = boxes_meet & (least <= root((gap**2).sum(1)) * EDGE).all()
    return Box(abs(high - low) / 2, (low + high) / 2), meets


def _region(unknowns: Unknowns, box: Box, found: _Groups) -> MatrixRegion:
    return MatrixRegion.of(unknowns, box).replace(
        second=_of_rows(unknowns, found),
        parameters=_of_parameters(unknowns, box, found),
        source=Source(box, found.centre, found.gauge),
    )


def _of_parameters(unknowns: Unknowns, box: Box, found: _Groups) -> ParameterEllipsoids | None:
    """The shadow of each group's ellipsoid on its parameters, in half-widths of the box."""
    if unknowns.parameters is None:
        return None
    half, groups = unknowns.of_parameters(box.half), unknowns.parameters.sum(2)
    centre = unknowns.of_parameters(found.centre - box.middle)
    spread = jnp.einsum("gkd,pgd->gkp", found.spread, unknowns.parameters).reshape(-1, len(half))
    spread = elimination.triangular(spread) * reciprocal(half)[None]
    return ParameterEllipsoids(centre * reciprocal(half), spread, groups @ groups.T)


def _of_rows(unknowns: Unknowns, found: _Groups) -> Ellipsoids:
    """The shadow of its group's ellipsoid on each row."""
    if unknowns.parameters is None:
        return Ellipsoids(found.centre, found.spread)
    spreads = jnp.tensordot(unknowns.groups.T, found.spread, 1) @ unknowns.rows
    return Ellipsoids(unknowns.plant(found.centre), jax.vmap(elimination.triangular)(spreads))
