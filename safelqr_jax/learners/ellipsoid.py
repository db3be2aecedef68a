"""A learner that filters against the confidence ellipse itself, intersected with Θ."""

import dataclasses
import math
from typing import ClassVar, Self

from safelqr_jax.errors import InputError
from safelqr_jax.learners.early_epochs import is_wide
from safelqr_jax.learners.interface import Planning
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.plants.base import Confidence
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem


class Ellipsoid(Planning):
    """Safe with probability 1 − δ at all times, with no warm-up and no need to know T.

    Attributes:
        delta: δ; 1/T² by default, or 1e-9 without a horizon.
        growth: the ratio between the starts of late epochs.
        first_epoch: its steps, from 1 to 32. Early epochs then follow `growth` too. By default
            it is 1 if Θ is wide, and otherwise early epochs double from 32 steps.
        probing: whether to dither when the gain is too uncertain and the limits teach too little.
        planner: whether K_opt minimises the `monte_carlo` or the `exact` cost.
        optimizer: an optax optimiser, to refine the grid's best point.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Ellipsoid(delta=0.01, name="bold")  # for simulate, Controller and the rest
        >>> learner.name
        'bold'
    """

    name = "ellipsoid"
    uses_margins: ClassVar[bool] = True
    _static: ClassVar[tuple[str, ...]] = ("growth", "first_epoch", "_wide", *Planning._static)

    delta: Number | None = None
    growth: Number = 1.125
    probing: bool = True
    first_epoch: int | None = dataclasses.field(default=None, kw_only=True)
    _wide: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta is not None:
            checks.option(self, "delta", checks.probability)
        for option in ("growth", "first_epoch"):
            if is_traced(getattr(self, option)):
                raise InputError(
                    f"learner.{option}: sets the epochs, so it cannot be traced. Give a number."
                )
        if self.first_epoch is not None:
            vars(self)["first_epoch"] = checks.whole("learner.first_epoch", self.first_epoch, 1, 32)
        vars(self)["growth"] = checks.number("learner.growth", self.growth)
        if not 1.01 <= self.growth <= 16:
            raise InputError(f"learner.growth: must be between 1.01 and 16, got {self.growth:g}.")
        checks.flag("learner.probing", self.probing)

    def suited_to(self, problem: Problem) -> Self:
        return self.replace(_wide=self.first_epoch is None and is_wide(problem))

    def epoch_end(self, start: int, horizon: int | None) -> int:
        """Unless Θ is wide, early epochs double, since little regret is at stake in them."""
        length = int(start * (self.growth - 1))
        if self.first_epoch is not None or self._wide:
            return start + (64 * (length // 64) or max(length, self.first_epoch or 1))
        length = max(min(start, 16 * math.isqrt(start)), length)
        return start + (64 * (length // 64) or 32)

    def initial_memory(self, problem: Problem) -> Tree:
        return plant_of(problem).confidence.first_memory(problem)

    def plan(self, epoch: Epoch) -> Policy:
        return self._policy(epoch, self.belief(epoch))

    def _policy(self, epoch: Epoch, belief: Confidence) -> Policy:
        theta = self.plant(epoch, belief)
        gain, dither = belief.tuned(epoch, theta)
        dither = dither if self.probing else None
        return Policy(
            theta, gain, belief.region, dither, contradicted=belief.empty, memory=belief.memory
        )

    def belief(self, epoch: Epoch) -> Confidence:
        """The confidence set."""
        return plant_of(epoch.problem).confidence.of(epoch, epoch.log_confidence(self.delta))

    def plant(self, epoch: Epoch, belief: Confidence) -> Pair:
        """The θ to plan for."""
        return belief.estimate()
