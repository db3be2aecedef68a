"""Statistics over runs, on the last axis. NaN is a missing run, and ∞ one that diverged."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

from safelqr_jax.numerics.types import Number

_VAST = 1e300


class Interval(NamedTuple):
    middle: Number
    low: Number
    high: Number


def mean_interval(values: np.ndarray, errors: Number = 0.0) -> Interval:
    """The mean with Student's 95% interval, widened by the mean of the runs' own `errors`."""
    done = ~np.isnan(values)
    count = done.sum(axis=-1)
    with np.errstate(all="ignore"):
        mean = np.where(done, values, 0).sum(axis=-1) / count
        squares = np.where(done, (values - mean[..., None]) ** 2, 0).sum(axis=-1)
        half = special.stdtrit(count - 1, 0.975) * np.sqrt(squares / (count - 1) / count)
        half = np.where(np.isinf(mean), 0, half + mean_error(values, errors))
    return Interval(mean, mean - half, mean + half)


def mean_error(values: np.ndarray, errors: Number) -> Number:
    counted = np.isfinite(values) & np.isfinite(errors)
    return np.where(counted, errors, 0).sum(axis=-1) / np.maximum(counted.sum(axis=-1), 1)


def quantiles(values: np.ndarray) -> Interval:
    """The median, with the 10% and 90% quantiles."""
    if not values.size:
        return Interval(*np.full((3, *values.shape[:-1]), np.nan))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a cell with no run
        found = np.nanquantile(np.minimum(values, _VAST), [0.5, 0.1, 0.9], axis=-1)
    # Between a number and ∞, interpolation would give NaN.
    return Interval(*np.where(found > 1e-6 * _VAST, np.inf, found))


def binomial_bound(events: int, trials: int) -> float:
    """The exact one-sided 95% upper bound on a probability (Clopper and Pearson)."""
    if trials == 0:
        return np.nan
    return 1.0 if events == trials else float(special.betaincinv(events + 1, trials - events, 0.95))
