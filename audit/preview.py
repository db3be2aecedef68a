"""Random plants that follow targets with no limit in reach, against the least periodic cost."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve

import safelqr_jax as sl

SHAPES = ((1, 1), (2, 1), (3, 2), (4, 1), (4, 2))
NUMBERS = list(range(30))
LEARNERS = ["ellipsoid", "static", "thompson", "optimistic", "general", "large_noise"]
STEPS, RUNS, NOISE = 2**13, 32, 0.1


def structure(index):
    return SHAPES[index % len(SHAPES)]


def draw(index, seed=0):
    random, (states, inputs) = np.random.default_rng([seed, index, 7]), structure(index)
    a, b = random.normal(size=(states, states)), random.normal(size=(states, inputs))
    a *= random.uniform(0.5, 1.02) / abs(np.linalg.eigvals(a)).max()
    targets, cost = random.normal(0, 3, (3, states)), 10 ** random.uniform(-1, 1)
    shared = {"expected_position": (-1e4, 1e4), "dwell": int(101 ** random.uniform())}
    if states > 1:
        spreads = {"A_spread": 0.02, "B_spread": 0.1 * abs(b)}
        return sl.MatrixScenario(
            a, b, R=cost, noise_std=NOISE, targets=targets, **spreads, **shared
        )
    box = a.item() + np.array([-0.02, 0.02]), np.sort(b.item() * np.array([0.9, 1.1]))
    return sl.Scenario(
        *map(tuple, box), noise=sl.Noise(std=NOISE), r=cost, targets=targets[:, 0], **shared
    )


def periodic_optimum(a, b, q, r, targets, dwell, covariance):
    """The least cost per step without limits: least squares over one cycle, and the noise's."""
    cycle = np.repeat(targets, dwell, 0)
    eye, later = sparse.eye(len(cycle)), sparse.csr_matrix(np.roll(np.eye(len(cycle)), 1, 1))
    weights = sparse.block_diag([sparse.kron(eye, q), sparse.kron(eye, r)])
    plant = sparse.hstack(
        [sparse.kron(eye, a) - sparse.kron(later, np.eye(len(a))), sparse.kron(eye, b)]
    )
    wanted = np.r_[cycle.ravel(), np.zeros(len(cycle) * len(r))]
    system = sparse.bmat([[weights, plant.T], [plant, None]], "csc")
    gap = spsolve(system, np.r_[weights @ wanted, np.zeros(cycle.size)])[: len(wanted)] - wanted
    noise = np.trace(linalg.solve_discrete_are(a, b, q, r) @ np.atleast_2d(covariance))
    return gap @ weights @ gap / len(cycle) + noise


def compared(scenario, number):
    states, cycle = structure(number)[0], 3 * scenario.dwell
    steps, random = cycle * (STEPS // cycle), np.random.default_rng([number, 8])
    a, b = (
        np.where(random.uniform(size=np.shape(low)) < 0.5, low, high)
        for low, high in (scenario.a, scenario.b)
    )
    weights = np.eye(states), np.atleast_2d(scenario.R if states > 1 else scenario.r)
    given = scenario.targets.reshape(3, -1), scenario.dwell, NOISE**2 * np.eye(states)
    best = periodic_optimum(*np.atleast_2d(a, b), *weights, *given)
    result = sl.simulate(scenario.replace(truth=(a, b)), LEARNERS, [steps, 2 * steps], RUNS)
    ours = result.sel(learner="ellipsoid").mean("run")
    # The second half has forgotten the start.
    baseline = np.diff(ours.total_cost - ours.paired_regret).item() / steps / best - 1
    learner = ours.total_cost[0].item() / steps / best - 1
    regrets = result.paired_regret.isel(horizon=0)
    least = (regrets.mean("run") / regrets.std("run")).min().item() * RUNS**0.5
    print(f"{number:4} baseline {baseline:+.3%}, ellipsoid {learner:+.3%}, least t {least:.1f}")
    if not (abs(baseline) < 0.005 and abs(learner) < 0.03):
        yield f"over the optimum, the baseline costs {baseline:.2%} and ellipsoid {learner:.2%}"
    if not least > -4:
        yield f"a learner's mean regret is {-least:.1f} standard errors below 0"
