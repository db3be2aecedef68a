"""How fast the radius falls when the noise reaches the limits, and when it cannot."""

import numpy as np
from shared import OFF_CENTRE, Outcome, mean_text, panels

import safelqr_jax as sl
from safelqr_jax.reports.style import GREY, finish, log_axis, styles

HORIZON, LATE = 2**44, slice(-8, None)
LEARNERS = ["large_noise", "switching"]
UNIFORM = sl.load_scenario("tight").replace(noise="uniform", truth=OFF_CENTRE)
CASES = {
    "limits ±1, reached often": UNIFORM,
    "limits ±3, reached rarely": UNIFORM.replace(expected_position=(-3, 3)),
    "limits ±8, out of reach": UNIFORM.replace(expected_position=(-8, 8)),
}


def run() -> Outcome:
    sheet, (by_time, by_count) = panels(1, 2, sharey=True)
    rows = []
    for (label, scenario), style in zip(CASES.items(), styles(CASES), strict=True):
        result = sl.simulate(scenario, LEARNERS, [HORIZON], 256, fast_forward=True).squeeze()
        for learner in LEARNERS:
            one = result.sel(learner=learner)
            starts, radii = one.epoch_start.values[1:], one.radius.values[1:]
            hits = (one.boundary_share * one.epoch_length).cumsum("epoch").values[:-1].mean(axis=1)
            if learner == "large_noise":
                by_time.plot(starts, radii.mean(axis=1), label=label, **style)
                by_count.plot(hits[hits > 1], radii.mean(axis=1)[hits > 1], **style)
            elif hits[-1] < 1:
                by_time.plot(
                    starts,
                    radii.mean(axis=1),
                    "--",
                    color=style["color"],
                    label="the same, switching",
                )
            slopes = np.polyfit(np.log(starts[LATE]), np.log(radii[LATE]), 1)[0]
            rows.append(
                {
                    "case": label,
                    "learner": f"`{learner}`",
                    "slope of the radius in t": mean_text(slopes, 4),
                    "share of steps on the boundary": f"{hits[-1] / starts[-1]:.2g}",
                }
            )
    guide = np.array([2.0**16, 2.0**42])
    by_count.plot(guide, 12 / np.sqrt(guide), ":", color=GREY, label="slope −1/2")
    for ax, axis in ((by_time, "step t"), (by_count, "steps on the boundary so far")):
        log_axis(ax, "x", 2)
        log_axis(ax, "y", 10)
        finish(ax, "large_noise (fast-forward)", axis, "mean radius ε")
    return sheet, {"exploration": rows}
