"""Line 10 of the paper's Algorithm 3: plan for the plant whose controller meets a limit first.

θ̂ = argmin over the confidence box of P(K_opt(θ)),  where truncation starts at |x| = P
"""

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import family_of, truncation_start
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import in_any_run, varying
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem.scalar_problem import ScalarProblem


def earliest_truncation(
    problem: ScalarProblem, epoch: Epoch, box: tuple[Pair, Pair], estimate: Pair
) -> tuple[Pair, Tree]:
    """θ̂, and its K_opt."""

    def best_gains(plants: jax.Array) -> Tree:
        return jax.vmap(epoch.best_gain)((plants[0], plants[1]))

    corners = jnp.array([(a, b) for a in box[0] for b in box[1]]).T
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
        scores = gains * problem.sign * jnp.where(estimate[0] < 0, -1.0, 1.0)
    else:
        a, b = (jnp.linspace(low, high, 3) for low, high in box)
        lattice = jnp.stack([jnp.repeat(a, 3), jnp.tile(b, 3)])
        # The estimate comes first, so it stands when the class never meets the limit.
        points = jnp.concatenate([jnp.array(estimate)[:, None], lattice], axis=1)
        gains = best_gains(points)
        upper = jnp.isfinite(problem.limits[1])

        def least_start(gain: Tree) -> jax.Array:
            starts = jax.vmap(lambda theta: truncation_start(problem, theta, gain, upper))
            return jnp.min(starts(tuple(corners)))

        scores = jax.vmap(least_start)(gains)
    best = jnp.argmin(scores)
    return (points[0, best], points[1, best]), jax.tree.map(lambda leaf: leaf[best], gains)
