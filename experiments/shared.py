"""Formatting that the experiments share. Every ± is a 95% interval over runs."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from safelqr_jax.reports.means import mean_interval
from safelqr_jax.reports.rates import Curve
from safelqr_jax.reports.tables import interval_places, plus_minus

Rows = list[dict[str, str]]
Outcome = tuple[Figure | None, dict[str, Rows]]
"""An experiment's figure, and its tables by name."""
OFF_CENTRE = (1.01, 0.99)


def panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    sheet = Figure(figsize=(5.2 * columns, 3.7 * rows), layout="constrained")
    return sheet, sheet.subplots(rows, columns, **options)


def mean_text(values: Any, decimals: int | None = None) -> str:
    """With at most so many decimals."""
    mean, _, high = mean_interval(np.ravel(values))
    if decimals is not None and interval_places(max(high - mean, 1e-99)) > decimals:
        return f"{mean:z.{decimals}f} ± {high - mean:.{decimals}f}"
    return plus_minus(float(mean), float(high - mean))


def ratio_text(numerator: Any, denominator: Any, form: str = ".4f") -> str:
    """The ratio of two means over the same runs, by the delta method."""
    top, bottom = np.ravel(numerator), np.ravel(denominator)
    ratio = top.mean() / bottom.mean()
    half = abs(mean_interval((top - ratio * bottom) / bottom.mean())[2])
    return f"{ratio:{form}} ± {half:{form}}"


def slope_text(runs: Any, rows: slice = slice(-2, None), variable: str = "paired_regret") -> str:
    """Of one learner's dataset, over these of its horizons."""
    curve = Curve(runs.horizon.values, runs[variable].values, runs.regret_error.values)
    slope = curve.slope(np.arange(runs.sizes["horizon"])[rows])
    return "none" if np.isnan(slope.middle) else "{:.3f} ({:.3f} to {:.3f})".format(*slope)
