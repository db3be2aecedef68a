"""Regret against T from 2^10 to 2^60 for the paper's two algorithms, with local slopes."""

import numpy as np
from shared import Outcome, mean_text, panels, slope_text

import safelqr_jax as sl
from safelqr_jax.reports.style import GREY, finish, log_axis, styles

LEARNERS = ["general", "large_noise", "static"]
STEPPED, SKIPPED = 2 ** np.arange(10, 23, 2), 2 ** np.arange(10, 61, 2)


def run() -> Outcome:
    sheet, axes = panels(2, 2, sharex=True, height_ratios=(3, 2))
    rows = []
    for name, (top, bottom) in zip(("tight", "loose"), axes.T, strict=True):
        scenario = sl.load_scenario(name)
        stepped = sl.simulate(scenario, LEARNERS, STEPPED, 256, history=False)
        skipped = sl.simulate(scenario, LEARNERS, SKIPPED, 256, history=False, fast_forward=True)
        for learner, style in zip(LEARNERS, styles(LEARNERS), strict=True):
            regrets, colour = skipped.paired_regret.sel(learner=learner).values, style["color"]
            means = regrets.mean(axis=1)
            top.plot(SKIPPED, means, color=colour, label=learner)
            real = stepped.paired_regret.sel(learner=learner).mean("run")
            top.plot(
                STEPPED,
                real,
                linestyle="",
                fillstyle="none",
                **style | {"markersize": 6},
            )
            bottom.plot(2 * SKIPPED[:-1], np.diff(np.log2(means)) / 2, **style | {"markersize": 3})
            row = {"scenario": f"`{name}`", "learner": f"`{learner}`"}
            for label, part in (("2^16 to 2^20", slice(3, 6)), ("2^56 to 2^60", slice(-3, None))):
                row[f"slope, {label}"] = slope_text(skipped.sel(learner=learner), part)
            rows.append(row | {"regret at 2^60": mean_text(regrets[-1])})
        for level, label in ((1 / 2, "1/2"), (2 / 3, "2/3")):
            bottom.axhline(level, color=GREY, linestyle=":")
            bottom.annotate(label, (SKIPPED[0], level + 0.01), color=GREY)
        log_axis(top, "x", 2)
        log_axis(top, "y", 10)
        bottom.set_ylim(0.45, 1.05)
        finish(
            top, f"{name}: lines are fast-forward, markers are stepped", "", "mean paired regret"
        )
        finish(bottom, "", "horizon T", "local slope")
    return sheet, {"theorems": rows}
