"""Algorithm 3: a shorter warm-up, and a nominal controller that meets the limit early."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import family_of, truncation_start
from safelqr_jax.learners.general import ConfidenceBox, General
from safelqr_jax.learners.interface import Epoch
from safelqr_jax.learners.policy import Policy
from safelqr_jax.pytrees import Pair, Tree, in_any_run, varying


class LargeNoise(General):
    """Algorithm 3, with regret Õ(√T) when the noise reaches the limits. Options as `General`.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.LargeNoise(planner="exact")  # for simulate, Controller and the rest
        >>> learner.name
        'large_noise'
    """

    name = "large_noise"
    warm_up_exponent: ClassVar[float] = 1 / 2

    def plan(self, epoch: Epoch) -> Policy:
        if epoch.problem.is_matrix:  # the paper's appendix leaves line 10 out
            return super().plan(epoch)
        box = self.confidence_box(epoch)
        return box.policy(*earliest_truncation(epoch, box))


def earliest_truncation(epoch: Epoch, box: ConfidenceBox) -> tuple[Pair, Tree]:
    """Line 10: the θ̂ of the box whose K_opt makes P smallest, and that K_opt."""
    problem = epoch.problem

    def best_gains(plants: jax.Array) -> Tree:
        return jax.vmap(epoch.best_gain)((plants[0], plants[1]))

    corners = jnp.array([(a, b) for a in box.a for b in box.b]).T
    if family_of(problem).linear:
        # P = D/|a − bK| is least for the weakest feedback, which lies at a corner.
        points = corners
        # Until the data cut Θ all runs have the same corners, so short runs share one search.
        whole = jnp.array(problem.corners).T
        gains = lax.cond(
            in_any_run(lax.stop_gradient(jnp.any(corners != whole))),
            lambda: best_gains(corners),
            lambda: varying(best_gains(whole), corners),
        )
        scores = gains * problem.sign * jnp.where(box.clipped[0] < 0, -1.0, 1.0)
    else:
        a, b = (jnp.linspace(*ends, 3) for ends in (box.a, box.b))
        lattice = jnp.stack([jnp.repeat(a, 3), jnp.tile(b, 3)])
        # The estimate comes first, so it stands when the class never meets the limit.
        points = jnp.concatenate([jnp.array(box.clipped)[:, None], lattice], axis=1)
        gains = best_gains(points)
        upper = jnp.isfinite(problem.limits[1])

        def least_start(gain: Tree) -> jax.Array:
            starts = jax.vmap(lambda theta: truncation_start(problem, theta, gain, upper))
            return jnp.min(starts(tuple(corners)))

        scores = jax.vmap(least_start)(gains)
    best = jnp.argmin(scores)
    return (points[0, best], points[1, best]), jax.tree.map(lambda leaf: leaf[best], gains)
