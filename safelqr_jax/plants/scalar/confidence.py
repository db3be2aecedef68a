"""What a learner concludes from its confidence set, for a plant with one state.

    V = V₀ + Σ z z',    |θ* − θ̂|²_V ≤ 2 + α² (log(det V / det V₀) + 2 log(1/δ))

This is the mixture bound (Abbasi-Yadkori, Pál and Szepesvári, 2011) for α-subgaussian noise, with
z = (x, u). It holds at all times at once, so each ellipse may cut the last epoch's polygon.
Errors of up to ε in each of t readings add ε √t to that radius.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.numerics.pytrees import pick, root
from safelqr_jax.numerics.types import Flag, Number, Pair, Tree
from safelqr_jax.numerics.xla import clamp
from safelqr_jax.planning.descent import best_index
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.scalar.filter import finite_limits
from safelqr_jax.plants.scalar.polygon import HalfPlanes, Polygon, enclose, half_widths
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.plants.scalar.sums import Sums
from safelqr_jax.problem.base import Problem


class ScalarConfidence(NamedTuple):
    """`memory` is the set. `empty` says that the data left none of it, so it is all of Θ again."""

    gram: Sums
    memory: Polygon
    region: Region
    empty: Flag

    @staticmethod
    def first_memory(problem: Problem) -> Polygon:
        return Polygon.whole_box(problem)

    @classmethod
    def of(
        cls, epoch: Epoch, log_confidence: Number | None, *cuts: HalfPlanes
    ) -> "ScalarConfidence":
        """The last polygon, cut by the newest ellipse unless `log_confidence` is None."""
        problem, prior, radius = epoch.problem, _prior(epoch.problem), jnp.inf
        gram = prior + epoch.sums
        if log_confidence is not None:
            # The mixture bound on ‖θ* − θ̂‖_V, which holds at all times at once.
            logs = jnp.log(gram.determinant / prior.determinant) + 2 * log_confidence
            radius = jnp.sqrt(2 + problem.noise.subgaussian**2 * logs)  # type: ignore[assignment]
            radius += problem.reading_error * jnp.sqrt(epoch.start)
        planes = HalfPlanes.joined(epoch.memory.half_planes(), *cuts)
        polygon, empty = enclose(problem, planes, gram, radius)
        polygon = pick(empty, Polygon.whole_box(problem), polygon)
        return cls(gram, polygon, polygon.region(), empty)

    @classmethod
    def least_squares(cls, epoch: Epoch) -> Pair:
        """With a ridge centred on Θ, and moved into Θ."""
        problem = epoch.problem
        a, b = (_prior(problem) + epoch.sums).estimate
        return clamp(a, problem.a), clamp(b, problem.b)

    def estimate(self) -> Pair:
        """Slid into the set along the direction that the data say least about."""
        b = clamp(self.gram.estimate[1], self.memory.b)
        return clamp(self.gram.drift - self.gram.slope * b, self.memory.a_range(b)), b

    def sampled(self, key: jax.Array, spread: Number) -> Pair:
        return self._replace(gram=self.gram.sampled(key, spread)).estimate()

    def cheapest(self, epoch: Epoch) -> Pair:
        """Cost grows with |a|, so only b is searched: at the vertices, and evenly between."""
        b = jnp.append(self.region.outline()[1], jnp.linspace(*self.memory.b, 9)[1:-1])
        a = clamp(0.0, jax.vmap(self.memory.a_range)(b))
        best = best_index(jax.vmap(epoch.best_cost)((a, b)))
        return a[best], b[best]

    def tuned(self, epoch: Epoch, theta: Pair) -> tuple[Tree, Number]:
        """The gain for θ under the margin in force, and the dither that would pay."""
        # A second plant, a little way along the least known direction, shows how much it matters.
        shifts = jnp.array([0.0, 0.05]) * half_widths(epoch.problem)[1]
        plants = theta[0] - epoch.sums.slope * shifts, theta[1] + shifts
        gains = jax.vmap(epoch.best_gain)(plants)
        gain = jax.tree.map(lambda both: both[0], gains)
        gain = epoch.for_margin(theta, gain, _margin(epoch.problem, theta, self.region))
        return gain, _probe(epoch, plants, gains, self.memory)


def _prior(problem: Problem) -> Sums:
    """A ridge centred on Θ with V₀ = diag(1/half-width²), under which ‖θ* − θ₀‖²_V₀ ≤ 2."""
    wide_a, wide_b = half_widths(problem)
    return Sums.prior(problem.centre, (wide_a**-2, wide_b**-2))


def _margin(problem: Problem, theta: Pair, region: Region) -> Number:
    """How far inside the nearer limit the filter keeps a typical clipped step, as a share of it."""
    low, high = limits = finite_limits(problem)
    limit = jnp.where(high <= -low, high, low)
    x = (limit + 1.3 * jnp.sign(limit)) * jnp.where(theta[0] < 0, -1.0, 1.0)
    lower, upper = region.safe_interval(limits, x)
    reached = theta[0] * x + theta[1] * jnp.where(limit > 0, upper, lower)
    return jnp.where(jnp.isfinite(jnp.array(problem.limits)).any(), 1 - reached / limit, 0.0)


def _probe(epoch: Epoch, plants: Pair, gains: Tree, polygon: Polygon) -> Number:
    """The dither that keeps Σv² at s √t, or 0 where it is there already.

    s is how much the best control moves per unit of b along the unknown direction. A unit of Σv²
    costs as much as a unit of squared control error, and the error per step is s²/Σv²; so more
    pays only below this target, if the run lasts as long again. Clipped steps add to Σv² for free.
    """
    problem, sums, family = epoch.problem, epoch.sums, family_of(epoch.problem)
    x = jnp.sqrt((sums.xx + 1) / (epoch.start + 1))
    controls = jax.vmap(lambda plant, gain: family.nominal(problem, plant, gain, x))(plants, gains)
    sensitivity = abs(controls[1] - controls[0]) / (plants[1][1] - plants[1][0])
    target = sensitivity * jnp.sqrt(epoch.start + epoch.length)
    held = sums.vv + 12 / jnp.maximum(polygon.b[1] - polygon.b[0], 1e-30) ** 2
    return root((target - held) / epoch.length)
