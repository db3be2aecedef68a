"""Fast-forward against stepping, and how `membership`, which must be stepped, grows."""

from shared import OFF_CENTRE, Outcome, mean_text, ratio_text

import safelqr_jax as sl

LEARNERS = ["general", "large_noise", "switching", "ellipsoid", "static", "unsafe"]
HORIZON, RUNS = 2**22, 512


def run() -> Outcome:
    rows = [{"learner": f"`{name}`"} for name in LEARNERS]
    for name in ("tight", "bounded"):
        scenario = sl.load_scenario(name).replace(truth=OFF_CENTRE)
        skipped, stepped = (
            sl.simulate(
                scenario, LEARNERS, [HORIZON], RUNS, fast_forward=each, history=False
            ).paired_regret
            for each in (True, False)
        )
        for index, row in enumerate(rows):
            unsafe = LEARNERS[index] == "unsafe"
            row[f"`{name}` ({scenario.noise.kind})"] = (
                f"{mean_text(skipped[index])} against {mean_text(stepped[index])}"
                if unsafe
                else ratio_text(skipped[index], stepped[index])
            )
    bounded = sl.load_scenario("bounded")
    result = sl.simulate(bounded, ["membership"], [2**16, 2**20, 2**24], 128, history=False)
    growth = {f"T = 2^{p}": mean_text(result.paired_regret.sel(horizon=2**p)) for p in (16, 20, 24)}
    return None, {"accuracy": rows, "membership": [growth]}
