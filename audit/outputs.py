"""Random bands on outputs, under a reckless wish and the worst noise, stepped by NumPy.

Every other plant has an unstable zero. Every fifth has a further state that is unstable and has no
limit, with an input of its own and a faint effect on the output. θ* is a corner of Θ.
"""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, signal

import safelqr_jax as sl

STEPS = 2000
NUMBERS = range(100)


def structure(number: int) -> int:
    return number % 10


def draw(number: int, seed: int = 0) -> sl.MatrixScenario:
    random, states = np.random.default_rng([seed, number, 5]), 2 + number // 2 % 3
    zeros = random.uniform(-0.8, 0.95, states - 1)
    if number % 2:
        zeros[0] = random.choice([-1, 1]) * (1 + 10 ** random.uniform(-2, 0.3))
    a, b, c, _ = signal.zpk2ss(zeros, random.uniform(0.3, 1.1, states), 1)
    turn = linalg.qr(random.normal(size=(states, states)))[0]
    a, b, c = turn @ a @ turn.T, turn @ b, c @ turn.T
    control = [(-50, 50) if random.random() < 0.25 else (None, None)]
    if number % 5 == 4:
        a, b, c = linalg.block_diag(a, 1.3), linalg.block_diag(b, 1), np.c_[c, 0]
        a[0, -1], control = random.choice([0, 1e-15, 1e-11]), [*control, (None, None)]
    return sl.MatrixScenario(
        a,
        b,
        B_spread=abs(b) * 0.01 * (random.random() < 0.3),
        C=c,
        output=[(-random.uniform(0.5, 1), random.uniform(0.5, 1))],
        noise="uniform",
        noise_bound=10 ** random.uniform(-4, -2.5),
        control=control,
    )


def under_attack(scenario: sl.MatrixScenario, number: int) -> Iterator[str]:
    if not (finding := sl.check(scenario, STEPS).findings["control"]).holds:
        raise sl.InputError(finding.text)
    controller, random = sl.Controller(scenario), np.random.default_rng(number)
    b, (low, high) = scenario.b[number // 2 % 2], scenario.output[0]
    x, side, size, outputs = np.zeros(len(b)), 1, 10.0 ** random.choice([1, 6, 20]), []
    for step in range(STEPS):
        side *= -1 if step > STEPS / 2 and random.random() < 0.03 else 1
        x = scenario.A @ x + b @ controller.act(x, wanted=np.full(len(b.T), side * size))
        x += np.sign(scenario.C[0] * (scenario.C[0] @ x)) * scenario.noise_bound
        outputs.append(scenario.C[0] @ x)
        if not abs(x).max() < 1e25:
            yield f"the state exploded by step {step}"
            return
    exits = np.sum(~((np.array(outputs) >= low - 1e-9) & (np.array(outputs) <= high + 1e-9)))
    if exits or controller.band_exits or controller.infeasible_steps or controller.contradicted:
        yield f"{exits} steps outside the band, {controller.infeasible_steps} infeasible"
    if max(min(outputs) / low, max(outputs) / high) < 0.1:
        yield "the output never neared its band, so this tested nothing"
