"""Drives a learner from epoch to epoch, for the simulator and the step-by-step controller alike."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax

from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines.sampled_gains import SampledGains, can_sample
from safelqr_jax.compiling import host_jit
from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Epoch, Learner
from safelqr_jax.learners.policy import Policy
from safelqr_jax.learners.sums import Sums
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Tree, cast

MAX_EPOCHS = 10_000


class Knowledge(NamedTuple):
    """What one run carries from an epoch to the next."""

    sums: Sums
    memory: Tree
    readings: Tree


class Planner:
    """The part of planning that all runs share. Use it under float64."""

    def __init__(
        self, learner: Learner, problem: Problem, horizon: int | None, seed: int, *, exact: bool
    ) -> None:
        """`exact` replaces Monte Carlo by quadrature, whatever the learner asks for."""
        self.learner, self.problem, self.horizon = learner, problem, horizon
        self._sampled = None
        if learner.gain_source() == "monte_carlo" and can_sample(problem) and not exact:
            self._sampled = SampledGains(problem, horizon or 1, seed)

    def initial(self) -> Knowledge:
        memory = jax.device_get(cast(self.learner.initial_memory(self.problem), float))
        return Knowledge(Sums(), memory, None)

    def epoch(self, start: int) -> Epoch:
        """The epoch that begins at `start`, still without any run's knowledge."""
        learner, problem, horizon = self.learner, self.problem, self.horizon
        if learner.gain_source() == "long_run":
            gains = tables.exact_gains(problem, None)
        elif self._sampled is not None:
            gains = self._sampled.at(start or epoch_end(learner, 0, horizon))
        else:
            gains = tables.epoch_gains(problem, start or epoch_end(learner, 0, horizon))
        return Epoch(
            problem=problem.without_quadrature(),
            start=float(start),
            length=float(epoch_end(learner, start, horizon) - start),
            horizon=None if horizon is None else float(horizon),
            gains=gains,
            margin_shifts=tables.margin_shifts(problem) if learner.uses_margins else None,
        )

    def warms_up(self, start: int) -> bool:
        return start == 0 and self.learner.has_warm_up()


def epoch_end(learner: Learner, start: int, horizon: int | None) -> int:
    end = int(learner.epoch_end(start, horizon))
    if end <= start:
        raise InputError(f"{learner.name}.epoch_end: returned {end}. It must be past {start}.")
    return end


def schedule(learner: Learner, horizon: int) -> Iterator[tuple[int, int]]:
    """The start and end of each epoch; the last is cut at the horizon."""
    start = 0
    for _ in range(MAX_EPOCHS):
        end = min(epoch_end(learner, start, horizon), horizon)
        yield start, end
        if end == horizon:
            return
        start = end
    raise InputError(f"{learner.name}: needs over {MAX_EPOCHS:,} epochs. Let them grow faster.")


@functools.partial(host_jit, static="warm_up")
def plan_runs(learner: Learner, epoch: Epoch, knowledge: Knowledge, *, warm_up: bool) -> Policy:
    """A policy for each run, with runs on the last axis and all defaults filled in."""

    def one(known: Knowledge) -> Policy:
        informed = cast(epoch.replace(**known._asdict()), float)
        policy = learner.warm_up(informed) if warm_up else learner.plan(informed)
        if not isinstance(policy, Policy):
            raise InputError(f"{learner.name}.plan: must return a Policy.")
        return policy.completed(informed.problem)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(knowledge)
