"""Lines such as `temp:20.5,power:80`, as a microcontroller prints them.

A label belongs to the heading before it, so `plate: temp=20` has the label `plate+temp`. One that
comes twice on a line all the same is numbered: `temp+1`, `temp+2`.
"""

import collections
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from safelqr_jax.errors import InputError
from safelqr_jax.logs.tables import SAMPLE_LINES, Columns, is_number, place, plain, signals

_PAIR = re.compile(
    r"""(?!(?<=\d)T\d)([^\W\d][^:=,;|\t"'{}]{0,60}+)["']?\s*[:=]\s*["']?"""
    r"([+-]?[\d.][\d.:/+TZeE-]*(?:,\d+)?|(?i:nan|null|on|off|true|false)\b)?"
)
_HEADING = re.compile(r"""["']?\s*:[\s{]*["']?[^\W\d]\w*["']?\s*[:=]""")
"""What follows a heading: a colon, and then at once a label."""
_LEVELS = re.compile(r"\b(trace|debug|info|warn|warning|error)\b")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
STAMP = r"\[?((?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:\.\d+)?)Z?\]?"
_STAMP = re.compile(STAMP)


class _Form(NamedTuple):
    """Of a sample of lines. Labels that come again are `known`, and frequent ones `measured`."""

    headings: set[str]
    pairs: list[dict[str, str]]
    known: list[str]
    measured: set[str]


def _form(lines: list[str]) -> _Form | None:
    sample = [line[:10_000] for line in lines if re.search(r"\d", line[:10_000])]
    seen = collections.Counter(each for line in sample for each in _headings(line))
    # One that changes from line to line, such as `step 12:`, is no heading.
    headings = {each for each, count in seen.items() if count >= max(2, len(sample) / 20)}
    found = [_pairs(line, headings) for line in sample]
    counts = collections.Counter(label for pairs in found for label in pairs)
    known = [label for label, count in counts.items() if count >= 2]
    measured = {label for label in known if counts[label] >= max(counts.values()) / 4} - {"time"}
    # A label that comes only once is a setting, and its line counts neither way.
    votes = [bool(measured & each.keys()) for each in found if not each or each.keys() & known]
    if len(measured) < 2 or sum(votes) < len(votes) / 2:
        return None
    return _Form(headings, found, known, measured)


def labelled_table(text: str, columns: Columns, notes: list[str]) -> pd.DataFrame | None:
    """The chosen labels as text, indexed by line number; or None if the log is of another form."""
    lines = text.split("\n")
    name = columns["position"]
    # A preamble, a summary or the banner of a restart says nothing about the form.
    starts = (len(lines) * eighth // 8 for eighth in (4, 6, 2, 7, 1, 0))
    others = (_form(lines[start : start + SAMPLE_LINES]) for start in starts)
    middle = next(others)
    forms = () if is_number(name) else itertools.chain([middle], others)
    named = (each for each in forms if each and _matches(name, each.known))
    if (form := next(named, middle)) is None:
        return None
    headings, sample, known, measured = form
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
        pairs = _pairs(line, headings)
        values = {field: pairs[label] for field, label in chosen.items() if label in pairs}
        given = values.keys() - {"time"}
        if values and (not rows or given & row.keys() or (not given and "time" in row)):
            row = rows[number] = {}
        row |= values | row
    if not any(all(chosen[field] in pairs for field in signals(columns)) for pairs in sample):
        notes.append("The labels are on separate lines. A step began wherever one came again.")
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=list(chosen)).fillna("")


def _items(line: str) -> Iterator[tuple[str, str | None]]:
    """Each label and its value. A heading has none, and a terminal's time stamp no label."""
    stamp = _STAMP.match(line := _COLOUR.sub("", line))
    for match in _PAIR.finditer(line, stamp.end() if stamp else 0):
        label = match[1].strip().lower()
        if match[2]:
            yield label, match[2]
        elif _HEADING.match(line, match.end(1)) and not _LEVELS.search(label):
            yield label, None
    if stamp:
        yield "", stamp[1]


def _headings(line: str) -> set[str]:
    """Whole, and by their last words."""
    return {
        each for label, value in _items(line) if not value for each in (label, label.split()[-1])
    }


def _pairs(line: str, headings: set[str]) -> dict[str, str]:
    found, heading = [], ""
    for label, value in _items(line):
        if value is None:
            heading = next(
                (f"{each}+" for each in (label, label.split()[-1]) if each in headings), ""
            )
        else:
            found.append((label if label in ("", "time") else heading + label, value))
    pairs = dict(found)
    if len(pairs) < len(found):
        labels, pairs = [label for label, _ in found], {}
        for index, (label, value) in enumerate(found):
            number = f"+{labels[: index + 1].count(label)}" * (labels.count(label) > 1)
            pairs[label + number] = value
    if stamp := pairs.pop("", None):
        pairs.setdefault("time", stamp)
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
