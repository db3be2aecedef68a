"""A scenario in scaled units, as both kinds of plant have it.

    x' = A x + B u + w,    cost = x'Q x + u'R u,    a step is safe if A x + B u is within the limits

The origin is the setpoint, and the largest noise has variance 1. Every method takes one run, or
many on the last axis.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position
from safelqr_jax.numerics.xla import clamp
from safelqr_jax.problem.checks import ROUNDING
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.targets import Targets


class Move(NamedTuple):
    """One step of a closed loop, before the noise."""

    y: Number
    """The expected next position."""
    u: Number
    regime: Number = 0
    """Quadrature finds the kinks of u by itself, and also splits wherever this changes."""


OUT_OF_REACH = 1e12
"""As a multiple of the nearest limit. That far out, rounding alone would break that one."""
BAND_NOT_HELD = "no control is proved to hold the band for all of Θ"

NEEDING_QUADRATURE = {
    "quadrature": "Use monte_carlo_cost, or k_opt without exact.",
    "against_best": "It needs quadrature, so turn it off.",
    "learner.planner exact": "Use monte_carlo, or leave it out.",
}
"""Those features, each with its mend."""


class Errors(NamedTuple):
    """For each state, from a model error m and a sensor error s.

    Attributes:
        inwards: m + |A| s. So far may the expected position be from what the reading predicts.
        reading: m + |A| s + s. So far may the next reading be, besides the noise.
    """

    inwards: Number
    reading: Number


class Problem(Struct):
    """Everything a learner may know. It does not hold θ*.

    Attributes:
        a, b: the least and the largest values over Θ.
        limits: on the expected position, as the filter and the baseline keep them.
        stated: the user's own, for the audit, where those two must keep further in.
        errors: the declared ones, if there are any.
        rounding: what a reading far from 0 may lose to it, before the setpoint is taken off.
        control: the least and the largest controls, if there are any.
        band: limits on the realised position, if there are any.
        noise: the law of each independent draw, at variance 1.
        q, r: the costs. They absorb `scale`, so that costs stay in the user's units.
        scale: what positions and controls were divided by.
        sign: what controls and b were multiplied by.
        baseline: the class of controllers, or its name.
        targets: if the cost is measured from positions that move.
        misspecification: broken assumptions, on the simulator's copy alone.
    """

    _static: ClassVar[tuple[str, ...]] = ("baseline",)

    a: Pair
    b: Pair
    limits: Pair
    control: Pair | None
    band: Pair | None
    noise: Noise
    q: Number
    r: Number
    scale: Number
    sign: Number
    baseline: Any
    misspecification: Any = None
    stated: Any = None
    errors: Errors | None = None
    rounding: Number = 0.0
    targets: Targets | None = None

    @property
    def has_quadrature(self) -> bool:
        """Whether expected costs can be integrated. If not, they are sampled."""
        return False

    @property
    def centre(self) -> Pair:
        """The middle of Θ."""
        return (self.a[0] + self.a[1]) / 2, (self.b[0] + self.b[1]) / 2

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of one run's position and of its control."""
        shape = np.shape(self.b[0])
        return shape[:1], shape[1:]

    @property
    def noise_std(self) -> Number:
        """Of each state, as a vector."""
        return np.ones(1)

    @property
    def parameter_terms(self) -> Number:
        """What each physical parameter adds to (A, B), side by side, at the top of its range."""
        states, inputs = np.shape(self.b[0]) or (1, 1)
        return np.zeros((0, states, states + inputs))

    @property
    def reading_error(self) -> Number:
        """To a learner, which sees only readings, declared errors are this much more noise."""
        return 0.0 if self.errors is None else self.errors.reading

    @property
    def sensor_error(self) -> Number:
        return 0.0 if self.errors is None else self.errors.reading - self.errors.inwards

    @property
    def has_expected_cost(self) -> bool:
        """Whether the baseline's expected cost is known, which `regret` needs."""
        return self.has_quadrature and self.misspecification is None

    @property
    def caveats(self) -> list[str]:
        """Why the guarantee is void even where the scenario's model is right."""
        return []

    def require(self, feature: str) -> None:
        """Raises `InputError` if this kind of plant lacks the feature."""

    def without_quadrature(self) -> Self:
        """For code that integrates nothing, and so should not recompile with the resolution."""
        return self

    def closer(self, share: float) -> Self:
        """With the limits moved in by this share."""
        raise NotImplementedError

    def holds(self, theta: Pair) -> Flag:
        """Whether θ is in Θ, up to rounding."""

        def within(value: Number, low: Number, high: Number) -> Flag:
            room = (high - low) / 2 + ROUNDING * (abs(low) + abs(high))
            gap = abs(value - widened(low + high, value.ndim) / 2)
            return (gap <= widened(room, value.ndim)).all(tuple(range(np.ndim(low))))

        return within(theta[0], *self.a) & within(theta[1], *self.b)

    def rules_out(self, x: Position, u: Control, following: Position) -> Flag:
        """Whether no plant in the box around Θ, with any noise and errors, gives one run's step."""
        size = jnp.abs(x), jnp.abs(u)
        spread = self.expected(tuple((high - low) / 2 for low, high in (self.a, self.b)), *size)
        terms = self.expected(tuple(map(abs, self.centre)), *size) + jnp.abs(following)
        room = spread + self.reading_error + self.rounding + ROUNDING * terms
        noise, reach = following - self.expected(self.centre, x, u), self.noise.reach
        low, high = self.noise.support if self.noise.bounded else (-reach, reach)
        std = self.noise_std.reshape(jnp.shape(x))
        return jnp.any((noise < low * std - room) | (noise > high * std + room))

    def drawn(self, theta: Pair, uniform: Callable[[int], Number]) -> Pair:
        """A draw from Θ, from one between the ends of `a` and `b`, and more `uniform(count)`."""
        return theta

    def rest(self, zero: PerRun) -> Pair:
        """A position and a control of 0, for the runs of `zero`."""
        xp = zero.__array_namespace__()
        x, u = (xp.broadcast_to(zero, shape + zero.shape) for shape in self.shapes)
        return x, u

    def start(self, zero: PerRun) -> Position:
        """x₀, for the runs of `zero`."""
        x = self.rest(zero)[0]
        if self.misspecification is None:
            return x
        return x + widened(self.misspecification.start, x.ndim)

    def off_target(self, x: Position, time: Number) -> Position:
        """x − r, at a time that all runs share."""
        return x if self.targets is None else x - widened(self.targets.at(time), x.ndim)

    def saturate(self, u: Control) -> Control:
        """`u` moved inside the actuator's limits."""
        if self.control is None:
            return u
        low, high = (widened(end, np.ndim(u)) for end in self.control)
        return clamp(u, (low, high))

    def mirror(self, theta: Pair) -> Pair:
        """θ in the user's sign convention from θ in this one, and the other way round."""
        return theta[0], theta[1] * self.sign

    @abc.abstractmethod
    def expected(self, theta: Pair, x: Position, u: Control) -> Position:
        """A x + B u."""

    @abc.abstractmethod
    def disturbance(self, draws: Position) -> Position:
        """w, from independent draws of `noise`."""

    @abc.abstractmethod
    def quadratic(self, weights: Number, x: Position) -> PerRun:
        """x' weights x."""

    def cost(self, x: Position, u: Control) -> PerRun:
        return self.quadratic(self.q, x) + self.quadratic(self.r, u)

    def final_cost(self, x: Position) -> PerRun:
        return self.quadratic(self.q, x)

    @abc.abstractmethod
    def is_unsafe(self, y: Position) -> Flag:
        """Whether an expected position is outside the limits that the user stated."""

    @abc.abstractmethod
    def leaves_band(self, x: Position, error: Number | None = None) -> Flag:
        """Whether a realised position is outside the band, even if it was read with this error."""

    @abc.abstractmethod
    def relative(self, x: Position) -> Position:
        """A position in natural units, which do not depend on the user's."""

    @abc.abstractmethod
    def size(self, x: Position) -> PerRun:
        """Its largest entry in those units."""

    @abc.abstractmethod
    def squared_sizes(self, sums: Any) -> PerRun:
        """Σ |x|² in those units, from the least-squares sums."""


def is_outside(y: Number, limits: Pair) -> Number:
    """Whether y is outside the limits, beyond rounding. NaN is."""
    rounding = max(1e-10, 4 * float(jnp.finfo(y.dtype).eps))
    low, high = limits
    return ~((y >= low - rounding * (10 - low)) & (y <= high + rounding * (10 + high)))
