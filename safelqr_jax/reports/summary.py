"""Tables from a result dataset: means with intervals, slopes, the safety audit, comparisons."""

import csv
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from safelqr_jax.simulation.dataset import BROKEN

PARTS = ("regret_warm_up", "regret_estimation", "regret_randomness", "regret_safety")
_MEANS = ("paired_regret", "regret", "regret_vs_best", "total_cost", *PARTS)
_RUN_COUNTS = {
    "diverged": "diverged",
    "contradicted": "contradicted",
    "lost_truth": "lost_truth",
    "band_exits": "runs_with_band_exit",
}
_RESAMPLES, _GROUPS = 1000, 512


def swept_fields(result: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added."""
    fixed = ("learner", "horizon", "run")
    return [str(dim) for dim in result["paired_regret"].dims if dim not in fixed]


def is_fast_forward(result: xr.Dataset) -> bool:
    return "expected_unsafe_steps" in result


def grid_points(result: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The swept values and the data of each grid point; one point when nothing is swept."""
    fields = swept_fields(result)
    for index in np.ndindex(*(result.sizes[field] for field in fields)):
        point = result.isel(dict(zip(fields, index, strict=True)))
        yield {field: point[field].item() for field in fields}, point


def mean_interval(values: np.ndarray) -> tuple[Any, Any, Any]:
    """The mean of the finite values on the last axis, with Student's 95% interval."""
    finite = np.isfinite(values)
    count = finite.sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = np.where(finite, values, 0).sum(axis=-1) / count
        squares = np.where(finite, (values - mean[..., None]) ** 2, 0).sum(axis=-1)
        half = special.stdtrit(count - 1, 0.975) * np.sqrt(squares / (count - 1) / count)
    return mean, mean - half, mean + half


def binomial_bound(events: int, trials: int) -> float:
    """The exact one-sided 95% upper bound on a probability (Clopper and Pearson)."""
    if trials == 0:
        return np.nan
    return 1.0 if events == trials else float(special.betaincinv(events + 1, trials - events, 0.95))


def slope_interval(horizons: np.ndarray, regrets: np.ndarray) -> tuple[float, float, float]:
    """The slope of log mean regret on log T, with a 95% bootstrap interval; regrets are (T, run).

    Whole runs are resampled, since a run keeps its plant and noise across horizons. The slope is
    NaN with fewer than two horizons, or when a mean's interval does not lie above 0.
    """
    present = np.isfinite(regrets).any(axis=1)
    logs, regrets = np.log(horizons[present].astype(float)), regrets[present]
    if len(logs) < 2 or (mean_interval(regrets)[1] <= 0).any():
        return np.nan, np.nan, np.nan
    finite = np.isfinite(regrets)
    # Many runs are pooled into groups first, which keeps the bootstrap's cost fixed.
    starts = np.unique(np.arange(_GROUPS) * regrets.shape[1] // _GROUPS)
    sums = np.add.reduceat(np.where(finite, regrets, 0), starts, axis=1)
    counts = np.add.reduceat(finite.astype(float), starts, axis=1)
    picks = np.random.default_rng(0).integers(len(starts), size=(_RESAMPLES, len(starts)))
    picks = np.vstack([np.arange(len(starts)), picks])
    centred = logs - logs.mean()
    with np.errstate(all="ignore"):
        slopes = centred @ np.log(sums[:, picks].sum(-1) / counts[:, picks].sum(-1))
    slopes = np.where(np.isfinite(slopes), slopes / (centred @ centred), np.nan)
    if len(starts) < 2 or np.isnan(slopes).mean() > 0.025:
        return float(slopes[0]), np.nan, np.nan
    low, high = np.nanquantile(slopes[1:], [0.025, 0.975])
    return float(slopes[0]), float(low), float(high)


def summarize(result: xr.Dataset) -> pd.DataFrame:
    """One row for each grid point, learner and horizon.

    Means leave out diverged runs, which the column `diverged` counts, and the missing runs of an
    unfinished sweep. Columns ending in `_low` and `_high` are 95% intervals.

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
    wanted += ("filtered_steps",)
    rows = []
    for values, point in grid_points(_per_run(result, wanted)):
        data = {str(name): point[name].values for name in point.data_vars}
        horizons = point["horizon"].values
        for i, learner in enumerate(point["learner"].values):
            slope = slope_interval(horizons, data["paired_regret"][i])
            for j, horizon in enumerate(horizons):
                label = {"scenario": result.attrs.get("scenario_name", ""), **values}
                label |= {"learner": str(learner), "horizon": int(horizon)}
                figures = _cell_summary(
                    {name: array[i, j] for name, array in data.items()}, float(horizon)
                )
                slopes = dict(zip(("slope", "slope_low", "slope_high"), slope, strict=True))
                rows.append(label | figures | slopes | _marks(result))
    return pd.DataFrame(rows)


def compare(result: xr.Dataset) -> pd.DataFrame:
    """For each pair of learners, the difference in paired regret run by run."""
    rows = []
    for values, point in grid_points(_per_run(result, ("paired_regret",))):
        regrets, names = point["paired_regret"].values, point["learner"].values
        for j, horizon in enumerate(point["horizon"].values):
            for i, k in itertools.combinations(range(len(names)), 2):
                both = np.isfinite(regrets[i, j]) & np.isfinite(regrets[k, j])
                gap = regrets[i, j, both] - regrets[k, j, both]
                row = {"horizon": int(horizon), "learner": str(names[i]), "minus": str(names[k])}
                wins = float(np.mean(gap < 0)) if len(gap) else np.nan
                rest = {"runs": len(gap), **_with_interval("difference", gap), "share_lower": wins}
                rows.append(values | row | rest | _marks(result))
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
    return {"method": result.attrs.get("method", ""), **broken}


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
    for name in data.keys() & {"total_cost", "filtered_steps"}:  # an older release's runs lack them
        data[name] = data[name] + (np.nan if np.isnan(data[name]).any() else 0)
    for name in _MEANS:
        row |= _with_interval(name, data[name]) if name in data else {}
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


def _with_interval(name: str, values: np.ndarray) -> dict[str, float]:
    keys = (name, f"{name}_low", f"{name}_high")
    return dict(zip(keys, map(float, mean_interval(values)), strict=True))
