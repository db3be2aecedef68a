"""A learner for bounded noise: each step confines θ* to the strip |x' − a x − b u| ≤ w̄."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from safelqr_jax.errors import InputError
from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.learners.policy import Policy, Watcher
from safelqr_jax.numerics.types import Number, Tree
from safelqr_jax.plants.base import Confidence
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.scalar.confidence import ScalarConfidence
from safelqr_jax.plants.scalar.polygon import HalfPlanes
from safelqr_jax.problem.base import Problem

_LEVELS = (0.03, 0.35, 0.65, 0.97)
_NO_CUT = 1e30
_SMALLEST_POSITION = 1e-3


class Strips(Watcher):
    """At a few levels of b, the strip edge that cuts a deepest from each side.

    An edge is `side · a ≤ reach + side · slope · (b − level)`. Keeping only some edges loses
    tightness, never θ*.
    """

    levels: jax.Array
    sides: jax.Array
    bound: Number

    def empty(self) -> Tree:
        return jnp.full_like(self.levels, _NO_CUT), jnp.zeros_like(self.levels)

    def read(self, x: Number, u: Number, following: Number) -> Tree:
        telling = abs(x) > _SMALLEST_POSITION
        inverse = 1 / jnp.where(telling, x, 1.0)
        # The strip is widened by the rounding error of the step itself.
        rounding = max(1e-9, 64 * float(jnp.finfo(x.dtype).eps))
        width = (self.bound + rounding * (self.bound + abs(x) + abs(following))) * abs(inverse)
        width = jnp.where(telling, width, jnp.inf)
        centre, slope = (following * inverse)[None], (-u * inverse)[None]
        return self.sides * (centre + self.levels * slope) + width[None], slope

    @staticmethod
    def merge(first: Tree, second: Tree) -> Tree:
        deeper = second[0] < first[0]
        xp = deeper.__array_namespace__()
        return xp.where(deeper, second[0], first[0]), xp.where(deeper, second[1], first[1])

    def half_planes(self, readings: Tree) -> HalfPlanes:
        reach, slope = readings
        return HalfPlanes(self.sides, -self.sides * slope, reach - self.sides * slope * self.levels)


class Membership(Ellipsoid):
    """Filters against the intersection of the strips. Options as `Ellipsoid`, and:

    Attributes:
        ellipse: whether to intersect with the confidence ellipse too. Without it the learner is
            safe with certainty; with it, with probability 1 − δ, and no worse than `Ellipsoid`
            for noise that rarely nears its bound. By default it is on unless the noise is uniform.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Membership(ellipse=False)  # for simulate, Controller and the rest
        >>> learner.name
        'membership'
    """

    name = "membership"
    least_squares_only: ClassVar[bool] = False

    ellipse: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.ellipse, bool | None):
            raise InputError(f"learner.ellipse: expected true or false, got {self.ellipse!r}.")

    def validate(self, problem: Problem, horizon: int | None) -> None:
        problem.require("learner membership")
        if not problem.noise.bounded:
            raise InputError(
                f"learner: membership needs bounded noise, and {problem.noise.name} is not. Use "
                "the learner ellipsoid, or a bounded law such as truncated_gaussian."
            )

    def plan(self, epoch: Epoch) -> Policy:
        policy = super().plan(epoch)
        return policy.replace(watcher=_strips(epoch.problem, policy.memory.b))

    def belief(self, epoch: Epoch) -> Confidence:
        by_default = epoch.problem.noise.kind != "uniform"
        ellipse = by_default if self.ellipse is None else self.ellipse
        strips = _strips(epoch.problem, epoch.memory.b)
        cuts = [] if epoch.readings is None else [strips.half_planes(epoch.readings)]
        return ScalarConfidence.of(
            epoch, epoch.log_confidence(self.delta) if ellipse else None, *cuts
        )


def _strips(problem: Problem, b: tuple[Number, Number]) -> Strips:
    levels = b[0] + (b[1] - b[0]) * jnp.array(_LEVELS)
    sides = jnp.repeat(jnp.array([1.0, -1.0]), len(_LEVELS))
    return Strips(jnp.tile(levels, 2), sides, problem.noise.bound + problem.reading_error)
