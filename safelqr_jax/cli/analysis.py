"""`safelqr kopt` and `safelqr check`: what can be said before any learning."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from safelqr_jax.cli import common, terminal
from safelqr_jax.cli.common import Value
from safelqr_jax.errors import InputError


def kopt(
    scenario: str,
    /,
    *,
    theta: tuple[float, float] | None = None,
    horizon: Value | None = None,
    baseline: str | None = None,
    set: list[str] | None = None,
    truth: common.Pair | None = None,
    plot: Path | None = None,
    overwrite: bool = False,
    json: bool = False,
) -> None:
    """Find the best gain for known dynamics, and plot cost against K.

    Args:
        scenario: A built-in name or a TOML file.
        theta: a and b, for one state. By default the scenario's truth, or the centre of its box.
        horizon: By default the long run.
        baseline: truncated_linear, safe_linear, truncated_affine or truncated_tanh; with several
            states, projected_linear or truncated_linear.
        set: Repeatable. Changes a key of the scenario, as cost.r=3. The value none removes it.
        truth: Fixes the true plant: a and b, or two matrices as in a file.
        plot: A .png, .pdf or .svg file. By default a new file here.
        overwrite: Replace the plot if it exists.
        json: Print JSON.
    """
    from safelqr_jax.planning.landscape import landscape
    from safelqr_jax.problem import checks
    from safelqr_jax.reports.diagnostics import cost_figure
    from safelqr_jax.safe_sets.scaled import scaled

    chosen = common.scenario_from(scenario, baseline, set, truth)
    if chosen.baseline == "optimal":
        raise InputError(
            "baseline: optimal has no gain to search for. Choose another class; the table gives "
            "the best safe cost beside it."
        )
    file = common.plot_file(plot, f"{Path(scenario).stem}-kopt.png", overwrite)
    a, b = theta or chosen.truth or (sum(chosen.a) / 2, sum(chosen.b) / 2)
    steps = None if horizon is None else checks.horizon(horizon)
    if theta:
        scaled(chosen, steps).require("theta")
    found = landscape(chosen, (a, b), steps)
    span = "long run" if steps is None else f"T = {checks.spell(steps)}"
    plant = "its truth" if chosen.truth else "the centre of Θ"
    title = f"{chosen.name} at {plant if found.K.ndim > 1 else f'a = {a:g}, b = {b:g}'}, {span}"
    common.save_plot(cost_figure(found, title), file)
    if json:
        numbers = {key: v for key, v in found._asdict().items() if key not in ("gains", "costs")}
        numbers["K"] = found.K if found.K.ndim > 1 else found.K.squeeze()
        terminal.print_json({"theta": [a, b], "horizon": steps, **numbers, "plot": str(file)})
        return
    rows = [
        (found.baseline, _spelt(found.K), found.cost),
        *[("best safe, long run", "", found.best_safe_cost)] * (not found.is_sampled),
        *[("unconstrained LQR, long run", _spelt(found.lqr_gain), found.lqr_cost)]
        * (chosen.targets is None),
    ]
    columns = {
        "controller": [name for name, _, _ in rows],
        "K": [gain for _, gain, _ in rows],
        "cost per step": [f"{cost:#.6g}" for _, _, cost in rows],
    }
    if found.is_sampled:
        columns["95% interval"] = [f"± {1.97 * found.standard_error:.2g}", "exact"][: len(rows)]
    terminal.print_table(title, columns)
    if found.braking is not None:
        print("That K brakes with the strength {:.3g} and the onset {:.3g}.".format(*found.braking))
    print(f"Plot: {file}")


def _spelt(gain: Any) -> str:
    import numpy as np

    return "\n".join(", ".join(f"{k:.5g}" for k in row) for row in np.atleast_2d(gain))


def check(
    scenario: str,
    /,
    *,
    horizon: Value = "2^16",
    baseline: str | None = None,
    set: list[str] | None = None,
    truth: common.Pair | None = None,
    plot: Path | None = None,
    overwrite: bool = False,
    json: bool = False,
) -> None:
    """Check the paper's assumptions over the whole box, and say which theorem applies.

    Args:
        scenario: A built-in name or a TOML file.
        horizon: T, as 65536, 1e6 or 2^20.
        baseline: truncated_linear, safe_linear, truncated_affine, truncated_tanh or optimal; with
            several states, projected_linear or truncated_linear.
        set: Repeatable. Changes a key of the scenario, as cost.r=3. The value none removes it.
        truth: Fixes the true plant: a and b, or two matrices as in a file.
        plot: A .png, .pdf or .svg file for the safe set of a plant with two states. An invariant
            set is drawn by default, in a new file here.
        overwrite: Replace the plot if it exists.
        json: Print JSON.
    """
    from safelqr_jax.plants import check as checking

    chosen = common.scenario_from(scenario, baseline, set, truth)
    file = plot and common.plot_file(plot, "", overwrite)
    found = checking.check(chosen, horizon)
    control = found.findings.get("control")
    if (
        not file
        and control
        and len(control.numbers.get("reach", ())) == 2
        and os.access(".", os.W_OK)
    ):
        file = common.plot_file(None, f"{Path(scenario).stem}-set.png", overwrite)
    if file:
        from safelqr_jax.reports.paths import safe_set

        common.save_plot(safe_set(chosen, horizon=horizon).figure, file)
    if json:
        terminal.print_json(dataclasses.asdict(found) | ({"plot": str(file)} if file else {}))
        return
    findings = found.findings.values()
    columns = {
        "": [each.title for each in findings],
        "verdict": [each.verdict for each in findings],
        "numbers": [each.text for each in findings],
    }
    terminal.print_table(f"{chosen.name} at T = {horizon}", columns, text=True)
    print(found.conclusion)
    if file:
        print(f"Plot: {file}")
