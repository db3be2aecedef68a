"""Figures of regret: against the horizon, inside a run, and over swept fields."""

import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.problem import checks
from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.means import Interval, mean_interval, quantiles
from safelqr_jax.reports.selection import at, axes_or_new, selected, title_of, with_dimensions
from safelqr_jax.reports.style import GREY, finish, literal, log_axis, styles, told_apart
from safelqr_jax.reports.summary import own_errors, swept_fields
from safelqr_jax.reports.tables import plus_minus

Band = Literal["interval", "quantiles"]
_NEGLIGIBLE = 1e-4
"""A regret below this share of the largest learner's least does not stretch the axis."""
_MOST_LABELLED = 80
"""Cells."""


def regret(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    variable: str = "paired_regret",
    band: Band = "interval",
    power: float = 0,
) -> Axes:
    """Final regret against T on log axes, with reference slopes, and where fast-forward begins.

    `band` is "interval" for the mean with its 95% interval, or "quantiles" for the median with the
    10% and 90% quantiles. With a `power` p it shows regret over T^p, which is level at the rate p.
    """
    ax, data, power = axes_or_new(ax), selected(result, variable), checks.number("power", power)
    horizons = data["horizon"].values.astype(float)
    shown = _bands(ax, data, variable, horizons, band, horizons**power)
    log_axis(ax, "x", 2)
    if not power:
        _guides(ax, horizons, shown)
    if "skipped_from" in data:
        _mark_fast_forward(
            ax, data["skipped_from"].isnull().all(["learner", "run"]).values, horizons
        )
    label = _label(variable.replace("_", " "), band)
    finish(ax, title_of(result, "regret at the horizon"), "horizon T", label)
    return _divided(ax, "T", power)


def curves(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    horizon: int | None = None,
    band: Band = "interval",
    power: float = 0,
) -> Axes:
    """Paired regret so far, inside the runs of one horizon. The options are those of `regret`."""
    name, power = "paired_regret_curve", checks.number("power", power)
    ax, data = axes_or_new(ax), at(selected(result, name), "horizon", horizon)
    end = data["horizon"].item()
    data = data.sel(time=slice(min(16, end), end))
    data[name], times = data[name].where(data["diverged"] != 1, np.inf), data["time"].values * 1.0
    # The method's error grows with the regret.
    share = data.get("regret_error", 0) / abs(data["paired_regret"])
    data["regret_error"] = share * abs(data[name])
    _bands(ax, data, name, times, band, times**power)
    log_axis(ax, "x", 2)
    if "skipped_from" in data:
        _mark_fast_forward(ax, ~(times > data["skipped_from"].min().values), times)
    title = title_of(result, f"regret inside a run of T = {spell(end)}")
    return _divided(finish(ax, title, "step t", _label("paired regret so far", band)), "t", power)


def swept(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    field: str,
    horizon: int | None = None,
    band: Band = "interval",
) -> Axes:
    """Paired regret along one swept field, with any other held at its first value."""
    ax, data = axes_or_new(ax), _over(result, [field], horizon)
    if data[field].dtype.kind in "fi":
        places = data[field].values.astype(float)
        if places[0] > 0 and places[-1] >= 20 * places[0]:
            log_axis(ax, "x", 10, places)
    else:
        places = np.arange(data.sizes[field])
        ax.set_xticks(places, [literal(value) for value in data[field].values], fontsize=8)
    _bands(ax, data, "paired_regret", places, band)
    title = title_of(data, f"T = {spell(data['horizon'].item())}")
    return finish(ax, title, field, _label("paired regret", band))


