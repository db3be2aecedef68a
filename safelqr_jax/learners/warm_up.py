"""The paper's warm-up: C_init with a dither (lines 2 to 5 of its Algorithm 2).

It is filtered for all of Θ, which changes nothing where the paper's Assumption 2 holds.
"""

import jax.numpy as jnp

from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.types import Control, Number, Position
from safelqr_jax.plants.base import Initial
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem


class _WarmUp(Policy):
    """C_init(x) + φ/log T. Without `initial`, C_init is −feedback · x."""

    initial: Initial = None
    feedback: Number = None

    def nominal(self, problem: Problem, x: Position) -> Control:
        if self.initial is None:
            return -jnp.dot(self.feedback, x)
        return self.initial(x * problem.scale) * (problem.sign / problem.scale)


def warm_up_policy(epoch: Epoch, initial: Initial) -> Policy:
    problem, plant = epoch.problem, plant_of(epoch.problem)
    assert epoch.horizon is not None
    return _WarmUp(
        problem.centre,
        None,
        plant.region.box(problem.a, problem.b),
        dither=1 / jnp.log(epoch.horizon),
        radius=jnp.nan,
        memory=epoch.memory,
        initial=initial,
        feedback=plant.initial_gain(),
    )
