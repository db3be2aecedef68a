"""Columns of a log, from text to numbers and times."""

import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from safelqr_jax.errors import InputError

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "#n/a",
        "nan",
        "null",
        "none",
        "-",
        "--",
        "–",
        "—",
        "?",
        "unavailable",
        "unknown",
        "undefined",
    ]
)
_SWITCHES = {"on": "1", "off": "0", "true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,']*|[.,]\d+)([eE][+-]?\d+)?")
_UNIT = r"(?<=\d)\s?(%|°[CFK]?|[^\W\d_]{1,4}(?:/[^\W\d_]{1,3})?[²³]?)$"
_SPACES = "[\u00a0\u202f\u2009']"
_CLOCK = r"\d{1,4}:\d\d(:\d\d)?([.,]\d+)?"
_ZONE = r"(?<=[\dM]) (?!OCT)([A-Z]{2,4}T|UTC|MSK)(?= \d{4}$|$)"
_MOST_LOOSE_DATES = 50_000


def looks_numeric(cell: str) -> bool:
    """With or without a unit."""
    return bool(_NUMBER.fullmatch(_digits(cell).replace("−", "-")))


def _digits(cell: str) -> str:
    return re.sub(_UNIT, "", re.sub(_SPACES, "", cell).strip())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these numbers prove, or None: 1,234 alone proves nothing."""
    for cell in filter(looks_numeric, cells):
        digits = _digits(cell).lstrip("+-−")
        marks = re.findall("[.,]", digits)
        if len(set(marks)) == 2:
            return str(marks[-1])
        if len(marks) == 1 and not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", digits):
            return str(marks[0])
    return None


def numbers(column: pd.Series, field: str, decimal: str | None) -> pd.Series:
    """The column as floats, with NaN for an empty cell. Its index holds line numbers."""
    if column.dtype.kind in "biuf":
        return _finite(column.astype(float), field)
    text = column = _without_unit(column, field)
    if decimal == ",":
        text = _without_groups(text, ".").str.replace(",", ".", regex=False)
        text = text.mask(text.eq(column) & column.str.contains(".", regex=False), "mixed")
    values = pd.to_numeric(text, errors="coerce").astype(float)
    rest = text[values.isna() & ~is_missing(column)]
    if len(rest):
        if decimal is None and (doubtful := rest[rest.str.fullmatch(r"[+-]?\d+,\d{3}")]).size:
            raise InputError(
                f"{field}: {doubtful.iloc[0]!r} on line {doubtful.index[0]} could have a decimal "
                "comma or a thousands separator. Say which with --decimal ',' or --decimal '.'."
            )
        tidy = rest.str.replace("−", "-").str.replace(
            rf"{_SPACES}|(?<=\d) (?=\d{{3}})", "", regex=True
        )
        tidy = tidy.str.lower().replace(_SWITCHES)
        values[rest.index] = pd.to_numeric(_without_groups(tidy, ","), errors="coerce")
    _refuse_unread(column, ~np.isfinite(values), field, "a number")
    return _finite(values, field)


def _finite(values: pd.Series, field: str) -> pd.Series:
    for line in values.index[np.isinf(values)][:1]:
        raise InputError(f"{field}: row {line} is infinite. Correct it, or make it NaN.")
    if values.isna().all():
        raise InputError(f"{field}: the column is empty. Name another.")
    return values


def seconds(
    column: pd.Series, decimal: str | None, title: str, notes: list[str]
) -> tuple[pd.Series, bool]:
    """Times as numbers, and whether they came from dates or a clock, and so are in seconds."""
    if column.dtype.kind in "mM":
        return (column - column.min()).dt.total_seconds().astype(float), True
    if column.dtype.kind in "biuf":
        return numbers(column, "time", None), False
    present = column[~is_missing(column)]
    if present.empty:
        raise InputError("time: the column is empty. Name another, or leave the time out.")
    if looks_numeric(present.iloc[0]) and present.iloc[0].count(".") < 2:
        return numbers(column, "time", decimal), False
    present, ahead = _without_zone(present)
    if re.fullmatch(_CLOCK, present.iloc[0]):
        values = _clock(present, title, notes)
    else:
        values = _dates(present)
    values = (values - ahead).reindex(column.index)
    _refuse_unread(column, values.isna(), "time", "a time")
    return values, True


def is_missing(column: pd.Series) -> pd.Series:
    return column.str.lower().isin(MISSING)


def _without_unit(column: pd.Series, field: str) -> pd.Series:
    """A unit that every cell has. One that changes, as from W to kW, changes the numbers too."""
    present = column[~is_missing(column)]
    if not any(re.search(_UNIT, cell) for cell in present.head(1)):
        return column
    units = present.str.extract(_UNIT)[0].fillna("")
    if units.eq("").mean() > 0.5:  # a stray cell, which will be named
        return column
    if len(others := present[units.ne(units.iloc[0]) & units.ne("")]):
        raise InputError(
            f"{field}: {others.iloc[0][:40]!r} on line {others.index[0]} is not in "
            f"{units.iloc[0]}, like the first row. Export the numbers without their units."
        )
    return column.str.replace(_UNIT, "", regex=True)


def _without_zone(column: pd.Series) -> tuple[pd.Series, pd.Series | int]:
    """A zone's name matters only where summer time begins or ends: by the seconds that it adds."""
    if not re.search(_ZONE, column.iloc[0]):
        return column, 0
    zones = column.str.extract(_ZONE)[0]
    names = zones.dropna().unique().tolist()
    summer = [each for each in names if each.endswith("DT")]
    summer = summer or [each for each in names if each.endswith("ST")]
    if len(names) > 1 and (len(names), len(summer)) != (2, 1):
        raise InputError(f"time: has the zones {', '.join(names[:5])}. Export the times in one.")
    bare = column.str.replace(_ZONE, "", regex=True)
    has_offset = re.search(r" [+-]\d\d:?\d\d$", bare.iloc[0])
    return bare, 0 if has_offset else 3600 * zones.isin(summer)


