"""How far each baseline class is from the best safe controller, as the limits tighten and skew."""

import jax
import numpy as np
from shared import Outcome, panels

import safelqr_jax as sl
from safelqr_jax.reports.style import finish, log_axis, styles, told_apart

CLASSES = ("safe_linear", "truncated_linear", "truncated_affine")
THETA = (1.0, 1.0)
FAMILIES = {
    "limits ±D": lambda near: (-near, near),
    "limits −4 and D": lambda near: (-4.0, near),
}
NEAR = (0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)
TABULATED = (0.25, 1.0, 3.0)


def gaps(scenario: sl.Scenario) -> tuple[float, list[float], float]:
    """The best safe cost, each class's excess over it in percent, and the quadrature's error."""
    best, excess, errors = float(sl.best_safe_cost(scenario, THETA)), [], []
    for name in CLASSES:
        chosen = scenario.replace(baseline=name)
        found = sl.k_opt(chosen, THETA, None)
        excess.append(100 * (float(found.cost) / best - 1))
        errors.append(float(sl.exact_cost(chosen, THETA, found.K, error=True).error / found.cost))
    return best, excess, max(errors)


def run() -> Outcome:
    sheet, axes = panels(2, 2, sharex=True, sharey=True)
    rows = []
    for kind, pair in zip(("gaussian", "uniform"), axes, strict=True):
        for (label, limits), ax in zip(FAMILIES.items(), pair, strict=True):
            base = sl.load_scenario("tight").replace(noise=kind)
            with jax.enable_x64(True):
                found = {near: gaps(base.replace(expected_position=limits(near))) for near in NEAR}
            drawn: list[np.ndarray] = []
            for index, style in enumerate(styles(CLASSES)):
                shown = np.maximum([each[1][index] for each in found.values()], 1e-4)
                ax.plot(NEAR, shown, label=CLASSES[index], **told_apart(style, shown, drawn))
            log_axis(ax, "y", 10)
            finish(ax, f"{kind} noise, {label}", "limit D", "cost above the best safe, %")
            rows += [
                {
                    "noise": kind,
                    "limits": "{:g}, {:g}".format(*limits(near)),
                    "best safe cost": f"{best:.5f}",
                }
                | {f"`{name}`": f"{gap:z.3f}%" for name, gap in zip(CLASSES, excess, strict=True)}
                | {"relative error": f"{error:.0e}"}
                for near, (best, excess, error) in found.items()
                if near in TABULATED
            ]
    return sheet, {"baselines": rows}
