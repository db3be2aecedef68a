"""Fast-forward against stepping, where epochs are sampled."""

from shared import Outcome, mean_text

import safelqr_jax as sl

HORIZON, RUNS = 2**22, 32
PLANTS = {
    "`cart`": sl.load_scenario("cart"),
    "`laplacian`, one state limited": sl.load_scenario("laplacian").replace(
        expected_position=[(-1, 1), (None, None), (None, None)]
    ),
    "`tight`, with targets": sl.load_scenario("tight").replace(targets=[0.8, -0.8], dwell=20),
}


def run() -> Outcome:
    rows = []
    for name, scenario in PLANTS.items():
        skipped, stepped = (
            sl.simulate(scenario, ["ellipsoid"], [HORIZON], RUNS, fast_forward=each, history=False)
            for each in (True, False)
        )
        rows.append(
            {
                "plant": name,
                "stepped": mean_text(stepped.paired_regret),
                "fast-forward less stepped": mean_text(
                    skipped.paired_regret - stepped.paired_regret
                ),
                "`regret_error`": f"{skipped.regret_error.mean():,.0f}",
            }
        )
    return None, {"sampled_accuracy": rows}
