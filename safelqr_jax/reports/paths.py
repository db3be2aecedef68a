"""Figures of the state space: a recorded run, and the safe set, in the scenario's units."""

import itertools
import tomllib
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.numerics.types import Pair
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem import checks, labels
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.reports.selection import axes_or_new, one_cell, title_of
from safelqr_jax.reports.style import finish
from safelqr_jax.safe_sets import feasible
from safelqr_jax.safe_sets.polytopes import axis_distances, extent, extremes
from safelqr_jax.safe_sets.scaled import scaled

_FURTHEST = 1000
_LONG, _STRETCHES = 1200, 120
"""A run of so many steps is drawn as its range over about so many stretches of time."""
_POSITION: Any = {"color": "#aaaaaa", "linewidth": 0.7, "label": "position"}
_EXPECTED: Any = {"color": "#0072b2", "markersize": 3, "label": "expected position"}
_TARGET: Any = {"color": "black", "linewidth": 0.9, "label": "target"}
_LIMITS: Any = {"color": "#d55e00", "linewidth": 1}


def trajectory(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    learner: str | None = None,
    horizon: int | None = None,
    run: int = 0,
    state: int | str = 0,
) -> Axes:
    """One recorded run against its limits. A polytope's are the furthest that `state` may go.

    `state` is an index or a name.
    """
    ax, data = axes_or_new(ax), one_cell(result, "position", learner, horizon)
    data, band, named = data.isel(recorded_run=run), _band(result), _labels(data)
    names, outline = [each.name for each in named], _outline_name(data)
    if state in names:
        state = names.index(str(state))
    elif isinstance(state, str) and not state.isdigit():
        raise unknown("state", state, names)
    state = checks.whole("state", state, 0, len(names) - 1)
    if "state" in data.dims:
        limits, band = _range(data, state), band and band[state]
        data = data.isel(state=state)
    else:
        limits = list(data["position_limits"].values)
    time = data["trajectory_time"].values
    first = np.nanmin(time)
    stride, xlabel = np.isfinite(time).sum() // _STRETCHES, f"steps after t = {first:,.0f}"
    if np.isfinite(time).sum() >= _LONG:
        xlabel += f", as the range over each {stride:,}"
        for name, style in (("position", _POSITION), ("expected_position", _EXPECTED)):
            _envelope(ax, time - first, data[name].values, stride, style)
    else:
        ax.plot(time - first, data["position"], **_POSITION)
        ax.plot(time - first + 1, data["expected_position"], ".", **_EXPECTED)
    if "target" in data and np.count_nonzero(abs(np.diff(data["target"])) > 0) < _STRETCHES:
        ax.plot(time - first, data["target"], drawstyle="steps-post", **_TARGET)
    for ends, name, line in ((limits, outline, "--"), (band, "band", "-")):
        for i, end in enumerate(_in_view(ends, ax.dataLim.intervaly)):
            ax.axhline(end, linestyle=line, label=None if i else name, **_LIMITS)
    return _finished(ax, data, xlabel, str(named[state]))


def path(
    result: xr.Dataset,
    ax: Axes | None = None,
    *,
    learner: str | None = None,
    horizon: int | None = None,
    run: int = 0,
) -> Axes:
    """One recorded run of a plant with two states, inside its polytope."""
    ax, data = axes_or_new(ax), one_cell(result, "position", learner, horizon)
    if data.sizes.get("state") != 2:
        raise InputError("result: a path needs a plant with two states. Use plots.trajectory.")
    data = data.isel(recorded_run=run)
    positions = data["position"].values.T
    if (steps := np.isfinite(positions[0]).sum()) <= _LONG:
        ax.plot(*positions, **_POSITION)
    cloud = {"alpha": np.clip((_LONG / steps) ** 0.5, 0.05, 1), "markeredgewidth": 0}
    cloud["rasterized"] = steps > _LONG
    ax.plot(*data["expected_position"].values.T, ".", **_EXPECTED, **cloud)
    if "target" in data:
        ax.plot(*np.unique(data["target"].values, axis=0).T, "x", **_TARGET)
    _outline(
        ax, _polytope(data), np.nanmean(positions, 1), _spread(positions.T), _outline_name(data)
    )
    _walls(ax, _band(result))
    return _finished(ax, data, *map(str, _labels(data)))


def safe_set(
    scenario: AnyScenario, ax: Axes | None = None, *, horizon: int | str | None = None
) -> Axes:
    """Where the filter keeps the expected position, and from where it can, with two states.

    Unlike the other figures it takes a scenario. Only a band with a risk needs the horizon.
    """
    steps = None if horizon is None else checks.horizon(horizon)
    problem: Any = scaled(scenario, steps)
    if problem.shapes[0] != (2,):
        raise InputError("scenario: this figure needs two states. `check` gives each one's range.")
    ax, limits = axes_or_new(ax), plant_of(problem).recorded_limits(scenario, steps or 0)
    faces, bounds, middle = limits["faces"], limits["bounds"], scenario.setpoint
    size = axis_distances(faces, bounds - faces @ middle)
    if problem.has_safe_set:  # which is shown whole, however far it reaches on one side
        reach = np.nan_to_num(abs(extent(faces, bounds - faces @ middle)), posinf=0)
        size = np.maximum(size, reach.max(1) / 10)
    outline = _outline(ax, (faces, bounds), middle, size, "safe expected positions")
    outline.set(fill=True, facecolor="#0072b233", edgecolor="#0072b2", linestyle="-")
    if problem.band is not None and (served := feasible.polytope(problem)) is not None:
        label = "positions with a safe control"
        outline = _outline(ax, (served, 1 + served @ middle), middle, size, label)
        outline.set(edgecolor="#009e73")
    ax.plot(*middle, "+", color="black", label="setpoint")
    ax.update_datalim([middle - size, middle + size])
    _walls(ax, [] if scenario.position is None else scenario.position)
    ax.margins(0.08, 0.2)
    finish(ax, f"{scenario.name}: the safe set, for all of Θ", *map(str, scenario.state_labels))
    ax.legend(fontsize=8.5, ncols=2, loc="upper center", frameon=False)
    return ax


