"""Summaries as columns of text, for the terminal and the page alike."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.summary import PARTS, is_fast_forward, swept_fields

REPORT = "report.html"
_PLAIN = 1e-4, 1e8
"""Numbers outside this range read better with an exponent."""
Columns = dict[str, list[str]]


def figure(value: float, exponent: bool | None = None) -> str:
    """A number for reading; the CSV has every digit. By default its size decides its notation."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else str(value)
    if value and (needs_exponents([value]) if exponent is None else exponent):
        digits, power = f"{value:.3e}".split("e")
        return f"{float(digits):g}e{int(power)}"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    return np.format_float_positional(value + 0.0, 4, fractional=False, trim="-")


def needs_exponents(numbers: Iterable[float]) -> bool:
    """If one of them does, all get one, so that they can be compared at a glance."""
    return any(not _PLAIN[0] <= abs(x) < _PLAIN[1] for x in numbers if x and math.isfinite(x))


def interval_places(half: float) -> int:
    """The decimal place of a half-width's second digit."""
    return 1 - math.floor(math.log10(float(f"{half:.2g}")))


def plus_minus(mean: float, half: float, exponent: bool | None = None) -> str:
    """A mean with the half-width of its interval, which may be NaN."""
    if math.isnan(half) or math.isinf(mean):
        return figure(mean, exponent)
    if not (math.isfinite(mean) and 0 < half < math.inf):
        return f"{figure(mean, exponent)} ± {figure(half, exponent)}"
    size = max(abs(mean), half)
    if needs_exponents([size]) if exponent is None else exponent:
        power = math.floor(math.log10(size))
        digits = min(max(power - math.floor(math.log10(half)), 1), 6)
        return f"({mean / 10**power:z.{digits}f} ± {half / 10**power:.{digits}f})e{power}"
    if size >= 1e4 * half:
        return f"{figure(mean, False)} ± {figure(float(f'{half:.2g}'), False)}"
    # The mean ends at the same digit as the interval.
    places = interval_places(half)
    return " ± ".join(f"{round(each, places):z,.{max(places, 0)}f}" for each in (mean, half))


def regret_title(result: xr.Dataset) -> str:
    runs = result.sizes["run"]
    return (
        f"mean regret over {runs:,} runs, with 95% intervals" if runs > 1 else "regret of one run"
    )


def regret_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    columns = _labels(summary, fields)
    headings = {
        "paired_regret": "paired regret",
        "regret": "regret",
        "regret_vs_best": "against the best",
    }
    columns |= _plus_minus(summary, headings)
    if summary["runs"].max() > 1:
        ends = (_each(summary[f"paired_regret_{each}"]) for each in ("q10", "median", "q90"))
        columns |= dict(zip(("paired: 10%", "median", "90%"), ends, strict=True))
    if summary["horizon"].nunique() > 1:
        columns["local slope"] = list(map(_slope, summary["local_slope"]))
    if summary["diverged"].any():
        columns["diverged"] = _each(summary["diverged"])
    return columns


def slope_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    rows = summary.drop_duplicates([*fields, "learner"])
    columns = _labels(rows, fields)
    del columns["T"]
    columns["slope"] = list(map(_slope, rows["slope"]))
    if rows["runs"].max() > 1:
        columns["95% interval"] = _ranges(rows["slope_low"], rows["slope_high"], _slope)
    columns["over T"] = _ranges(rows["slope_from"], rows["slope_to"], lambda end: spell(int(end)))
    if rows["no_slope"].any():
        columns["why there is none"] = list(rows["no_slope"])
    return columns


def _slope(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:z.3f}"


def _ranges(lows: Any, highs: Any, text: Callable[[float], str]) -> list[str]:
    pairs = zip(lows, highs, strict=True)
    return ["–" if math.isnan(low) else f"{text(low)} to {text(high)}" for low, high in pairs]


