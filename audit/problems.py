"""Random scenarios for the audit. Each is a function of its number alone."""

import numpy as np
from scipy import stats

import safelqr_jax as sl

NOISES = ("gaussian", "uniform", "triangular", "truncated_gaussian")
TABLES = {
    "laplace": sl.Noise("laplace"),
    "student_t": sl.Noise("student_t", df=6),
    "two_point": sl.Noise("two_point", chance=0.3),
    "empirical": sl.Noise("empirical", residuals=np.random.default_rng(0).gamma(3, size=100)),
    "own": sl.Noise(law=stats.beta(2, 5).ppf),
}
FIRST_TABLE = 260
"""From this number on, scenarios draw the laws that are held as tables."""
FIRST_OPTIMAL = 320
"""From this number on, the baseline is the best of all safe controllers."""
CLASSES = ("truncated_linear", "truncated_affine", "truncated_tanh", "safe_linear")
NUMBERS = [
    *range(48),
    *range(FIRST_TABLE, FIRST_TABLE + 10),
    *range(FIRST_OPTIMAL, FIRST_OPTIMAL + 4),
]
"""Those that the audit draws: every structure, and of the commonest three each."""
BOXES = ("full", "a known", "b known", "point", "on an edge")


def structure(number: int) -> tuple[str, str, bool]:
    """What decides the compiled code: the law, the class, and whether the actuator is limited."""
    if number >= FIRST_OPTIMAL:
        return NOISES[number % 2], "optimal", number % 4 >= 2
    if number >= FIRST_TABLE:
        return list(TABLES)[number % 5], CLASSES[0], number % 2 == 1
    law, turn = NOISES[number % 4], number // 4 % 4
    # Each law meets the linear class with and without an actuator, and two other classes.
    name = CLASSES[0] if turn < 2 else CLASSES[1 + (number % 4 + turn) % 3]
    return law, name, turn % 2 == 1


def draw(number: int, seed: int = 0) -> sl.Scenario:
    rng = np.random.default_rng([seed, number])
    law, name, limited = structure(number)

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    a = float(rng.uniform(-1, 1.05) if rng.random() < 0.6 else rng.uniform(0.9, 1.05))
    b, std = between(0.01, 100) * rng.choice([-1, 1]), between(0.1, 10)
    limits = [-between(0.5, 12) * std, between(0.5, 12) * std]
    if rng.random() < 0.3:
        limits[side := rng.integers(2)] *= np.inf
        limits[1 - side] *= 0.5
    control = (-between(0.5, 8) * std / abs(b), between(0.5, 8) * std / abs(b))
    box = rng.choice(BOXES)
    wide_a = 0.0 if box in ("a known", "point") else between(0.002, 0.03)
    wide_b = 0.0 if box in ("b known", "point") else between(0.002, 0.05) * abs(b)
    return sl.Scenario(
        a=(a - 2 * wide_a, a) if box == "on an edge" else (a - 1.3 * wide_a, a + 0.7 * wide_a),
        b=(b - 0.6 * wide_b, b + 1.4 * wide_b),
        truth=(a, b),
        noise=(TABLES.get(law) or sl.Noise(law)).replace(std=std),
        r=between(0.1, 30) * b * b,
        expected_position=tuple(limits),
        control=control if limited else None,
        baseline=name,
        name=f"audit-{number}",
    )
