"""Figures from a result dataset. Each takes optional matplotlib axes and returns the axes.

Select one grid point of a sweep first, except for `swept`. Where a figure shows one horizon or one
learner, the defaults are the longest horizon and the last learner.

Examples:
    >>> import safelqr_jax as sl
    >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
    >>> sl.plots.curves(result).figure.savefig("curves.pdf")
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.problem import checks
from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.paths import path, safe_set, trajectory
from safelqr_jax.reports.selection import (
    at,
    axes_or_new,
    one_cell,
    selected,
    title_of,
    with_dimensions,
)
from safelqr_jax.reports.style import GREY, finish, literal, log_axis, styles, told_apart
from safelqr_jax.reports.summary import PARTS, mean_interval, swept_fields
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
    "trajectory",
]
_MARGINS = ("margin", "box_margin")


def regret(result: xr.Dataset, ax: Axes | None = None, *, variable: str = "paired_regret") -> Axes:
    """Mean final regret against T on log axes, with 95% bands and reference slopes."""
    ax, data = axes_or_new(ax), selected(result, variable)
    horizons = data["horizon"].values.astype(float)
    means = _bands(ax, data, variable, horizons)
    log_axis(ax, "x", 2)
    # Guides are straight only where the scale is logarithmic.
    floor = getattr(ax.yaxis.get_transform(), "linthresh", 0)
    first = means[:, 0][(means[:, 0] > 2 * floor) & (data["learner"].values != "unsafe")]
    if len(horizons) > 1 and len(first):
        ends = horizons[[0, -1]]
        for power, name in ((1 / 2, r"$\sqrt{T}$"), (2 / 3, "$T^{2/3}$"), (1, "$T$")):
            line = first.min() / 2 * (ends / ends[0]) ** power
            if line[1] < np.nanmax(means):
                ax.add_artist(Line2D(ends, line, linestyle=":", color=GREY, linewidth=1))
                ax.annotate(f" {name}", (ends[1], line[1]), color=GREY, fontsize=9, va="center")
    return finish(ax, title_of(result, "regret at the horizon"), "horizon T", _mean_of(variable))


def curves(result: xr.Dataset, ax: Axes | None = None, *, horizon: int | None = None) -> Axes:
    """Mean paired regret so far, inside the runs of one horizon."""
    name = "paired_regret_curve"
    ax, data = axes_or_new(ax), at(selected(result, name), "horizon", horizon)
    end = data["horizon"].item()
    data = data.sel(time=slice(min(16, end), end))
    data[name] = data[name].where(data["diverged"] != 1, np.inf)
    _bands(ax, data, name, data["time"].values.astype(float))
    log_axis(ax, "x", 2)
    title = title_of(result, f"regret inside a run of T = {spell(end)}")
    return finish(ax, title, "step t", "mean paired regret so far")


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
    """Mean paired regret over the plane of θ*. All learners of `result` share the colours."""
    ax, data = axes_or_new(ax), one_cell(result, "paired_regret", learner, horizon)
    if "state" in data.dims:
        raise InputError("result: θ* has several states, and so no plane. Use plots.regret.")
    a, b = data["a"].values, data["b"].values
    bins = int(np.clip(np.sqrt(len(a) / 8), 2, 24))
    edges = np.histogram2d(a[np.isfinite(a)], b[np.isfinite(a)], bins)[1:]

    def means(values: np.ndarray) -> np.ndarray:
        keep = np.isfinite(values)
        sums = (np.histogram2d(a[keep], b[keep], edges, weights=w)[0] for w in (values[keep], None))
        return np.ma.divide(*sums).T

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
    total, least, most = mean_interval(data["paired_regret"].values)
    total = np.where(least * most <= 0, np.nan, total)  # what may be 0 has no shares
    for name, style in zip(PARTS, styles(PARTS), strict=True):
        mean, low, high = (each / total for each in mean_interval(data[name].values))
        ax.plot(horizons, mean, label=part_name(name), **style)
        ax.fill_between(horizons, low, high, color=style["color"], alpha=0.2, linewidth=0)
    if np.isnan(total).all():
        ax.text(0.5, 0.5, "No shares: the total may be 0", ha="center", transform=ax.transAxes)
        ax.set_xlim(horizons[0] / 2, horizons[-1] * 2)
    log_axis(ax, "x", 2)
    title = title_of(result, f"regret of {data['learner'].item()} by source")
    return finish(ax, title, "horizon T", "share of paired regret")


def swept(
    result: xr.Dataset, ax: Axes | None = None, *, field: str, horizon: int | None = None
) -> Axes:
    """Mean paired regret along one swept field, with any other held at its first value."""
    fields = swept_fields(result)
    if field not in fields:
        raise unknown("field", field, fields, "swept field")
    others = {name: 0 for name in fields if name != field}
    ax, data = axes_or_new(ax), at(with_dimensions(result.isel(others)), "horizon", horizon)
    if data[field].dtype.kind in "fi":
        data = data.sortby(field)
        places = data[field].values.astype(float)
        if places[0] > 0 and places[-1] >= 20 * places[0]:
            log_axis(ax, "x", 10, places)
    else:
        places = np.arange(data.sizes[field])
        ax.set_xticks(places, [literal(value) for value in data[field].values], fontsize=8)
    _bands(ax, data, "paired_regret", places)
    title = title_of(data, f"T = {spell(data['horizon'].item())}")
    return finish(ax, title, field, "mean paired regret")


def _bands(ax: Axes, data: xr.Dataset, variable: str, places: np.ndarray) -> np.ndarray:
    """Draws each learner's mean and band on a log scale, and returns the means.

    An interval that reaches 0 would fill such a scale, so it is a thin bar, cut by the axes.
    """
    means: list[np.ndarray] = []
    for i, style in enumerate(styles(data["learner"].values)):
        values = data[variable].isel(learner=i).transpose(..., "run").values
        mean, low, high = mean_interval(values)
        label, colour = literal(data["learner"].values[i]), style["color"]
        if diverged := int(np.isinf(values).any(axis=0).sum()):
            label += f" ({diverged} diverged, left out)"
        keep = np.isfinite(mean)
        style = told_apart(style, mean, means)
        ax.plot(places[keep], mean[keep], label=label, linewidth=1.4, **style)
        if (low[keep] > mean[keep] / 4).all():
            ax.fill_between(places[keep], low[keep], high[keep], color=colour, alpha=0.2, lw=0)
        else:
            bars = np.transpose([[places, low], [places, high]], (2, 0, 1))[keep]
            ax.add_collection(
                LineCollection(list(bars), color=colour, lw=0.7, alpha=0.5), autolim=False
            )
    if not np.isfinite(means).any():
        ax.text(0.5, 0.5, "No run has a finite regret", ha="center", transform=ax.transAxes)
        ax.update_datalim(np.c_[places, np.zeros(len(places))])
        ax.set_yticks([])
    log_axis(ax, "y", 10, np.array(means))
    return np.array(means)


def _median(values: Any) -> np.ndarray:
    """Over runs, for each epoch."""
    return np.ma.median(np.ma.masked_invalid(np.asarray(values)), axis=1).filled(np.nan)


def _mean_of(variable: str) -> str:
    return f"mean {variable.replace('_', ' ')}"
