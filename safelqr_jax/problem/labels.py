"""Text that a scenario holds: its own name, and the names and units of its states and inputs."""

import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

from safelqr_jax.errors import InputError

KINDS = ("states", "inputs")
_LONGEST = 40


class Label(NamedTuple):
    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name


def line(field: str, text: Any, longest: int) -> str:
    """One line of text."""
    if not isinstance(text, str):
        raise InputError(f"{field}: expected text in quotes, got {text!r:.50}.")
    if len(text) > longest:
        raise InputError(f"{field}: has {len(text):,} characters. Use at most {longest:,}.")
    for each in text:
        if unicodedata.category(each) in ("Cc", "Cs", "Zl", "Zp"):
            raise InputError(f"{field}: must be one line of text. Remove the character {each!r}.")
    return text


def checked(kind: str, given: Any, count: int) -> tuple[Label, ...] | None:
    """Each is a name, a pair of a name and a unit, or a table with those two keys."""
    if given is None:
        return None
    field, given = f"plant.{kind}", [given] if isinstance(given, str) else given
    if not isinstance(given, list | tuple) or len(given) != count:
        raise InputError(
            f"{field}: expected a list of {count}, with a name or a pair such as "
            f'["angle", "rad"] for each of the {kind}.'
        )
    found = tuple(_label(field, each) for each in given)
    if len({each.name for each in found}) < count:
        raise InputError(f"{field}: a name is there twice. Give each its own.")
    return found


def _label(field: str, given: Any) -> Label:
    try:
        label = Label(**given) if isinstance(given, Mapping) else Label(*_listed(given))
    except TypeError:
        raise InputError(
            f'{field}: expected a name or a pair such as ["angle", "rad"], got {given!r:.50}.'
        ) from None
    if not line(field, label.name, _LONGEST).strip():
        raise InputError(f"{field}: a name is empty. Give one.")
    return Label(label.name, line(field, label.unit, _LONGEST))


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


def or_numbered(kind: str, given: Any, count: int) -> tuple[Label, ...]:
    """Those given, or else such as "state 1"."""
    numbered = tuple(Label(f"{kind[:-1]} {index + 1}") for index in range(count))
    return checked(kind, given, count) or numbered
