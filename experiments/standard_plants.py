"""Every learner on the built-in problems with several states whose limits bind."""

import warnings

import numpy as np
from shared import Outcome, mean_text

import safelqr_jax as sl
from safelqr_jax.problem.files import BUILT_IN

HORIZON, RUNS, CORNERS = 2**11, 256, 64
PROBLEMS = [*(name for name in BUILT_IN if name.endswith("_tracking")), "laplacian", "cart", "chen"]
LEARNERS = [
    "static",
    "general",
    "large_noise",
    "ellipsoid",
    "thompson",
    "optimistic",
    "membership",
    "unsafe",
]


def plants(scenario: sl.MatrixScenario) -> list[np.ndarray]:
    """The first lie at random corners of Θ, and the rest are uniform over it."""
    random, spreads = np.random.default_rng(0), np.hstack([scenario.A_spread, scenario.B_spread])

    def shares(*shape: int) -> np.ndarray:
        drawn = random.uniform(-1, 1, (RUNS, *shape))
        return np.vstack([np.sign(drawn[:CORNERS]), drawn[CORNERS:]])

    rows = np.hstack([scenario.A, scenario.B]) + shares(*spreads.shape) * spreads
    for parameter in (scenario.parameters or {}).values():
        rows += shares(1, 1) * np.hstack([parameter.A, parameter.B])
    return np.split(rows, [len(scenario.A)], 2)


def run() -> Outcome:
    regrets, gains = [], []
    for name in PROBLEMS:
        scenario, label = sl.load_scenario(name), {"problem": f"`{name}`"}
        learners = [each for each in LEARNERS if each != "membership" or scenario.noise.bounded]
        truth = plants(scenario)
        row, found = label | {f"`{each}`": "" for each in LEARNERS}, {}
        for each in learners:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "unsafe: .* diverged")
                warnings.filterwarnings("ignore", "The paper's algorithms have one dither")
                one = sl.simulate(scenario, [each], [HORIZON], truth=truth, history=False).squeeze()
            unsafe, found[each] = int(one.violations.astype(bool).sum()), one
            row[f"`{each}`"] = mean_text(one.paired_regret) + f" ({unsafe} unsafe)" * bool(unsafe)
        static, ours = found["static"].total_cost, found["ellipsoid"]
        saved = {
            f"saved by `{each}`, %": mean_text(100 * (1 - found[each].total_cost / static), 2)
            if each in found
            else ""
            for each in ("ellipsoid", "membership")
        }
        filtered = f"{100 * ours.filtered_steps.mean().item() / HORIZON:.1f}"
        regrets.append(row)
        gains.append(label | {"steps filtered, %": filtered} | saved)
    return None, {"standard-plants": regrets, "standard-gains": gains}
