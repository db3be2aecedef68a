"""Set membership with one state: each step confines θ* to the strip |x' − a x − b u| ≤ w̄."""

import jax
import jax.numpy as jnp

from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.scalar.confidence import ScalarConfidence
from safelqr_jax.plants.scalar.polygon import HalfPlanes
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.base import Problem

_LEVELS = (0.03, 0.35, 0.65, 0.97)
_NO_CUT = 1e30
_SMALLEST_POSITION = 1e-3


class ScalarStrips(Watcher):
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

    @staticmethod
    def first_memory(problem: Problem) -> Tree:
        return ScalarConfidence.first_memory(problem)

    @classmethod
    def narrowed(
        cls, epoch: Epoch, log_confidence: Number | None
    ) -> tuple[ScalarConfidence, "ScalarStrips", Tree]:
        last = cls._over(epoch.problem, epoch.memory.b)
        cuts = [] if epoch.readings is None else [last.half_planes(epoch.readings)]
        belief = ScalarConfidence.of(epoch, log_confidence, *cuts)
        return belief, cls._over(epoch.problem, belief.memory.b), belief.memory

    @classmethod
    def _over(cls, problem: Problem, b: Pair) -> "ScalarStrips":
        levels = b[0] + (b[1] - b[0]) * jnp.array(_LEVELS)
        sides = jnp.repeat(jnp.array([1.0, -1.0]), len(_LEVELS))
        bound = problem.noise.bound + problem.reading_error + problem.rounding
        return cls(jnp.tile(levels, 2), sides, bound)
