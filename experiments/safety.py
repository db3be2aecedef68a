"""The audit over 102,400 runs, and how much of the radius the true error uses."""

import numpy as np
from shared import Outcome, mean_text, panels

import safelqr_jax as sl
from safelqr_jax.reports.style import finish, log_axis, styles

RUNS, AT_CORNERS, HORIZON = 102_400, 25_600, 2**16
AUDITED = {"tight": ["general", "large_noise", "ellipsoid", "unsafe"], "bounded": ["membership"]}
MEASURED = ["general", "large_noise", "ellipsoid"]


def plants(scenario: sl.Scenario) -> np.ndarray:
    corners = np.repeat([(a, b) for a in scenario.a for b in scenario.b], AT_CORNERS // 4, axis=0)
    inside = np.random.default_rng(0).uniform(
        *zip(scenario.a, scenario.b, strict=True), (RUNS - AT_CORNERS, 2)
    )
    return np.vstack([corners, inside])


def run() -> Outcome:
    audit = []
    for name, learners in AUDITED.items():
        scenario = sl.load_scenario(name)
        result = sl.simulate(scenario, learners, [HORIZON], truth=plants(scenario), history=False)
        audit += [
            {
                "scenario": f"`{name}`",
                "learner": f"`{row.learner}`",
                "runs with a violation": f"{row.runs_with_violation:,}",
                "chance, at most": f"{row.violation_bound:.2g}",
                "violating steps": f"{row.violations:,}",
                "runs that lost θ*": f"{row.lost_truth:,}",
            }
            for row in sl.summarize(result).itertuples()
        ]

    result = sl.simulate(sl.load_scenario("tight"), MEASURED, [2**20], 4096).squeeze()
    error = np.maximum(abs(result.estimate_a - result.a), abs(result.estimate_b - result.b))
    used = error / result.radius
    sheet, ax = panels(1, 1)
    rows = []
    for learner, style in zip(MEASURED, styles(MEASURED), strict=True):
        last = used.sel(learner=learner).dropna("epoch").values[-1]
        ax.ecdf(last, color=style["color"], label=learner)
        shares = {"error / radius": mean_text(last), "largest of 4,096": f"{last.max():.2f}"}
        rows.append({"learner": f"`{learner}`", **shares})
    ax.axvline(1, color="black", linewidth=1)
    log_axis(ax, "x", 10)
    ax.set_xlim(1e-3, 1.5)
    finish(ax, "tight, last epoch of T = 2^20", "true error / radius", "share of runs below")
    return sheet, {"audit": audit, "radius": rows}
