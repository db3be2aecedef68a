"""Finding the table in a plant's log, as loggers and spreadsheets save it."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.logs import cells

Columns = dict[str, str | int]
"""A name, or a number from 1, for `position`, `input` and perhaps `time`. Any further signals go
by `position 2`, `input 2` and so on."""
SAMPLE_LINES = 300
SEPARATORS = ("\t", ";", "|", ",", " ")
_CELLS_AT_ONCE = 2**21
_CELL_ERROR = r"(?i)#(n/a|[a-z][a-z/0]*[!?])"
"""A spreadsheet's, such as #DIV/0!, which starts no comment."""
_FOOTER = re.compile(r"(totals?|sum|mean|average|end)\b", re.IGNORECASE)
_SETTING = re.compile(r"min|max|low|high|upper|offset|scale|gain|range|limit|alarm", re.IGNORECASE)


def wide_table(
    text: str, lines: list[str], columns: Columns, notes: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The chosen columns as text, indexed by line number, and a sample of all cells."""
    separator = max(SEPARATORS, key=lambda each: _numeric_share(split(lines, each)))
    rows = split(lines, separator)
    header, first = _find_header(rows, columns)
    places = {field: place(field, name, header, rows[first]) for field, name in columns.items()}
    if len(set(places.values())) < len(places):
        raise InputError("input: position, input and time must be different columns.")
    if settings := _count_settings(rows[first:], {places[each] for each in signals(columns)}):
        notes.append(f"Lines {first + 1} to {first + settings} were passed over as settings.")
        first += settings
    parts, width = [], max(map(len, [header, *rows[first:]]))
    for part in chunks(text.split("\n", first)[-1], separator, first, width):
        if separator == "," and header and part.iloc[:, len(header) :].ne("").to_numpy().any():
            raise InputError(
                "log: rows have more cells than the header. If the numbers have decimal commas, "
                "save the file with semicolons between the columns."
            )
        parts.append(part.reindex(columns=sorted({0, *places.values()}), fill_value=""))
    used = _data_rows(pd.concat(parts), list(places.values()), header)
    return used.set_axis(list(places), axis=1), [cell for row in rows[first:] for cell in row]


def numbered(kind: str, index: int | np.integer) -> str:
    """The field of a position or an input."""
    return f"{kind} {index + 1}" if index else kind


def signals(columns: Columns) -> list[str]:
    """The positions' fields, and then the inputs'."""
    return [field for field in columns if field != "time"]


def chunks(body: str, separator: str, first: int, width: int) -> Iterator[pd.DataFrame]:
    """Every cell as text, a few rows at a time. `first` lines came before `body`."""
    if width > 64 and separator != " ":  # a header may end in thousands of empty cells
        width = min(width, 1 + max(line.count(separator) for line in io.StringIO(body)))
    above = first
    try:
        for part in pd.read_csv(
            io.StringIO(body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width + 1),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_CELLS_AT_ONCE // (width + 1) + 1,
        ):
            yield part.set_axis(range(first + 1, first + 1 + len(part))).fillna("")
            first += len(part)
    except pd.errors.ParserError as error:
        line = re.search(r"(?:line|row) (\d+)", str(error))
        where = f"near line {above + int(line[1])}" if line else "in the table"
        raise InputError(f"log: extra cells or an unclosed quote {where}. Mend that row.") from None


def split(lines: list[str], separator: str) -> list[list[str]]:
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


def plain(name: str) -> str:
    return re.sub(
        r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold().lstrip("#").rstrip(":")
    )


def is_number(name: str | int) -> bool:
    return bool(re.fullmatch(r"-?\d{1,9}", str(name).strip()))


def _find_header(rows: list[list[str]], columns: Columns) -> tuple[list[str], int]:
    """The header's cells, which may be none, and the index of the first row of data."""
    data = [i for i, row in enumerate(rows) if sum(map(cells.looks_numeric, row)) >= 2]
    if not data:
        raise InputError(
            f"log: found no rows with two numbers in the first {SAMPLE_LINES} lines. "
            "Give a table with a column each for position and input."
        )
    names = {plain(str(name)) for name in columns.values() if not is_number(name)}
    matches = [len(names & set(map(plain, row))) for row in rows[: data[-1]]]
    if any(matches):
        # A block of settings may name the columns too, but few rows of numbers follow it.
        named = [i for i, count in enumerate(matches) if count == max(matches)]
        spans = itertools.pairwise(named)
        index = next((i for i, j in spans if sum(i < k < j for k in data) >= 8), named[-1])
        # Only rows without any number, such as one of units, are passed over.
        below = range(index + 1, len(rows))
        return rows[index], next(i for i in below if any(map(cells.looks_numeric, rows[i])))
    width = np.median([len(rows[i]) for i in data])
    first, *rest = (i for i in data if len(rows[i]) >= width - 1)
    above = [row for row in rows[:first] if len(row) >= width - 1 and sum(map(bool, row)) > 1]
    # A capture may begin in the middle of a row.
    is_cut = not above and rest and len(rows[first]) < len(rows[rest[0]])
    return (above[-1] if above else []), rest[0] if is_cut else first


def _count_settings(rows: list[list[str]], used: set[int]) -> int:
    """Leading rows that are not shaped like the data. The last may only label the data."""
    width = max(map(len, rows))
    if width > 1000:
        width = max(place for row in rows for place, cell in enumerate(row, 1) if cell)
    grid = [(row + [""] * width)[:width] for row in rows]
    digits = np.array([[bool(re.match(r"[-+−.,]*\d", cell)) for cell in row] for row in grid])
    words = ~digits & [[cell.lower() not in cells.MISSING for cell in row] for row in grid]
    body = slice(len(rows) // 2, None)
    labels = words & (words[body].mean(0) < 0.2) & [place not in used for place in range(width)]
    # A counter or a clock, to the left of the data, is in every true row.
    counters = (digits[body].mean(0) > 0.8) & (np.arange(width) < min(used))
    uncounted = (counters & ~digits).any(1)
    odd = labels.any(1) | uncounted
    if not len(leading := np.flatnonzero(odd[: np.argmin(odd | ~digits.any(1))])):
        return 0
    last = leading[-1]
    whole = digits[last, digits[body].mean(0) > 0.8].all()
    return int(last + (not whole or bool(_SETTING.match(grid[last][np.argmax(labels[last])]))))


def place(field: str, name: str | int, header: list[str], row: list[str]) -> int:
    width = max(len(header), len(row))
    if is_number(name):
        if not 1 <= int(name) <= width:
            raise InputError(f"{field}: there is no column {name}. Count from 1 to {width}.")
        return int(name) - 1
    if not header:
        raise InputError(
            f"{field}: the log has no header in its first {SAMPLE_LINES} lines. Delete any lines "
            f"above it, or give a column number, 1 to {width}."
        )
    found = [i for i, cell in enumerate(header) if cell == name] or [
        i for i, cell in enumerate(header) if plain(cell) == plain(str(name))
    ]
    if len(found) > 1:
        numbers = " or ".join(str(i + 1) for i in found)
        raise InputError(
            f"{field}: several columns are named {name!r}. Give its number: {numbers}."
        )
    if not found:
        raise unknown(field, name, filter(None, header), "column")
    return found[0]


def _data_rows(table: pd.DataFrame, places: list[int], header: list[str]) -> pd.DataFrame:
    """The chosen columns, without footers, comments and double spacing."""
    used = table[places].apply(lambda column: column.str.strip())
    lead = table[0]
    aside = lead.str.startswith("#") & ~lead.str.fullmatch(_CELL_ERROR)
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
