"""A scenario in the paper's units. `safe_sets/scaled.py` chooses among these, and holds a band."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import is_traced, namespace
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem.base import Errors
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.problem.targets import Targets
from safelqr_jax.problem.units import in_natural_units

AnyScenario: TypeAlias = Scenario | MatrixScenario
_FURTHEST = 1e30
"""In noise widths. The filters keep a further limit here, as they do a missing one."""
_ROUNDING = 16 * np.finfo(float).eps
"""Of a reading, relative to the terms that it is a sum of."""


def scaled_scalars(scenario: Scenario, horizon: int | None) -> ScalarProblem:
    scale = scenario.noise.std
    sign = _choose(scenario.b[0] > 0, 1.0, -1.0)

    def convert(ends: Pair, origin: Number, factor: Number) -> Pair:
        # An infinite end stays out of the product, whose gradient would be NaN.
        def one(end: Number) -> Number:
            finite = abs(end) < _FURTHEST / abs(factor) + abs(origin)
            moved = (_choose(finite, end, 0.0) - origin) * factor
            return _choose(finite, moved, _choose(end * factor > 0, math.inf, -math.inf))

        first, second = one(ends[0]), one(ends[1])
        return _choose(factor > 0, first, second), _choose(factor > 0, second, first)

    control, band = scenario.control, scenario.position
    problem = ScalarProblem(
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
        rounding=_rounding(
            scenario, lambda ends, value: (abs(ends[0]) + abs(ends[1])) * abs(value)
        ),
    )
    if scenario.declares_errors:
        largest = _choose(abs(scenario.a[0]) > abs(scenario.a[1]), *map(abs, scenario.a))
        model, sensor = _declared(scenario, 0.0)
        errors, (low, high) = (
            _errors(model / scale, sensor / scale, largest * sensor / scale),
            problem.limits,
        )
        _require_room(scenario, errors.inwards, _choose(-low < high, -low, high))
        limits = low + errors.inwards, high - errors.inwards
        problem = problem.replace(errors=errors, stated=problem.limits, limits=limits)
    problem = problem.replace(targets=Targets.of(scenario, problem))
    return problem.replace(nodes=_resolution(problem))


def as_stated(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    """Before any invariant polytope takes the place of its limits."""
    scale = scenario.noise_width

    def convert(faces: np.ndarray, bounds: np.ndarray) -> Pair:
        if not len(bounds):  # faces that nothing can pass spare all code an empty case
            return np.zeros((2, len(scenario.A))), np.ones(2)
        return faces, near(bounds - faces @ scenario.setpoint)

    def near(distances: np.ndarray) -> np.ndarray:
        # A far end stays out of the quotient, whose gradient would be NaN.
        xp, far = namespace((distances, scale)), ~(abs(distances) < _FURTHEST * scale)
        furthest = xp.where(xp.isinf(distances) & (xp is np), np.inf, _FURTHEST)
        return xp.where(far, xp.copysign(furthest, distances), xp.where(far, 0, distances) / scale)

    band, control, limits = scenario.band(), scenario.actuator, convert(*scenario.limits(horizon))
    half, hold = len(limits[0]) // 2, scenario.hold_input
    problem = MatrixProblem(
        a=scenario.a,
        b=scenario.b,
        limits=limits,
        stated=limits,
        control=control and (near(control[0] - hold), near(control[1] - hold)),
        band=band and convert(*band),
        noise=scenario.noise.replace(std=1.0),
        q=scenario.Q * scale**2,
        r=scenario.R * scale**2,
        scale=scale,
        sign=1.0,
        baseline=scenario.baseline,
        mixing=scenario.mixing / scale,
        unknowns=scenario.unknowns(),
        rounding=_rounding(scenario, lambda ends, value: np.abs(ends).sum(0) @ abs(value)),
        two_sided=np.array_equal(limits[0][:half], -limits[0][half:]),
    )
    problem = in_natural_units(problem)
    if not scenario.declares_errors:
        return problem
    (model, sensor), (faces, bounds) = (
        _declared(scenario, np.zeros(len(scenario.A))),
        problem.limits,
    )
    newest = scenario.untraced().sensors or len(sensor)
    past = np.tile(sensor[:newest], scenario.order or 1)
    sensor[: len(past)] = np.maximum(sensor[: len(past)], past)
    errors = _errors(model, sensor, np.abs(scenario.a).max(0) @ sensor)
    errors.reading[newest:] = model[newest:]  # a past reading is copied together with its error
    errors = Errors(*(each / scale for each in errors))
    _require_room(scenario, (abs(faces) @ errors.inwards / bounds).max(), 1.0)
    return problem.replace(errors=errors, limits=(faces, bounds - abs(faces) @ errors.inwards))


def _rounding(scenario: AnyScenario, moved: Callable[[Pair, Number], Number]) -> Number:
    """`moved` bounds the product of a part of θ, given by its two ends, and a value."""
    terms = moved(scenario.a, scenario.setpoint) + moved(scenario.b, scenario.hold_input)
    return float(_ROUNDING) * (abs(scenario.setpoint) + terms) / scenario.noise_width


def _declared(scenario: AnyScenario, zero: Number) -> Pair:
    model, sensor = scenario.model_error, scenario.sensor_error
    return zero + (0 if model is None else model), zero + (0 if sensor is None else sensor)


def _errors(model: Number, sensor: Number, passed_on: Number) -> Errors:
    return Errors(model + passed_on, model + passed_on + sensor)


def _require_room(scenario: AnyScenario, needed: Number, room: Number) -> None:
    if not is_traced((needed, room)) and needed >= room:
        field = "model_error" if np.any(_declared(scenario, 0.0)[0]) else "sensor_error"
        raise InputError(
            f"plant.{field}: the declared errors move a limit past the setpoint. They take "
            f"{needed / room:.3g} times the room that there is. Widen the limits, or lessen them."
        )


def _resolution(problem: ScalarProblem) -> int:
    """A first guess, which spares compiling coarser meshes that would fail."""
    if is_traced(problem.limits if problem.control is None else problem):
        return 128
    width = problem.limits[1] - problem.limits[0]
    # Between narrow limits, Gaussian noise smooths over a saturation that is rare.
    reach = 2.0 if width <= 6 and problem.noise.is_gaussian else problem.noise.reach
    if problem.control is not None and not _holds_limits(problem, reach):
        return 128
    if width <= 6 and problem.control is None:
        return 16 if width <= 3 and problem.noise.is_gaussian else NARROW
    return 64 if width <= (16 if problem.noise.is_gaussian else 8) else 128


def _holds_limits(problem: ScalarProblem, reach: float) -> bool:
    """Whether the actuator can bring every plant back from `reach` beyond a limit in one step."""
    (low, high), (least, most) = problem.limits, problem.control  # type: ignore[misc]
    return all(
        a * x + b * least <= high and a * x + b * most >= low
        for a, b in problem.corners
        for x in (low - reach, high + reach)
    )


def _choose(condition: Any, yes: Number, no: Number) -> Number:
    """`where` that leaves plain floats plain, so that a concrete problem stays hashable."""
    if is_traced((condition, yes, no)):
        return jnp.where(condition, yes, no)
    return float(yes if condition else no)
