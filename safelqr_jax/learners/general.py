"""Algorithm 2: safe certainty equivalence for general baselines.

    V = λ I + Σ z z',    θ̂ = V⁻¹ Σ z x',    ε = B_t √(largest diagonal entry of V⁻¹)

After the warm-up, each epoch plays K_opt(θ̂), filtered for the part of Θ within ε of θ̂.
"""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax.errors import InputError, warn
from safelqr_jax.learners.interface import Planning, SearchOptions
from safelqr_jax.learners.policy import Policy
from safelqr_jax.learners.warm_up import warm_up_policy
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import clamp
from safelqr_jax.plants.base import Initial
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem


class ConfidenceBox(NamedTuple):
    """The ridge estimate, its radius ε, and the square of that radius intersected with Θ."""

    estimate: Pair
    radius: Number
    a: Pair
    b: Pair
    contradicted: Number

    @property
    def clipped(self) -> Pair:
        return clamp(self.estimate[0], self.a), clamp(self.estimate[1], self.b)

    def earliest_truncation(self, epoch: Epoch) -> tuple[Pair, Tree]:
        return plant_of(epoch.problem).earliest_truncation(epoch, (self.a, self.b), self.clipped)

    def policy(self, problem: Problem, theta: Pair, gain: Tree) -> Policy:
        return Policy(
            theta,
            gain,
            plant_of(problem).region.box(self.a, self.b),
            estimate=self.estimate,
            radius=self.radius,
            contradicted=self.contradicted,
        )


class General(Planning):
    """Algorithm 2, with regret Õ(T^(2/3)) under any subgaussian noise.

    Attributes:
        delta: the chance that the confidence box ever misses θ*; 1/T² by default.
        ridge: λ.
        initial: C_init, a JAX function of x; −(a₀/b₀) x at the centre of Θ by default.
        planner: whether K_opt minimises the `monte_carlo` or the `exact` cost.
        optimizer: an optax optimiser, to refine the grid's best point.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.General(ridge=2)  # for simulate, Controller and the rest
        >>> learner.ridge
        2.0
    """

    name = "general"
    warm_up_exponent: ClassVar[float] = 2 / 3

    delta: Number | None = None
    ridge: Number = 1.0
    initial: Initial = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta is not None:
            checks.option(self, "delta", checks.probability)
        checks.option(self, "ridge", checks.positive)
        if self.initial is not None and not callable(self.initial):
            raise InputError("learner.initial: expected a function of x, given from Python.")

    def validate(self, problem: Problem, horizon: int | None) -> None:
        if horizon is None:
            raise InputError(
                f"horizon: {type(self).name} needs the number of steps in advance. Give one, or "
                "use the learner ellipsoid."
            )
        if fault := plant_of(problem).warm_up_fault():
            warn(fault)

    def search_options(self) -> SearchOptions:
        return SearchOptions(self.planner, self.optimizer, for_each_epoch=True)

    def epoch_end(self, start: int, horizon: int | None) -> int:
        """The warm-up has round(1/ν²) steps, and then T_s doubles."""
        return 2 * start or round((horizon or 1) ** self.warm_up_exponent)

    def has_warm_up(self) -> bool:
        return True

    def warm_up(self, epoch: Epoch) -> Policy:
        return warm_up_policy(epoch, self.initial)

    def plan(self, epoch: Epoch) -> Policy:
        box = self.confidence_box(epoch)
        return box.policy(epoch.problem, box.clipped, epoch.best_gain(box.clipped))

    def confidence_box(self, epoch: Epoch) -> ConfidenceBox:
        """Lines 8 and 10. Each term of B_t is the larger of the printed and the cited form."""
        problem = epoch.problem
        origin = jax.tree.map(jnp.zeros_like, problem.centre)
        gram = plant_of(problem).sums.prior(origin, (self.ridge, self.ridge)) + epoch.sums
        # Each state is a regression of its own, with its share of δ.
        largest = jnp.hstack(
            [jnp.atleast_2d(jnp.maximum(*map(abs, ends))) for ends in (problem.a, problem.b)]
        )
        (rows, columns), norm = largest.shape, jnp.linalg.norm(largest, axis=1).max()
        logs = gram.log_determinant + columns * abs(jnp.log(self.ridge)) + 2 * math.log(rows)
        scale = problem.noise.subgaussian * jnp.sqrt(logs + 2 * epoch.log_confidence(self.delta))
        scale += jnp.sqrt(self.ridge) * jnp.maximum(norm, norm**2)
        scale += jnp.max(problem.reading_error) * jnp.sqrt(epoch.start)
        radius = scale * jnp.sqrt(gram.least_known)
        a, b = (
            (jnp.maximum(value - radius, low), jnp.minimum(value + radius, high))
            for value, (low, high) in zip(gram.estimate, (problem.a, problem.b), strict=True)
        )
        usable = jnp.all(a[0] <= a[1]) & jnp.all(b[0] <= b[1])
        a, b = jax.tree.map(lambda x, y: jnp.where(usable, x, y), (a, b), (problem.a, problem.b))
        return ConfidenceBox(gram.estimate, radius, a, b, ~usable)
