"""The companion paper's learner: plain LQR when the noise cannot reach the limits."""

import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import riccati
from safelqr_jax.learners.general import ConfidenceBox
from safelqr_jax.learners.large_noise import LargeNoise
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Control, Number, Position, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem


class _Switched(Policy):
    """Plays −F x once `locked`, since a general class need not hold that line."""

    locked: Number = 0.0
    feedback: Number = 0.0

    def nominal(self, problem: Problem, x: Position) -> Control:
        return jnp.where(self.locked > 0, -self.feedback * x, super().nominal(problem, x))


class Switching(LargeNoise):
    """After the warm-up, either keeps the LQR gain F for good or proceeds as `LargeNoise`.

    Attributes:
        threshold: C in the test w̄ + D − D/|â − b̂F| ≤ C T^(−1/4), in units of the noise's std.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Switching(threshold=2)  # for simulate, Controller and the rest
        >>> learner.threshold
        2.0
    """

    name = "switching"

    threshold: Number = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.option(self, "threshold", checks.number)

    def validate(self, problem: Problem, horizon: int | None) -> None:
        problem.require("learner switching")
        super().validate(problem, horizon)

    def initial_memory(self, problem: Problem) -> Tree:
        """Whether the test has been made, its outcome, and the box in force."""
        return 0.0, 0.0, ConfidenceBox(problem.centre, 0.0, problem.a, problem.b, 0.0)

    def plan(self, epoch: Epoch) -> Policy:
        problem, (tested, locked, kept) = epoch.problem, epoch.memory
        box = pick(locked > 0, kept, self.confidence_box(epoch))
        a, b = box.clipped
        assert epoch.horizon is not None
        feedback = riccati(problem, (a, b))[0]
        near = jnp.minimum(-problem.limits[0], problem.limits[1])
        overshoot = problem.noise.bound + near - near / abs(a - b * feedback)
        unreachable = overshoot <= self.threshold * epoch.horizon**-0.25
        # The test is about the noise alone, and F is not the best gain for moves.
        locks = (unreachable | jnp.isinf(near)) & (problem.targets is None)
        locked = jnp.where(tested > 0, locked > 0, locks)
        theta, gain = box.earliest_truncation(epoch)
        policy = box.policy(problem, pick(locked, (a, b), theta), gain)
        policy = policy.replace(memory=(1.0, locked, box))
        if family_of(problem).linear:
            return policy.replace(gain=jnp.where(locked, feedback * problem.sign, gain))
        return _Switched(**vars(policy), locked=locked, feedback=feedback)
