"""From a log's rows to steps (x, u, x'), never across a gap."""

from typing import NamedTuple

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs.reading import Log

_GAP, _SHORT, _UNEVEN = 1.5, 0.6, 0.1
"""As shares of the usual interval."""
_NEARBY = 4


class Steps(NamedTuple):
    """`joined[i]` says whether step i begins where step i − 1 ended.

    The others have a column for each position, or each input.
    """

    x: np.ndarray
    u: np.ndarray
    following: np.ndarray
    joined: np.ndarray
    duration: float | None
    time_unit: str
    notes: list[str]
    doubts: list[str]
    dropped_inputs: np.ndarray
    """Of rows whose time the next row repeats."""
    recording: np.ndarray
    """The number of each step's recording."""


def steps_of(log: Log, every: int) -> Steps:
    """Keeps every Nth position of each unbroken stretch, and averages the input between them."""
    x, u, spacing = log.positions, log.inputs, None
    notes, doubts, dropped = list(log.notes), list[str](), u[:0]
    linked = np.ones(max(len(x) - 1, 0), bool)
    if log.time is not None:
        dropped = u[:-1][np.diff(log.time) == 0]
        x, u, linked, spacing = _follow_clock(x, u, log.time, every, notes, doubts)
    usable = linked & np.isfinite(np.c_[x[:-1], u[:-1], x[1:]]).all(1)
    index = np.arange(len(usable))
    stretch_start = np.maximum.accumulate(np.where(usable, 0, index + 1))
    length_so_far = index + 1 - stretch_start
    ends = index[usable & (length_so_far % every == 0)] + 1
    starts = ends - every
    if gaps := int(np.sum(usable[:-1] & ~usable[1:])):
        notes.append(f"The log has {gaps} gaps. No rows were paired across them.")
    inputs = u[starts[:, None] + np.arange(every if len(starts) else 1)].mean(axis=1)
    joined = np.concatenate([[False], starts[1:] == ends[:-1]])[: len(starts)]
    unit = "s" if log.time_in_seconds else "units of the time column"
    duration, unit = (None, "rows") if spacing is None else (spacing * every, unit)
    rest = duration, unit, notes, doubts, dropped, 0 * starts
    return Steps(x[starts], inputs, x[ends], joined, *rest)


def thinned(steps: Steps, factor: int) -> Steps:
    """The steps of an `every` that is so many times as large."""
    lasts = np.flatnonzero((depths(steps) + 1) % factor == 0)
    firsts = lasts + 1 - factor
    return steps._replace(
        x=steps.x[firsts],
        u=steps.u[firsts[:, None] + np.arange(factor)].mean(1),
        following=steps.following[lasts],
        joined=steps.joined[firsts],
        recording=steps.recording[firsts],
    )


def depths(steps: Steps) -> np.ndarray:
    """How many steps before each one belong to its stretch."""
    index = np.arange(len(steps.x))
    return index - np.maximum.accumulate(np.where(steps.joined, 0, index))


def _is_coarse(repeats: np.ndarray, moved: np.ndarray) -> bool:
    """Such a clock repeats itself often or regularly, and the plant moves on as between ticks.

    A logger's hiccup repeats whole rows instead, and an event's row changes only the input.
    """
    if not (repeats & moved).any():
        return False
    waits = np.diff(np.flatnonzero(repeats))
    regular = len(waits) > 3 and waits.std() < waits.mean() / 4
    often = regular or repeats.mean() > _UNEVEN
    return bool(often and moved[repeats].mean() > moved[~repeats].mean() / 4)


def _follow_clock(
    x: np.ndarray, u: np.ndarray, time: np.ndarray, every: int, notes: list[str], doubts: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The rows in time order, which neighbours are one step apart, and that step."""
    # The clock itself shows whether an empty row hides a missing sample.
    rows = np.c_[x, u, time].T
    rows = rows[:, np.isfinite(rows).any(0)]
    ticks = np.diff(rows[-1])
    if np.sum(ticks < 0) > 9 * np.sum(ticks > 0):
        rows, ticks = rows[:, ::-1], -ticks[::-1]
        notes.append("The rows run backwards in time, and were read from the last to the first.")
    if not np.any(ticks > 0):
        raise InputError("time: the column never advances. Name another, or leave the time out.")
    if np.mean(ticks < 0) > _UNEVEN:
        raise InputError("time: the rows are out of order. Sort them by time.")
    repeats, changes = ticks == 0, np.diff(rows[:-1]) != 0
    copies, coarse = repeats & ~changes.any(0), _is_coarse(repeats, changes[: x.shape[1]].any(0))
    if copies.any() and not coarse:
        rows = rows[:, np.concatenate([[True], ~copies])]
        ticks = np.diff(rows[-1])
        notes.append(f"{copies.sum()} rows repeat the row before, and were dropped.")
    tick = float(np.median(ticks[ticks > 0]))
    # A stamp that is only late, or early, leaves a short interval beside its long one.
    long, short = ticks >= _GAP * tick, (ticks > 0) & (ticks < _SHORT * tick)
    lost = np.convolve(np.where(long | short, ticks - tick, 0), np.ones(2 * _NEARBY + 1))
    whole = (ticks < _GAP * tick) | (tick + lost[_NEARBY:-_NEARBY] < _GAP * tick)
    linked = (ticks >= 0 if coarse else ticks > 0) & whole
    if coarse:
        notes.append(
            "Times are repeated, so the clock is coarser than the sampling. The rows were "
            "taken as evenly spaced; uneven sampling cannot be seen."
        )
    elif (uneven := ((np.abs(ticks / tick - 1) > _UNEVEN * every) | (ticks <= 0)) & whole).any():
        doubts.append(
            f"The sampling is uneven: {uneven.sum()} of {len(ticks)} intervals are repeated times "
            f"or over {_UNEVEN * every:.0%} off the usual {tick:g}. The model takes every step to "
            "be equally long."
        )
    return rows[: x.shape[1]].T, rows[x.shape[1] : -1].T, linked, float(ticks[linked].mean())
