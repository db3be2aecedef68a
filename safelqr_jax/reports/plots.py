"""Figures from a result dataset. Each takes optional matplotlib axes and returns the axes.

Select one grid point of a sweep first, except for `swept` and `swept_pair`. Where a figure shows
one horizon or one learner, the defaults are the longest horizon and the last learner.

Examples:
    >>> import safelqr_jax as sl
    >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
    >>> sl.plots.curves(result).figure.savefig("curves.pdf")
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.means import mean_interval
from safelqr_jax.reports.paths import path, safe_set, trajectory
from safelqr_jax.reports.regret_plots import curves, regret, swept, swept_pair
from safelqr_jax.reports.selection import (
    at,
    axes_or_new,
    one_cell,
    selected,
    title_of,
    with_dimensions,
)
from safelqr_jax.reports.style import finish, literal, log_axis, styles, told_apart
from safelqr_jax.reports.summary import PARTS, own_errors
from safelqr_jax.reports.tables import part_name

__all__ = [
    "curves",
    "margin",
    "parameter",
    "parts",
    "path",
    "plane",
    "radius",
    "regret",
    "safe_set",
    "swept",
    "swept_pair",
    "trajectory",
]
_MARGINS = ("margin", "box_margin")


def margin(result: xr.Dataset, ax: Axes | None = None, *, horizon: int | None = None) -> Axes:
    """How far inside a limit each filter keeps, by epoch, beside what all of Θ would need."""
    ax, data = axes_or_new(ax), at(selected(result, "margin"), "horizon", horizon)
    drawn: list[np.ndarray] = []
    wholes = []
    for i, style in enumerate(styles(data["learner"].values)):
        one = data.isel(learner=i)
        starts, own, whole = one["epoch_start"].values, *(_median(one[k]) for k in _MARGINS)
        if (keep := (starts > 0) & (own > 0)).any():
            style |= {"markersize": 2.5, "label": literal(one["learner"].item())}
            ax.plot(starts[keep], own[keep], **told_apart(style, own[keep][[0, -1]], drawn))
            wholes.append(whole[keep][-1])
    if wholes:
        level = float(np.median(wholes))
        ax.axhline(level, color="black", linestyle=":", linewidth=1, label="all of Θ")
        log_axis(ax, "x", 2)
        log_axis(ax, "y", 10, np.concatenate([line.get_ydata() for line in ax.lines]))
        # Or the scatter of a margin that has not moved would fill the figure.
        ax.set_ylim(min(ax.get_ylim()[0], level / 2), max(ax.get_ylim()[1], 1.1 * level))
    title = title_of(result, "the filter's margin")
    return finish(ax, title, "start of the epoch", "median margin, in units of position")


def radius(result: xr.Dataset, ax: Axes | None = None, *, horizon: int | None = None) -> Axes:
    """The median radius (solid) and true error (dashed) of the estimate, by epoch.

    The radius is the set's longest side, which the filter may never feel. See `margin`.
    """
    ax, data = axes_or_new(ax), at(selected(result, "radius"), "horizon", horizon)
    shown: list[float] = []
    for i, style in enumerate(styles(data["learner"].values)):
        if (one := data.isel(learner=i))["radius"].isnull().all():  # an outside controller
            continue
        misses = (abs(one[f"estimate_{k}"] - one[k]) for k in "ab")
        errors = [each.max(set(each.dims) - {"epoch", "run"}).values for each in misses]
        starts, label = one["epoch_start"].values, literal(one["learner"].item())
        for values, extra in (
            (one["radius"].values, {"label": label}),
            (np.maximum(*errors), {"linestyle": "--", "marker": "", "linewidth": 1}),
        ):
            medians = _median(values)
            keep = (starts > 0) & (medians > 0)
            ax.plot(starts[keep], medians[keep], **style | {"markersize": 2.5} | extra)
            shown.extend(medians[keep])
    if shown:
        log_axis(ax, "x", 2)
        log_axis(ax, "y", 10, shown)
    title = title_of(result, "radius (solid) and true error (dashed)")
    return finish(ax, title, "start of the epoch", "median over runs")


def parameter(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    name: str,
    learner: str | None = None,
    horizon: int | None = None,
    run: int = 0,
) -> Axes:
    """A physical parameter in one run: its estimate and range by epoch, and the truth."""
    if "parameter" not in result.dims:
        raise InputError("result: its scenario has no parameters. Use plots.radius.")
    ax, data = axes_or_new(ax), one_cell(result, "parameter_low", learner, horizon)
    run = checks.whole("run", run, 0, data.sizes["run"] - 1)
    data = at(data, "parameter", name).isel(run=run).dropna("epoch", subset=["epoch_start"])
    ends, label = (data["epoch_start"] + data["epoch_length"]).values, data["learner"].item()
    edges, colour = np.r_[ends[0] / 2, ends], styles([label])[0]["color"]
    low, high, value = (data[f"parameter_{each}"].values for each in ("low", "high", "estimate"))
    ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.2, label="range")
    ax.stairs(value, edges, baseline=None, color=colour, linewidth=1.4, label="estimate")
    truth = data["true_parameter"].item()
    ax.axhline(truth, color="black", linestyle=":", linewidth=1, label="true value")
    ax.use_sticky_edges = False
    ax.margins(0.02, 0.15)
    log_axis(ax, "x", 2)
    finish(ax, title_of(result, f"what {label} knows in run {run}"), "step t", name)
    ax.legend(fontsize=8.5, ncols=3, loc="upper center", frameon=False)
    return ax


def plane(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    learner: str | None = None,
    horizon: int | None = None,
) -> Axes:
    """Mean paired regret over the plane of θ*. A cell with a diverged run stays blank.

    All learners of `result` share the colours.
    """
    ax, data = axes_or_new(ax), one_cell(result, "paired_regret", learner, horizon)
    if "state" in data.dims:
        raise InputError("result: θ* has several states, and so no plane. Use plots.regret.")
    a, b = data["a"].values, data["b"].values
    bins = int(np.clip(np.sqrt(len(a) / 8), 2, 24))
    edges = np.histogram2d(a[np.isfinite(a)], b[np.isfinite(a)], bins)[1:]

    def means(values: np.ndarray) -> np.ndarray:
        keep = ~np.isnan(values)
        sums = (np.histogram2d(a[keep], b[keep], edges, weights=w)[0] for w in (values[keep], None))
        return np.ma.masked_invalid(np.ma.divide(*sums)).T

    rivals = at(with_dimensions(result), "horizon", horizon)["paired_regret"]
    everyone = np.ma.array([means(row) for row in rivals.transpose("learner", "run").values])
    scale = Normalize(*((everyone.min(), everyone.max()) if everyone.count() else ()))
    mesh = ax.pcolormesh(*edges, means(data["paired_regret"].values), cmap="viridis", norm=scale)
    assert ax.figure is not None
    ax.figure.colorbar(mesh, ax=ax, label="mean paired regret", fraction=0.2, aspect=25)
    what = f"{data['learner'].item()} at T = {spell(data['horizon'].item())}"
    finish(ax, title_of(result, what), "true a", "true b").grid(False)
    return ax


def parts(result: xr.Dataset, ax: Axes | None = None, *, learner: str | None = None) -> Axes:
    """The four parts of regret against T, each as a share of the mean paired regret."""
    ax, data = axes_or_new(ax), at(selected(result, PARTS[0]), "learner", learner)
    horizons = data["horizon"].values.astype(float)
    errors = own_errors(data)
    total, least, most = mean_interval(data["paired_regret"].values, errors)
    total = np.where(
        (least * most <= 0) | np.isinf(total), np.nan, total
    )  # what may be 0 has no shares
    for name, style in zip(PARTS, styles(PARTS), strict=True):
        mean, low, high = (each / total for each in mean_interval(data[name].values, errors))
        ax.plot(horizons, mean, label=part_name(name), **style)
        ax.fill_between(horizons, low, high, color=style["color"], alpha=0.2, linewidth=0)
    if np.isnan(total).all():
        ax.text(0.5, 0.5, "No shares: the total may be 0", ha="center", transform=ax.transAxes)
        ax.set_xlim(horizons[0] / 2, horizons[-1] * 2)
    log_axis(ax, "x", 2)
    title = title_of(result, f"regret of {data['learner'].item()} by source")
    return finish(ax, title, "horizon T", "share of paired regret")


def _median(values: Any) -> np.ndarray:
    """Over runs, for each epoch."""
    return np.ma.median(np.ma.masked_invalid(np.asarray(values)), axis=1).filled(np.nan)
