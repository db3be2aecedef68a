"""What several commands do before their work: the cache, the scenario, and where output goes."""

import itertools
import os
import re
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from safelqr_jax.errors import InputError

if TYPE_CHECKING:
    from safelqr_jax.problem.scaled import AnyScenario

Value = Annotated[str, Parameter(allow_leading_hyphen=True)]
"""A number still as text, so that the library's own check words the message."""
UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def use_compilation_cache() -> None:
    """Keeps compiled code in the user's cache folder, unless JAX has been told of another."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("safelqr-jax")
        try:
            # Compiled code is trusted when it is loaded, so only its owner may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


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


def scenario_from(source: str, baseline: str | None) -> "AnyScenario":
    from safelqr_jax.problem.files import load_scenario

    use_compilation_cache()
    scenario = load_scenario(source)
    return scenario if baseline is None else scenario.replace(baseline=baseline)


def parse_options(assignments: list[str]) -> dict[str, Any]:
    """`delta=0.01` and the like. A value is read as in a scenario file, or else as a word."""
    options: dict[str, Any] = {}
    value: Any
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"option: expected NAME=VALUE such as delta=0.01, got {assignment!r}.")
        try:
            value = float(text)
        except ValueError:
            try:
                value = tomllib.loads(f"value = {text.lower()}")["value"]
            except ValueError:
                value = text
        options[key.strip()] = value
    return options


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
