"""The baseline of random plants with several states, against a SciPy search on NumPy stepping.

Control is up to 10,000 times as dear as position, so that the limits set much of the cost.
"""

import itertools

import numpy as np
from scipy import linalg, optimize

import safelqr_jax as sl

SHAPES = ((2, 1), (3, 1), (2, 2))
NUMBERS = list(range(60))
ALLOWED = 0.002
PATHS, SETTLING, STEPS = 512, 60, 200


def structure(index):
    return SHAPES[index % len(SHAPES)]


def draw(index, seed=0):
    """As many states have limits as there are inputs, so a safe control always exists."""
    random = np.random.default_rng([seed, index, 4])
    states, inputs = structure(index)
    while True:
        a, b = random.normal(size=(states, states)), random.normal(size=(states, inputs))
        a *= random.uniform(0.6, 0.95) / abs(np.linalg.eigvals(a)).max()
        b[:inputs] = np.eye(inputs) + 0.3 * random.uniform(-1, 1, (inputs, inputs))
        # The free states must settle while the others are held at their limits.
        held = a - b @ np.linalg.solve(b[:inputs], a[:inputs])
        if abs(np.linalg.eigvals(held)).max() < 0.8 and np.linalg.norm(a, 2) < 1.5:
            break
    limits = np.full((states, 2), np.inf)
    limits[:inputs] = random.uniform(0.6, 2, (inputs, 2))
    cost = 10 ** random.uniform(0, 4)
    return sl.MatrixScenario(a, b, R=cost, expected_position=limits * (-1, 1))


def stepped_cost(scenario, gain, noise, theta=None):
    """Per step. The nearest safe control is the nearest among those on each face and corner."""
    (a, b), inputs = theta or (scenario.A, scenario.B), scenario.B.shape[1]
    weight = scenario.R + b.T @ linalg.solve_discrete_are(a, b, scenario.Q, scenario.R) @ b
    # In terms of the change that it makes to the limited states, whose limits are a box.
    back = np.linalg.inv(b[:inputs])
    metric, (low, high) = back.T @ weight @ back, scenario.expected_position[:inputs].T[..., None]
    x, total = np.zeros(noise.shape[1:]), 0.0
    for time, w in enumerate(noise):
        u = -gain @ x
        aim = (a @ x + b @ u)[:inputs]
        u += back @ _nearest(metric, low - aim, high - aim)
        total += (time >= SETTLING) * (np.vdot(x, scenario.Q @ x) + np.vdot(u, scenario.R @ u))
        x = a @ x + b @ u + w
    return total / ((len(noise) - SETTLING) * noise.shape[-1])


def _nearest(metric, low, high):
    best = np.clip(0, low, high)
    for fixed, ends in itertools.product(range(2) if len(metric) == 2 else (), (low, high)):
        other, edge = 1 - fixed, ends.copy()
        slope = -metric[other, fixed] / metric[other, other]
        edge[other] = np.clip(slope * ends[fixed], low[other], high[other])
        best = np.where(
            (edge * (metric @ edge)).sum(0) < (best * (metric @ best)).sum(0), edge, best
        )
    return best


def shortfall(scenario, number, theta=None):
    """By what share the baseline costs more than SciPy's K, on noise that neither has seen."""
    a, b = theta = theta or (scenario.A, scenario.B)
    result = sl.simulate(scenario.replace(truth=theta), ["static"], [2], 1)
    ours = result.baseline_gain.values.reshape(b.T.shape)
    random, shape = np.random.default_rng([number, 5]), (SETTLING + STEPS, len(a))
    fitting, judging = (random.normal(size=(*shape, paths)) for paths in (PATHS, 8 * PATHS))

    def cost(flat, noise):
        return stepped_cost(scenario, flat.reshape(ours.shape), noise, theta)

    # From no feedback, and from the gain that aims the limited states at the setpoint.
    starts = 0 * ours, np.linalg.solve(b[: len(ours)], a[: len(ours)])
    options = {"method": "L-BFGS-B", "options": {"eps": 1e-4, "ftol": 1e-6}}
    found = [
        optimize.minimize(lambda k: np.log(cost(k, fitting)), each.ravel(), **options)
        for each in starts
    ]
    return cost(ours, judging) / cost(min(found, key=lambda each: each.fun).x, judging) - 1


def compared(scenario, number):
    if not (loss := shortfall(scenario, number)) <= ALLOWED:
        yield f"the baseline costs {loss:.2%} more than SciPy's K"
