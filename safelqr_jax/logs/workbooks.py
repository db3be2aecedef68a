"""A sheet of a workbook, as the text that a spreadsheet would export."""

import csv
import datetime
import functools
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.logs.tables import SAMPLE_LINES, Columns, plain

MAX_CELLS = 2**24
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAY_ZERO = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
"""Of the two calendars that workbooks use."""
_TAG = re.compile(rb"<(?:\w+:)?(row|c|v|is)\b(?:[^<>]*?\sr\s*=\s*[\"']([A-Za-z]{0,3})(\d{1,10}))?")
"""Of a row, a cell or a value, with any prefix, and with its reference if it has one."""


def sheet_text(
    path: Path, limit: int, columns: Columns, sheet: str | None, notes: list[str]
) -> str:
    """Without `sheet`, the one that names the most of `columns`: a visible one, and the longest."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        _check_size(path, limit)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if sheet is not None and sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names, "sheet")
        wanted = {plain(str(name)) for name in columns.values()}

        shown = {
            each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible
        }

        def promise(name: str) -> tuple[int, bool, int]:
            found = book.get_sheet_by_name(name, load_merged_cells=False)
            top = found.to_python(nrows=SAMPLE_LINES)
            words = {plain(cell) for row in top for cell in row if isinstance(cell, str)}
            return len(wanted & words), name in shown, found.height

        if sheet is None:
            sheet = max(book.sheet_names, key=promise)
            if len(book.sheet_names) > 1:
                kind = "sheet" if sheet in shown else "hidden sheet"
                notes.append(f"The {kind} {sheet!r} was read. --sheet names another.")
        chosen = book.get_sheet_by_name(sheet, load_merged_cells=False)
        rows = chosen.to_python(skip_empty_area=False, preserve_errors=True)
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError):
        raise InputError(
            f"log: {path} is not a workbook that can be read. If it is an archive, unpack it; if "
            "it is damaged or has a password, save the sheet again as CSV."
        ) from None
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_spelt, row) for row in rows
    )
    return text.getvalue()


def _check_size(path: Path, limit: int) -> None:
    """The reader fills the whole rectangle around a sheet's cells, so that is measured first."""
    too_large = InputError(
        f"log: {path} is past the limit of {limit // 2**20} MiB unpacked, or of {MAX_CELLS:,} "
        "cells in a sheet's range. Delete stray cells, or save the sheet as CSV."
    )
    if path.stat().st_size > limit:
        raise too_large
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > limit:
            raise too_large
        for name in archive.namelist():
            if any(height * width > MAX_CELLS for height, width in _extents(archive.read(name))):
                raise too_large


def _extents(xml: bytes) -> Iterator[tuple[int, int]]:
    """After each filled cell. A row or a cell without a reference follows the last."""
    row = column = height = width = 0
    for tag in _TAG.finditer(xml):
        kind, letters, digits = tag.groups(b"")
        if kind in (b"row", b"c"):
            row = int(digits or row + (kind == b"row"))
            column = _column_number(letters) or (column + 1) * (kind == b"c")
        elif row > height or column > width:
            height, width = max(height, row), max(width, column)
            yield height, width


@functools.cache
def _column_number(letters: bytes) -> int:
    return sum((each - 64) * 26**i for i, each in enumerate(reversed(letters.upper())))


def _spelt(cell: Any) -> str:
    if isinstance(cell, datetime.date) and cell.year in _DAY_ZERO:
        # A time of day that has run past midnight.
        cell = datetime.datetime.fromisoformat(cell.isoformat()) - _DAY_ZERO[cell.year]
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    # An error, such as #DIV/0!, has its text as its `value`.
    return " ".join(unicodedata.normalize("NFKC", str(getattr(cell, "value", cell))).split())
