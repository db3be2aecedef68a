"""Learners at one horizon on one batch of runs: plan, step, and keep the accounts."""

import bisect
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from safelqr_jax.baselines.reference import Reference
from safelqr_jax.learners.planner import Planner, initial_knowledge, schedule
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.reality import as_simulated
from safelqr_jax.pytrees import Pair, PerRun, spread, take
from safelqr_jax.rollouts.ledger import EpochRecord, Ledger, Totals
from safelqr_jax.rollouts.step import Actors, Seen
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.stretch import Positions, Stretch, Tally
from safelqr_jax.simulation.dataset import curve_times
from safelqr_jax.simulation.devices import Engine
from safelqr_jax.simulation.recording import replay
from safelqr_jax.simulation.request import Request


class Batch(NamedTuple):
    """Some runs at one horizon, on the host. `progress` hears of work in steps of one run."""

    engine: Engine
    request: Request
    problem: Problem
    horizon: int
    source: Source
    who: Source
    """The source with a seed for each run, where the engine keeps its arrays."""
    reference: Reference
    progress: Callable[[float], None]

    @property
    def times(self) -> list[int]:
        """Where the regret curve has a point, but for its last."""
        return curve_times([self.horizon])[:-1] if self.request.history else []

    @property
    def simulated(self) -> Problem:
        return as_simulated(self.problem, self.request.scenario)

    def stepper(self) -> Callable[..., Stretch]:
        problem, dtype = self.simulated, np.dtype(self.request.precision).type
        parallel = self.request.time_parallel
        return self.engine.stepper(problem, self.source, dtype, time_parallel=parallel)


class Course(NamedTuple):
    """One learner's epochs so far. Arrays are where the engine keeps them."""

    ledger: Ledger
    warm_up: PerRun
    """The paired regret of the warm-up."""
    epochs: tuple[EpochRecord, ...] = ()
    curve: tuple[PerRun, ...] = ()

    def after(self, batch: Batch, ledger: Ledger, record: EpochRecord, warm_up: bool) -> "Course":
        epochs = (*self.epochs, record) if batch.request.history else ()
        if not warm_up:
            return self._replace(ledger=ledger, epochs=epochs)
        # The warm-up has no nominal controller to compare with.
        shadow = None if ledger.shadow_excess is None else ledger.excess
        return Course(ledger._replace(shadow_excess=shadow), ledger.excess, epochs, self.curve)


class _Open(NamedTuple):
    """An epoch under way."""

    start: int
    end: int
    policy: Policy
    lean: Policy
    tally: Tally | None = None


def planned(batch: Batch, planner: Planner, course: Course, start: int) -> Policy:
    epoch, warm_up = planner.epoch(start), planner.warms_up(start)
    runs = course.ledger.known, batch.who
    return batch.engine.plan(planner.learner, epoch, runs, warm_up=warm_up)


def stepped(
    batch: Batch, planners: list[Planner], until: int
) -> tuple[list[Course], list[list[Seen]]]:
    """Steps the learners side by side, on one draw of the noise and beside one baseline.

    `until` ends an epoch of each. Returns their courses, and their recorded steps in pieces.
    """
    engine, request, runs = batch.engine, batch.request, len(batch.source.run)
    problem, advance = engine.share(batch.simulated), batch.stepper()
    first = batch.problem.rest(np.zeros(runs))[0] + batch.simulated.start
    truth, gain, first = engine.place((batch.reference.truth, batch.reference.ready, first))
    courses = [_opened(batch, planner) for planner in planners]
    ends = [dict(schedule(planner.learner, batch.horizon)) for planner in planners]
    positions = Positions.all_at(first, len(planners), shadows=request.decompose)
    times, record_from = batch.times, batch.horizon - request.recorded_steps(batch.horizon)
    marks = sorted({*times, record_from, until})
    paths: list[list[Seen]] = [[] for _ in planners]
    epochs: dict[int, _Open] = {}
    time = 0
    while time < until:
        for index, planner in enumerate(planners):
            if time in ends[index]:
                policy = planned(batch, planner, courses[index], time)
                epochs[index] = _Open(time, ends[index][time], policy, engine.apply(_lean, policy))
        stop = min(marks[bisect.bisect(marks, time)], *(each.end for each in epochs.values()))
        actors = Actors(truth, gain, tuple(each.lean for each in epochs.values()))
        if time >= record_from and batch.source.run[0] < request.trajectories:
            for index, path in enumerate(paths):
                path.append(_recorded(batch, actors, positions, index, time, stop))
        positions, tallies = advance(
            actors, positions, time, stop, lambda steps: batch.progress(steps * len(planners))
        )
        for index, (planner, tally) in enumerate(zip(planners, tallies, strict=True)):
            course, (start, end, policy, _, earlier) = courses[index], epochs[index]
            if earlier is not None:
                tally = engine.apply(Tally.then, earlier, tally, policy)
            epochs[index] = epochs[index]._replace(tally=tally)
            if stop in times:
                point = engine.apply(_excess, course.ledger, tally)
                course = course._replace(curve=(*course.curve, point))
            if stop == end:
                span = float(start), float(end - start)
                given = course.ledger, policy, truth, tally, span, positions.baseline
                warm_up = planner.warms_up(start)
                ledger, record = engine.apply(_settled, problem, *given)
                if request.history:
                    record = engine.apply(_with_margins, record, problem, policy, tally, span[1])
                course = course.after(batch, ledger, record, warm_up)
                if warm_up and request.decompose:
                    shadows = list(positions.shadows)
                    shadows[index] = positions.learners[index]
                    positions = positions._replace(shadows=tuple(shadows))
            courses[index] = course
        time = stop
    if until < batch.horizon:
        return courses, paths
    finals = zip(courses, positions.learners, positions.shadows, strict=True)
    return [
        course._replace(
            ledger=engine.apply(Ledger.closed, course.ledger, problem, positions.baseline, *final)
        )
        for course, *final in finals
    ], paths


def _opened(batch: Batch, planner: Planner) -> Course:
    runs = len(batch.source.run)
    known = spread(initial_knowledge(planner.learner, batch.problem), runs)
    ledger = Ledger.opened(known, np.zeros(runs), shadow=batch.request.decompose)
    return batch.engine.place(Course(ledger, ledger.excess))


def _recorded(
    batch: Batch, actors: Actors, positions: Positions, index: int, start: int, stop: int
) -> Seen:
    few = int(np.sum(batch.source.run < batch.request.trajectories))
    one = actors._replace(policies=(actors.policies[index],)), positions.learners[index]
    source = batch.source._replace(run=batch.source.run[:few])
    actors, x = jax.device_get(take(one, slice(few)))
    return replay(batch.simulated, source, actors, x, start, stop)


def _lean(policy: Policy) -> Policy:
    return policy.lean()


def _excess(ledger: Ledger, tally: Tally) -> PerRun:
    return ledger.excess + tally.excess


def _with_margins(
    record: EpochRecord, problem: Problem, policy: Policy, tally: Tally, steps: float
) -> EpochRecord:
    return record.with_margins(problem, policy, tally.evidence.products.sums(), steps)


def _settled(
    problem: Problem,
    ledger: Ledger,
    policy: Policy,
    truth: Pair,
    tally: Tally,
    span: Pair,
    baseline: PerRun,
) -> tuple[Ledger, EpochRecord]:
    return ledger.after(problem, policy, truth, Totals.of(problem, tally), span, baseline)
