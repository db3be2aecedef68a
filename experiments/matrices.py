"""Several states: the two rates, whether exploration stays free, and what truncation costs."""

import warnings

import jax
import numpy as np
from shared import Outcome, mean_text, panels, slope_text

import safelqr_jax as sl
from safelqr_jax.reports.style import GREY, finish, log_axis, styles

LAPLACIAN = sl.load_scenario("laplacian")
HORIZONS, RUNS, FREE = 2 ** np.arange(14, 51, 6), 32, (None, None)
CASES = {
    "every state limited": (LAPLACIAN, ["general", "large_noise", "ellipsoid", "static"]),
    "one state limited": (
        LAPLACIAN.replace(expected_position=[(-1, 1), FREE, FREE]),
        ["large_noise", "ellipsoid", "static"],
    ),
    "one state, two inputs": (
        sl.MatrixScenario(
            1.01, [[1.0, 0.5]], A_spread=0.02, B_spread=0.02, R=10, expected_position=(-1, 1)
        ),
        ["large_noise", "ellipsoid", "static"],
    ),
    "a safe set": (sl.load_scenario("cart"), ["large_noise", "ellipsoid", "static"]),
}


def run() -> Outcome:
    sheet, axes = panels(2, len(CASES), sharex=True, sharey="row", height_ratios=(3, 2))
    sheet.set_figwidth(16)
    rows = []
    for (case, (scenario, learners)), (top, bottom) in zip(CASES.items(), axes.T, strict=True):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*infeasible steps|Assumption 2")  # see the table
            result = sl.simulate(scenario, learners, HORIZONS, RUNS, fast_forward=True)
        sl.plots.regret(result, top)
        finish(top, case, "", "mean paired regret")
        for learner, style in zip(learners, styles(learners), strict=True):
            one = result.sel(learner=learner)
            regrets, last = one.paired_regret.values, one.isel(horizon=-1)
            slopes = np.diff(np.log2(regrets.mean(1))) / np.diff(np.log2(HORIZONS))
            bottom.plot(8 * HORIZONS[:-1], slopes, **style)
            rows.append(
                {
                    "case": case,
                    "learner": f"`{learner}`",
                    "slope, 2^44 to 2^50": slope_text(one),
                    "regret at 2^50": mean_text(regrets[-1]),
                    "last radius": f"{last.radius.dropna('epoch')[-1].median():.1e}",
                    "unsafe steps": f"{last.expected_unsafe_steps.mean():.2g}",
                }
            )
        for level, label in ((1 / 2, "1/2"), (2 / 3, "2/3")):
            bottom.axhline(level, color=GREY, linestyle=":")
            bottom.annotate(label, (HORIZONS[0], level + 0.01), color=GREY)
        log_axis(bottom, "x", 2)
        finish(bottom, "", "horizon T", "local slope")
    return sheet, {"matrices": rows, "truncation": truncation()}


def truncation() -> list[dict[str, str]]:
    rows, theta = [], (LAPLACIAN.A, LAPLACIAN.B)
    for limit in (0.5, 1, 2, 4):
        row = {"limits": f"±{limit:g}"}
        for name in ("projected_linear", "truncated_linear"):
            scenario = LAPLACIAN.replace(expected_position=(-limit, limit), baseline=name)
            with jax.enable_x64(True):
                gain = sl.k_opt(scenario, theta, None).K
                mean, error = sl.monte_carlo_cost(
                    scenario, theta, gain, 2**14, 256, jax.random.key(1), standard_error=True
                )
            row[f"`{name}`"] = f"{mean:.3f} ± {1.97 * float(error):.3f}"
        rows.append(row)
    return rows
