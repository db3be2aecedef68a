"""Logs with a row for each sensor and time, as Home Assistant and InfluxDB export them.

A value holds until the sensor's next row.
"""

import itertools
import re

import numpy as np
import pandas as pd

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.logs import cells
from safelqr_jax.logs.tables import SEPARATORS, Columns, chunks, is_number, place, plain, split

_VALUES = ("value", "state", "reading", "val")
_TIMES = ("lastchanged", "time", "timestamp", "lastupdated", "datetime", "date")
_LONGEST_HOLD = 100
"""In steps. A position that is silent for longer makes a gap."""
_MOST_ROWS = 10**7


def held_rows(
    text: str, lines: list[str], columns: Columns, decimal: str | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool] | None:
    """Position, input, time and whether that is in seconds; or None for a log of another form."""
    names = {field: str(columns[field]) for field in ("position", "input")}
    if any(map(is_number, names.values())):
        return None
    for separator in SEPARATORS:
        for header in split(lines, separator):
            titles = set(map(plain, header))
            if set(map(plain, names.values())) & titles and titles & {*_VALUES, *_TIMES}:
                return None
            if (
                len(header) > 2
                and titles & set(_VALUES)
                and (titles & {*_TIMES} or "time" in columns)
            ):
                value = next(each for each in _VALUES if each in titles)
                time = columns.get("time") or next(each for each in _TIMES if each in titles)
                rows = _rows(text, separator, value, time, names)
                return _on_steps(rows, decimal, str(time), notes)
    return None


def _rows(
    text: str, separator: str, value: str, time: str | int, names: dict[str, str]
) -> pd.DataFrame:
    """The two sensors' rows, with their `field`, `value`, `time`, and their other cells."""
    # InfluxDB begins a new header wherever the columns change.
    edge = re.escape(separator)
    title = re.compile(rf'(?:^|{edge})[ "]*_?{value}[ "]*(?={edge}|$)', re.IGNORECASE)
    lines = text.split("\n")
    starts = [
        i for i, line in enumerate(lines) if title.search(line) and _is_header(line, separator)
    ]
    found, sensors = [], dict[str, None]()
    for start, end in itertools.pairwise([*starts, len(lines)]):
        (header,), body = split([lines[start]], separator), "\n".join(lines[start + 1 : end])
        places = {
            field: place(field, name, header, header)
            for field, name in (("value", value), ("time", time))
        }
        for part in chunks(body, separator, start + 1, len(header)) if body.strip() else ():
            part = part[~part[0].str.startswith("#")]
            tags = part.drop(columns=list(places.values()))
            tags = tags.apply(
                lambda column: column.map({each: plain(each) for each in column.unique()})
            )
            words = part[tags.columns].to_numpy().ravel()
            sensors |= dict.fromkeys([each for each in pd.unique(words) if each[:1].isalpha()][:40])
            for field, name in names.items():
                marks = [tags.eq(plain(word)).any(axis=1) for word in name.split("+")]
                mine = np.all(marks, axis=0) | tags.eq(plain(name)).any(axis=1)
                found.append(
                    tags[mine].assign(
                        field=field, **{k: part[i][mine].str.strip() for k, i in places.items()}
                    )
                )
    rows = pd.concat(found) if found else pd.DataFrame({"field": []})
    for field, name in names.items():
        if not rows["field"].eq(field).any():
            raise unknown(field, name, list(sensors)[:40], "sensor")
    if rows.index.has_duplicates:
        raise InputError("input: position and input must be different sensors.")
    return rows.fillna("")


def _is_header(line: str, separator: str) -> bool:
    return not any(cell[:1].isdigit() for cell in split([line], separator)[0])


def _on_steps(
    rows: pd.DataFrame, decimal: str | None, title: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """The steps are the position's own, with its silences filled. The input is each step's mean."""
    rows = rows.sort_index()
    decimal = decimal or cells.decimal_mark(rows["value"].head(2000))
    rows["time"], in_seconds = cells.seconds(rows["time"], decimal, title, notes)
    (times, x), (changes, u) = (
        _series(rows[rows["field"].eq(field)].dropna(subset="time"), field, decimal)
        for field in ("position", "input")
    )
    gaps = np.diff(times)
    if not len(gaps) or not len(changes):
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
    # An input that is first written just after a reading belongs to that step.
    knots = np.concatenate([[min(grid[0], changes[0]) - step, changes[0] - step / 10], changes[1:]])
    knots, u = np.append(knots, max(grid[-1], changes[-1]) + step), np.append(np.nan, u)

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.interp(grid, knots, np.append(0, np.cumsum(values * np.diff(knots))))
        return np.diff(total) / np.diff(grid)

    level = np.nanmin(u)
    inputs = np.where(mean(np.isnan(u)) > 1e-6, np.nan, level + mean(np.nan_to_num(u - level)))
    return x[index], np.append(inputs, np.nan), grid, in_seconds


def _series(rows: pd.DataFrame, field: str, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """One sensor's times in order, and its last value at each."""
    for column in rows.columns.drop(["field", "value", "time"]):
        spans = rows[rows[column].str[:1].str.isalpha()].groupby(column)["time"].agg(["min", "max"])
        spans = spans.sort_values("min")
        if 1 < len(spans) < len(rows) / 4 and spans["min"].iloc[1] < spans["max"].iloc[0]:
            raise InputError(
                f"{field}: that name covers several series, such as {spans.index[0]!r} and "
                f"{spans.index[1]!r}. Add one to the name, as in 'NAME+{spans.index[0]}'."
            )
    values = cells.numbers(rows["value"], field, decimal).set_axis(rows["time"])
    values = values[~values.index.duplicated("last")].sort_index()
    return values.index.to_numpy(), values.to_numpy()
