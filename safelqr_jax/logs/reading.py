"""Finding the table in a plant's log, as loggers and spreadsheets save it."""

import csv
import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.logs import cells
from safelqr_jax.problem.text import read_text

MAX_BYTES = 2**28
_SAMPLE_LINES = 300
_SEPARATORS = ("\t", ";", "|", ",", " ")
_FOOTER = re.compile(r"(totals?|sum|mean|average|end)\b", re.IGNORECASE)


class Log(NamedTuple):
    """Rows in the file's order. An empty cell is NaN, and an empty row is NaN throughout."""

    position: np.ndarray
    input: np.ndarray
    time: np.ndarray | None
    time_in_seconds: bool


def read_log(
    path: Path, columns: dict[str, str | int], decimal: str | None, encoding: str | None
) -> Log:
    """`columns` gives a name or a number from 1 for `position`, `input` and perhaps `time`."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: expected '.' or ',', got {decimal!r}.")
    text = read_text(path, "log", MAX_BYTES, encoding)
    lines = [line[:10_000] for line in text[: 2**20].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]]
    separator = max(_SEPARATORS, key=lambda each: _numeric_share(_split(lines, each)))
    rows = _split(lines, separator)
    header, first = _find_header(rows, columns, path)
    places = {field: _place(field, name, header, rows[first]) for field, name in columns.items()}
    if len(set(places.values())) < len(places):
        raise InputError("input: position, input and time must be different columns.")
    table = _read_table(text, separator, first, max(map(len, [header, *rows[first:]])))
    if separator == "," and header and table.iloc[:, len(header) :].ne("").to_numpy().any():
        raise InputError(
            "log: rows have more cells than the header. If the numbers have decimal commas, save "
            "the file with semicolons between the columns."
        )
    used = _data_rows(table, list(places.values()), header)
    sample = [cell for place in places.values() for cell in used[place].head(2000)]
    decimal = decimal or cells.decimal_mark([*sample, *(c for row in rows[first:] for c in row)])
    position, control = (
        cells.numbers(used[places[field]], field, decimal).to_numpy()
        for field in ("position", "input")
    )
    if "time" not in places:
        return Log(position, control, None, False)
    time, in_seconds = cells.seconds(used[places["time"]], decimal)
    return Log(position, control, time.to_numpy(), in_seconds)


def _split(lines: list[str], separator: str) -> list[list[str]]:
    return [
        [
            cell.strip()
            for cell in next(
                csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), []
            )
        ]
        for line in lines
    ]


def _numeric_share(rows: list[list[str]]) -> float:
    """How well a separator explains the rows: numbers must come out whole, and at least two."""
    counts = [sum(map(cells.looks_numeric, row)) for row in rows]
    return sum(count >= 2 for count in counts) / max(len(rows), 1)


def _plain(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold().lstrip("#"))


def _is_number(name: str | int) -> bool:
    return bool(re.fullmatch(r"-?\d{1,9}", str(name).strip()))


def _find_header(
    rows: list[list[str]], columns: dict[str, str | int], path: Path
) -> tuple[list[str], int]:
    """The header's cells, which may be none, and the index of the first row of data."""
    data = [i for i, row in enumerate(rows) if sum(map(cells.looks_numeric, row)) >= 2]
    if not data:
        raise InputError(
            f"log: found no rows with two numbers in the first {_SAMPLE_LINES} lines of {path}. "
            "Give a table with a column each for position and input."
        )
    names = {_plain(str(name)) for name in columns.values() if not _is_number(name)}
    matches = [len(names & set(map(_plain, row))) for row in rows[: data[-1]]]
    if any(matches):
        index = int(np.argmax(matches))
        # Only rows without any number, such as one of units, are passed over.
        below = range(index + 1, len(rows))
        return rows[index], next(i for i in below if any(map(cells.looks_numeric, rows[i])))
    width = np.median([len(rows[i]) for i in data])
    first = next(i for i in data if len(rows[i]) >= width - 1)
    above = [row for row in rows[:first] if len(row) >= width - 1 and sum(map(bool, row)) > 1]
    return (above[-1] if above else []), first


def _place(field: str, name: str | int, header: list[str], row: list[str]) -> int:
    width = max(len(header), len(row))
    if _is_number(name):
        if not 1 <= int(name) <= width:
            raise InputError(f"{field}: there is no column {name}. Count from 1 to {width}.")
        return int(name) - 1
    if not header:
        raise InputError(f"{field}: the log has no header. Give a column number, 1 to {width}.")
    found = [i for i, cell in enumerate(header) if cell == name] or [
        i for i, cell in enumerate(header) if _plain(cell) == _plain(str(name))
    ]
    if len(found) > 1:
        numbers = " or ".join(str(i + 1) for i in found)
        raise InputError(
            f"{field}: several columns are named {name!r}. Give its number: {numbers}."
        )
    if not found:
        raise unknown(field, name, filter(None, header), "column")
    return found[0]


def _read_table(text: str, separator: str, first: int, width: int) -> pd.DataFrame:
    """Every cell as stripped text, indexed by line number."""
    body = text.split("\n", first)[-1]
    try:
        table = pd.read_csv(
            io.StringIO(body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width + 1),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"(?:line|row) (\d+)", str(error))
        where = f"near line {first + int(line[1])}" if line else "in the table"
        raise InputError(f"log: extra cells or an unclosed quote {where}. Mend that row.") from None
    table.index = pd.RangeIndex(first + 1, first + 1 + len(table))
    return table.fillna("")


def _data_rows(table: pd.DataFrame, places: list[int], header: list[str]) -> pd.DataFrame:
    """The chosen columns, without footers, comments and double spacing."""
    used = table[places].apply(lambda column: column.str.strip())
    lead = table[0]
    aside = lead.str.startswith("#") & lead.str.lower().ne("#n/a")
    if header:
        # A repeated header joins two logs, so it counts as a gap.
        used.loc[used[places[0]].eq(header[min(places[0], len(header) - 1)])] = ""
    used, lead = used[~aside], lead[~aside]
    end = len(used)
    while end and end > len(used) - 20:
        row = used.iloc[end - 1]
        if any(map(cells.looks_numeric, row)) and not _FOOTER.match(lead.iloc[end - 1]):
            break
        end -= 1
    used = used.iloc[:end]
    filled = used.ne("").any(axis=1).to_numpy()
    double_spaced = not filled[1::2].any()
    return used.iloc[::2] if double_spaced else used
