"""Summaries as columns of text, for the terminal and the page alike."""

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from safelqr_jax.problem.checks import spell
from safelqr_jax.reports.summary import PARTS, is_fast_forward, swept_fields

REPORT = "report.html"
_MOST_PLACES = 5
"""Of fixed-point text. Smaller numbers read better with an exponent."""
Columns = dict[str, list[str]]


def figure(value: float) -> str:
    """A number for reading; the CSV has every digit."""
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e8 else f"{value:.4g}"


def interval_places(half: float) -> int:
    """The decimal place of a half-width's second digit."""
    return 1 - math.floor(math.log10(float(f"{half:.2g}")))


def plus_minus(mean: float, half: float) -> str:
    """A mean with the half-width of its interval, which may be NaN."""
    if math.isnan(half):
        return figure(mean)
    if 1e8 <= abs(mean) < math.inf and 0 < half < math.inf:
        power = int(math.log10(abs(mean)))
        digits = min(max(power - math.floor(math.log10(half)), 1), 6)
        return f"({mean / 10**power:.{digits}f} ± {half / 10**power:.{digits}f})e{power}"
    if math.isfinite(mean) and 0 < half < math.inf and abs(mean) < 1e4 * half:
        # The mean ends at the same digit as the interval.
        places = interval_places(half)
        if 0 < places <= _MOST_PLACES:
            return f"{mean:z,.{places}f} ± {half:.{places}f}"
        mean = round(mean, places) + 0.0
    return f"{figure(mean)} ± {figure(float(f'{half:.2g}'))}"


def regret_title(result: xr.Dataset) -> str:
    runs = result.sizes["run"]
    return (
        f"mean regret over {runs:,} runs, with 95% intervals" if runs > 1 else "regret of one run"
    )


def regret_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    columns = _labels(summary, fields)
    for name, heading in (
        ("paired_regret", "paired regret"),
        ("regret", "regret"),
        ("regret_vs_best", "against the best"),
    ):
        if name in summary:
            columns[heading] = _plus_minus(summary, name)
    if summary["diverged"].any():
        columns["diverged, left out"] = _each(summary["diverged"])
    return columns


def slope_table(summary: pd.DataFrame, fields: list[str]) -> Columns:
    rows = summary.drop_duplicates([*fields, "learner"])
    columns = _labels(rows, fields)
    del columns["T"]
    columns["slope"] = ["–" if math.isnan(slope) else f"{slope:.3f}" for slope in rows["slope"]]
    if rows["runs"].max() < 2:
        return columns
    columns["95% interval"] = [
        "–" if math.isnan(low) else f"{low:.3f} to {high:.3f}"
        for low, high in zip(rows["slope_low"], rows["slope_high"], strict=True)
    ]
    return columns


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
    parts = {part_name(name): _each(summary[name]) for name in PARTS}
    return _labels(summary, fields) | parts


def comparison_table(comparisons: pd.DataFrame, fields: list[str]) -> Columns:
    return _labels(comparisons, fields) | {
        "minus": list(comparisons["minus"]),
        "difference": _plus_minus(comparisons, "difference"),
        "lower in": [
            "–" if math.isnan(s) else f"{s:.0%} of runs" for s in comparisons["share_lower"]
        ],
    }


def notices(result: xr.Dataset, summary: pd.DataFrame) -> Iterator[str]:
    """What a reader must know before quoting any number."""
    if is_fast_forward(result):
        yield "Fast-forward is an approximation: long epochs come from their stationary law."
    runs = result.sizes["run"]
    if len(short := summary[summary["runs"] < runs]):
        keys = [*swept_fields(result), "learner", "horizon"]
        named = [
            ", ".join(f"{key} = {row[key]}" for key in keys) + f" ({runs - row['runs']} runs)"
            for row in short.head(8).to_dict("records")
        ]
        more = f"; and {len(short) - 8} more" if len(short) > 8 else ""
        yield f"The sweep is unfinished. Missing: {'; '.join(named)}{more}."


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
    return [figure(float(value)) for value in values]


def _plus_minus(rows: pd.DataFrame, name: str) -> list[str]:
    return [
        plus_minus(mean, high - mean)
        for mean, high in zip(rows[name], rows[f"{name}_high"], strict=True)
    ]
