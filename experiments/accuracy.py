"""Fast-forward against stepping, and how `membership`, which must be stepped, grows."""

from shared import OFF_CENTRE, Outcome, mean_text, ratio_text

import safelqr_jax as sl

LEARNERS = ["general", "large_noise", "switching", "ellipsoid", "static", "unsafe"]
HORIZON, RUNS = 2**22, 512


def run() -> Outcome:
    rows = [{"learner": f"`{name}`"} for name in LEARNERS]
    for name in ("tight", "bounded"):
        scenario = sl.load_scenario(name).replace(truth=OFF_CENTRE)
        # Fast-forward plans by quadrature, which is not every learner's default.
        settings = {"history": False, "options": {"planner": "exact"}}
        both = [
            sl.simulate(scenario, LEARNERS, [HORIZON], RUNS, fast_forward=each, **settings)
            for each in (True, False)
        ]
        skipped, stepped = (each.paired_regret for each in both)
        shares = both[0].regret_error.mean("run") / skipped.mean("run")
        for index, row in enumerate(rows):
            unsafe = LEARNERS[index] == "unsafe"
            row[f"`{name}` ({scenario.noise.kind})"] = (
                f"{mean_text(skipped[index])} against {mean_text(stepped[index])}"
                if unsafe
                else f"{ratio_text(skipped[index], stepped[index])} ({shares[index].item():.4f})"
            )
    bounded = sl.load_scenario("bounded")
    result = sl.simulate(bounded, ["membership"], [2**16, 2**20, 2**24], 128, history=False)
    growth = {f"T = 2^{p}": mean_text(result.paired_regret.sel(horizon=2**p)) for p in (16, 20, 24)}
    return None, {"accuracy": rows, "membership": [growth]}
