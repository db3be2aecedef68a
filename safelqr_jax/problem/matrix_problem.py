"""The scaled problem of a plant with several states."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import apart, dot, joined, magnitude, times, widened
from safelqr_jax.numerics.pytrees import content
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position
from safelqr_jax.problem.base import (
    BAND_NOT_HELD,
    NEEDING_QUADRATURE,
    OUT_OF_REACH,
    Errors,
    Problem,
    is_outside,
)
from safelqr_jax.problem.checks import ROUNDING
from safelqr_jax.problem.unknowns import Box

FAR = 1e6
"""As a multiple of the nearest limit. A linear program cannot resolve both it and these."""

_LACKING = NEEDING_QUADRATURE | {
    "precision float32": "Its filter needs float64.",
    "learner switching": "Use large_noise.",
    "safe_interval": "Use act(x, wanted=...).",
    "theta": "Use --truth.",
}
"""The features that only one state has, each with its mend."""


class MatrixProblem(Problem):
    """`a` and `b` hold matrices, `limits` and `band` are (faces, bounds), and `sign` is 1."""

    _static: ClassVar[tuple[str, ...]] = (*Problem._static, "lookaheads")

    mixing: Number = None
    """L, with w = L z for independent draws z."""
    two_sided: bool = False
    """Whether the second half of the faces are the opposites of the first."""
    has_safe_set: bool = False
    """Whether `limits` is an invariant polytope, and not what was stated."""
    lookaheads: int = 0
    """With a safe set, the default class brakes for so many doublings of the time ahead."""
    backup_gain: Number | None = None
    """The gain that keeps it so, or keeps the set that it grew from. Only `check` reads it."""
    band_is_held: bool = True
    """False if neither one step nor an invariant polytope was proved to hold the band."""
    units: Number = None
    """The natural unit of each state and then each input: see `units.py`."""
    unknowns: Any = None
    """The parameters and entries that Θ is a box of."""

    def __eq__(self, other: object) -> bool:
        return content(self) == content(other)

    def __hash__(self) -> int:
        return hash(content(self))

    def require(self, feature: str) -> None:
        if feature in _LACKING:
            raise InputError(
                f"{feature}: is for plants with one state, not for a MatrixScenario. "
                f"{_LACKING[feature]}"
            )

    def box(self) -> Pair:
        """The middle and half-widths of a box around Θ, with A and B side by side. For the host."""
        return np.hstack(self.centre), np.hstack([high - low for low, high in (self.a, self.b)]) / 2

    def closer(self, share: float) -> Self:
        limits, stated = ((each[0], each[1] * (1 - share)) for each in (self.limits, self.stated))
        return self.replace(limits=limits, stated=stated)

    def holds(self, theta: Pair) -> Flag:
        plant = joined(*theta, axis=1)
        whole = Box(*(widened(each, plant.ndim) for each in self.unknowns.box))
        return self.unknowns.holds(whole, plant, ROUNDING)

    def drawn(self, theta: Pair, uniform: Callable[[int], Number]) -> Pair:
        """Each unknown is uniform over its range."""
        unknowns, plant = self.unknowns, joined(*theta, axis=1)
        if unknowns.parameters is None:
            return theta
        half, centre = unknowns.box.half, widened(unknowns.plant(unknowns.box.middle), plant.ndim)
        shares = widened(unknowns.spread(half) / (unknowns.widths(half) + 1e-300), plant.ndim)
        terms = widened(unknowns.terms, plant.ndim + 1)
        moves = (terms * (2 * uniform(len(terms)) - 1)[:, None, None]).sum(0)
        return apart(centre + shares * (plant - centre) + moves)

    @property
    def state_units(self) -> Number:
        return self.units[: len(self.q)]

    @property
    def input_units(self) -> Number:
        return self.units[len(self.q) :]

    @property
    def actuator(self) -> Pair:
        """`control`, with infinite ends if there is none."""
        return self.control or (np.full(len(self.r), -np.inf), np.full(len(self.r), np.inf))

    @property
    def caveats(self) -> list[str]:
        return [] if self.band_is_held else [BAND_NOT_HELD]

    @property
    def nearest_limit(self) -> float:
        """Its distance in natural units, be it on a position or a control, from 1 to 1,000."""
        (faces, bounds), ends = self.stated, np.abs(self.actuator) / self.input_units
        return float(np.r_[bounds[faces.any(1)], ends.ravel()].min(initial=1e3).clip(1))

    @property
    def far_limits(self) -> Pair:
        faces, bounds = self.limits
        far = bounds > FAR * self.nearest_limit
        return faces[far], bounds[far]

    def within_reach(self) -> Self:
        """Without its `far_limits`."""

        def near(faces: np.ndarray, bounds: np.ndarray) -> Pair:
            kept = bounds <= FAR * self.nearest_limit
            return (faces[kept], bounds[kept]) if kept.any() else (0 * faces[:1], np.ones(1))

        return self.narrowed(np.inf).replace(
            limits=near(*self.limits),
            stated=near(*self.stated),
            band=self.band and near(*self.band),
        )

    def narrowed(self, factor: float) -> Self:
        """With the limits moved in to so many times the nearest, and no control `OUT_OF_REACH`."""
        (faces, bounds), nearest = self.limits, self.nearest_limit

        def end(given: np.ndarray) -> np.ndarray:
            near = abs(given) / self.input_units <= OUT_OF_REACH * nearest
            return np.where(near, given, given * np.inf)

        return self.replace(
            limits=(faces, np.minimum(bounds, factor * nearest)),
            control=self.control and tuple(map(end, self.control)),
        )

    def natural(self) -> Self:
        """The same problem, measured in its natural units."""
        x, u = self.state_units, self.input_units

        def polytope(given: Pair | None) -> Pair | None:
            return given and (given[0] * x[None], given[1])

        ends = (self.natural_plant(theta) for theta in zip(self.a, self.b, strict=True))
        a, b = zip(*ends, strict=True)
        return self.replace(
            a=a,
            b=b,
            limits=polytope(self.limits),
            stated=polytope(self.stated),
            band=polytope(self.band),
            control=self.control and (self.control[0] / u, self.control[1] / u),
            q=self.q * x[:, None] * x[None],
            r=self.r * u[:, None] * u[None],
            mixing=self.mixing / x[:, None],
            errors=self.errors and Errors(*(each / x for each in self.errors)),
            backup_gain=None,
            targets=None,
            units=self.units / self.units,
            unknowns=self.unknowns.scaled(self.units[None] / x[:, None]),
        )

    def natural_plant(self, theta: Pair) -> Pair:
        x, u = self.state_units, self.input_units
        return theta[0] * (x[None] / x[:, None]), theta[1] * (u[None] / x[:, None])

    @property
    def noise_std(self) -> Number:
        return (self.mixing**2).sum(1) ** 0.5

    @property
    def parameter_terms(self) -> Number:
        return super().parameter_terms if self.unknowns.parameters is None else self.unknowns.terms

    def relative(self, x: Position) -> Position:
        return x / widened(self.state_units, x.ndim)

    def size(self, x: Position) -> PerRun:
        return magnitude(self.relative(x)).max(0)

    def squared_sizes(self, sums: Any) -> PerRun:
        states = np.arange(len(self.q))
        return times(self.state_units[None] ** -2.0, sums.zz[states, states])[0]

    def expected(self, theta: Pair, x: Position, u: Control) -> Position:
        return times(theta[0], x) + times(theta[1], u)

    def disturbance(self, draws: Position) -> Position:
        return times(self.mixing, draws)

    def quadratic(self, weights: Number, x: Position) -> PerRun:
        return dot(x, times(weights, x))

    def is_unsafe(self, y: Position) -> Flag:
        return _is_beyond(y, *self.stated)

    def leaves_band(self, x: Position, error: Number | None = None) -> Flag:
        assert self.band is not None
        faces, bounds = self.band
        return _is_beyond(x, faces, bounds if error is None else bounds + abs(faces) @ error)


def _is_beyond(y: Position, faces: Number, bounds: Number) -> Flag:
    return is_outside(times(faces, y), (-math.inf, widened(bounds, y.ndim))).any(0)
