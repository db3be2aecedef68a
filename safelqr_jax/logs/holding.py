"""Signals that each have their own times, put onto common steps. A value holds until the next."""

from typing import NamedTuple

import numpy as np

from safelqr_jax.errors import InputError

_LONGEST_HOLD = 100
"""In steps. A position that is silent for longer makes a gap."""
_MOST_ROWS = 10**7
_HOUR = 3600


class Series(NamedTuple):
    """In the order of time."""

    times: np.ndarray
    values: np.ndarray

    def since(self, time: float) -> "Series":
        return Series(*(each[self.times >= time] for each in self))


def without_hourly_means(found: dict[str, Series], notes: list[str]) -> dict[str, Series]:
    """Home Assistant keeps raw rows for some days, and before that only each hour's mean."""

    def first_raw(series: Series) -> float:
        gaps = np.diff(series.times)
        count = int(np.argmax(np.append(gaps % _HOUR != 0, True)))
        hourly = np.count_nonzero(gaps[:count] == _HOUR)
        if hourly < 3 or count == len(gaps) or np.median(gaps[count:]) > _HOUR / 2:
            return -np.inf
        return float(series.times[count + 1])

    start = max(first_raw(each) for field, each in found.items() if field.startswith("position"))
    if start == -np.inf:
        return found
    notes.append(
        f"The first {(start - found['position'].times[0]) / _HOUR:,.0f} hours have one row an "
        "hour, which is how old rows are kept as means. They were left out."
    )
    return {
        field: each.since(start if field.startswith("position") else first_raw(each))
        for field, each in found.items()
    }


def on_steps(
    found: dict[str, Series], notes: list[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The steps are the first position's own, with its silences filled.

    An input is its mean over each step, and a further position its latest value.
    """
    times, gaps = found["position"].times, np.diff(found["position"].times)
    if not len(gaps) or not all(len(each.times) for each in found.values()):
        raise InputError("position: the sensor has rows at one time only. Export a longer span.")
    step = np.median(gaps[gaps <= 1.5 * np.quantile(gaps, 0.1, method="lower")])
    counts = np.maximum(np.rint(gaps / step), 1)
    counts = np.where(counts > _LONGEST_HOLD, 1, counts).astype(int)
    if counts.sum() > _MOST_ROWS:
        raise InputError(f"log: would fill over {_MOST_ROWS:,} steps. Export a shorter span.")
    index = np.append(np.repeat(np.arange(len(gaps)), counts), len(gaps))
    within = np.arange(len(index)) - np.searchsorted(index, index)
    grid = times[index] + within * np.append(gaps / counts, 0)[index]
    if held := np.count_nonzero(within):
        notes.append(f"The position had no row at {held:,} of {len(grid):,} steps, and was held.")
    columns = {
        field: (_latest if field.startswith("position") else _means)(each, grid, step)
        for field, each in found.items()
    }
    return columns | {"position": found["position"].values[index]}, grid


def _latest(series: Series, grid: np.ndarray, step: float) -> np.ndarray:
    """A value that is written just after a step's time belongs to it."""
    index = np.searchsorted(series.times, grid + step / 10, "right") - 1
    fresh = (index >= 0) & (grid - series.times[index] <= _LONGEST_HOLD * step)
    return np.where(fresh, series.values[index], np.nan)


def _means(series: Series, grid: np.ndarray, step: float) -> np.ndarray:
    changes, u = series.times, np.append(np.nan, series.values)
    # An input that is first written just after a reading belongs to that step.
    knots = np.concatenate([[min(grid[0], changes[0]) - step, changes[0] - step / 10], changes[1:]])
    knots = np.append(knots, max(grid[-1], changes[-1]) + step)

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.interp(grid, knots, np.append(0, np.cumsum(values * np.diff(knots))))
        return np.diff(total) / np.diff(grid)

    level = np.nanmin(u)
    inputs = np.where(mean(np.isnan(u)) > 1e-6, np.nan, level + mean(np.nan_to_num(u - level)))
    return np.append(inputs, np.nan)
