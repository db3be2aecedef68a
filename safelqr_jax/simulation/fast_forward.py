"""Fast-forward: which epochs to skip, and what stands in for their steps."""

import abc
import itertools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from safelqr_jax.learners.planner import Knowledge
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.types import Flag, Number, Position
from safelqr_jax.planning.tables import relaxation_time
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import Outcome, Positions
from safelqr_jax.rollouts.run_state import RunState
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.totals import Totals
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.dataset import Block

SKIP_WORK = 100_000
"""A skipped epoch takes about as long as this many steps."""
_RELAXATIONS, _CYCLES, _FEWEST_STEPS = 512, 16, 4096.0
"""A skipped epoch has at least so many of each, so that its start matters little."""


class SkippedEpoch(NamedTuple):
    """With the runs' `state` at its start, and the means to `plan` it from other knowledge."""

    index: int  # type: ignore[assignment]
    start: int
    steps: float
    policy: Policy
    state: RunState
    plan: Callable[[Knowledge], Policy]


class Skipped(NamedTuple):
    """An epoch's factored totals, the runs that escape in it, and the error of its regret."""

    totals: Totals
    escapes: Flag
    error: Number


def shortest_skip(problem: Problem, horizon: int | None = None) -> float:
    """Epochs below this length are stepped: a loop must have time to forget its start."""
    cycles = 0 if problem.targets is None else _CYCLES * problem.targets.cycle
    return max(_FEWEST_STEPS, cycles, _RELAXATIONS * relaxation_time(problem, horizon))


class Skipper(abc.ABC):
    """Skips the long epochs of one learner after another, on one batch."""

    check_names: ClassVar[tuple[str, ...]] = ()
    """The dataset's variables by which it checks itself."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.shortest = batch, shortest_skip(batch.problem, batch.horizon)
        self.relaxation = max(
            relaxation_time(batch.problem, batch.horizon), _FEWEST_STEPS / _RELAXATIONS
        )
        self.restart()

    def restart(self) -> None:
        """For the next learner."""
        self.first: int | None = None
        self.checks: Block = dict.fromkeys((*self.check_names, "regret_error"), self.batch.zero)
        self.checks["skipped_from"] = self.batch.zero + math.nan

    def takes(self, steps: int) -> bool:
        """Positions are unknown after a skip, so all epochs from the first long one are skipped."""
        return self.first is not None or steps >= self.shortest

    def skip(self, epoch: SkippedEpoch) -> tuple[Totals, Flag]:
        """Its totals and escapes. The errors of all epochs may have one sign, and so add up."""
        if self.first is None:
            self.first, self.checks["skipped_from"] = epoch.index, self.batch.zero + epoch.start
        totals, escapes, error = self._skipped(epoch)
        self.checks["regret_error"] = self.checks["regret_error"] + error
        return totals, escapes

    @abc.abstractmethod
    def _skipped(self, epoch: SkippedEpoch) -> Skipped: ...

    def sample(
        self,
        advance: Callable[..., Outcome],
        constants: EpochConstants,
        times: tuple[int, int, int],
    ) -> tuple[list[Totals], Position]:
        """Steps from rest through `times`, and counts only from the second, when it has settled.

        Returns each policy's factored totals, and where the baseline ended.
        """
        batch = self.batch
        rest = batch.problem.rest(batch.zero)[0]
        positions = Positions.all_at(rest, len(constants.policies), shadows=batch.request.decompose)
        for first, stop in itertools.pairwise(times):
            positions, totals = advance(constants, positions, first, stop, lambda _: None)
        return [each.factored() for each in totals], positions.baseline
