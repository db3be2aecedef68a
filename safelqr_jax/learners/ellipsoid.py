"""A learner that filters against the confidence ellipse itself, intersected with Θ."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Epoch, Learner
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem import checks
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, clamp, is_traced, pick, root
from safelqr_jax.safety.filter import finite_limits
from safelqr_jax.safety.polygon import HalfPlanes, Polygon, enclose, half_widths
from safelqr_jax.safety.region import Region
from safelqr_jax.safety.sums import Sums


def box_prior(problem: Problem) -> Sums:
    """A ridge centred on Θ with V₀ = diag(1/half-width²), under which ‖θ* − θ₀‖²_V₀ ≤ 2."""
    wide_a, wide_b = half_widths(problem)
    return Sums.prior(problem.centre, (wide_a**-2, wide_b**-2))


class Ellipsoid(Learner):
    """Safe with probability 1 − δ at all times, with no warm-up and no need to know T.

    Attributes:
        delta: δ; 1/T² by default, or 1e-9 without a horizon.
        growth: the ratio between the starts of late epochs.
        probing: whether to dither when the gain is too uncertain and the limits teach too little.
    """

    name = "ellipsoid"
    uses_margins: ClassVar[bool] = True
    _static: ClassVar[tuple[str, ...]] = ("growth",)

    delta: Number | None = None
    growth: Number = 1.125
    probing: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta is not None:
            checks.option(self, "delta", checks.probability)
        if is_traced(self.growth):
            raise InputError(
                "learner.growth: sets the epochs, so it cannot be traced. Give a float."
            )
        vars(self)["growth"] = checks.number("learner.growth", self.growth)
        if not 1.01 <= self.growth <= 16:
            raise InputError(f"learner.growth: must be between 1.01 and 16, got {self.growth:g}.")
        checks.flag("learner.probing", self.probing)

    def epoch_end(self, start: int, horizon: int | None) -> int:
        """Early epochs may double: little regret is at stake in them."""
        length = max(min(start, 16 * math.isqrt(start)), int(start * (self.growth - 1)))
        return start + (64 * (length // 64) or 32)

    def initial_memory(self, problem: Problem) -> Tree:
        return Polygon.whole_box(problem)

    def plan(self, epoch: Epoch) -> Policy:
        problem = epoch.problem
        gram = box_prior(problem) + epoch.sums
        polygon, empty = enclose(problem, self.constraints(epoch), gram, self.radius(epoch, gram))
        polygon = pick(empty, Polygon.whole_box(problem), polygon)
        theta = self.plant(epoch, gram, polygon)
        region = polygon.region()
        # A second plant, a little way along the least known direction, shows how much it matters.
        shifts = jnp.array([0.0, 0.05]) * half_widths(problem)[1]
        plants = theta[0] - epoch.sums.slope * shifts, theta[1] + shifts
        gains = jax.vmap(epoch.best_gain)(plants)
        gain = jax.tree.map(lambda both: both[0], gains)
        gain = epoch.for_margin(theta, gain, _margin(problem, theta, region))
        dither = _probe(epoch, plants, gains, polygon) if self.probing else None
        return Policy(theta, gain, region, dither, contradicted=empty, memory=polygon)

    def plant(self, epoch: Epoch, gram: Sums, polygon: Polygon) -> Pair:
        """The θ to plan for: the estimate, slid into the set along the least known direction."""
        b = clamp(gram.estimate[1], polygon.b)
        return clamp(gram.drift - gram.slope * b, polygon.a_range(b)), b

    def radius(self, epoch: Epoch, gram: Sums) -> Number:
        """The mixture bound on ‖θ* − θ̂‖_V, which holds at all times at once."""
        learnt = jnp.log(gram.determinant / box_prior(epoch.problem).determinant)
        logs = learnt + 2 * epoch.log_confidence(self.delta)
        return jnp.sqrt(2 + epoch.problem.noise.subgaussian**2 * logs)

    def constraints(self, epoch: Epoch) -> HalfPlanes:
        """Θ and all earlier ellipses still bind, and the last polygon stands for them."""
        return epoch.memory.half_planes()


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
