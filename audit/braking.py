"""The baseline in a safe set, against the best of all controllers in that set, with two states.

Each plant is a mass on a spring, which may be missing or push outwards. Its position has a band.
"""

import matrix_oracle as oracle
import numpy as np
from scipy import linalg
from value_iteration import SafeProblem

import safelqr_jax as sl

NUMBERS = list(range(10))
ALLOWED = 0.015


def structure(index):
    return index % 2  # every safe set has its own shape, so two processes share them


def draw(index, seed=0):
    """The band is one to three standard deviations of the LQR's position from the setpoint."""
    random = np.random.default_rng([seed, index, 8])
    while True:
        spring, friction, step = random.uniform((-0.3, 0, 0.1), (1, 0.8, 0.3))
        rates = np.array([[0, 1, 0], [-spring, -friction, random.uniform(0.5, 2)], [0, 0, 0]])
        a, b = np.hsplit(linalg.expm(step * rates)[:2], [2])
        noise, r = random.uniform((0.005, 0.05), (0.04, 0.2)), 10 ** random.uniform(0.5, 2.3)
        value = linalg.solve_discrete_are(a, b, np.eye(2), r)
        loop = a - b @ (b.T @ value @ a) / (r + b.T @ value @ b)
        spread = linalg.solve_discrete_lyapunov(loop, np.diag(noise**2 / 3))[0, 0] ** 0.5
        scenario = sl.MatrixScenario(
            a,
            b,
            A_spread=[[0, 0], [0, 0.03]],
            B_spread=0.15 * abs(b),
            noise="uniform",
            noise_bound=noise,
            R=r,
            position=[spread * random.uniform(1, 3, 2) * (-1, 1), (None, None)],
            control=noise[1] / b[1, 0] * random.uniform(2.5, 6) * np.array([-1, 1]),
        )
        if sl.check(scenario, 2**20).findings["control"].holds:
            return scenario


def costs(scenario):
    """At the centre of Θ, on the same noise: by the name of each law, and the best on the grid."""
    theta = scenario.A, scenario.B
    result = sl.simulate(
        scenario.replace(truth=theta), ["static"], [2], 1, trajectories=1
    ).squeeze()
    safe = SafeProblem(scenario, theta, (result.faces.values, result.bounds.values))
    best, on_the_grid = safe.best()
    wish = oracle.wish(scenario, theta, result.baseline_gain.values, result.baseline_braking.values)
    laws = {
        "best": best,
        "baseline": lambda x: wish(x)[0],
        "LQR": lambda x: -safe.gain @ x,
    }
    return {name: safe.stepped_cost(law) for name, law in laws.items()} | {"grid": on_the_grid}


def compared(scenario, number):
    found = costs(scenario)
    ratios = {name: cost / found["best"] for name, cost in found.items()}
    print(f"{number:4}", *(f"{name} {ratio:.4f}" for name, ratio in ratios.items()))
    if not abs(ratios["grid"] - 1) <= ALLOWED:
        yield "value iteration disagrees with the stepped cost of its own law"
    if not ratios["baseline"] <= 1 + ALLOWED:
        yield f"the baseline costs {ratios['baseline'] - 1:.2%} more than the best safe controller"
