"""Checksums against damage and slips of the hand. They are no defence against forgery."""

import hashlib
import json
from pathlib import Path
from typing import Any

_MARK = b"\nsafelqr-jax sha256 "
_TRAILER_BYTES = len(_MARK) + 64
_CHUNK = 2**20


def sealed(content: dict[str, Any]) -> dict[str, Any]:
    """JSON content with its checksum, which spacing and line endings do not change."""
    body = {key: value for key, value in content.items() if key != "checksum"}
    return body | {"checksum": hashlib.sha256(json.dumps(body).encode()).hexdigest()}


def is_intact(content: dict[str, Any]) -> bool:
    """Format version 1 had no checksum."""
    if content["format_version"] == 1 and "checksum" not in content:
        return True
    return bool(content.get("checksum") == sealed(content)["checksum"])


def append_trailer(file: Path) -> None:
    """Ends the file with a checksum of all that comes before."""
    trailer = _trailer(file, file.stat().st_size)
    with file.open("ab") as stream:
        stream.write(trailer)


def trailer_matches(file: Path) -> bool | None:
    """None if the file has no trailer."""
    length = max(file.stat().st_size - _TRAILER_BYTES, 0)
    with file.open("rb") as stream:
        stream.seek(length)
        found = stream.read()
    return found == _trailer(file, length) if found.startswith(_MARK) else None


def _trailer(file: Path, length: int) -> bytes:
    digest = hashlib.sha256()
    with file.open("rb") as stream:
        for start in range(0, length, _CHUNK):
            digest.update(stream.read(min(_CHUNK, length - start)))
    return _MARK + digest.hexdigest().encode()
