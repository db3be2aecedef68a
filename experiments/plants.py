"""What learning saves on the built-in air conditioner and cart."""

import jax
import xarray as xr
from shared import Outcome, Rows, mean_text

import safelqr_jax as sl

HORIZON = 2**16
CASES = {"thermostat": (["ellipsoid", "membership"], 1024), "cart": (["ellipsoid"], 256)}


def baseline_cost(scenario: sl.MatrixScenario, result: xr.Dataset) -> float:
    """Per step, by sampling, since there is no quadrature with several states."""
    names = "a", "b", "baseline_gain", "baseline_braking"
    runs = zip(*(result[name].transpose("run", ...).values for name in names), strict=True)
    costs = [
        sl.monte_carlo_cost(scenario, (a, b), gain.reshape(b.T.shape), 2048, 8, key, braking=pair)
        for key, (a, b, gain, pair) in enumerate(runs)
    ]
    return float(sum(costs) / len(costs))


def price_of_the_set() -> Rows:
    """The baseline's long-run cost inside the set for all of Θ, and inside its own plant's."""
    cart, rows = sl.load_scenario("cart"), []
    for name, (on_a, on_b) in {"centre": (0, 0), "least friction, heaviest": (1, -1)}.items():
        theta = cart.A + on_a * cart.A_spread, cart.B + on_b * cart.B_spread
        known = cart.replace(A=theta[0], B=theta[1], A_spread=0, B_spread=0)
        with jax.enable_x64(True):
            whole, own = (float(sl.k_opt(each, theta, None).cost) for each in (cart, known))
        costs = {"set for Θ": f"{whole:.3f}", "its own set": f"{own:.3f}"}
        rows.append({"plant": name, **costs, "more, %": f"{100 * (whole / own - 1):z.0f}"})
    return rows


def run() -> Outcome:
    tables = {}
    for plant, (learners, runs) in CASES.items():
        scenario = sl.load_scenario(plant).replace(truth=None)
        result = sl.simulate(scenario, ["static", *learners], [HORIZON], runs).isel(horizon=0)
        static = result.paired_regret.sel(learner="static")
        cost = (
            result.baseline_cost if "baseline_cost" in result else baseline_cost(scenario, result)
        )
        total = (static + HORIZON * cost).mean()
        tables[plant] = []
        for name in ("static", *learners):
            one = result.sel(learner=name)
            saved = mean_text(100 * (static - one.paired_regret) / total)
            tables[plant].append(
                {
                    "learner": f"`{name}`",
                    "paired regret": mean_text(one.paired_regret),
                    "total cost saved over `static`, %": "" if name == "static" else saved,
                    "steps outside the band": str(int(one.band_exits.sum())),
                    "infeasible steps": str(int(one.infeasible_steps.sum())),
                }
            )
    return None, tables | {"cart-set": price_of_the_set()}
