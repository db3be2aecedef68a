"""The steps of several recordings of one plant, end to end."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs.reading import Source, read_log
from safelqr_jax.logs.sampling import Steps, steps_of
from safelqr_jax.logs.tables import Columns

MAX_RECORDINGS = 100
_UNLIKE = 1.1
"""The ratio of two recordings' steps past which one model cannot serve both."""


def recorded_steps(
    given: Source | Sequence[Source], columns: Columns, every: int, *options: Any
) -> Steps:
    """No step spans two recordings, since none is `joined` to what came before its first."""
    sources = list(given) if isinstance(given, list | tuple) else [given]
    if not 1 <= len(sources) <= MAX_RECORDINGS:
        raise InputError(f"path: give from 1 to {MAX_RECORDINGS} recordings, not {len(sources)}.")
    if len(sources) == 1:
        return steps_of(read_log(sources[0], columns, *options), every)
    parts: dict[str, Steps] = {}
    for number, source in enumerate(sources, 1):
        name = f"recording {number}"
        name += f", {Path(source).name[:60]}" if isinstance(source, str | Path) else ""
        try:
            steps = steps_of(read_log(source, columns, *options), every)
        except InputError as error:
            raise InputError(f"{error} (In {name}.)") from None
        for other, earlier in parts.items():
            _refuse_mismatch(steps, earlier, f"{name} and {other}")
        parts[name] = steps

    def joined(field: str) -> Any:
        return np.concatenate([getattr(each, field) for each in parts.values()])

    def remarks(field: str) -> list[str]:
        return [f"{text} (In {name}.)" for name in parts for text in getattr(parts[name], field)]

    empty = [f"No step of {name} could be used." for name in parts if not len(parts[name].x)]
    durations: Any = [each.duration for each in parts.values()]
    # A scenario holds few doubts, and these are all of one kind.
    doubts = remarks("doubts")
    return steps._replace(
        **{field: joined(field) for field in ("x", "u", "following", "joined", "dropped_inputs")},
        recording=np.repeat(range(len(parts)), [len(each.x) for each in parts.values()]),
        duration=float(np.mean(durations)) if all(durations) else None,
        time_unit=steps.time_unit if all(durations) else "rows",
        notes=remarks("notes") + empty + doubts[1:],
        doubts=doubts[:1],
    )


def _refuse_mismatch(one: Steps, other: Steps, names: str) -> None:
    if len(one.x) and np.array_equal(one.x, other.x) and np.array_equal(one.u, other.u):
        raise InputError(f"path: {names} are the same, and would count twice. Leave one out.")
    if (
        one.duration
        and other.duration
        and not 1 / _UNLIKE < one.duration / other.duration < _UNLIKE
    ):
        raise InputError(
            f"time: {names} have steps of {one.duration:g} and {other.duration:g}, and a model has "
            "one. Fit them apart, or thin the faster one first."
        )
