"""Every learner on the built-in plants with several states."""

import warnings

from shared import Outcome, mean_text

import safelqr_jax as sl
from safelqr_jax.problem.files import BUILT_IN

HORIZON, RUNS = 2**14, 32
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


def run() -> Outcome:
    rows = []
    for name in BUILT_IN:
        if not isinstance(scenario := sl.load_scenario(name), sl.MatrixScenario):
            continue
        learners = [each for each in LEARNERS if each != "membership" or scenario.noise.bounded]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "unsafe: .* diverged")
            warnings.filterwarnings("ignore", "The paper's algorithms have one dither")
            result = sl.simulate(scenario, learners, [HORIZON], RUNS, history=False).squeeze()
        row = {"plant": f"`{name}`"} | {f"`{each}`": "" for each in LEARNERS}
        for each in learners:
            one = result.sel(learner=each)
            unsafe = int(one.violations.astype(bool).sum())
            row[f"`{each}`"] = mean_text(one.paired_regret) + f" ({unsafe} unsafe)" * bool(unsafe)
        rows.append(row)
    return None, {"standard-plants": rows}
