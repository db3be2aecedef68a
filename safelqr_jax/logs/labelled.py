"""Lines such as `temp:20.5,power:80`, as a microcontroller prints them.

A label belongs to the heading before it, so `plate: temp=20` has the label `plate+temp`. One that
comes twice on a line all the same is numbered: `temp+1`, `temp+2`.
"""

import collections
import re

import pandas as pd

from safelqr_jax.errors import InputError
from safelqr_jax.logs.tables import SAMPLE_LINES, Columns, is_number, place, plain, signals

_PAIR = re.compile(
    r"""(?!(?<=\d)T\d)([^\W\d][^:=,;|\t"'{}]{0,60}+)["']?\s*[:=]\s*["']?"""
    r"([+-]?[\d.][\d.:/+TZeE-]*(?:,\d+)?|(?i:nan|null|on|off|true|false)\b)?"
)
_LEVELS = re.compile(r"\b(trace|debug|info|warn|warning|error)\b")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
STAMP = r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)Z?\]?"
_STAMP = re.compile(STAMP)


def labelled_table(text: str, columns: Columns, notes: list[str]) -> pd.DataFrame | None:
    """The chosen labels as text, indexed by line number; or None if the log is of another form."""
    lines = text.split("\n")
    # A long preamble, or a summary at the end, says nothing about the form.
    sample = [line[:10_000] for line in lines[len(lines) // 2 :][:SAMPLE_LINES]]
    late = [_pairs(line) for line in sample if re.search(r"\d", line)]
    counts = collections.Counter(label for pairs in late for label in pairs)
    known = [label for label, count in counts.items() if count >= 2]
    measured = {label for label in known if counts[label] >= max(counts.values()) / 4} - {"time"}
    if len(measured) < 2 or sum(bool(measured & pairs.keys()) for pairs in late) < len(late) / 2:
        return None
    name = columns["position"]
    if not _matches(name, known) and plain(str(name)) in plain(lines[0][:10_000]):
        return None  # a table, with labels in some other column
    usual = [label for label in known if label in {*measured, "time"}]
    chosen = {
        field: _label(field, name, usual if is_number(name) else known)
        for field, name in columns.items()
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError("input: position, input and time must be different labels.")
    rows: dict[int, dict[str, str]] = {}
    row: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        pairs = _pairs(line)
        values = {field: pairs[label] for field, label in chosen.items() if label in pairs}
        given = values.keys() - {"time"}
        if values and (not rows or given & row.keys() or (not given and "time" in row)):
            row = rows[number] = {}
        row |= values | row
    if not any(all(chosen[field] in pairs for field in signals(columns)) for pairs in late):
        notes.append("The labels are on separate lines. A step began wherever one came again.")
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=list(chosen)).fillna("")


def _pairs(line: str) -> dict[str, str]:
    """A terminal's time stamp goes by the label `time`."""
    stamp = _STAMP.match(line := _COLOUR.sub("", line))
    found, heading = [], ""
    for match in _PAIR.finditer(line, stamp.end() if stamp else 0):
        label = match[1].strip().lower()
        if match[2]:
            found.append((label if label == "time" else heading + label, match[2]))
        elif "=" not in match[0] and match[0][-1] not in "\"'" and not _LEVELS.search(label):
            follows = line[match.end() :].lstrip("{\"' ")
            heading = f"{label}+" if re.match(r"[^\W\d]\w*[\"']?\s*[:=]", follows) else heading
    pairs = dict(found)
    if len(pairs) < len(found):
        labels, pairs = [label for label, _ in found], {}
        for index, (label, value) in enumerate(found):
            number = f"+{labels[: index + 1].count(label)}" * (labels.count(label) > 1)
            pairs[label + number] = value
    if stamp:
        pairs.setdefault("time", stamp[1])
    return pairs


def _label(field: str, name: str | int, labels: list[str]) -> str:
    found = _matches(name, labels)
    if len(found) > 1:
        raise InputError(
            f"{field}: the log has several series called {name!r}. Name one of: "
            f"{', '.join(map(str, found[:12]))}."
        )
    return labels[place(field, (found or [name])[0], labels, labels)]


def _matches(name: str | int, labels: list[str]) -> list[str | int]:
    """The unit of one value may run into the next label, as in `20.5 C Power: 80`."""
    if is_number(name):
        return [name]
    wanted = {plain(part) for part in str(name).split("+")}

    def parts(label: str, words: int) -> set[str]:
        return {plain(part.split(None, words)[-1]) for part in label.split("+") if part.strip()}

    whole, shortened = ([each for each in labels if wanted <= parts(each, n)] for n in (0, 1))
    return [*(whole or shortened)]
