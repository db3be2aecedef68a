"""The figures of `safelqr kopt` and `safelqr fit`."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from safelqr_jax.logs.fitting import Fit
from safelqr_jax.planning.landscape import Landscape
from safelqr_jax.reports.style import GREY, finish, log_axis, styles

_MOST_POINTS = 2000


def cost_figure(found: Landscape, title: str) -> Figure:
    """Cost against K."""
    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    ax = figure.add_subplot()
    if np.isfinite(found.lqr_cost):
        ax.axhline(found.lqr_cost, color=GREY, linestyle=":", label="unconstrained LQR")
    if found.K.ndim > 1:
        ax.plot(
            found.gains, found.costs, "o-", color="#0072b2", label=f"{found.baseline}: the grid"
        )
        ax.axhline(
            found.cost,
            color="#d55e00",
            label="K_opt" + (found.braking is not None) * ", with braking",
        )
        log_axis(ax, "x", 10, found.gains)
        finish(ax, title, "ρ, where K is the LQR gain for the state cost ρQ", "cost per step")
        return figure
    line = "o" if found.is_sampled else "-"
    ax.plot(found.gains, found.costs, line, color="#0072b2", label=found.baseline)
    ax.plot(found.K[0], found.cost, "o", color="#d55e00", label=f"K_opt = {found.K[0]:.4g}")
    if not found.is_sampled:
        label = "best safe controller"
        ax.axhline(found.best_safe_cost, color="#009e73", linestyle="--", label=label)
    if np.isfinite(found.cost):
        ax.set_ylim(0.9 * min(found.cost, found.lqr_cost), min(ax.get_ylim()[1], 3 * found.cost))
        # Good gains may fill only a sliver of the class's range.
        shown = np.flatnonzero(found.costs < 3 * found.cost)
        if 0 < len(shown) < len(found.gains):
            first, last = max(shown[0] - 1, 0), min(shown[-1] + 1, len(found.gains) - 1)
            ax.set_xlim(found.gains[first], found.gains[last])
    label = "K" if len(found.K) == 1 else "K[0]"
    label += ", with the rest of K at its best" * (len(found.K) > 1 and not found.is_sampled)
    finish(ax, title, label, "cost per step")
    return figure


def fit_figure(fit: Fit) -> Figure:
    """Each position against the model run on the inputs alone; the inputs; and the residuals."""
    _, fits, validations, _ = fit._quoted
    count, places = len(fits), fits[0].places
    figure = Figure(figsize=(7.2, 1.6 + 4.8 * count**0.8), layout="constrained")
    axes: Any = figure.subplots(
        2 * count + 1, sharex=True, height_ratios=[2] * count + [1] + [1.2] * count
    )
    steps = np.arange(len(places))[:: -(-len(places) // _MOST_POINTS)]
    measured, residuals = fit._steps.following[places], np.array([f.residuals for f in fits]).T
    errors, label = residuals, "model, one step ahead"
    if (drifted := _free_errors(fit, residuals)) is not None:
        errors, label = drifted, "model, from the input alone"
    inputs = fit._steps.u[places][steps].T
    for index, (values, style) in enumerate(
        zip(inputs, styles(map(str, range(len(inputs)))), strict=True)
    ):
        name = f"input {index + 1}" if len(inputs) > 1 else None
        colour = style["color"] if name else "#009e73"
        axes[count].plot(
            steps, values, color=colour, drawstyle="steps-post", linewidth=1, label=name
        )
    finish(axes[count], "", "", "input")
    for index, equation in enumerate(fit.equation("{:+.4g}").split("\n")):
        top, bottom, number = axes[index], axes[count + 1 + index], f" {index + 1}" * (count > 1)
        top.plot(steps, measured[steps, index], ".", color=GREY, markersize=3, label="measured")
        top.plot(steps, (measured - errors)[steps, index], color="#0072b2", label=label)
        for place, block in enumerate(validations[index].blocks):
            name = None if place else "held out: mean ± 2 × rms"
            ends = block.mean - 2 * block.rms, block.mean + 2 * block.rms
            bottom.fill_between(block[:2], *ends, color=GREY, alpha=0.25, linewidth=0, label=name)
        bottom.plot(steps, residuals[steps, index], ".", color="#d55e00", markersize=3)
        finish(top, textwrap.fill(equation, 75), "", f"position{number}")
        std, correlation = fits[index].std, np.ravel(fit.correlation)[index]
        title = f"one-step residuals: std {std:.3g}, lag-one correlation {correlation:.2f}"
        finish(bottom, title, "step" * (index == count - 1), f"residual{number}")
    return figure


def _free_errors(fit: Fit, residuals: np.ndarray) -> np.ndarray | None:
    """Of a stable model that is driven by the inputs, and restarted after each gap.

    They obey the same a, with the residuals as their input.
    """
    from scipy.signal import lfilter, ss2tf

    companion, count = fit._quoted.companion(), residuals.shape[1]
    if abs(np.linalg.eigvals(companion)).max() >= 1:
        return None
    system = companion, np.eye(len(companion), count), companion[:count], np.eye(count)
    parts = np.split(residuals, np.flatnonzero(~fit._quoted.fits[0].joined)[1:])
    errors = np.zeros_like(residuals)
    for source in range(count):
        numerators, poles = ss2tf(*system, input=source)
        for target, zeros in enumerate(numerators):
            errors[:, target] += np.concatenate(
                [lfilter(zeros, poles, p[:, source]) for p in parts]
            )
    return errors