def _envelope(ax: Axes, time: np.ndarray, values: np.ndarray, stride: int, style: Any) -> None:
    starts = np.arange(0, len(time), stride)
    low, high = (extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax))
    ax.fill_between(
        time[starts], low, high, step="post", lw=0.6, color=style["color"], label=style["label"]
    )


def _outline(ax: Axes, polytope: Pair, middle: np.ndarray, size: np.ndarray, label: str) -> Any:
    """An open polytope is closed far outside the view."""
    faces, bounds = _normalised(*polytope, middle, size)
    corners = middle + size * _corners(
        np.vstack([faces, np.eye(2), -np.eye(2)]), np.r_[bounds, np.full(4, 1e3)]
    )
    ax.update_datalim(corners[(abs(corners - middle) < 20 * size).all(1)])
    order = np.argsort(np.arctan2(*((corners - corners.mean(0)) / size).T))
    outline = Polygon(corners[order], fill=False, linestyle="--", label=label, zorder=3)
    ax.add_artist(outline).set(**_LIMITS)
    return outline


def _walls(ax: Axes, band: Any) -> None:
    spans = ax.dataLim.intervalx, ax.dataLim.intervaly
    pairs = zip((ax.axvline, ax.axhline), band, spans, strict=False)
    walls = [(draw, end) for draw, ends, span in pairs for end in _in_view(ends, span)]
    for index, (draw, end) in enumerate(walls):
        draw(end, label=None if index else "band", **_LIMITS)


def _in_view(ends: Any, span: Any) -> list[float]:
    """A limit that is much further than all else in the figure would leave nothing else to see."""
    return [end for end in ends if abs(end - np.mean(span)) <= _FURTHEST * (span[1] - span[0])]


def _finished(ax: Axes, data: xr.Dataset, xlabel: str, ylabel: str) -> Axes:
    ax.margins(y=0.2)
    finish(ax, title_of(data, f"one run of {data['learner'].item()}"), xlabel, ylabel)
    legend = ax.legend(fontsize=8.5, ncols=3, loc="upper center", frameon=False)
    for handle in filter(None, legend.legend_handles):
        handle.set_alpha(1)
    return ax


def _table(result: xr.Dataset, name: str) -> dict[str, Any]:
    return dict(tomllib.loads(result.attrs["scenario"])[name])


def _band(result: xr.Dataset) -> list[Any]:
    return list(_table(result, "limits").get("position", []))


def _labels(data: xr.Dataset) -> tuple[labels.Label, ...]:
    given, count = _table(data, "plant").get("states"), data.sizes.get("state")
    return labels.or_numbered("states", given if count else given or "position", count or 1)


def _outline_name(data: xr.Dataset) -> str:
    """To hold a band, the filter keeps to a polytope that the user did not state."""
    has_band = _table(data, "limits").keys() & {"position", "output"}
    return "safe set" if has_band and "state" in data.dims else "limits"


def _polytope(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """A sweep pads the faces with NaN."""
    faces, bounds = data["faces"].values, data["bounds"].values
    return faces[np.isfinite(bounds)], bounds[np.isfinite(bounds)]


def _range(data: xr.Dataset, state: int) -> list[float]:
    (faces, bounds), axis = _polytope(data), np.eye(data.sizes["state"])[[state]]
    # In units of the run's own spread, so that the solver's tolerances mean the same for any state.
    positions = data["position"].transpose("step", "state").values
    middle, size = np.nanmean(positions, 0), _spread(positions)
    faces, bounds = _normalised(faces, bounds, middle, size)
    return [
        middle[state] + size[state] * extremes(faces, bounds, sign * axis)[0, state]
        for sign in (-1, 1)
    ]


def _spread(positions: np.ndarray) -> np.ndarray:
    spread = np.nanstd(positions, 0)
    return np.where(spread > 0, spread, 1)


def _normalised(
    faces: np.ndarray, bounds: np.ndarray, middle: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The polytope of (position − middle) / size, with faces of length 1."""
    lengths = np.linalg.norm(faces * size, axis=1) + ~faces.any(1)
    return faces * size / lengths[:, None], (bounds - faces @ middle) / lengths


def _corners(faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    pairs = np.array(list(itertools.combinations(range(len(faces)), 2)))
    pairs = pairs[abs(np.linalg.det(faces[pairs])) > 1e-12]
    points = np.linalg.solve(faces[pairs], bounds[pairs][..., None])[..., 0]
    return points[(points @ faces.T <= bounds + 1e-9 * (abs(points) @ abs(faces.T))).all(1)]