def safety_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    columns = _labels(summary, fields)
    columns["runs"] = _each(summary["runs"])
    for name, heading in (
        ("runs_with_violation", "with a violation"),
        ("violation_bound", "chance at most"),
        ("mean_expected_unsafe_steps", "expected unsafe steps"),
        ("runs_with_band_exit", "left the band"),
        ("mean_band_exits", "expected band exits"),
        ("lost_truth", "lost θ*"),
        ("infeasible_steps", "infeasible steps"),
    ):
        if name in summary:
            columns[heading] = _each(summary[name])
    if "filtered_share" in summary:
        columns["steps filtered, %"] = [
            figure(float(f"{100 * x:.2g}")) for x in summary["filtered_share"]
        ]
    if summary["contradicted"].any():
        columns["contradict Θ"] = _each(summary["contradicted"])
    return columns


def safety_totals(summary: pd.DataFrame) -> Columns:
    """Each learner's counts, added up over grid points and horizons."""
    headings = {
        "runs": "runs in all",
        "runs_with_violation": "with a violation",
        "runs_with_band_exit": "left the band",
        "lost_truth": "lost θ*",
    }
    counted = [name for name in headings if name in summary]
    totals = summary.groupby("learner", sort=False)[counted].sum()
    return {"learner": list(totals.index)} | {headings[n]: _each(totals[n]) for n in counted}


def parts_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    parts = _plus_minus(summary, {name: part_name(name) for name in PARTS})
    return _labels(summary, fields) | parts


def comparison_table(comparisons: pd.DataFrame, fields: list[str]) -> Columns:
    return _labels(comparisons, fields) | {
        "minus": list(comparisons["minus"]),
        **_plus_minus(comparisons, {"difference": "difference"}),
        "lower in": [
            "–" if math.isnan(s) else f"{s:.0%} of runs" for s in comparisons["share_lower"]
        ],
    }


def notices(result: xr.Dataset, summary: pd.DataFrame) -> Iterator[str]:
    """What a reader must know before quoting any number."""
    if is_fast_forward(result):
        yield (
            "Fast-forward is an approximation, and the intervals include its estimated error. "
            "Quantiles are of what it gives for each run, which need not scatter as stepping would."
        )
    if _never_bound(summary):
        yield (
            "The filter never changed a control, so the limits on the position did not bind. This "
            "result says nothing about safety."
        )
    runs = result.sizes["run"]
    if len(short := summary[summary["runs"] < runs]):
        keys = [*swept_fields(result), "learner", "horizon"]
        named = [
            ", ".join(f"{key} = {row[key]}" for key in keys) + f" ({runs - row['runs']} runs)"
            for row in short.head(8).to_dict("records")
        ]
        more = f"; and {len(short) - 8} more" if len(short) > 8 else ""
        yield f"The sweep is unfinished. Missing: {'; '.join(named)}{more}."


def _never_bound(summary: pd.DataFrame) -> bool:
    """Fast-forward gives expected counts, which are never quite 0."""
    steps = (
        summary.get("filtered_share", np.nan) * summary["runs"] * summary["horizon"].astype(float)
    )
    unsafe = summary.filter(regex="^(runs_with|mean)_").sum().sum()
    return bool(steps.sum(skipna=False) + unsafe < 0.01)


def safety_note(result: xr.Dataset) -> str:
    if is_fast_forward(result):
        return "Violations are not counted: the table has their expected number in one run."
    return "The chance that a run has a violation is bounded exactly, with 95% confidence."


def part_name(variable: str) -> str:
    return variable.removeprefix("regret_").replace("_", "-")


def _labels(rows: pd.DataFrame, fields: list[str]) -> Columns:
    columns = {field: [str(value) for value in rows[field]] for field in (*fields, "learner")}
    return columns | {"T": [spell(horizon) for horizon in rows["horizon"]]}


def _each(values: Any) -> list[str]:
    exponent = needs_exponents(values)
    return [figure(float(value), exponent) for value in values]


def _plus_minus(rows: pd.DataFrame, headings: dict[str, str]) -> Columns:
    """A column for each of these variables that is there, all in one notation."""
    pairs = {
        heading: list(zip(rows[name], rows[f"{name}_high"] - rows[name], strict=True))
        for name, heading in headings.items()
        if name in rows
    }
    exponent = needs_exponents(np.fmax(abs(x), half) for each in pairs.values() for x, half in each)
    return {key: [plus_minus(*pair, exponent) for pair in each] for key, each in pairs.items()}
