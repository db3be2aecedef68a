"""Tables from a result dataset: means with intervals, slopes, the safety audit, comparisons."""

import csv
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from safelqr_jax.reports.means import Interval, binomial_bound, mean_interval, quantiles
from safelqr_jax.reports.rates import Curve
from safelqr_jax.simulation.dataset import BROKEN, doubts

PARTS = ("regret_warm_up", "regret_estimation", "regret_randomness", "regret_safety")
_MEANS = ("paired_regret", "regret", "regret_vs_best", "total_cost", *PARTS)
_QUANTILES = _MEANS[:4]
_RUN_COUNTS = {
    "diverged": "diverged",
    "contradicted": "contradicted",
    "lost_truth": "lost_truth",
    "band_exits": "runs_with_band_exit",
}


def swept_fields(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    fixed = ("learner", "horizon", "run")
    return [str(dim) for dim in result["paired_regret"].dims if dim not in fixed]


def is_fast_forward(result: xr.Dataset) -> bool:
    return "expected_unsafe_steps" in result


def own_errors(result: xr.Dataset) -> np.ndarray:
    """Of each run's regret, by the method that gave it."""
    return result.get("regret_error", xr.zeros_like(result["paired_regret"])).values


def grid_points(result: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The swept values and the data of each grid point; one point when nothing is swept."""
    fields = swept_fields(result)
    for index in np.ndindex(*(result.sizes[field] for field in fields)):
        point = result.isel(dict(zip(fields, index, strict=True)))
        yield {field: point[field].item() for field in fields}, point


def summarize(result: xr.Dataset) -> pd.DataFrame:
    """One row for each grid point, learner and horizon.

    A diverged run counts as infinite, in means and quantiles alike. The missing runs of an
    unfinished sweep are left out. Columns ending in `_low` and `_high` are 95% intervals, and
    include the error of fast-forward. `slope` holds from `slope_from` to `slope_to`, where the
    curve is straight, and `no_slope` says why there is none.

    Args:
        result: a dataset from `simulate`, `run_sweep` or `open_results`.

    Returns:
        A pandas DataFrame, as in `summary.csv`.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
        >>> sl.summarize(result)[["learner", "horizon", "violations"]].values.tolist()
        [['static', 256, 0]]
    """
    wanted = (*_MEANS, *_RUN_COUNTS, "violations", "infeasible_steps", "expected_unsafe_steps")
    wanted += ("filtered_steps", "regret_error")
    rows, marks = [], _marks(result)
    for values, point in grid_points(_per_run(result, wanted).sortby("horizon")):
        data = {str(name): point[name].values for name in point.data_vars}
        horizons, errors = point["horizon"].values, own_errors(point)
        for i, learner in enumerate(point["learner"].values):
            curve = Curve(horizons, data["paired_regret"][i], errors[i])
            rate = curve.rate()._asdict()
            for j, horizon in enumerate(horizons):
                label = {"scenario": result.attrs.get("scenario_name", ""), **values}
                label |= {"learner": str(learner), "horizon": int(horizon)}
                figures = _cell_summary(
                    {name: array[i, j] for name, array in data.items()}, float(horizon)
                )
                local = _named("local_slope", curve.local_slope(j))
                rows.append(label | figures | rate | local | marks)
    return pd.DataFrame(rows)


def compare(result: xr.Dataset) -> pd.DataFrame:
    """For each pair of learners, the difference in paired regret run by run.

    It is infinite if only one of them has diverged runs, and NaN if both have.
    """
    rows, marks = [], _marks(result)
    for values, point in grid_points(_per_run(result, ("paired_regret", "regret_error"))):
        regrets, names = point["paired_regret"].values, point["learner"].values
        errors = own_errors(point)
        for j, horizon in enumerate(point["horizon"].values):
            for i, k in itertools.combinations(range(len(names)), 2):
                both = ~np.isnan(regrets[[i, k], j]).any(0)
                one, other = regrets[[i, k], j][:, both]
                with np.errstate(invalid="ignore"):
                    gap = np.where(np.isinf(one).any() & np.isinf(other).any(), np.nan, one - other)
                difference = mean_interval(gap, errors[[i, k], j].sum(0)[both])
                row = {"horizon": int(horizon), "learner": str(names[i]), "minus": str(names[k])}
                wins = float(np.mean(one < other)) if len(gap) else np.nan
                rest = {"runs": len(gap), **_named("difference", difference), "share_lower": wins}
                rows.append(values | row | rest | marks)
    return pd.DataFrame(rows)


def to_csv(table: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run as a formula stays text."""

    def defuse(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    safe = table.map(defuse).rename(columns=defuse)
    return str(safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC))


def _marks(result: xr.Dataset) -> dict[str, str]:
    broken = {BROKEN: result.attrs[BROKEN]} if BROKEN in result.attrs else {}
    doubted = {"doubts": " ".join(found)} if (found := doubts(result.attrs)) else {}
    return {"method": result.attrs.get("method", ""), **broken, **doubted}


def _per_run(result: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    """Those variables, with learner and horizon as dimensions even after a scalar selection."""
    chosen = result[[name for name in names if name in result]]
    chosen = chosen.expand_dims([dim for dim in ("learner", "horizon") if dim not in chosen.dims])
    chosen = chosen.transpose(..., "learner", "horizon", "run")
    return chosen.compute() if chosen.nbytes < 2**27 else chosen


def _cell_summary(data: dict[str, np.ndarray], horizon: float) -> dict[str, Any]:
    done = ~np.isnan(data["paired_regret"])
    data = {name: values[done] for name, values in data.items()}
    row: dict[str, Any] = {"runs": int(done.sum())}
    # What some runs lack, such as an older release's, has no mean over the others.
    for name in data.keys() & {*_MEANS, "filtered_steps"}:
        data[name] = data[name] + (np.nan if np.isnan(data[name]).any() else 0)
    for name in filter(data.__contains__, _MEANS):
        row |= _named(name, mean_interval(data[name], data.get("regret_error", 0.0)))
        if name in _QUANTILES:
            row |= _named(name, quantiles(data[name]), ("_median", "_q10", "_q90"))
    if "expected_unsafe_steps" in data:
        for name in ("expected_unsafe_steps", "band_exits"):
            if name in data:
                row[f"mean_{name}"] = float(mean_interval(data.pop(name))[0])
    else:
        row["runs_with_violation"] = int(np.count_nonzero(data["violations"]))
        row["violation_bound"] = binomial_bound(row["runs_with_violation"], row["runs"])
        row["violations"] = int(data["violations"].sum())
    row["infeasible_steps"] = round(float(np.nansum(data["infeasible_steps"])))
    if "filtered_steps" in data:
        row["filtered_share"] = float(mean_interval(data["filtered_steps"] / horizon)[0])
    counted = {new: data[old] for old, new in _RUN_COUNTS.items() if old in data}
    return row | {name: int(np.count_nonzero(values)) for name, values in counted.items()}


def _named(
    name: str, values: Interval, endings: tuple[str, ...] = ("", "_low", "_high")
) -> dict[str, float]:
    return {name + ending: float(value) for ending, value in zip(endings, values, strict=True)}
