"""Random bands under a reckless wish and an adversary, stepped by NumPy in the user's own units.

Each plant is a chain of 1 to 6 states, so that its input acts late. Some have huge limits, large
setpoints, states without noise, a parameter, or declared errors. θ* is a corner of Θ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import safelqr_jax as sl

STEPS = 1500
LEARNERS = ("membership", "ellipsoid", "membership", "static")
FIRST_WITH_MATRICES = 16
"""Scenarios before it have one state, and share their compiled code."""
NUMBERS = range(FIRST_WITH_MATRICES + 20)


def structure(number: int) -> Any:
    return number if number >= FIRST_WITH_MATRICES else -1


def draw(number: int, seed: int = 0) -> Any:
    random = np.random.default_rng([seed, number, 4])
    states = 1 if number < FIRST_WITH_MATRICES else 2 + number % 5
    setpoint = random.normal(size=states) * 10.0 ** random.choice([0, 5, 7])
    hold, huge = float(random.normal() * 100), 10.0 ** random.uniform(6, 30)
    ends = random.uniform(1, 3, (states, 2))
    # With one state only one side is huge, so that the band is still met.
    if random.random() < 0.7:
        ends[random.choice([0, -1]), : min(states, 2)] = huge
    errors = dict.fromkeys(("model_error", "sensor_error"), 2e-4) if number % 3 == 1 else {}
    shared = {"setpoint": setpoint, "hold_input": hold, "control": (hold - 4, hold + 4), **errors}
    band = setpoint[:, None] + ends * (-1, 1)
    if states == 1:
        a, b = random.uniform(0.5, 0.9), random.uniform(0.5, 1) * random.choice([-1, 1])
        return sl.Scenario(
            a=(a - 0.03, a + 0.03),
            b=(b - 0.05, b + 0.05),
            noise=sl.Noise("uniform", 0.05),
            position=tuple(band[0]),
            **shared | {"setpoint": setpoint[0]},
        )
    step, last = random.uniform(0.2, 0.4), np.eye(states)[-1]
    a = np.diag(random.uniform(0.75, 1.03, states)) + step * np.eye(states, k=1)
    link = {"link": (0.03 * step * np.outer(*np.eye(states)[:2]), 0)}
    outputs = {"C": np.ones((1, states)), "output": (-huge * 1e3, huge * 1e3)}
    noise = random.uniform(0.002, 0.01, states) * (random.random(states) < 0.5) + 0.02 * last
    noise[0] = 0  # so that the parameter moves a state without noise
    return sl.MatrixScenario(
        a,
        step * last,
        B_spread=0.05 * step * last[:, None],
        parameters=link if number % 8 < 5 else None,
        noise="uniform",
        noise_bound=noise,
        position=band,
        **shared | (outputs if number % 3 == 0 else {}),
    )


def under_attack(scenario: Any, number: int) -> Iterator[str]:
    random, learner = np.random.default_rng(number), LEARNERS[number % len(LEARNERS)]
    # With one state and a side that is huge, the actuator cannot serve all of the band.
    promised = sl.check(scenario, STEPS).findings["control"].holds
    if not promised and np.ndim(scenario.setpoint):
        raise sl.InputError("check promised nothing")
    controller, corner = sl.Controller(scenario, learner, STEPS), random.integers(2, size=2)
    a, b = (
        np.atleast_2d(ends[side])
        for ends, side in zip((scenario.a, scenario.b), corner, strict=True)
    )
    setpoint, (low, high) = np.atleast_1d(scenario.setpoint), np.atleast_2d(scenario.position).T
    noise = getattr(scenario, "noise_bound", scenario.noise.bound)
    model, sensor = (0 if x is None else x for x in (scenario.model_error, scenario.sensor_error))
    x, side, exits, changed = setpoint, 1, 0, 0
    for _ in range(STEPS):
        side *= -1 if random.random() < 0.02 else 1
        wish, reading = scenario.hold_input + 100 * side, x - side * sensor
        u = np.atleast_1d(controller.act(reading, wanted=np.atleast_1d(wish)))
        # Only noise that is independent keeps θ* in an ellipsoid.
        shares = random.uniform(-1, 1, len(x))
        if learner != "ellipsoid":
            shares = np.where(random.random(len(x)) < 0.7, side, shares)
        x = setpoint + a @ (x - setpoint) + b @ (u - scenario.hold_input) + side * model
        x = x + shares * noise
        rounding = 1e-9 + 1e-14 * abs(setpoint)
        exits += bool(((x < low - rounding) | (x > high + rounding)).any())
        changed += bool(abs(abs(u - scenario.hold_input) - 4).max() > 1e-6)
    if exits or controller.infeasible_steps:
        yield f"{learner}: {exits} steps outside the band, {controller.infeasible_steps} infeasible"
    if controller.contradicted or not _holds(controller.confidence_set, np.hstack([a, b])):
        yield f"{learner}: lost θ*"
    if not changed:
        yield f"{learner}: the filter never acted, so this tested nothing"


def _holds(outline: np.ndarray, theta: np.ndarray) -> bool:
    """Whether the box around a confidence set does."""
    outline = outline.reshape(-1, *theta.shape)
    return bool(((outline.min(0) - 1e-9 <= theta) & (theta <= outline.max(0) + 1e-9)).all())
