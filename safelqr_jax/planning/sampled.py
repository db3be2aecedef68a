"""What the planners share that tune K by Monte Carlo, and test it on fresh noise.

loss = the largest of (cost of the planner's K) / (least cost found) − 1,  over some test plants
"""

import abc
from typing import Any

import numpy as np

from safelqr_jax.numerics.types import Tree
from safelqr_jax.planning.base import LOSS, Gains, Planner, loss_text

FITTING, JUDGING = 0, 1
"""The seeds of the noise that K is fitted to, and of that on which it is judged."""


class SampledPlanner(Planner):
    """The long run's K_opt serves every horizon. Subclasses cache the two properties."""

    @property
    @abc.abstractmethod
    def _tested(self) -> tuple[Gains, float]:
        """K_opt over Θ, and its loss."""

    @property
    @abc.abstractmethod
    def _shifts(self) -> Tree:
        """`margin_shifts`."""

    def gains(self, horizon: int | None, run: int | None = None) -> Gains:
        return self._tested[0]

    def loss(self, run: int | None) -> float:
        return self._tested[1]

    def fault(self, horizon: int) -> str | None:
        return loss_text(self.loss(horizon)) if self.loss(horizon) > LOSS else None

    def margin_shifts(self) -> Tree:
        return self._shifts


def worst_loss(ours: Any, best: Any) -> float:
    """From a cost of each kind at each plant. It is infinite if one of ours diverged."""
    with np.errstate(invalid="ignore"):
        losses = np.nan_to_num(np.divide(ours, best) - 1, nan=np.inf, posinf=np.inf)
    return float(losses.max(initial=0))
