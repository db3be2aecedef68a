"""The problem as the paper states it: unit noise, b > 0, and the origin at the setpoint."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp

from safelqr_jax.errors import InputError
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Flag, Number, Pair, Struct, clamp, is_traced

NARROW = 32
"""Up to this many nodes, the limits are so close that every loop settles in a few steps."""


class Problem(Struct):
    """Everything a learner may know. It does not hold θ*.

    Positions and controls are divided by `scale`, the noise's standard deviation, and controls and
    b are multiplied by `sign`. `q` and `r` absorb the scale, so costs stay in the user's units.
    """

    _static: ClassVar[tuple[str, ...]] = ("baseline", "nodes")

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
    nodes: int = 128
    """The resolution that quadrature tries first."""
    reality: Any = None
    """Broken assumptions, on the step's copy alone."""

    @property
    def centre(self) -> Pair:
        """The middle of Θ."""
        return (self.a[0] + self.a[1]) / 2, (self.b[0] + self.b[1]) / 2

    @property
    def corners(self) -> list[Pair]:
        return [(a, b) for a in self.a for b in self.b]

    @property
    def start(self) -> Number:
        """x₀."""
        return 0.0 if self.reality is None else self.reality.start

    def holds(self, theta: Pair) -> Flag:
        """Whether θ is in Θ, up to rounding."""
        a, b = (
            abs(value - (low + high) / 2) <= (high - low) / 2 + 1e-9
            for value, (low, high) in zip(theta, (self.a, self.b), strict=True)
        )
        return a & b

    def without_quadrature(self) -> "Problem":
        """For code that integrates nothing, and so should not recompile when `nodes` changes."""
        return self.replace(nodes=Problem.nodes)

    def cost(self, x: Number, u: Number) -> Number:
        return self.q * x * x + self.r * u * u

    def saturate(self, u: Number) -> Number:
        """`u` moved inside the actuator's limits."""
        return u if self.control is None else clamp(u, self.control)

    def mirror(self, theta: Pair) -> Pair:
        """θ in the user's sign convention from θ in this one, and the other way round."""
        return theta[0], theta[1] * self.sign


def scaled(scenario: Scenario, horizon: int | None = None) -> Problem:
    """The scenario in the paper's units. The horizon matters only to a band with a risk."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"scenario: expected a Scenario, got {scenario!r}. Get one from load_scenario()."
        )
    scale = scenario.noise.std
    sign = _choose(scenario.b[0] > 0, 1.0, -1.0)

    def convert(ends: Pair, origin: Number, factor: Number) -> Pair:
        # An infinite end stays out of the product, whose gradient would be NaN.
        def one(end: Number) -> Number:
            finite = abs(end) < math.inf
            moved = (_choose(finite, end, 0.0) - origin) * factor
            return _choose(finite, moved, _choose(end * factor > 0, math.inf, -math.inf))

        first, second = one(ends[0]), one(ends[1])
        return _choose(factor > 0, first, second), _choose(factor > 0, second, first)

    control, band = scenario.control, scenario.position
    problem = Problem(
        a=scenario.a,
        b=convert(scenario.b, 0.0, sign),
        limits=convert(scenario.limits(horizon), scenario.setpoint, 1 / scale),
        control=None if control is None else convert(control, scenario.hold_input, sign / scale),
        band=None if band is None else convert(band, scenario.setpoint, 1 / scale),
        noise=scenario.noise.replace(std=1.0),
        q=scenario.q * scale**2,
        r=scenario.r * scale**2,
        scale=scale,
        sign=sign,
        baseline=scenario.baseline,
    )
    return problem.replace(nodes=_resolution(problem))


def _resolution(problem: Problem) -> int:
    """A first guess, which spares compiling coarser meshes that would fail."""
    held = problem.control is None or (not is_traced(problem) and _holds_limits(problem))
    if is_traced(problem.limits) or not held:
        return 128
    width = problem.limits[1] - problem.limits[0]
    if width <= 6 and problem.control is None:
        return 16 if width <= 3 and problem.noise.is_gaussian else NARROW
    return 64 if width <= (16 if problem.noise.is_gaussian else 8) else 128


def _holds_limits(problem: Problem) -> bool:
    """Whether the actuator can bring every plant back inside the limits in one step."""
    (low, high), (least, most) = problem.limits, problem.control  # type: ignore[misc]
    return all(
        a * x + b * least <= high and a * x + b * most >= low
        for a, b in problem.corners
        for x in (low - problem.noise.reach, high + problem.noise.reach)
    )


def _choose(condition: Any, yes: Number, no: Number) -> Number:
    """`where` that leaves plain floats plain, so that a concrete problem stays hashable."""
    if is_traced((condition, yes, no)):
        return jnp.where(condition, yes, no)
    return float(yes if condition else no)
