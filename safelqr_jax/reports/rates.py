"""The rate of a regret curve: the slope of log mean regret on log T, where that curve is straight.

The fit begins with the last two horizons, and takes in earlier ones while its slope stays that of
every shorter fit, to within 0.002 and two standard errors of their difference (Lepski's rule).

Intervals come from a bootstrap over whole runs, since a run keeps its plant and noise across
horizons. They are widened by the most that the method's own errors could tilt the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from safelqr_jax.numerics.types import Number
from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.means import Interval, mean_error, mean_interval

_RESAMPLES, _GROUPS = 1000, 512
_STRAIGHT = 0.002
_NONE = Interval(math.nan, math.nan, math.nan)


class Rate(NamedTuple):
    """Under the names that a summary gives it."""

    slope: float = math.nan
    slope_low: float = math.nan
    slope_high: float = math.nan
    slope_from: float = math.nan
    slope_to: float = math.nan
    no_slope: str = ""
    runs_for_slope: float = math.nan


class Curve:
    """One learner's regrets and their errors, as (horizon, run), with the horizons rising."""

    def __init__(self, horizons: np.ndarray, regrets: np.ndarray, errors: Number = 0.0) -> None:
        self._horizons, self._regrets = horizons, regrets
        self._means, self._errors = mean_interval(regrets, errors), mean_error(regrets, errors)
        # A single run has no interval. It is taken as it is, unless other horizons have more.
        mean, low, _ = self._means
        self._usable = (mean > 0) & (mean < np.inf) & ~(low <= 0)
        self._present = np.flatnonzero(~np.isnan(mean if np.isnan(low).all() else low))
        self._logs = _resampled_logs(regrets)

    def rate(self) -> Rate:
        if len(present := self._present) < 2:
            return Rate(no_slope="A slope needs two horizons.")
        if not self._usable[present[-2:]].all():
            return self._excuse(present[-2:][~self._usable[present[-2:]]])
        fits = [self._slopes(rows := present[-2:])]
        while len(rows) < len(present) and self._usable[longer := present[-len(rows) - 1 :]].all():
            gaps = np.ma.masked_invalid(self._slopes(longer) - fits)
            if (abs(gaps[:, 0]) > _STRAIGHT + 2 * gaps.std(1)).any():
                break
            fits.append(self._slopes(rows := longer))
        first, last = self._horizons[rows[[0, -1]]]
        return Rate(*self.slope(rows), float(first), float(last))

    def local_slope(self, row: int) -> Interval:
        """From the horizon before this one."""
        rows = self._present[self._present <= row][-2:]
        return self.slope(rows) if len(rows) == 2 and rows[-1] == row else _NONE

    def slope(self, rows: np.ndarray) -> Interval:
        """Over these horizons. There is none unless each mean's interval lies above 0."""
        if not self._usable[rows].all():
            return _NONE
        slopes = self._slopes(rows)
        if np.isnan(self._means.low[rows]).any():
            return _NONE._replace(middle=float(slopes[0]))
        tilt = abs(self._weights(rows)) @ (self._errors / self._means.middle)[rows]
        low, high = np.nanquantile(slopes, [0.025, 0.975])
        return Interval(float(slopes[0]), float(low - tilt), float(high + tilt))

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        logs = np.log(self._horizons[rows].astype(float))
        return np.asarray((logs - logs.mean()) / (len(logs) * logs.var()))

    def _slopes(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray(self._weights(rows) @ self._logs[rows])

    def _excuse(self, rows: np.ndarray) -> Rate:
        """Why these horizons give no slope."""
        mean, low, high = (each[rows] for each in self._means)
        where = [f"T = {spell(int(each))}" for each in self._horizons[rows]]
        if (diverged := np.isinf(self._regrets[rows]).sum(1)).any():
            most = diverged.argmax()
            return Rate(no_slope=f"{diverged[most]:,} of the runs diverged at {where[most]}.")
        if (never := ~(high > 0)).any():
            return Rate(no_slope=f"The mean regret is not positive at {where[never.argmax()]}.")
        # So many that each interval would reach half-way to 0, if the means stayed as they are.
        errors, counts = self._errors[rows], np.isfinite(self._regrets[rows]).sum(1)
        if (spare := abs(mean) / 2 - errors).min() <= 0:
            text = "is too near 0 for more runs to help"
            return Rate(no_slope=f"The mean regret at {where[spare.argmin()]} {text}.")
        needed = counts * ((mean - low - errors) / spare) ** 2
        runs = math.ceil(float(f"{needed.max():.2g}"))
        text = f"may be 0. About {runs:,} runs would tell, and give a slope if it is positive"
        reason = f"The mean regret at {where[needed.argmax()]} {text}."
        return Rate(no_slope=reason, runs_for_slope=runs)


def _resampled_logs(regrets: np.ndarray) -> np.ndarray:
    """Of the mean at each horizon: first as it is, and then in each resample."""
    finite = np.isfinite(regrets)
    # Many runs are pooled into groups first, which keeps the bootstrap's cost fixed.
    starts = np.unique(np.arange(_GROUPS) * regrets.shape[1] // _GROUPS)
    sums = np.add.reduceat(np.where(finite, regrets, 0), starts, axis=1)
    counts = np.add.reduceat(finite.astype(float), starts, axis=1)
    even = np.full(len(starts), 1 / len(starts))
    picks = np.random.default_rng(0).multinomial(len(starts), even, _RESAMPLES)
    picks = np.vstack([even, picks]).T
    with np.errstate(all="ignore"):
        means = sums @ picks / (counts @ picks)
        return np.log(np.where(means > 0, means, np.nan))
