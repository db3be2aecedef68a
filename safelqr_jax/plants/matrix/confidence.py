"""What a learner concludes from its confidence set, for a plant with several states.

`region.py` defines the set. As for one state, input j gets the dither d that keeps

    1 / var(B_j) + d² · (the epoch's length) ≥ (rms of u_j / |B_j|) √t.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.pytrees import root
from safelqr_jax.numerics.types import Flag, Number, Pair, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem


class MatrixConfidence(NamedTuple):
    """Of earlier ellipsoids, only their bounding box is remembered."""

    region: Any
    empty: Flag

    @staticmethod
    def first_memory(problem: Problem) -> MatrixRegion:
        return MatrixRegion.box(problem.a, problem.b)

    @classmethod
    def of(cls, epoch: Epoch, log_confidence: Number) -> "MatrixConfidence":
        return cls(*epoch.memory.narrowed(epoch.problem, epoch.sums, log_confidence))

    @classmethod
    def least_squares(cls, epoch: Epoch) -> Pair:
        return cls.of(epoch.replace(memory=cls.first_memory(epoch.problem)), 1e6).estimate()

    @property
    def memory(self) -> MatrixRegion:
        return self.region.replace(ellipsoids=None)

    def estimate(self) -> Pair:
        return apart(self._boxed(self.region.ellipsoids.centre))

    def sampled(self, key: jax.Array, spread: Number) -> Pair:
        centre, shape, _, radius = self.region.ellipsoids
        draws = spread * jax.random.normal(key, centre.shape) / radius[:, None]
        return apart(self._boxed(centre + jnp.einsum("ij,ijk->ik", draws, shape)))

    def cheapest(self, epoch: Epoch) -> Pair:
        """One step down the LQR's cost, which is nearly linear over the set, to the set's edge."""
        ellipsoids = self.region.ellipsoids
        start = self._boxed(ellipsoids.centre)
        slopes = jax.grad(lambda rows: epoch.best_cost(apart(rows)))(start)
        down = -jnp.einsum("ijk,ik->ij", ellipsoids.spread, jnp.nan_to_num(slopes))
        down /= root((down**2).sum(1))[:, None] + 1e-300
        step = (
            self._boxed(ellipsoids.centre + jnp.einsum("ij,ijk->ik", down, ellipsoids.spread))
            - start
        )

        # Clipping to the box may have left the ellipsoid, so the step is cut short by bisection.
        def refined(share: Number, size: Number) -> tuple[Number, None]:
            inside = ellipsoids.distances(start + (share + size)[:, None] * step) <= 1
            return share + size * inside, None

        share = lax.scan(refined, 0 * start[:, 0], 0.5 ** jnp.arange(1, 11))[0]
        return apart(start + share[:, None] * step)

    def tuned(self, epoch: Epoch, theta: Pair) -> tuple[Tree, Number]:
        """The gain for θ under the margin in force, and each input's dither, as for one state."""
        problem, region, states = cast(MatrixProblem, epoch.problem), self.region, len(theta[0])
        (faces, bounds), (_, shape, _, radius) = problem.limits, region.ellipsoids
        # As for one state, the largest noise is 1 in these units.
        units = problem.units * jnp.max(problem.relative(problem.spreads))
        rows = units[:states, None]
        moments = (epoch.sums.zz + jnp.diag(units**2)) / (epoch.start + 1)
        sizes = root(jnp.diag(moments))
        margins = region.margins(moments)
        gain = epoch.for_margin(
            theta, epoch.best_gain(theta), jnp.max(abs(faces) @ margins / bounds)
        )
        # The best control moves by about its own size per relative change of its column of B.
        effects, spreads = theta[1] / rows, region.half[:, states:] / rows
        strengths = root((effects**2).sum(0)) + root((spreads**2).sum(0))
        target = sizes[states:] / (strengths + 1e-100) * jnp.sqrt(epoch.start + epoch.length)
        variances = ((shape[:, :, states:] ** 2).sum(1) / (rows * radius[:, None]) ** 2).max(0)
        return gain, root((target - 1 / (variances + 1e-200)) / epoch.length)

    def _boxed(self, rows: Number) -> Number:
        return jnp.clip(
            rows, self.region.middle - self.region.half, self.region.middle + self.region.half
        )
