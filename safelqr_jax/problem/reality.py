"""Assumptions that are broken on purpose: how the simulated plant differs from the model."""

from typing import Any

from safelqr_jax.errors import InputError
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Number, Pair, Struct

_BREAKS = {
    "true_noise": "the noise follows another law",
    "offset": "the plant has an offset",
    "drift": "θ* drifts",
    "sensor_noise": "the sensor is noisy",
    "x0": "the start is off the setpoint",
}


class Reality(Struct):
    """In scaled units. Only the step and the audit see it, never a learner.

    Attributes:
        noise, loudness: the true law at variance 1, and its standard deviation.
    """

    noise: Noise
    loudness: Number
    offset: Number
    drift: Pair | None
    sensor: Number | None
    start: Number

    def plant(self, truth: Pair, time: Number) -> Pair:
        """θ* at this time."""
        if self.drift is None:
            return truth
        return truth[0] + time * self.drift[0], truth[1] + time * self.drift[1]


def departures(scenario: AnyScenario) -> dict[str, str]:
    """The fields that change the plant's step or its start, each with a phrase."""
    given = {name: getattr(scenario, name, None) for name in _BREAKS}
    usual = {"true_noise": scenario.noise, "drift": (0, 0), "x0": scenario.setpoint}
    return {
        name: phrase
        for name, phrase in _BREAKS.items()
        if given[name] is not None and given[name] != usual.get(name, 0)
    }


def broken(scenario: AnyScenario, *, simulated: bool = True) -> list[str]:
    """Why the safety guarantee is void. The plant's faults count only where it is `simulated`."""
    found = []
    if not scenario.noise.is_subgaussian:
        found.append(f"the noise, {scenario.noise.name}, is not known to be subgaussian")
    if simulated:
        found += ["θ* may lie outside Θ"] * scenario.misspecified
        found += departures(scenario).values()
    return found


def void_text(reasons: Any) -> str:
    return f"The safety guarantee is void: {'; '.join(reasons)}."


def doubt_text(doubt: str) -> str:
    return f"The scenario's model is in doubt. {doubt}"


def as_simulated(problem: Problem, scenario: AnyScenario) -> Problem:
    """The step's copy of the problem."""
    problem, scale = problem.without_quadrature(), problem.scale
    if not isinstance(scenario, Scenario) or not departures(scenario):
        return problem
    noise = scenario.true_noise or scenario.noise
    return problem.replace(
        reality=Reality(
            noise.replace(std=1.0),
            noise.std / scale,
            (scenario.offset or 0.0) / scale,
            scenario.drift and problem.mirror(scenario.drift),
            scenario.sensor_noise / scale if scenario.sensor_noise else None,
            0.0 if scenario.x0 is None else (scenario.x0 - scenario.setpoint) / scale,
        )
    )


def refuse_departures(scenario: AnyScenario) -> None:
    """For fast-forward, whose stationary law is the model's."""
    for name, phrase in departures(scenario).items():
        raise InputError(f"{name}: cannot be fast-forwarded, since {phrase}. Step instead.")
