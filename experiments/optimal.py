"""Regret against the best of all safe controllers, when learners plan with that controller too."""

import numpy as np
from shared import Outcome, mean_text, panels, slope_text

import safelqr_jax as sl
from safelqr_jax.reports.style import finish

HORIZONS, RUNS = 2 ** np.array([20, 28, 36, 44]), 16
LEARNERS = ["general", "large_noise", "ellipsoid"]
LIMITS = {"symmetric": (-1, 1), "skewed": (-2, 0.7), "one-sided": (None, 0.7)}


def run() -> Outcome:
    sheet, axes = panels(2, len(LIMITS), sharex=True, sharey=True)
    base, rows = sl.load_scenario("asymmetric").replace(baseline="optimal", truth=(1, 1)), []
    for noise, line in zip(("gaussian", "uniform"), axes, strict=True):
        for (name, limits), ax in zip(LIMITS.items(), line, strict=True):
            scenario = base.replace(noise=noise, expected_position=limits)
            result = sl.simulate(
                scenario, LEARNERS, HORIZONS, RUNS, fast_forward=True, against_best=True
            )
            sl.plots.regret(result, ax, variable="regret_vs_best")
            finish(ax, f"{noise} noise, {name} limits", "horizon T", "mean regret against the best")
            row = {"noise": noise, "limits": name}
            for learner in LEARNERS:
                row[f"`{learner}`"] = slope_text(
                    result.sel(learner=learner), variable="regret_vs_best"
                )
            row["`ellipsoid`'s regret"] = mean_text(result.regret_vs_best[-1, -1])
            rows.append(row)
    return sheet, {"optimal": rows}