def _clock(column: pd.Series, title: str, notes: list[str]) -> pd.Series:
    """Times of day or from a stopwatch, which may wrap around."""
    column = column.str.replace(",", ".").where(column.str.fullmatch(_CLOCK))
    parts = column.str.split(":", expand=True).reindex(columns=range(3)).astype(float)
    short, period = parts[2].isna() & column.notna(), 86_400
    values = 3600 * parts[0] + 60 * parts[1] + parts[2].fillna(0)
    if short.any():
        wraps = parts[0].diff() < -12
        last = parts[0].shift()[wraps]
        minutes = bool(
            re.search("mm?:ss|min:s", title.lower())
            or column[short].str.contains(".", regex=False).any()
            or (last > 23).any()
            or (column.notna() & ~short).any()
        )
        if not minutes and not wraps.any() and not re.search("h:m", title.lower()):
            minutes = bool(parts[0].iloc[0] == 0 or parts[0].max() > 23)
            taken, other = ("mm:ss", "larger") if minutes else ("hh:mm", "smaller")
            notes.append(
                f"In times such as {column.dropna().iloc[0]}, mm:ss and hh:mm cannot be told "
                f"apart. They were taken as {taken}; if not, the time constant is 60 times {other}."
            )
        if minutes:
            values, period = values.mask(short, values / 60), 3600 if short.all() else period
    return values + period * (values.diff() < -period / 2).cumsum()


def _dates(column: pd.Series) -> pd.Series:
    """Only differences matter, so of day-first and month-first the tighter reading is taken."""
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        orders = (False,) if re.match(r"\d{4}", column.iloc[0]) else (False, True)
        exact = [
            ("ISO8601", False),
            *((guess_datetime_format(column.iloc[0], o), o) for o in orders),
        ]
        loose = [("mixed", order) for order in orders if len(column) <= _MOST_LOOSE_DATES]
        for attempts in (exact[:1], exact[1:], loose):
            for form, order in attempts:
                if form is not None:
                    dates = pd.to_datetime(
                        column, format=form, dayfirst=order, utc=True, errors="coerce"
                    )
                    readings.append((dates - dates.min()).dt.total_seconds())
            if any(reading.notna().all() for reading in readings):
                break
    return min(readings, key=lambda reading: (reading.isna().sum(), reading.diff().abs().sum()))


def _without_groups(text: pd.Series, mark: str) -> pd.Series:
    other = "," if mark == "." else "."
    if not text.str.contains(mark, regex=False).any():
        return text
    grouped = text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?")
    return text.mask(grouped, text.str.replace(mark, "", regex=False))


def _refuse_unread(column: pd.Series, failed: pd.Series, field: str, wanted: str) -> None:
    bad = column[failed]
    bad = bad[~is_missing(bad)]
    if len(bad):
        raise InputError(
            f"{field}: {bad.iloc[0][:40]!r} on line {bad.index[0]} is not {wanted} in the form of "
            "the other rows. Correct the cell, or empty it."
        )
