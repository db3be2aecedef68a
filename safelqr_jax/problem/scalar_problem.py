"""The problem as the paper states it: one state, unit noise, b > 0, and the setpoint at 0."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import magnitude
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position
from safelqr_jax.problem.base import (
    BAND_NOT_HELD,
    NEEDING_QUADRATURE,
    OUT_OF_REACH,
    Problem,
    is_outside,
)

NARROW = 32
"""Up to this many nodes, the limits are so close that every loop settles in a few steps."""
_FAR = 1e6


class ScalarProblem(Problem):
    """`limits` and `band` are intervals. `nodes` is the resolution that quadrature tries first."""

    _static: ClassVar[tuple[str, ...]] = ("baseline", "nodes")

    nodes: int = 128

    @property
    def has_quadrature(self) -> bool:
        return self.targets is None

    def require(self, feature: str) -> None:
        if self.targets is not None and feature in NEEDING_QUADRATURE:
            raise InputError(
                f"{feature}: is for a fixed setpoint, not for cost.targets. "
                f"{NEEDING_QUADRATURE[feature]}"
            )

    @property
    def corners(self) -> list[Pair]:
        return [(a, b) for a in self.a for b in self.b]

    @property
    def caveats(self) -> list[str]:
        if self.band is None:
            return []
        tails = np.subtract(np.nan_to_num(self.band), np.nan_to_num(self.stated or self.limits))
        tails = np.where(tails, tails, -tails[::-1])  # a free side has the other's
        return [BAND_NOT_HELD] * (not self.spare_control(tuple(tails), self.corners) >= 0)

    def spare_control(self, tails: Pair, plants: list[Pair]) -> float:
        """The least width of the controls that are safe for these plants, after any safe step.

        The noise lies within `tails`. A side without a limit is tried as far out as x can go.
        """
        (low, high), (least, most) = self.limits, self.control or (-math.inf, math.inf)
        added, far = np.add(tails, (-self.reading_error, self.reading_error)), _FAR
        if (pole := max(map(abs, self.a))) < 1:
            far = min(far, (self.b[1] * max(-least, most) + abs(added).max()) / (1 - pole))
        x = np.nan_to_num(self.limits, neginf=-far, posinf=far) + added
        a, b = np.transpose(plants)[..., None]
        upper, lower = ((high - a * x) / b).min(0), ((low - a * x) / b).max(0)
        return float(np.min(np.minimum(upper, most) - np.maximum(lower, least)))

    def within_reach(self) -> Self:
        """Without a limit that is `OUT_OF_REACH`, for the paper's assumptions."""
        ends = map(abs, (*self.limits, *(end * self.b[0] for end in self.control or ())))
        reach = OUT_OF_REACH * max(min(ends), 1.0)
        low, high = (end if abs(end) <= reach else end * math.inf for end in self.limits)
        return self.replace(limits=(low, high))

    def closer(self, share: float) -> Self:
        """With both limits moved in by this share of the nearer one."""
        low, high = self.limits
        margin = share * near if math.isfinite(near := min(-low, high)) else 0.0
        return self.replace(limits=(low + margin, high - margin))

    def without_quadrature(self) -> Self:
        return self.replace(nodes=ScalarProblem.nodes)

    def expected(self, theta: Pair, x: Position, u: Control) -> Position:
        return theta[0] * x + theta[1] * u

    def disturbance(self, draws: Position) -> Position:
        return draws

    def quadratic(self, weights: Number, x: Position) -> PerRun:
        return weights * x * x

    def is_unsafe(self, y: Position) -> Flag:
        return is_outside(y, self.stated or self.limits)

    def leaves_band(self, x: Position, error: Number | None = None) -> Flag:
        assert self.band is not None
        low, high = self.band
        return is_outside(x, self.band if error is None else (low - error, high + error))

    def relative(self, x: Position) -> Position:
        return x

    def size(self, x: Position) -> PerRun:
        return magnitude(x)

    def squared_sizes(self, sums: Any) -> PerRun:
        return sums.xx
