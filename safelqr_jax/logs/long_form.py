"""Logs with a row for each sensor and time, as Home Assistant and InfluxDB export them."""

import itertools
import re

import numpy as np
import pandas as pd

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.logs import cells
from safelqr_jax.logs.holding import Series, without_hourly_means
from safelqr_jax.logs.tables import (
    SEPARATORS,
    Columns,
    chunks,
    is_number,
    place,
    plain,
    signals,
    split,
)

_VALUES = ("value", "state", "reading", "val")
_TIMES = ("lastchanged", "time", "timestamp", "lastupdated", "datetime", "date")
_BOOKKEEPING = ("table", "result", "start", "stop")
"""InfluxDB's own columns."""
_NUMBERED = re.compile(r"id$|sensor|channel|node|device|zone|room|tag|name|addr")
"""Columns in which even a number names a series."""


def sensor_series(
    text: str, lines: list[str], columns: Columns, decimal: str | None, notes: list[str]
) -> tuple[dict[str, Series], bool] | None:
    """Each signal, and whether its times are in seconds; or None for a log of another form."""
    names = {field: str(columns[field]) for field in signals(columns)}
    if any(map(is_number, names.values())):
        return None
    for separator in SEPARATORS:
        for header in split(lines, separator):
            titles = set(map(plain, header))
            if set(map(plain, names.values())) <= titles:
                return None
            values, times = (
                [each for each in kind if each in titles] for kind in (_VALUES, _TIMES)
            )
            named = set(map(plain, names.values())) & titles and "entityid" not in titles
            if named and (values or times):
                return None
            if len(header) > 2 and values and (times or "time" in columns):
                time = columns.get("time") or times[0]
                rows = _rows(text, separator, values[0], time, names).sort_index(kind="stable")
                decimal = decimal or cells.decimal_mark(rows["value"].head(2000))
                stamps = rows["time"][~rows.index.duplicated()]
                seconds, in_seconds = cells.seconds(stamps, decimal, str(time), notes)
                rows = rows.assign(time=seconds.reindex(rows.index)).dropna(subset="time")
                found = {
                    field: _series(rows[rows["field"].eq(field)], field, name, decimal)
                    for field, name in names.items()
                }
                return without_hourly_means(found, notes) if in_seconds else found, in_seconds
    return None


def _rows(
    text: str, separator: str, value: str, time: str | int, names: dict[str, str]
) -> pd.DataFrame:
    """The sensors' rows, with their `field`, `value`, `time`, and their tags."""
    # InfluxDB begins a new header wherever the columns change.
    edge = re.escape(separator)
    title = re.compile(rf'(?:^|{edge})[ "]*_?{value}[ "]*(?={edge}|$)', re.IGNORECASE)
    lines = ["" if line.startswith("#") else line for line in text.split("\n")]
    starts = [
        i for i, line in enumerate(lines) if title.search(line) and _is_header(line, separator)
    ]
    found, sensors = [], dict[str, None]()
    for start, end in itertools.pairwise([*starts, len(lines)]):
        (header,), body = split([lines[start]], separator), "\n".join(lines[start + 1 : end])
        titles = list(map(plain, header))
        places = [place(*each, header, header) for each in (("value", value), ("time", time))]
        others = [
            i for i, each in enumerate(titles) if i not in places and each not in _BOOKKEEPING
        ]
        # Home Assistant's other columns are attributes: more values, not more series.
        tagged = [titles.index("entityid")] if "entityid" in titles else others
        for part in chunks(body, separator, start + 1, len(header)) if body.strip() else ():
            tags = part[tagged].apply(
                lambda column: column.map({each: plain(each) for each in column.unique()})
            )
            words = pd.unique(part[tagged].to_numpy().ravel())
            sensors |= dict.fromkeys([each for each in words if each[:1].isalpha()][:40])
            for field, name in names.items():
                wanted, source = [plain(word) for word in name.split("+")], places[0]
                for column in (i for i in others if i not in tagged and titles[i] in wanted):
                    wanted, source = [each for each in wanted if each != titles[column]], column
                mine = tags.eq(plain(name)).any(axis=1)
                mine |= np.all([tags.eq(word).any(axis=1) for word in wanted], axis=0)
                mine &= part[source].ne("") | (source == places[0])
                strict = "measurement" in titles
                kept = tags[mine].set_axis([_tag(titles[i], i, strict) for i in tagged], axis=1)
                given = {"value": part[source], "time": part[places[1]]}
                found.append(
                    kept.assign(field=field, **{k: v[mine].str.strip() for k, v in given.items()})
                )
    if not found:
        raise InputError("log: has a header but no rows. Export a span of time that has some.")
    rows = pd.concat(found)
    for field, name in names.items():
        if not rows["field"].eq(field).any():
            raise unknown(field, name, list(sensors)[:40], "sensor")
    taken = {(*group.index, *group["value"]) for _, group in rows.groupby("field")}
    if len(taken) < len(names):
        raise InputError("input: position and input must be different sensors.")
    return rows.fillna("")


def _tag(title: str, index: int, strict: bool) -> tuple[int, str, bool]:
    """A column's key, which ends in whether a number in it names a series."""
    return index, title, strict or bool(_NUMBERED.search(title))


def _is_header(line: str, separator: str) -> bool:
    return not any(cell[:1].isdigit() for cell in split([line], separator)[0])


def _series(rows: pd.DataFrame, field: str, name: str, decimal: str | None) -> Series:
    """One sensor's times in order, and its last value at each."""
    for column in (each for each in rows.columns if isinstance(each, tuple)):
        tags = rows[column]
        named = tags.ne("") if column[-1] else tags.str[:1].str.isalpha()
        spans = rows["time"][named].groupby(tags[named]).agg(["min", "max"]).sort_values("min")
        overlap = spans["min"].to_numpy()[1:] < spans["max"].cummax().to_numpy()[:-1]
        if len(spans) < len(rows) / 4 and overlap.any():
            choices = ", ".join(f"{name}+{each}" for each in spans.index[:12])
            raise InputError(
                f"{field}: that name covers several series, which differ in the column "
                f"{column[1]!r}. Name one of: {choices}."
            )
    values = cells.numbers(rows["value"], field, decimal).set_axis(rows["time"])
    if values.groupby(level=0).nunique().gt(1).mean() > 0.25:
        raise InputError(
            f"{field}: has different values at the same times, so that name may cover several "
            f"series. Add what tells one from the others, as in '{name}+TAG'."
        )
    values = values[~values.index.duplicated("last")].sort_index()
    return Series(values.index.to_numpy(), values.to_numpy())
