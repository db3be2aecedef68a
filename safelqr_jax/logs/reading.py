"""From a log in any of its forms to rows of numbers."""

import os
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from safelqr_jax.errors import InputError
from safelqr_jax.logs import cells
from safelqr_jax.logs.holding import Series, on_steps
from safelqr_jax.logs.labelled import STAMP, labelled_table
from safelqr_jax.logs.long_form import sensor_series
from safelqr_jax.logs.tables import SAMPLE_LINES, Columns, place, plain, signals, wide_table
from safelqr_jax.logs.workbooks import WORKBOOKS, sheet_text
from safelqr_jax.problem.text import read_text

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
MAX_BYTES = 2**28
_OTHER_FORMATS = {
    b"MATLAB": ("a MATLAB file", "scipy.io.loadmat"),
    b"PAR1": ("a Parquet file", "pandas.read_parquet"),
    b"ARROW1": ("a Feather file", "pandas.read_feather"),
    b"\x89HDF": ("an HDF5 file", "h5py"),
    b"\x93NUMPY": ("a NumPy file", "numpy.load"),
    b"TDSm": ("a TDMS file", "nptdms"),
    b"SQLite f": ("an SQLite database", "pandas.read_sql"),
}
_MONITOR = re.compile(rf"^{STAMP} +-> ?", re.MULTILINE)
"""What Arduino's serial monitor puts before each line."""


class Log(NamedTuple):
    """Rows in the file's order. An empty cell is NaN, and an empty row is NaN throughout."""

    positions: np.ndarray
    inputs: np.ndarray
    time: np.ndarray | None
    time_in_seconds: bool
    notes: list[str]


def read_log(
    source: Source,
    columns: Columns,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Log:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: expected '.' or ',', got {decimal!r}.")
    notes: list[str] = []
    if isinstance(source, pd.DataFrame):
        return _of_frame(source, columns, decimal, notes)
    if not isinstance(source, str | os.PathLike):
        raise InputError("path: expected a file's path, a pandas DataFrame, or a list of them.")
    start = _first_bytes(path := Path(source))
    for kind, reader in (each for mark, each in _OTHER_FORMATS.items() if start.startswith(mark)):
        raise InputError(
            f"log: {path} is {kind}. Save it as CSV; or in Python, read it with {reader} and give "
            "fit_log a pandas DataFrame."
        )
    if start.startswith(WORKBOOKS):
        return _of_text(sheet_text(path, MAX_BYTES, columns, sheet, notes), columns, decimal, notes)
    if sheet is not None:
        raise InputError(f"sheet: {path} is not a workbook. Leave it out.")
    return _of_text(read_text(path, "log", MAX_BYTES, encoding), columns, decimal, notes)


def _first_bytes(path: Path) -> bytes:
    """They tell the format, whatever the name. A pipe is left unread."""
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(8)
    except OSError:
        return b""


def _sample(text: str) -> list[str]:
    return [line[:10_000] for line in text[: 2**20].split("\n", SAMPLE_LINES)[:SAMPLE_LINES]]


def _of_text(text: str, columns: Columns, decimal: str | None, notes: list[str]) -> Log:
    if (found := sensor_series(text, _sample(text), columns, decimal, notes)) is not None:
        return _log(*on_steps(found[0], notes), found[1], notes)
    table, sample = labelled_table(text, columns, notes), list[str]()
    if table is None and len(_MONITOR.findall(text[:10_000])) > 2:
        table, sample = _monitor_table(text, columns, notes)
    if table is None:
        table, sample = wide_table(text, _sample(text), columns, notes)
    decimal = decimal or cells.decimal_mark([*table.head(2000).to_numpy().ravel("F"), *sample])
    return _of_table(table, columns, decimal, notes)


def _monitor_table(text: str, columns: Columns, notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The stamps are no column of the table. As among labels, they go by the name `time`."""
    stamped = plain(str(columns.get("time"))) == "time"
    rest = {field: name for field, name in columns.items() if field != "time" or not stamped}
    bare = _MONITOR.sub("", text)
    table, sample = wide_table(bare, _sample(bare), rest, notes)
    if stamped:
        lines = pd.Series(text.split("\n")).rename(lambda index: index + 1)
        table = table.assign(time=lines.str.extract(_MONITOR)[0].fillna(""))
    return table, sample


def _of_frame(frame: pd.DataFrame, columns: Columns, decimal: str | None, notes: list[str]) -> Log:
    """The index counts as a last column, which goes by `time` if it has no name."""
    labels = [*frame.columns, frame.index.name or "time" * ("time" not in frame.columns)]
    header = list(map(str, labels))
    try:
        places = {
            field: labels.index(name)
            if labels.count(name) == 1
            else place(field, name, header, header)
            for field, name in columns.items()
        }
    except InputError:
        text = frame.to_csv(sep="\t", index=frame.index.name is not None, lineterminator="\n")
        if (found := sensor_series(text, _sample(text), columns, decimal, notes)) is None:
            raise
        return _log(*on_steps(found[0], notes), found[1], notes)
    if len(set(places.values())) < len(places):
        raise InputError("input: position, input and time must be different columns.")
    table = pd.DataFrame(index=pd.RangeIndex(1, len(frame) + 1))
    for field, index in places.items():
        column = frame.iloc[:, index] if index < frame.shape[1] else frame.index.to_series()
        column = column.set_axis(table.index)
        plainly = column.dtype.kind in ("biufmM" if field == "time" else "biuf")
        table[field] = column if plainly else column.astype("string").fillna("").astype(str)
    words = table[[field for field in table if table[field].dtype.kind not in "biufmM"]]
    decimal = decimal or cells.decimal_mark(words.head(2000).to_numpy().ravel())
    return _of_table(table, columns, decimal, notes)


def _of_table(table: pd.DataFrame, columns: Columns, decimal: str | None, notes: list[str]) -> Log:
    values = {
        each: cells.numbers(table[each], each, decimal).to_numpy() for each in signals(columns)
    }
    time, in_seconds = None, False
    if "time" in columns:
        seconds, in_seconds = cells.seconds(table["time"], decimal, str(columns["time"]), notes)
        time = seconds.to_numpy()
    filled = np.isfinite(list(values.values()))
    seen = (used := filled.any(0)).cumsum()
    if time is None and len(empty := table.index[~used & (seen > 0) & (seen < used.sum())]):
        notes.append(
            f"Row {empty[0]}{f' and {len(empty) - 1:,} more' * (len(empty) > 1)}: no values, which "
            "was read as a gap. If no sample is missing, delete it or name a time column."
        )
    if filled.all(0).sum() >= filled.sum(1).min() / 4:
        return _log(values, time, in_seconds, notes)
    # As in a join of series that were each stamped apart.
    if time is None:
        raise InputError(
            "time: the positions and inputs are on different rows. Name the column of times, so "
            "that they can be matched."
        )
    notes.append("The signals are on different rows. Each was held until its next value.")
    found = {}
    for field, each in values.items():
        known = pd.Series(each, time)[np.isfinite(each + time)]
        known = known[~known.index.duplicated("last")].sort_index()
        found[field] = Series(known.index.to_numpy(), known.to_numpy())
    return _log(*on_steps(found, notes), in_seconds, notes)


def _log(
    values: dict[str, np.ndarray], time: np.ndarray | None, in_seconds: bool, notes: list[str]
) -> Log:
    positions, inputs = (
        np.column_stack([each for field, each in values.items() if field.startswith(kind)])
        for kind in ("position", "input")
    )
    return Log(positions, inputs, time, in_seconds, notes)
