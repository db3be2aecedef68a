"""What learning saves on the built-in air conditioner."""

from shared import Outcome, mean_text

import safelqr_jax as sl

HORIZON, RUNS = 2**16, 1024


def run() -> Outcome:
    learners = ["static", "ellipsoid", "membership"]
    result = sl.simulate(sl.load_scenario("thermostat"), learners, [HORIZON], RUNS).squeeze()
    static = result.paired_regret.sel(learner="static")
    total = (static + HORIZON * result.baseline_cost).mean()
    rows = []
    for name in learners:
        one = result.sel(learner=name)
        saved = 100 * (static - one.paired_regret) / total
        rows.append(
            {
                "learner": f"`{name}`",
                "paired regret": mean_text(one.paired_regret),
                "total cost saved over `static`, %": "" if name == "static" else mean_text(saved),
                "steps outside the band": str(int(one.band_exits.sum())),
                "infeasible steps": str(int(one.infeasible_steps.sum())),
            }
        )
    return None, {"thermostat": rows}