def swept_pair(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    fields: Sequence[str] | None = None,
    learner: str | None = None,
    horizon: int | None = None,
) -> Axes:
    """Mean paired regret over two swept fields, by default the first two, as coloured cells.

    Any other field is held at its first value. All learners of `result` share the colours.
    """
    fields = swept_fields(result)[:2] if fields is None else fields
    if isinstance(fields, str) or len({*fields}) != 2 or len(fields) != 2:
        raise InputError("fields: expected two swept fields. For one, use plots.swept.")
    ax, everyone = axes_or_new(ax), _over(result, fields, horizon)
    data = at(everyone, "learner", learner).transpose(*fields[::-1], ..., "run")
    means, _, high = mean_interval(data["paired_regret"].values, own_errors(data))
    known = np.ma.masked_invalid(everyone["paired_regret"].mean("run").values).compressed()
    wide = len(known) and known.max() > 20 * known.min() > 0
    scale = (LogNorm if wide else Normalize)(*((known.min(), known.max()) if len(known) else ()))
    mesh = ax.pcolormesh(np.ma.masked_invalid(means), cmap="viridis", norm=scale)
    for axis, field in zip((ax.xaxis, ax.yaxis), fields, strict=True):
        values = data[field].values.tolist()
        shown = np.arange(len(values))[:: 1 + len(values) // 13]
        texts = [f"{values[i]:g}" if isinstance(values[i], float) else values[i] for i in shown]
        axis.set_ticks(shown + 0.5, map(literal, texts), fontsize=8)
    for cell in np.ndindex(means.shape) if means.size <= _MOST_LABELLED else ():
        half = high[cell] - means[cell] if np.isfinite(means[cell]) else np.nan
        text = plus_minus(means[cell], half).replace(" ±", "\n±")
        dark = np.isfinite(means[cell]) and scale(means[cell]) < 0.6
        place, colour = (cell[1] + 0.5, cell[0] + 0.5), "white" if dark else "black"
        text = {"inf": "diverged", "–": "missing"}.get(text, text)
        ax.text(*place, text, ha="center", va="center", fontsize=8, color=colour)
    assert ax.figure is not None
    ax.figure.colorbar(mesh, ax=ax, label="mean paired regret", fraction=0.2, aspect=25)
    what = f"{data['learner'].item()} at T = {spell(data['horizon'].item())}"
    finish(ax, title_of(data, what), *fields).grid(False)
    return ax


def _over(result: xr.Dataset, fields: Sequence[str], horizon: int | None) -> xr.Dataset:
    """At one horizon, with numbers in order, and the other swept fields at their first values."""
    every = swept_fields(result)
    for field in itertools.filterfalse(every.__contains__, fields):
        raise unknown("field", field, every, "swept field")
    data = with_dimensions(result.isel({name: 0 for name in every if name not in fields}))
    numbers = [field for field in fields if data[field].dtype.kind in "fi"]
    return at(data.sortby(numbers) if numbers else data, "horizon", horizon)


def _bands(
    ax: Axes, data: xr.Dataset, variable: str, places: np.ndarray, band: Band, unit: Any = 1.0
) -> np.ndarray:
    """Draws each learner's curve and band. Returns the values that set the axis, among NaNs.

    The scale is logarithmic if any value is surely positive. One that is below the axis then shows
    as a triangle on its edge, so that a learner near 0 leaves the others as they are.
    """
    if band not in ("interval", "quantiles"):
        raise unknown("band", band, ("interval", "quantiles"))
    names, found, labels = data["learner"].values, [], []
    for index, name in enumerate(names):
        one = data.isel(learner=index).transpose(..., "run")
        diverged = int(np.isinf(values := one[variable].values).any(axis=0).sum())
        by_mean = band == "interval" and not diverged  # the mean would be infinite
        found.append(mean_interval(values, own_errors(one)) if by_mean else quantiles(values))
        note = f" ({diverged} diverged{': median' * (band == 'interval')})" if diverged else ""
        labels.append(literal(name) + note)
    middles, lows, highs = np.swapaxes(found, 0, 1) / unit
    sure = (middles > 0) & (middles < np.inf) & ~((lows <= 0) & (band == "interval"))
    if logarithmic := sure.any():
        largest = np.where(sure, middles, 0).max(1).argmax()
        sure &= middles > _NEGLIGIBLE * middles[largest][sure[largest]].min()
        ends = np.r_[
            middles[sure], np.clip([lows, highs], middles / 4, middles * 4)[:, sure].ravel()
        ]
        log_axis(ax, "y", 10, ends := ends[np.isfinite(ends)])
    else:
        ends = np.ma.masked_invalid([middles, lows, highs]).compressed()
    if not len(ends):
        ax.text(0.5, 0.5, "No finite regret to show", ha="center", transform=ax.transAxes)
        ax.set_yticks([])
    span = (ends.min(), ends.max()) if len(ends) else (0, 1)
    ax.update_datalim([(places.min(), span[0]), (places.max(), span[1])])
    drawn: list[np.ndarray] = []
    for index, style in enumerate(styles(names)):
        curve = Interval(middles[index], lows[index], highs[index])
        style = told_apart(style, curve.middle, drawn) | {"label": labels[index]}
        _band(ax, places, curve, style, span[0] if logarithmic else -np.inf)
    return np.where(sure, middles, np.nan)


def _band(ax: Axes, places: np.ndarray, curve: Interval, style: Any, floor: float) -> None:
    """An interval that passes the axis's `floor` would fill the figure, so it gets only a bar."""
    middle, low, high = curve
    colour, seen = style["color"], (middle >= floor) & (middle < np.inf)
    ax.plot(places, np.where(seen, middle, np.nan), linewidth=1.4, **style)
    if (below := middle < floor).any():
        edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False, "fillstyle": "none"}
        ax.plot(places[below], 0 * places[below], "v", color=colour, markersize=5, **edge)
    ends = np.c_[places, np.maximum(low, floor / 1e3)], np.c_[places, np.minimum(high, 1e300)]
    bars = np.stack(ends, 1)[high > np.maximum(low, floor)]
    ax.add_collection(LineCollection(list(bars), color=colour, lw=1, alpha=0.7), autolim=False)
    whole = (low >= floor) & (high < np.inf)
    quads = np.stack([ends[0][:-1], ends[0][1:], ends[1][1:], ends[1][:-1]], 1)
    shades = PolyCollection(list(quads[whole[1:] & whole[:-1]]), color=colour, alpha=0.2, lw=0)
    ax.add_collection(shades, autolim=False)


