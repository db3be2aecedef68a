"""Assumptions that are broken on purpose: how the simulated plant differs from the model.

x' = (A + t ΔA) x + (B + t ΔB) u + offset + w,    reading = x + sensor error
"""

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import deepened, widened
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario


class Misspecification(Struct):
    """In scaled units. Only the step and the audit see it, never a learner.

    Attributes:
        noise: the true law, at variance 1.
        noise_std: its size, relative to the assumed one.
        offset: added to each next position.
        drift: (ΔA, ΔB).
        sensor: the standard deviation of a reading's error.
        sensor_clip: its largest size, if it has one.
        start: x₀.
    """

    noise: Noise
    noise_std: Number
    offset: Number
    drift: Pair | None
    sensor: Number | None
    sensor_clip: Number | None
    start: Number

    def misread(self, x: Number, normal: Number) -> Number:
        error = widened(self.sensor, x.ndim) * normal
        if self.sensor_clip is None:
            return x + error
        return x + error.clip(-widened(self.sensor_clip, x.ndim), widened(self.sensor_clip, x.ndim))

    def plant(self, truth: Pair, time: Number) -> Pair:
        """θ* at this time, which may differ from run to run."""
        if self.drift is None:
            return truth
        a, b = (
            value + widened(change, np.ndim(value)) * deepened(time, np.ndim(value))
            for value, change in zip(truth, self.drift, strict=True)
        )
        return a, b


def reading(problem: Problem, x: Number, normal: Number) -> Number:
    """What a controller sees of x."""
    broken = problem.misspecification
    return x if broken is None or broken.sensor is None else broken.misread(x, normal)


def true_step(
    problem: Problem, truth: Pair, time: Number, x: Number, u: Number, draws: Number
) -> Pair:
    """The expected next position and the noise, from independent draws of variance 1."""
    if (broken := problem.misspecification) is None:
        return problem.expected(truth, x, u), problem.disturbance(draws)
    y = problem.expected(broken.plant(truth, time), x, u)
    return y + widened(broken.offset, y.ndim), problem.disturbance(draws * broken.noise_std)


def as_simulated(problem: Problem, scenario: AnyScenario) -> Problem:
    """The step's copy of the problem."""
    problem, scale = problem.without_quadrature(), problem.scale
    if not (departures := scenario.departures()):
        return problem
    noise = scenario.true_noise or scenario.noise.replace(std=scale)
    misspecification = Misspecification(
        noise=noise.replace(std=1.0),
        noise_std=noise.std / scale,
        offset=0.0 if scenario.offset is None else scenario.offset / scale,
        drift=scenario.drift and problem.mirror(scenario.drift),
        sensor=scenario.sensor_noise / scale if "sensor_noise" in departures else None,
        sensor_clip=None if scenario.sensor_clip is None else scenario.sensor_clip / scale,
        start=0.0 if scenario.x0 is None else (scenario.x0 - scenario.setpoint) / scale,
    )
    return problem.replace(misspecification=misspecification)


def refuse_departures(scenario: AnyScenario) -> None:
    """For fast-forward, whose stationary law is the model's."""
    for name, phrase in scenario.departures().items():
        raise InputError(f"{name}: cannot be fast-forwarded, since {phrase}. Step instead.")
