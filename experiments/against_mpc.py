"""Our learners beside robust adaptive tube MPC: cost, safety, starts and time."""

import time
from typing import Any

import numpy as np
from rival import CHEN_TUNING, LORENZEN_TUNING, PUBLISHED, Tuning, controller, furthest_starts
from scipy.spatial import ConvexHull
from shared import Outcome, Rows, mean_text, panels, ratio_text

import safelqr_jax as sl
from safelqr_jax.reports.style import finish

CHEN, TRACKING = sl.load_scenario("chen"), sl.load_scenario("lorenzen_tracking")
CASES = {
    "`lorenzen` from (3, 6)": (PUBLISHED, LORENZEN_TUNING, 2.0),
    "`chen`": (CHEN, CHEN_TUNING, 0.09),
    "`lorenzen_tracking`": (TRACKING, LORENZEN_TUNING, 2.0),
}
"""The last number is the LMS filter's gain, near the largest that its proof allows."""
OURS = [sl.Ellipsoid(), sl.Membership()]
STEPS, RUNS, BATCH, WINDOW = 256, 24, 1024, 8


def run() -> Outcome:
    sheet, axes = panels(1, 2)
    costs = [row for case, given in CASES.items() for row in _costs(case, *given)]
    starts = [
        _starts("lorenzen", PUBLISHED.replace(truth=None), LORENZEN_TUNING, axes[0]),
        _starts("chen", CHEN, CHEN_TUNING, axes[1]),
    ]
    return sheet, {"mpc-costs": costs, "mpc-starts": starts}


def _costs(case: str, scenario: sl.MatrixScenario, tuning: Tuning, lms_gain: float) -> Rows:
    made: dict[str, list[Any]] = {"MPC": [], "MPC, LMS": []}

    def rival(name: str, tuning: Tuning) -> sl.External:
        def make(run: int, horizon: int) -> Any:
            made[name].append(controller(scenario, tuning))
            return made[name][-1]

        return sl.External(make, name)

    rivals = [rival("MPC", tuning), rival("MPC, LMS", tuning._replace(lms_gain=lms_gain))]
    result = sl.simulate(scenario, [*rivals, *OURS], [STEPS], RUNS).isel(horizon=0)
    seconds = {name: np.mean([mpc.solver_seconds for mpc in each]) for name, each in made.items()}
    seconds |= {learner.name: _seconds(scenario, learner) for learner in OURS}
    best = result.total_cost.sel(learner="MPC")
    return [
        {
            "problem": case,
            "controller": name,
            "total cost": mean_text(one.total_cost),
            "over the MPC's": "" if name == "MPC" else ratio_text(one.total_cost, best, ".3f"),
            "steps outside the band": f"{int(one.band_exits.sum())}",
            "infeasible steps": f"{int(one.infeasible_steps.sum())}",
            "µs a step": f"{1e6 * seconds[name] / STEPS:,.{0 if name in made else 1}f}",
        }
        for name in seconds
        for one in [result.sel(learner=name)]
    ]


def _seconds(scenario: sl.MatrixScenario, learner: sl.Learner) -> float:
    """CPU time for one run of a batch, with its planning and its baseline, once compiled."""
    sl.simulate(scenario, [learner], [STEPS], BATCH, history=False)
    start = time.process_time()
    sl.simulate(scenario, [learner], [STEPS], BATCH, 1, history=False)
    return (time.process_time() - start) / BATCH


def _starts(name: str, scenario: sl.MatrixScenario, tuning: Tuning, ax: Any) -> dict[str, str]:
    angles = np.arange(120) * 2 * np.pi / 120
    rays = np.c_[np.cos(angles), np.sin(angles)]
    rays *= WINDOW / abs(rays).max(1, keepdims=True)
    mpc = controller(scenario, tuning)
    theirs = rays * furthest_starts(mpc, rays)[:, None]
    faces = np.array(sl.check(scenario, STEPS).findings["control"].numbers["feasible_faces"])
    ours = rays / np.maximum((rays @ faces.T).max(1), 1)[:, None]
    starts, ratios, served = 0.98 * theirs[7::15], [], 0
    for x0 in starts:
        result = sl.simulate(scenario.replace(x0=x0), [mpc, *OURS], [32], RUNS).isel(horizon=0)
        means = result.total_cost.mean("run").values
        baseline = means[0] - result.paired_regret[0].mean().item()
        ratios.append(np.r_[means[1:], baseline] / means[0])
        faults = result.infeasible_steps + result.band_exits
        assert not faults[0].any(), "the MPC must serve its own start"
        served += not faults.any()
    ax.fill(*ours.T, color="#0072b2", alpha=0.3, label="our feasible positions")
    ax.plot(*theirs[[*range(len(rays)), 0]].T, color="#d55e00", label="the MPC's")
    ax.plot(*starts.T, "k.", label="starts tried")
    finish(ax, name, "x1", "x2")
    low, high = np.min(ratios, 0), np.max(ratios, 0)
    return {
        "problem": f"`{name}`",
        "the MPC's area": f"{ConvexHull(theirs).volume:.1f}",
        "ours": f"{ConvexHull(ours).volume:.1f}",
        "its starts that we serve": f"{served} of {len(starts)}",
    } | {
        each: f"{low[i]:.3f} to {high[i]:.3f}"
        for i, each in enumerate([*(learner.name for learner in OURS), "the baseline"])
    }
