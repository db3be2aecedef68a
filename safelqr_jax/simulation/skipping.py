"""The host's side of fast-forward: which epochs to skip, and the accounts of those that are."""

import math
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.baselines.gains import relaxation_time, tested_gains
from safelqr_jax.learners.planner import Planner, schedule
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.ledger import Totals
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.simulation.stepping import Batch, Course, planned, stepped

SKIP_WORK = 100_000
"""A skipped epoch takes about as long as this many steps."""


class Skip(NamedTuple):
    """An epoch to skip. `shortest` steps are enough for its loop to forget its start many times."""

    index: int  # type: ignore[assignment]
    start: int
    steps: float
    is_first: bool
    shortest: int


class Skipped(NamedTuple):
    totals: Totals
    escapes: np.ndarray
    checks: Cell


def shortest_skip(problem: Problem, variance: float = 0.0) -> float:
    """Epochs below this length are stepped: a loop must have time to forget its start.

    `variance` is that of `Tested`. It shows when saturation slows the loop.
    """
    return max(4096.0, 512 * max(relaxation_time(problem), min(variance / 4, 2**20)))


def first_skipped(epochs: list[tuple[int, int]], shortest: float) -> int:
    """Positions are unknown after a skip, so all epochs from the first long one are skipped."""
    long = (index for index, (start, end) in enumerate(epochs) if end - start >= shortest)
    return next(long, len(epochs))


def fast_forwarded(batch: Batch, planner: Planner, skipper: Any) -> tuple[Course, Cell]:
    """The learner's whole course, and the variables by which it checks itself."""
    problem, reference, zero = batch.problem, batch.reference, np.zeros(len(batch.source.run))
    epochs = list(schedule(planner.learner, batch.horizon))
    shortest = shortest_skip(problem, tested_gains(problem, batch.horizon).variance)
    first = first_skipped(epochs, shortest)
    (course,), _ = stepped(batch, [planner], epochs[first - 1][1] if first else 0)
    checks, rest = dict.fromkeys(skipper.checks, zero), problem.rest(zero)[0]
    for index, (start, end) in list(enumerate(epochs))[first:]:
        policy, ledger = planned(batch, planner, course, start), course.ledger
        skip = Skip(index, start, float(end - start), index == first, math.ceil(shortest))
        totals, escapes, checks = skipper(skip, policy.lean(), ledger.diverged, checks)
        shares = ((time - start) / skip.steps for time in batch.times if start < time <= end)
        points = (ledger.excess + share * totals.excess for share in shares)
        course = course._replace(curve=(*course.curve, *points))
        ledger, span = (
            ledger._replace(diverged=ledger.diverged | escapes),
            (float(start), skip.steps),
        )
        ledger, record = ledger.after(problem, policy, reference.truth, totals, span, rest)
        if batch.request.history:
            record = record.with_margins(problem, policy, totals.sums, skip.steps)
        course = course.after(batch, ledger, record, planner.warms_up(start))
        batch.progress(SKIP_WORK)
    shadow = zero if batch.request.decompose else None
    return course._replace(ledger=course.ledger.closed(problem, rest, rest, shadow)), checks
