"""The figures of `safelqr kopt` and `safelqr fit`."""

import textwrap

import numpy as np
from matplotlib.figure import Figure

from safelqr_jax.logs.fitting import Fit
from safelqr_jax.plants.landscape import Landscape
from safelqr_jax.reports.style import GREY, finish, log_axis

_MOST_POINTS = 2000


def cost_figure(found: Landscape, title: str) -> Figure:
    """Cost against K."""
    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    ax = figure.add_subplot()
    ax.axhline(found.lqr_cost, color=GREY, linestyle=":", label="unconstrained LQR")
    if found.K.ndim > 1:
        ax.plot(
            found.gains, found.costs, "o-", color="#0072b2", label=f"{found.baseline}: the grid"
        )
        ax.axhline(found.cost, color="#d55e00", label="K_opt")
        log_axis(ax, "x", 10, found.gains)
        finish(ax, title, "ρ, where K is the LQR gain for the state cost ρQ", "cost per step")
        return figure
    ax.plot(found.gains, found.costs, color="#0072b2", label=found.baseline)
    ax.plot(found.K[0], found.cost, "o", color="#d55e00", label=f"K_opt = {found.K[0]:.4g}")
    ax.axhline(found.best_safe_cost, color="#009e73", linestyle="--", label="best safe controller")
    if np.isfinite(found.cost):
        ax.set_ylim(0.9 * min(found.lqr_cost, found.cost), min(ax.get_ylim()[1], 3 * found.cost))
        # Good gains may fill only a sliver of the class's range.
        shown = np.flatnonzero(found.costs < 3 * found.cost)
        if 0 < len(shown) < len(found.gains):
            first, last = max(shown[0] - 1, 0), min(shown[-1] + 1, len(found.gains) - 1)
            ax.set_xlim(found.gains[first], found.gains[last])
    label = "K" if len(found.K) == 1 else "K[0], with the rest of K at its best"
    finish(ax, title, label, "cost per step")
    return figure


def fit_figure(fit: Fit) -> Figure:
    """The log against the model run on the input alone, the input, and the residuals."""
    figure = Figure(figsize=(7.2, 6.4), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=(2, 1, 1.2))
    steps = np.arange(len(fit.residuals))[:: -(-len(fit.residuals) // _MOST_POINTS)]
    places, a = fit._regression.places[steps], np.atleast_1d(fit.a)
    stable = bool(abs(np.roots([1, *-a])).max() < 1)
    measured = fit._steps.following[places]
    top.plot(steps, measured, ".", color=GREY, markersize=3, label="measured")
    if stable:
        top.plot(steps, _free_run(fit)[steps], color="#0072b2", label="model, from the input alone")
    else:
        top.plot(
            steps, measured - fit.residuals[steps], color="#0072b2", label="model, one step ahead"
        )
    middle.plot(steps, fit._steps.u[places], color="#009e73", drawstyle="steps-post", linewidth=1)
    for index, block in enumerate(fit.held_out):
        label = None if index else "held out: mean ± 2 × rms"
        ends = block.mean - 2 * block.rms, block.mean + 2 * block.rms
        bottom.fill_between(block[:2], *ends, color=GREY, alpha=0.25, linewidth=0, label=label)
    bottom.plot(steps, fit.residuals[steps], ".", color="#d55e00", markersize=3)
    finish(top, textwrap.fill(fit.equation("{:+.4g}"), 75), "", "position")
    finish(middle, "", "", "input")
    title = f"one-step residuals: std {fit.std:.3g}, lag-one correlation {fit.correlation:.2f}"
    finish(bottom, title, "step", "residual")
    return figure


def _free_run(fit: Fit) -> np.ndarray:
    """The model driven by the input, restarted after each gap. Its error obeys the same a."""
    from scipy.signal import lfilter

    places = fit._regression.places
    breaks = np.flatnonzero(~fit._regression.joined)[1:]
    poles = [1, *-np.atleast_1d(fit.a)]
    errors = [lfilter([1], poles, part) for part in np.split(fit.residuals, breaks)]
    return fit._steps.following[places] - np.concatenate(errors)
