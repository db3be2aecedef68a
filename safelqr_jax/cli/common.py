"""What several commands do before their work: the cache, the scenario, and where output goes."""

import contextlib
import itertools
import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from safelqr_jax.cache import use_compilation_cache
from safelqr_jax.errors import InputError

if TYPE_CHECKING:
    from safelqr_jax.problem.scaled import AnyScenario

Value = Annotated[str, Parameter(allow_leading_hyphen=True)]
"""A number still as text, so that the library's own check words the message."""
Pair = Annotated[tuple[str, str], Parameter(allow_leading_hyphen=True)]
PARTED = "values are parted by commas, not by spaces, as in --learner a,b or --horizon 1024,4096."
UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def drop_damaged_entry(warning: str) -> bool:
    """JAX never overwrites a cache entry. Once a damaged one is gone, it stores the new one."""
    if not (match := re.match(UNREADABLE_ENTRY, warning)):
        return False
    import jax

    # The warning names the function, but not which of its entries.
    entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{match[1]}-*-cache"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def scenario_from(
    source: str, baseline: str | None, changes: list[str] | None, truth: Pair | None = None
) -> "AnyScenario":
    """`changes` are assignments such as `cost.r=3`. The value `none` removes a key."""
    from safelqr_jax.problem import files

    use_compilation_cache()
    tables, values = files.read_tables(source), parse_assignments("set", changes or [], "cost.r=3")
    if truth is not None:
        values["plant.truth"] = [_value(each) for each in truth]
    if baseline is not None:
        values["baseline.kind"] = baseline
    for key, value in values.items():
        if value == "none":
            _remove_key(tables, key)
        else:
            files.set_key(tables, key, value)
    return files.from_tables(tables)


def _remove_key(tables: Any, key: str) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        tables = tables.get(parent) if isinstance(tables, dict) else None
    if not isinstance(tables, dict) or last not in tables:
        raise InputError(f"set: the scenario has no {key} to remove. Check the name, or drop it.")
    del tables[last]


def parse_assignments(field: str, assignments: list[str], example: str) -> dict[str, Any]:
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"{field}: expected NAME=VALUE such as {example}, got {assignment!r}.")
        values[key.strip()] = _value(text.strip())
    return values


def _value(text: str) -> Any:
    """As in a scenario file, or else a word."""
    for spelling in (text, text.lower()):
        with contextlib.suppress(ValueError, RecursionError):
            return tomllib.loads(f"value = {spelling}")["value"]
    with contextlib.suppress(ValueError):
        return float(text)
    return text


def listed(field: str, given: list[str] | None) -> list[str]:
    """The values of a repeatable flag, each of which may be a list with commas."""
    values = []
    for text in given or []:
        if re.fullmatch(r"\d{1,2}(,\d{3})+|\d+(,\d{3})*,0\d\d(,\d{3})*", text):
            raise InputError(
                f"{field}: {text} may be one number or a list. Write {text.replace(',', '')}, or "
                f"repeat --{field}."
            )
        values += [each.strip() for each in text.split(",") if each.strip()]
    if any(re.search(r"\w\s+(?!\d{3}\b)\w", each) for each in values):  # 65 536 is one number
        raise InputError(f"{field}: {PARTED}")
    return values


def unused(path: Path) -> Path:
    """`path`, or the first of path-2, path-3, … that does not exist yet."""
    numbered = (path.with_stem(f"{path.stem}-{n}") for n in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not each.exists())


def output_file(field: str, given: Path | None, default: str, overwrite: bool) -> Path:
    """A file that may be written: a new name by default, and an existing one only when asked."""
    if given is None:
        return Path(default) if overwrite else unused(Path(default))
    if given.is_dir():
        raise InputError(f"{field}: {given} is a folder. Give a file name.")
    if given.exists() and not overwrite:
        raise InputError(f"{field}: {given} exists. Choose another name, or add --overwrite.")
    check_writable(field, given.parent)
    return given


def plot_file(given: Path | None, default: str, overwrite: bool) -> Path:
    if given is not None and given.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"plot: {given} must end in .png, .pdf or .svg.")
    return output_file("plot", given, default, overwrite)


def save_plot(figure: Any, path: Path) -> None:
    from safelqr_jax.reports.style import render, save

    path.parent.mkdir(parents=True, exist_ok=True)
    save(render(figure, path.suffix[1:].lower()), path)


def check_writable(field: str, folder: Path) -> None:
    """Refuses, before any work, a folder that could not be made or written."""
    existing = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(
            f"{field}: {existing} is not a folder that can be written. Choose another."
        )