def _guides(ax: Axes, horizons: np.ndarray, shown: np.ndarray) -> None:
    if len(horizons) < 2 or np.isnan(shown[:, 0]).all():
        return
    ends = horizons[[0, -1]]
    for power, name in ((1 / 2, r"$\sqrt{T}$"), (2 / 3, "$T^{2/3}$"), (1, "$T$")):
        line = np.nanmin(shown[:, 0]) / 2 * (ends / ends[0]) ** power
        if line[1] < np.nanmax(shown):
            ax.add_artist(Line2D(ends, line, linestyle=":", color=GREY, linewidth=1))
            ax.annotate(f" {name}", (ends[1], line[1]), color=GREY, fontsize=9, va="center")


def _mark_fast_forward(ax: Axes, stepped: np.ndarray, times: np.ndarray) -> None:
    """At the last of the times up to which every point was stepped."""
    if 0 < len(stepped := times[np.logical_and.accumulate(stepped)]) < len(times):
        ax.axvline(stepped[-1], color=GREY, linewidth=0.8, linestyle="--")
        where: Any = {"xycoords": ax.get_xaxis_transform(), "color": GREY, "fontsize": 8.5}
        ax.annotate(" fast-forward →", (stepped[-1], 0.985), va="top", **where)


def _label(subject: str, band: Band) -> str:
    return f"{'mean' if band == 'interval' else 'median'} {subject}"


def _divided(ax: Axes, time: str, power: float) -> Axes:
    if power:
        ax.set_ylabel(f"{ax.get_ylabel()} / ${time}^{{{power:.3g}}}$")
    return ax
