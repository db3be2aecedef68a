"""From scaled positions and controls back to the user's own."""

import math

from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.types import Number
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts.step import StepRecord


def in_absolute_units(scenario: AnyScenario, problem: Problem, steps: StepRecord) -> StepRecord:
    """Of (step, entry if there are several, run if there are several)."""

    def position(x: Number) -> Number:
        return _along(scenario.setpoint, x, 1) + x * problem.scale

    control = absolute_control(scenario, problem, steps.control, 1)
    return StepRecord(
        position(steps.position),
        control,
        position(steps.expected_position),
        steps.noise * problem.scale,
    )


def absolute_control(scenario: AnyScenario, problem: Problem, u: Number, axis: int = 0) -> Number:
    """Rounding must not carry it past the actuator's limits. Inputs lie along `axis`."""
    control = _along(scenario.hold_input, u, axis) + u * problem.scale * problem.sign
    return control.clip(
        *(_along(end, u, axis) for end in scenario.actuator or (-math.inf, math.inf))
    )


def scaled_control(scenario: AnyScenario, problem: Problem, control: Number) -> Number:
    """What the actuator makes of one run's control."""
    played = control.clip(*(scenario.actuator or (-math.inf, math.inf)))
    return (played - scenario.hold_input) * problem.sign / problem.scale


def _along(vector: Number, like: Number, axis: int) -> Number:
    return widened(vector[(None,) * axis], like.ndim) if getattr(vector, "ndim", 0) else vector
