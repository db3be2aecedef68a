"""What the host loop needs from a device: to hold arrays of runs, and to call functions on them.

The loop over epochs and the cutting of time into segments are the same on every device. Only the
`Sizes` differ, and how a call gets there: `cores.py` for a CPU, `accelerator.py` for the rest.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.types import Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import Outcome, Positions, Span
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import Source


class Sizes(NamedTuple):
    """What suits a device, for one problem."""

    batch: int
    """The runs that it holds at once."""
    lanes: int
    """As many as keep it busy."""
    most_lanes: int
    """In one call, when time is cut into segments."""
    call_overhead: int
    """The fixed cost of a call, in steps."""
    seam_overhead: int
    """That of checking the seams and telling the host, in steps."""


class Device(abc.ABC):
    """Runs are on the last axis of every leaf of `lanes`."""

    sizes: Sizes
    joins_learners: ClassVar[bool]
    """Whether one loop steps them all. That shares noise and baseline, but compiles longer."""

    @abc.abstractmethod
    def place(self, lanes: Tree) -> Tree:
        """From the host. The device may add repeats of the last run."""

    @abc.abstractmethod
    def share(self, tree: Tree) -> Tree:
        """From the host, what all runs have in common."""

    @abc.abstractmethod
    def fetch(self, lanes: Tree, runs: int) -> Tree:
        """The first so many runs, to the host."""

    @abc.abstractmethod
    def apply(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """A short function that works on NumPy and JAX arrays alike."""

    @abc.abstractmethod
    def plan(self, learner: Learner, epoch: Epoch, runs: Tree, *, warm_up: bool) -> Policy:
        """`planner.plan_runs`."""

    @abc.abstractmethod
    def layout(self, runs: int, segments: int) -> tuple[int, int]:
        """The lanes in which to step so many segments of each run, and the slots to add up."""

    @abc.abstractmethod
    def compile_ahead(self, work: Callable[["Device"], None]) -> None:
        """May call `work` on a stand-in that computes nothing, to learn what it must compile."""

    @abc.abstractmethod
    def step(
        self,
        dtype: Any,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        positions: Positions,
        span: Span,
    ) -> Outcome:
        """`inner_loop.advance`, from empty totals. `span.odd` and `span.steps` are integers."""
