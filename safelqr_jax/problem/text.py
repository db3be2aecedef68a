"""Reading text files as people save them, and writing files without ever leaving half of one."""

import codecs
import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from safelqr_jax.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PARTIAL = ".partial"


def read_text(path: Path, field: str, limit: int, encoding: str | None = None) -> str:
    """The file's text with Unix line ends. Without `encoding`, it is told from the bytes."""
    try:
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(
            f"{field}: cannot read {path}: {error.strerror}. Check the path."
        ) from None
    if too_large or len(data) > limit:
        raise InputError(
            f"{field}: {path} is larger than the limit of {limit // 2**20} MiB. Use a smaller file."
        )
    try:
        text = data.decode(encoding) if encoding else _decode(data)
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown. Try cp1252 or utf-8.") from None
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{field}: {path} is not readable text. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy code pages agree on digits and punctuation, so numbers cannot be misread.
        return data.decode("cp1252", errors="replace")


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` only if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Writes UTF-8 atomically."""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
