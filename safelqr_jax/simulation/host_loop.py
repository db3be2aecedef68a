"""The host's loop over epochs, for some learners on one batch of runs.

    at the start of a learner's epoch:  plan
    until the next epoch's end, or point of the regret curve:  step; or with fast-forward, skip
    at an epoch's end:  add it to the run's totals

Learners step side by side, on one draw of the noise and beside one baseline. Recording replays a
few runs beside that. Arrays stay where the device keeps them.
"""

import bisect
import dataclasses
import functools
import operator
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.learners.planner import (
    EpochPlanner,
    Knowledge,
    epoch_end,
    for_compiling,
    initial_knowledge,
)
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.host import side_by_side
from safelqr_jax.numerics.pytrees import spread
from safelqr_jax.numerics.types import PerRun
from safelqr_jax.plants.stated import NOT_DEFINITE
from safelqr_jax.rollouts.inner_loop import Positions
from safelqr_jax.rollouts.run_state import EpochRecord, RunState
from safelqr_jax.rollouts.step import EpochConstants, StepRecord
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.rollouts.totals import Totals
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.device import Device
from safelqr_jax.simulation.fast_forward import SKIP_WORK, SkippedEpoch, Skipper
from safelqr_jax.simulation.recording import replay
from safelqr_jax.waiting import doing


@dataclasses.dataclass
class LearnerRuns:
    """One learner on all the runs of a batch.

    Attributes:
        state: after the epochs that have ended.
        warm_up_regret: the paired regret of the warm-up.
        start, end, policy, totals: of the epoch under way.
        epochs, curve: with history, a record of each epoch, and the paired regret at `Batch.times`.
        steps: the recorded steps, in pieces.
    """

    planner: EpochPlanner
    state: RunState
    warm_up_regret: PerRun
    start: int = 0
    end: int = 0
    policy: Any = None
    totals: Any = None
    epochs: list[Any] = dataclasses.field(default_factory=list)
    curve: list[PerRun] = dataclasses.field(default_factory=list)
    steps: list[StepRecord] = dataclasses.field(default_factory=list)


@doing("stepping")
def run_learners(
    batch: Batch, planners: list[EpochPlanner], skipper: Skipper | None = None
) -> list[LearnerRuns]:
    """To the horizon. A `skipper` fast-forwards the long epochs, for one learner at a time."""
    loop = _Loop(batch, planners)
    while loop.time < batch.horizon:
        loop.plan()
        loop.check_sets()
        if skipper is not None and skipper.takes(loop.learners[0].end - loop.time):
            loop.skip(skipper)
        else:
            loop.step()
    return loop.finish()


def first_epochs(batch: Batch, groups: list[list[EpochPlanner]], stand_in: Device) -> None:
    """For `Device.compile_ahead`. After a warm-up and two plans, epochs repeat their programs."""
    request = dataclasses.replace(batch.request, trajectories=0)
    quiet = dataclasses.replace(batch, device=stand_in, request=request, progress=lambda _: None)
    for planners in groups:
        loop = _Loop(quiet, planners)
        while loop.time < batch.horizon and any(len(runs.epochs) < 3 for runs in loop.learners):
            loop.plan()
            loop.step()
        loop.finish()


