"""The paper's warm-up: C_init with a dither (lines 2 to 5 of its Algorithm 2)."""

import jax.numpy as jnp

from safelqr_jax.learners.policy import Draw, Policy
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Control, Number, Position
from safelqr_jax.plants.base import Decision, Initial
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.problem.base import Problem


class _WarmUp(Policy):
    """C_init(x) + φ/log T. Without `initial`, C_init is −feedback · x."""

    initial: Initial = None
    feedback: Number = None

    def nominal(self, problem: Problem, x: Position) -> Control:
        if self.initial is None:
            return -jnp.dot(self.feedback, x)
        return self.initial(x * problem.scale) * (problem.sign / problem.scale)


class _Unfiltered(_WarmUp):
    def decide(self, problem: Problem, x: Position, draw: Draw) -> Decision:
        no = jnp.zeros((), bool)
        return Decision(problem.saturate(self.wanted(problem, x, draw)), no, no)

    def shield(self, problem: Problem, x: Position, draw: Draw, wanted: Control) -> Decision:
        theirs = super().shield(problem, x, draw, wanted)
        return pick(jnp.isfinite(wanted), theirs, self.decide(problem, x, draw))


def warm_up_policy(epoch: Epoch, initial: Initial) -> Policy:
    """As published it has no filter. Where Assumption 2 has no counterpart, it has one for Θ."""
    problem, plant = epoch.problem, plant_of(epoch.problem)
    assert epoch.horizon is not None
    return (_WarmUp if plant.filters_warm_up else _Unfiltered)(
        problem.centre,
        None,
        Region.box(problem.a, problem.b),
        dither=1 / jnp.log(epoch.horizon),
        radius=jnp.nan,
        memory=epoch.memory,
        initial=initial,
        feedback=plant.initial_gain(),
    )
