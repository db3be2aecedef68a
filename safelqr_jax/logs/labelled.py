"""Lines such as `temp:20.5,power:80`, as a microcontroller prints them."""

import re

import pandas as pd

from safelqr_jax.errors import InputError
from safelqr_jax.logs.tables import Columns, is_number, place, plain

_PAIR = re.compile(
    r"""([^\W\d][^:=,;|\t"'{}]{0,60}+)["']?\s*[:=]\s*["']?"""
    r"([+-]?[\d.][\d.:/+TZeE-]*(?:,\d+)?|(?i:nan|null|on|off|true|false)\b)"
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_STAMP = re.compile(r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)Z?\]?")


def labelled_table(
    text: str, lines: list[str], columns: Columns, notes: list[str]
) -> pd.DataFrame | None:
    """The chosen labels as text, indexed by line number; or None if the log is of another form."""
    found = [_pairs(line) for line in lines if re.search(r"\d", line)]
    late = found[len(found) // 2 :]
    labels = pd.Series([label for pairs in late for label in pairs], dtype=str)
    counts = labels.value_counts()
    known = [label for label in labels.unique() if counts[label] >= max(2, counts.max() / 4)]
    measured = set(known) - {"time"}
    if len(measured) < 2 or sum(bool(measured & pairs.keys()) for pairs in late) < len(late) / 2:
        return None
    name = columns["position"]
    if not _matches(name, known) and plain(str(name)) in plain(lines[0]):
        return None  # a table, with labels in some other column
    chosen = {
        field: known[place(field, (_matches(name, known) or [name])[0], known, known)]
        for field, name in columns.items()
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError("input: position, input and time must be different labels.")
    rows: dict[int, dict[str, str]] = {}
    row: dict[str, str] = {}
    for number, line in enumerate(text.split("\n"), 1):
        pairs = _pairs(line)
        values = {field: pairs[label] for field, label in chosen.items() if label in pairs}
        signals = values.keys() - {"time"}
        if values and (not rows or signals & row.keys() or (not signals and "time" in row)):
            row = rows[number] = {}
        row |= values | row
    if not any(chosen["position"] in pairs and chosen["input"] in pairs for pairs in late):
        notes.append("The labels are on separate lines. A step began wherever one came again.")
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=list(chosen)).fillna("")


def _pairs(line: str) -> dict[str, str]:
    """A terminal's time stamp goes by the label `time`."""
    stamp = _STAMP.match(line := _COLOUR.sub("", line))
    pairs = {
        label.strip().lower(): value
        for label, value in _PAIR.findall(line, stamp.end() if stamp else 0)
    }
    if stamp:
        pairs.setdefault("time", stamp[1])
    return pairs


def _matches(name: str | int, labels: list[str]) -> list[str | int]:
    """The unit of one value may run into the next label, as in `20.5 C Power: 80`."""
    if is_number(name):
        return [name]
    whole = [label for label in labels if plain(label) == plain(str(name))]
    return [
        *whole,
        *(label for label in labels if plain(label.split(None, 1)[-1]) == plain(str(name))),
    ]