class _Loop:
    def __init__(self, batch: Batch, planners: list[EpochPlanner]) -> None:
        device, request, source = batch.device, batch.request, batch.source
        self.batch, self.device, self.time = batch, device, 0
        self.problem, self.advance = device.share(batch.simulated), batch.stepper()
        self.sources = device.place(Source(np.full_like(source.run, source.seed), source.run))
        self.truth, self.baseline, start = device.place(
            (batch.reference.truth, batch.reference.controller, batch.simulated.start(batch.zero))
        )
        self.positions = Positions.all_at(start, len(planners), shadows=request.decompose)
        self.record_from = batch.horizon - request.recorded_steps(batch.horizon)
        self.marks = sorted({*batch.times, self.record_from, batch.horizon})
        self.learners: list[LearnerRuns] = []
        self.policies: list[Any] = [None] * len(planners)
        for planner in planners:
            known = spread(initial_knowledge(planner.learner, batch.problem), len(source.run))
            state = device.place(RunState.at_start(known, batch.zero, shadow=request.decompose))
            self.learners.append(LearnerRuns(planner, state, state.totals.excess))

    def plan(self) -> None:
        """For each learner whose epoch begins now."""
        due = [index for index, runs in enumerate(self.learners) if runs.end == self.time]
        kinds = {type(self.learners[index].planner.learner): index for index in due}
        if self.time == 0 and len(kinds) > 1:  # each kind of learner has a plan to compile
            side_by_side(self._plan, kinds.values())
        for index in due:
            if self.learners[index].end == self.time:
                self._plan(index)

    def check_sets(self) -> None:
        """A traced plan cannot refuse a V, so the host does."""
        for runs in self.learners:
            if runs.start == self.time and (stated := runs.policy._stated) is not None:
                flags = stated.valid, runs.state.diverged
                valid, diverged = self.device.fetch(flags, len(self.batch.source.run))
                if not np.logical_or(valid, diverged).all():
                    name = runs.planner.learner.name
                    raise InputError(f"{name}.plan, at step {self.time:,}: {NOT_DEFINITE}")

    def step(self) -> None:
        """Until something is due."""
        batch, device, count = self.batch, self.device, len(self.learners)
        mark = self.marks[bisect.bisect(self.marks, self.time)]
        stop = min(mark, *(runs.end for runs in self.learners))
        constants = EpochConstants(self.truth, self.baseline, tuple(self.policies))
        if self.time >= self.record_from and batch.source.run[0] < batch.request.trajectories:
            for index, runs in enumerate(self.learners):
                runs.steps.append(replay(batch, constants, self.positions, index, self.time, stop))
        self.positions, gathered = self.advance(
            constants, self.positions, self.time, stop, lambda steps: batch.progress(steps * count)
        )
        self.time = stop
        for index, (runs, totals) in enumerate(zip(self.learners, gathered, strict=True)):
            if runs.totals is not None:
                totals = device.apply(Totals.then, runs.totals, totals, runs.policy.watcher)
            runs.totals = totals
            if stop in batch.times:
                runs.curve.append(
                    device.apply(operator.add, runs.state.totals.excess, totals.excess)
                )
            if stop == runs.end:
                self._end_epoch(index, device.apply(Totals.factored, totals))

    def skip(self, skipper: Skipper) -> None:
        """The whole epoch. Positions are unknown after it, and count as 0."""
        batch, (runs,) = self.batch, self.learners
        steps, state = float(runs.end - runs.start), runs.state
        totals, escapes = skipper.skip(
            SkippedEpoch(
                len(runs.epochs),
                runs.start,
                steps,
                self.policies[0],
                state,
                functools.partial(self._planned, runs.planner),
            )
        )
        for time in batch.times:
            if runs.start < time <= runs.end:
                share = (time - runs.start) / steps
                runs.curve.append(state.totals.excess + share * totals.excess)
        runs.state = state._replace(diverged=state.diverged | escapes)
        rest = batch.problem.rest(batch.zero)[0]
        self.positions = Positions.all_at(rest, shadows=batch.request.decompose)
        self.time = runs.end
        self._end_epoch(0, totals)
        batch.progress(SKIP_WORK)

    def finish(self) -> list[LearnerRuns]:
        baseline, learners, shadows = self.positions
        for runs, x, shadow in zip(self.learners, learners, shadows, strict=True):
            runs.state = self.device.apply(
                RunState.at_end,
                runs.state,
                self.problem,
                baseline,
                x,
                shadow,
                np.float64(self.time),
            )
        return self.learners

    def _plan(self, index: int) -> None:
        runs, horizon = self.learners[index], self.batch.horizon
        planner, runs.start, runs.totals = runs.planner, self.time, None
        runs.end = min(epoch_end(planner.learner, self.time, horizon), horizon)
        runs.policy = self._planned(planner, runs.state.known)
        self.policies[index] = self.device.apply(_for_stepping, runs.policy)

    def _planned(self, planner: EpochPlanner, known: Knowledge) -> Policy:
        return self.device.plan(
            for_compiling(planner.learner),
            planner.epoch(self.time),
            (known, self.sources),
            warm_up=planner.warms_up(self.time),
        )

    def _end_epoch(self, index: int, totals: Totals) -> None:
        runs, request, apply = self.learners[index], self.batch.request, self.device.apply
        steps = float(runs.end - runs.start)
        epoch = runs.policy, self.truth, totals, (float(runs.start), steps), self.positions.baseline
        runs.state, record = apply(RunState.after, runs.state, self.problem, *epoch)
        if request.history:
            margins = self.problem, runs.policy, totals.sums, steps
            record = apply(EpochRecord.with_margins, record, *margins)
        runs.epochs.append(record if request.history else None)
        if runs.planner.warms_up(runs.start):
            runs.warm_up_regret = runs.state.totals.excess
            if request.decompose:
                self._restart_shadow(index)

    def _restart_shadow(self, index: int) -> None:
        """A warm-up has no nominal controller to compare with, so its shadow is the learner."""
        runs, shadows = self.learners[index], list(self.positions.shadows)
        totals = runs.state.totals._replace(shadow_excess=runs.warm_up_regret)
        runs.state, shadows[index] = (
            runs.state._replace(totals=totals),
            self.positions.learners[index],
        )
        self.positions = self.positions._replace(shadows=tuple(shadows))


def _for_stepping(policy: Policy) -> Policy:
    return policy.for_stepping()
