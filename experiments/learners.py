"""All learners on the built-in scenarios, and on three others."""

import math

from shared import Outcome, mean_text, panels

import safelqr_jax as sl
from safelqr_jax.learners.registry import BUILT_IN as LEARNERS
from safelqr_jax.problem.files import BUILT_IN

SCENARIOS = [name for name in BUILT_IN if isinstance(sl.load_scenario(name), sl.Scenario)]
HORIZONS, RUNS = [2**12, 2**16, 2**20], 256
OTHERS = (
    sl.Scenario((1.27, 1.33), (0.68, 0.72), (-1.5, 1.5), r=3, name="unstable"),
    sl.Scenario((0.9, 1.0), (0.9, 1.1), (-math.inf, 1.5), r=20, name="one-sided"),
    sl.Scenario(
        (-0.95, -0.8), (-2.2, -1.8), (-0.3, 0.5), sl.Noise("triangular", 0.4), r=30, name="negative"
    ),
)


def run() -> Outcome:
    sheet, axes = panels(2, 3)
    rows = [{"learner": f"`{name}`"} for name in LEARNERS]
    for index, scenario in enumerate((*map(sl.load_scenario, SCENARIOS), *OTHERS)):
        scenario = scenario.replace(truth=None)
        usable = [name for name in LEARNERS if scenario.noise.bounded or name != "membership"]
        result = sl.simulate(scenario, usable, HORIZONS, RUNS, history=False)
        if scenario.name in SCENARIOS:
            sl.plots.regret(result, axes.flat[index])
        column = f"`{scenario.name}`" if scenario.name in SCENARIOS else scenario.name
        for name, row in zip(LEARNERS, rows, strict=True):
            row[column] = ""
            if name in usable:
                one = result.sel(learner=name, horizon=HORIZONS[-1])
                violated = int((one.violations > 0).sum())
                row[column] = mean_text(one.paired_regret) + f" ({violated})" * bool(violated)
    axes.flat[-1].set_axis_off()
    return sheet, {"learners": rows}
