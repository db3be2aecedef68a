"""Why the safety guarantee is void, where it is."""

from typing import Any

import numpy as np

from safelqr_jax.numerics.batch_last import magnitude
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.safe_sets import feasible

GROWTH = (
    "a state without a near limit can grow, as under an unstable zero, until it reaches a far "
    "limit or its rounding breaks a near one."
)
GROWTH_MEND = "State the limits as a band, position or output, which gets a bounded safe set."


def broken(scenario: AnyScenario, problem: Problem, *, simulated: bool = True) -> list[str]:
    """Why the safety guarantee is void. The plant's faults count only where it is `simulated`."""
    found = []
    if not scenario.noise.is_subgaussian:
        found.append(f"the noise, {scenario.noise.name}, is not known to be subgaussian")
    if simulated:
        found += ["θ* may lie outside Θ"] * scenario.misspecified
        departures = scenario.departures()
        moved = departures.pop("x0", None)
        found += [text for name, text in departures.items() if not _is_declared(scenario, name)]
        if moved:
            start = np.asarray((scenario.x0 - scenario.setpoint) / problem.scale)
            found += _start_faults(problem, start)
    return found + problem.caveats


def _start_faults(problem: Problem, x: np.ndarray) -> list[str]:
    if isinstance(problem, MatrixProblem) and problem.has_safe_set:
        return ["x0 is outside the invariant set"] * (not feasible.serves(problem, x))
    return ["x0 is outside the limits"] * bool(problem.is_unsafe(x))


def _is_declared(scenario: AnyScenario, departure: str) -> bool:
    """Whether it stays within the declared errors."""
    if departure == "offset" and scenario.model_error is not None:
        return bool(np.all(magnitude(scenario.offset) <= scenario.model_error))
    # A simulated sensor reads a history anew on each step, which the declared error does not cover.
    has_history = getattr(scenario, "order", None)
    if departure == "sensor_noise" and scenario.sensor_error is not None and not has_history:
        clip = np.inf if scenario.sensor_clip is None else scenario.sensor_clip
        return bool(np.all((clip <= scenario.sensor_error) | (scenario.sensor_noise == 0)))
    return False


def void_text(reasons: Any) -> str:
    return f"The safety guarantee is void: {'; '.join(reasons)}."


def doubt_text(doubt: str) -> str:
    return f"The scenario's model is in doubt. {doubt}"
