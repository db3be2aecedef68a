"""Plants that are not built in, as users bring them."""

import numpy as np
from scipy.linalg import expm

import safelqr_jax as sl

FREE = None, None


def _held(rates: np.ndarray, states: int, step: float) -> list[np.ndarray]:
    """(A, B) under a zero-order hold. The last columns of `rates` are the inputs."""
    return np.hsplit(expm(step * rates)[:states], [states])


def follower() -> sl.MatrixScenario:
    """A car keeps its gap to another. Its safe set has over a hundred faces."""

    def model(lag: float, gain: float) -> list[np.ndarray]:
        rates = [[0, 1, -1.5, 0], [0, 0, -1, 0], [0, 0, -1 / lag, gain / lag], [0, 0, 0, 0]]
        return _held(np.array(rates), 3, 0.2)

    return sl.MatrixScenario.from_model(
        model,
        {"lag": (0.3, 0.6), "gain": (0.8, 1.2)},
        noise="uniform",
        noise_bound=[0.02, 0.1, 0.05],
        Q=[1, 1, 0.1],
        R=30,
        position=[(-0.4, 0.4), FREE, FREE],
        control=(-3, 2),
    )


def trolley() -> sl.MatrixScenario:
    """It must stay on its track, and its motor is dear."""
    return sl.MatrixScenario(
        [[1, 0.2], [0, 0.92]],
        [0.02, 0.2],
        A_spread=[[0, 0], [0, 0.05]],
        B_spread=[0, 0.04],
        noise="uniform",
        noise_bound=[0.02, 0.1],
        R=25,
        position=[(-0.65, 0.65), FREE],
        control=(-2.5, 2.5),
    )


def agile() -> sl.MatrixScenario:
    """A known quadrotor that climbs to one target."""
    rates = np.zeros((16, 16))
    rates[:6, 6:12] = np.diag([1, 1, 1, 0.5, 0.5, 0.5])
    rates[6:8, 3:5] = [[0, 20], [-20, 0]]
    rates[8:12, 12:] = [[4] * 4, [-270, -300, 270, 300], [-270, 300, 270, -300], [20, -8, -28, 16]]
    return sl.MatrixScenario(
        *_held(rates, 12, 0.05),
        noise="uniform",
        noise_bound=1e-4,
        position=(-5, 5),
        control=(-0.5, 0.5),
        Q=[90, 90, 90, 5, 5, 300, 5, 5, 5, 2, 2, 5],
        R=5,
        targets=[2 * np.eye(12)[2]],
    )
