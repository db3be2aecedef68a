"""How a figure picks its part of a dataset, and names it."""

import json
import textwrap
from typing import Any

import xarray as xr
from matplotlib.axes import Axes

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.reports.style import new_axes, with_true_type
from safelqr_jax.reports.summary import is_fast_forward, swept_fields
from safelqr_jax.simulation.dataset import BROKEN, doubts


def axes_or_new(ax: Axes | None) -> Axes:
    return with_true_type(new_axes() if ax is None else ax)


def with_dimensions(result: xr.Dataset) -> xr.Dataset:
    """Undoes a scalar selection of learner or horizon, which the plants do not depend on."""
    for dim in ("horizon", "learner"):
        if dim not in result.dims:
            plants = result[["a", "b"]].reset_coords(drop=True)
            result = result.drop_vars(["a", "b"]).expand_dims(dim).assign(plants)
    return result


def selected(result: xr.Dataset, variable: str) -> xr.Dataset:
    if variable not in result:
        raise InputError(
            f"result: has no {variable}. Simulate a Learner, with the switch that records it."
        )
    if fields := swept_fields(result):
        raise InputError(f"result: select one grid point first: result.isel({{{fields[0]!r}: 0}}).")
    return with_dimensions(result)


def at(result: xr.Dataset, dim: str, value: Any) -> xr.Dataset:
    if value is None:
        return result.isel({dim: -1})
    if value not in result[dim].values:
        raise unknown(dim, value, map(str, result[dim].values))
    return result.sel({dim: value})


def one_cell(result: xr.Dataset, variable: str, learner: Any, horizon: Any) -> xr.Dataset:
    return at(at(selected(result, variable), "learner", learner), "horizon", horizon)


def title_of(result: xr.Dataset, subject: str) -> str:
    name = str(result.attrs.get("scenario_name", ""))
    name = name if len(name) <= 28 else f"{name[:27]}…"
    marks = ["fast-forward"] * is_fast_forward(result)
    marks += ["assumptions broken"] * (BROKEN in result.attrs)
    marks += ["Θ in doubt"] * bool(doubts(result.attrs))
    varied = json.loads(result.attrs.get("vary", "{}"))
    fixed = [field for field in varied if field in result.coords and not result[field].ndim]
    point = ", ".join(f"{field} = {result[field].item()}" for field in fixed)
    title = f"{name}: {subject}" + (f" ({', '.join(marks)})" if marks else "")
    return f"{title}\n{textwrap.shorten(point, 80, placeholder=' …')}" if point else title
