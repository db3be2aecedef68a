"""How far the default class is from the best controller in a safe set, with two states."""

import sys
from pathlib import Path

from shared import Outcome

import safelqr_jax as sl

sys.path += [str(Path(__file__).parents[1] / each) for each in ("audit", "benchmarks")]


def run() -> Outcome:
    import braking
    from own_plants import trolley

    plants = {"`cart`": sl.load_scenario("cart"), "a trolley": trolley()}
    plants |= {f"random {number}": braking.draw(number) for number in braking.NUMBERS}
    rows = []
    for name, scenario in plants.items():
        costs = braking.costs(scenario)
        above = {law: f"{cost / costs['best'] - 1:z.2%}" for law, cost in costs.items()}
        row = {"plant": name, "best safe cost": f"{costs['best']:.4g}", "the LQR": above["LQR"]}
        rows.append(row | {"the baseline": above["baseline"], "the grid's own cost": above["grid"]})
    return None, {"safe_baselines": rows}
