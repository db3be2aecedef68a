"""Algorithm 3: a shorter warm-up, and a nominal controller that meets the limit early."""

from typing import ClassVar

from safelqr_jax.learners.general import General
from safelqr_jax.learners.policy import Policy
from safelqr_jax.plants.epoch import Epoch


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
        box = self.confidence_box(epoch)
        return box.policy(epoch.problem, *box.earliest_truncation(epoch))
