"""The baseline by plain stepping, written from the manual with NumPy and SciPy alone."""

import numpy as np
from scipy import stats

import safelqr_jax as sl


def noise(scenario: sl.Scenario, shape: tuple[int, int], seed: int) -> np.ndarray:
    random, kind = np.random.default_rng(seed), scenario.noise.kind
    if kind == "empirical":
        values = stats.zscore(scenario.noise.residuals)
        return random.choice(values, shape) * scenario.noise.std
    law = {
        "gaussian": stats.norm(),
        "uniform": stats.uniform(-1, 2),
        "triangular": stats.triang(0.5, -1, 2),
        "truncated_gaussian": stats.truncnorm(-3, 3),
        "laplace": stats.laplace(),
        "student_t": stats.t(6),
        "two_point": stats.bernoulli(0.3),
        "own": stats.beta(2, 5),
    }["own" if scenario.noise.law else kind]
    return (law.rvs(shape, random) - law.mean()) * scenario.noise.std / law.std()


def control(scenario: sl.Scenario, gains: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`gains` is (controller, component), and x is (controller, run)."""
    (a, b), (low, high) = scenario.truth, scenario.expected_position
    aim = (a - b * gains[:, :1]) * x
    if scenario.baseline == "optimal":
        std = scenario.noise.std
        aim = a * x + std * np.array(list(map(_series, gains, a * x / std)))
    if scenario.baseline == "truncated_affine":
        aim = aim + b * gains[:, 1:]
    if scenario.baseline == "truncated_tanh":
        span = 2 * np.where(aim > 0, high, low)
        finite = np.where(np.isinf(span), 1.0, span)
        aim = np.where(np.isinf(span), aim, finite * np.tanh(aim / finite))
    return np.clip((np.clip(aim, low, high) - a * x) / b, *scenario.control or (-np.inf, np.inf))


def _series(gain: np.ndarray, drift: np.ndarray) -> np.ndarray:
    series, inside = np.polynomial.Chebyshev(gain[2:], gain[:2]), np.clip(drift, *gain[:2])
    return series(inside) + series.deriv()(inside) * (drift - inside)


def costs(scenario: sl.Scenario, gains: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The cost per step of each controller in each run, on the noise (step, run)."""
    a, b = scenario.truth
    x = np.zeros((len(gains), draws.shape[1]))
    total = np.zeros_like(x)
    for w in draws:
        u = control(scenario, gains, x)
        total += scenario.q * x * x + scenario.r * u * u
        x = a * x + b * u + w
    return (total + scenario.q * x * x) / len(draws)


def rivals(scenario: sl.Scenario, gain: np.ndarray) -> np.ndarray:
    """`gain`, and then other members of its class, near it and far from it."""
    if scenario.baseline == "optimal":  # each of its first four terms, moved either way
        moves = np.eye(len(gain))[2:6]
        return np.vstack([gain, *(gain + size * moves for size in (-0.2, -0.03, 0.03, 0.2))])
    (a, b), (low, high) = scenario.truth, scenario.expected_position
    largest = 1.0
    if scenario.baseline == "safe_linear":
        near = min(-low, high)
        largest = near / (near + scenario.noise.bound)
    side = 1.0 if a >= 0 else -1.0
    pole = (a - b * gain[0]) * side
    poles = np.clip([pole - 0.1, pole - 0.02, pole + 0.02, pole + 0.1, 0, 0.5, 0.9], 0, largest)
    found = [gain, *([(a - side * each) / b, *gain[1:]] for each in poles)]
    if len(gain) == 2:
        unit = scenario.noise.std / abs(b)
        offsets = np.clip(gain[1] / unit + np.array([-0.3, -0.05, 0.05, 0.3]), -2, 2)
        found += [[gain[0], each * unit] for each in offsets]
    return np.array(found)
