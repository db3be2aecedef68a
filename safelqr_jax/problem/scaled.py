"""The problem as the paper states it: unit noise, b > 0, and the origin at the setpoint."""

import functools
import math
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.lookahead import looking_ahead
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, Struct, clamp, content, is_traced
from safelqr_jax.tensors import dot, times, wide

AnyScenario: TypeAlias = Scenario | MatrixScenario
NARROW = 32
"""Up to this many nodes, the limits are so close that every loop settles in a few steps."""


class Problem(Struct):
    """Everything a learner may know. It does not hold θ*.

    Positions and controls are divided by `scale`, the noise's standard deviation, and controls and
    b are multiplied by `sign`. `q` and `r` absorb the scale, so costs stay in the user's units.
    """

    _static: ClassVar[tuple[str, ...]] = ("baseline", "nodes")
    is_matrix: ClassVar[bool] = False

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

    def box(self) -> Pair:
        """The middle and the half-widths of Θ, with a and b side by side. For the host."""
        return np.hstack(self.centre), np.hstack([high - low for low, high in (self.a, self.b)]) / 2

    @property
    def corners(self) -> list[Pair]:
        return [(a, b) for a in self.a for b in self.b]

    @property
    def has_expected_cost(self) -> bool:
        """Whether quadrature gives the baseline's expected cost, which `regret` needs."""
        return self.reality is None and not self.is_matrix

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

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of one run's position and of its control."""
        return (), ()

    @property
    def spreads(self) -> Number:
        """The standard deviation of each state's noise."""
        return 1.0

    def rest(self, zero: PerRun) -> Pair:
        """A position and a control of 0, for the runs of `zero`."""
        xp = zero.__array_namespace__()
        x, u = (xp.broadcast_to(zero, shape + zero.shape) for shape in self.shapes)
        return x, u

    def size(self, x: Number) -> PerRun:
        return abs(x)

    def expected(self, theta: Pair, x: Number, u: Number) -> Number:
        return theta[0] * x + theta[1] * u

    def disturbance(self, draws: Number) -> Number:
        """w, from independent draws of `noise`."""
        return draws

    def final_cost(self, x: Number) -> Number:
        return self.q * x**2

    def is_unsafe(self, y: Number) -> Flag:
        return is_outside(y, self.limits)

    def leaves_band(self, x: Number) -> Flag:
        return is_outside(x, self.band)  # type: ignore[arg-type]

    def saturate(self, u: Number) -> Number:
        """`u` moved inside the actuator's limits."""
        return u if self.control is None else clamp(u, self.control)

    def mirror(self, theta: Pair) -> Pair:
        """θ in the user's sign convention from θ in this one, and the other way round."""
        return theta[0], theta[1] * self.sign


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
    refuge: Number | None = None
    """The gain that keeps that polytope invariant."""

    def __eq__(self, other: object) -> bool:
        return content(self) == content(other)

    def __hash__(self) -> int:
        return hash(content(self))

    @property
    def shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.b[0].shape[:1], self.b[0].shape[1:]

    @property
    def spreads(self) -> Number:
        return (self.mixing**2).sum(1) ** 0.5

    def holds(self, theta: Pair) -> Flag:
        a, b = (
            (
                abs(value - wide(low + high, value.ndim) / 2)
                <= wide(high - low, value.ndim) / 2 + 1e-9
            ).all((0, 1))
            for value, (low, high) in zip(theta, (self.a, self.b), strict=True)
        )
        return a & b

    def size(self, x: Number) -> PerRun:
        return abs(x).max(0)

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


def is_outside(y: PerRun, limits: Pair) -> Flag:
    """Whether y is outside the limits, beyond rounding. NaN is."""
    rounding = max(1e-10, 4 * float(jnp.finfo(y.dtype).eps))
    low, high = limits
    return ~((y >= low - rounding * (10 - low)) & (y <= high + rounding * (10 + high)))


def _is_beyond(y: Number, faces: Number, bounds: Number) -> Flag:
    return is_outside(times(faces, y), (-math.inf, wide(bounds, y.ndim))).any(0)


def require_scalar(given: Any, name: str, mend: str) -> None:
    """Refuses a scenario or a problem with matrices."""
    if isinstance(given, MatrixScenario | MatrixProblem):
        raise InputError(f"{name}: is for plants with one state, not for a MatrixScenario. {mend}")


def scaled(scenario: AnyScenario, horizon: int | None = None) -> Problem:
    """The scenario in the paper's units. The horizon matters only to a band with a risk."""
    if isinstance(scenario, MatrixScenario):
        checks.untraced("scenario", scenario)
        plain = scenario.replace(truth=None, learner_options=(), name="")
        return _scaled_matrices(plain, None if scenario.noise.bounded else horizon)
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


@functools.lru_cache(maxsize=1024)
def _scaled_matrices(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    with jax.ensure_compile_time_eval():
        return looking_ahead(scenario, horizon, _as_stated)


def _as_stated(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    scale = float(np.linalg.norm(scenario.mixing, axis=1).max())

    def convert(faces: np.ndarray, bounds: np.ndarray) -> Pair:
        if not len(bounds):  # faces that nothing can pass spare all code an empty case
            return np.zeros((2, len(scenario.A))), np.ones(2)
        return faces, (bounds - faces @ scenario.setpoint) / scale

    band, control, limits = scenario.band(), scenario.actuator, convert(*scenario.limits(horizon))
    half = len(limits[0]) // 2
    return MatrixProblem(
        a=scenario.a,
        b=scenario.b,
        limits=limits,
        stated=limits,
        control=control and tuple((np.array(control) - scenario.hold_input) / scale),
        band=band and convert(*band),
        noise=scenario.noise.replace(std=1.0),
        q=scenario.Q * scale**2,
        r=scenario.R * scale**2,
        scale=scale,
        sign=1.0,
        baseline=scenario.baseline,
        mixing=scenario.mixing / scale,
        two_sided=np.array_equal(limits[0][:half], -limits[0][half:]),
    )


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
