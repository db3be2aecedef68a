"""The scaled problem of a plant with several states."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from safelqr_jax.problem.base import Problem, is_outside
from safelqr_jax.problem.checks import ROUNDING
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, clamp, content
from safelqr_jax.tensors import dot, times, wide


class MatrixProblem(Problem):
    """The same with several states. `scale` is the largest standard deviation, and `sign` is 1.

    `a` and `b` are the least and the largest matrices, and `limits` and `band` are (faces, bounds).
    The methods take one run, or many on the last axis.
    """

    is_matrix: ClassVar[bool] = True

    mixing: Number = None
    two_sided: bool = False
    """Whether the second half of the faces are the opposites of the first."""
    stated: Any = None
    """The user's limits, for the audit. `limits` may be an invariant polytope inside them."""
    backup_gain: Number | None = None
    """The gain that keeps that polytope invariant."""
    band_is_held: bool = True
    """False if neither one step nor an invariant polytope was proved to hold the band."""
    units: Number = None
    """The natural unit of each state and then each input: see `units.py`."""

    def __eq__(self, other: object) -> bool:
        return content(self) == content(other)

    def __hash__(self) -> int:
        return hash(content(self))

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.b[0].shape[:1], self.b[0].shape[1:]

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
        return [] if self.band_is_held else ["no control is proved to hold the band for all of Θ"]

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
            backup_gain=None,
            units=self.units / self.units,
        )

    def natural_plant(self, theta: Pair) -> Pair:
        x, u = self.state_units, self.input_units
        return theta[0] * (x[None] / x[:, None]), theta[1] * (u[None] / x[:, None])

    @property
    def spreads(self) -> Number:
        return (self.mixing**2).sum(1) ** 0.5

    def holds(self, theta: Pair) -> Flag:
        def within(value: Number, low: Number, high: Number) -> Flag:
            room = (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
            gap = abs(value - wide(low + high, value.ndim) / 2)
            return (gap <= wide(room, value.ndim)).all((0, 1))

        return within(theta[0], *self.a) & within(theta[1], *self.b)

    def relative(self, x: Number) -> Number:
        return x / wide(self.state_units, x.ndim)

    def size(self, x: Number) -> PerRun:
        return abs(self.relative(x)).max(0)

    def squared_sizes(self, sums: Any) -> PerRun:
        return sum(sums.zz[i, i] / self.units[i] ** 2 for i in range(len(self.q)))

    def expected(self, theta: Pair, x: Number, u: Number) -> Number:
        return times(theta[0], x) + times(theta[1], u)

    def disturbance(self, draws: Number) -> Number:
        return times(self.mixing, draws)

    def cost(self, x: Number, u: Number) -> Number:
        return self.final_cost(x) + dot(u, times(self.r, u))

    def final_cost(self, x: Number) -> Number:
        return dot(x, times(self.q, x))

    def is_unsafe(self, y: Number) -> Flag:
        return _is_beyond(y, *self.stated)

    def leaves_band(self, x: Number) -> Flag:
        return _is_beyond(x, *self.band)  # type: ignore[misc]

    def saturate(self, u: Number) -> Number:
        if self.control is None:
            return u
        return clamp(u, (wide(self.control[0], u.ndim), wide(self.control[1], u.ndim)))


def _is_beyond(y: Number, faces: Number, bounds: Number) -> Flag:
    return is_outside(times(faces, y), (-math.inf, wide(bounds, y.ndim))).any(0)
