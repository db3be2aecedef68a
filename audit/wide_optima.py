"""As `optima.py`, where Θ is wide: each entry of A is known to ±0.1, and of B to ±20%."""

import numpy as np
import optima

NUMBERS, structure = list(range(30)), optima.structure
AT_THE_CENTRE, ELSEWHERE = 0.002, 0.01


def draw(index, seed=0):
    scenario = optima.draw(1002 + index, seed)
    return scenario.replace(A_spread=0.1, B_spread=0.2 * abs(scenario.B))


def corners(scenario, number):
    """Three at which the free states still settle while the others are held at their limits."""
    random, inputs, found = np.random.default_rng([number, 6]), scenario.B.shape[1], []
    while len(found) < 3:
        a, b = (
            middle + spread * random.choice((-1, 1), middle.shape)
            for middle, spread in ((scenario.A, scenario.A_spread), (scenario.B, scenario.B_spread))
        )
        if abs(np.linalg.eigvals(a - b @ np.linalg.solve(b[:inputs], a[:inputs]))).max() < 0.95:
            found.append((a, b))
    return found


def compared(scenario, number):
    losses = [
        optima.shortfall(scenario, number, each) for each in (None, *corners(scenario, number))
    ]
    print(f"{number:4} loses", *(f"{each:.2%}" for each in losses))
    if not (losses[0] <= AT_THE_CENTRE and np.max(losses) <= ELSEWHERE):
        yield f"the baseline loses {losses[0]:.2%} at the centre, and up to {max(losses):.2%}"
