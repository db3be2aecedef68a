"""Readings and controls of low precision, as declared errors.

    sensor error = ε_x |x|,    model error = |B| ε_u |u|,    at the largest x and u of a safe run

So the filter aims further in by what rounding can add, and the confidence sets allow for it.
"""

import numpy as np

from safelqr_jax.problem.scaled import AnyScenario, as_stated, scaled_scalars
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.safe_sets.polytopes import extent

_FREE = 1e3
"""A side without a limit counts as so many times as far as the nearest limit."""
_EFFORT = 4
"""An input without a range counts as so many times what undoes the largest x at the centre of Θ."""


def with_rounding(
    scenario: AnyScenario, horizon: int | None, of_x: float, of_u: float
) -> AnyScenario:
    """`of_x` and `of_u` are the relative errors of a reading and of a control."""
    if isinstance(scenario, Scenario):
        scalars = scaled_scalars(scenario, horizon).within_reach()
        ends, free = np.abs([scalars.limits]), _FREE * np.abs(scalars.limits).min(initial=_FREE)
        x = np.where(ends < np.inf, ends, free).max(1) + scalars.noise.reach
    else:
        problem = as_stated(scenario, horizon).within_reach()
        ends = abs(extent(*problem.limits))
        free = _FREE * problem.nearest_limit * problem.state_units[:, None]
        x = np.where(ends < np.inf, ends, free).max(1) + problem.noise.reach * problem.noise_std
    x *= scenario.noise_width
    a, b = (np.array([np.atleast_2d(end) for end in ends]) for ends in (scenario.a, scenario.b))
    u = _EFFORT * abs(np.linalg.pinv(b.mean(0))) @ (abs(a).max(0) @ x + x)
    if scenario.actuator is not None:
        ranges = abs(np.subtract(scenario.actuator, scenario.hold_input)).max(0)
        u = np.where(ranges < _FREE * u, ranges, u)
    added = {
        "sensor_error": of_x * (abs(scenario.setpoint) + x),
        "model_error": of_u * abs(b).max(0) @ (abs(scenario.hold_input) + u),
    }
    for name, error in added.items():
        declared = getattr(scenario, name)
        error = error + (0 if declared is None else declared)
        added[name] = error.reshape(np.shape(scenario.setpoint))[()]
    return scenario.replace(**added)
