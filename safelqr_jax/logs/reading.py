"""From a log in any of its forms to rows of numbers."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs import cells
from safelqr_jax.logs.labelled import labelled_table
from safelqr_jax.logs.long_form import held_rows
from safelqr_jax.logs.tables import SAMPLE_LINES, Columns, wide_table
from safelqr_jax.logs.workbooks import is_workbook, sheet_text
from safelqr_jax.problem.text import read_text

MAX_BYTES = 2**28


class Log(NamedTuple):
    """Rows in the file's order. An empty cell is NaN, and an empty row is NaN throughout."""

    position: np.ndarray
    input: np.ndarray
    time: np.ndarray | None
    time_in_seconds: bool
    notes: list[str]


def read_log(
    path: Path, columns: Columns, decimal: str | None, encoding: str | None, sheet: str | None
) -> Log:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: expected '.' or ',', got {decimal!r}.")
    notes: list[str] = []
    if is_workbook(path):
        text = sheet_text(path, MAX_BYTES, columns, sheet, notes)
    elif sheet is not None:
        raise InputError(f"sheet: {path} is not a workbook. Leave it out.")
    else:
        text = read_text(path, "log", MAX_BYTES, encoding)
    lines = [line[:10_000] for line in text[: 2**20].split("\n", SAMPLE_LINES)[:SAMPLE_LINES]]
    if (held := held_rows(text, lines, columns, decimal, notes)) is not None:
        return Log(*held, notes)
    table, sample = labelled_table(text, lines, columns, notes), list[str]()
    if table is None:
        table, sample = wide_table(text, lines, columns, notes)
    decimal = decimal or cells.decimal_mark([*table.head(2000).to_numpy().ravel("F"), *sample])
    position, control = (
        cells.numbers(table[field], field, decimal).to_numpy() for field in ("position", "input")
    )
    if "time" not in columns:
        return Log(position, control, None, False, notes)
    time, in_seconds = cells.seconds(table["time"], decimal, str(columns["time"]), notes)
    return Log(position, control, time.to_numpy(), in_seconds, notes)
