"""The proof's four sources of regret, from 2^10 to 2^60."""

import numpy as np
from shared import OFF_CENTRE, Outcome, mean_text, panels

import safelqr_jax as sl
from safelqr_jax.reports.style import finish, log_axis, styles
from safelqr_jax.reports.summary import PARTS
from safelqr_jax.reports.tables import part_name

HORIZONS = 2 ** np.arange(10, 61, 5)
CASES = (("tight", "large_noise"), ("tight", "general"), ("loose", "general"))


def run() -> Outcome:
    sheet, axes = panels(1, len(CASES), sharey=True)
    rows = []
    for (name, learner), ax in zip(CASES, axes, strict=True):
        scenario = sl.load_scenario(name).replace(truth=OFF_CENTRE)
        result = sl.simulate(
            scenario, [learner], HORIZONS, 256, fast_forward=True, decompose=True, history=False
        ).squeeze()
        for part, style in zip(PARTS, styles(PARTS), strict=True):
            size = np.sqrt((result[part] ** 2).mean("run"))
            ax.plot(HORIZONS, size.where(size > 1), label=part_name(part), **style)
        log_axis(ax, "x", 2)
        log_axis(ax, "y", 10)
        finish(ax, f"{name}, {learner} (fast-forward)", "horizon T", "root mean square over runs")
        stepped = sl.simulate(scenario, [learner], [2**20], 256, decompose=True, history=False)
        for power, at in ((20, stepped), (60, result.sel(horizon=2**60))):
            shares = {part: 100 * at[part] / at.paired_regret.mean() for part in PARTS}
            label = {"scenario": f"`{name}`", "learner": f"`{learner}`", "T": f"2^{power}"}
            rows.append(label | {f"{part_name(p)}, %": mean_text(s, 2) for p, s in shares.items()})
    return sheet, {"sources": rows}
