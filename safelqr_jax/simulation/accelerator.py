"""A GPU as a device: a batch stays on it from its first epoch to its last.

The host only queues calls. Their loops have known lengths, since a GPU would otherwise wait for the
host on every trip. Each shape is compiled apart, so there are few. The stepping kernel has one
length and one number of lanes, whatever the horizon and the runs. All else holds the runs in arrays
whose length is a power of 16.

A filter that iterates first gets a fixed number of passes. If any run needed more, those steps are
redone with loops that go on as long as it takes: slower, never different.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.projected import in_fixed_work, projections
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import plan_runs
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.programs import Program, compile_side_by_side
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Counter, Flag, Position, Tree
from safelqr_jax.numerics.xla import CUDA_GRAPHS
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import BLOCK, LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.run_state import DIVERGED
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import MAX_STEPS, Source
from safelqr_jax.simulation.device import Device, Sizes

_RATIO = 16
"""Between the lengths of the arrays that hold runs."""
_SEAM_OVERHEAD, _STEPS_PER_WAIT = 4096, 2**15
_LOST = DIVERGED * math.sqrt(MAX_STEPS)
"""One position this far out makes a run diverged, however long its epoch."""


class Tuning(NamedTuple):
    """What `benchmarks/gpu_report.py` can vary on a card. None of it changes a result.

    Attributes:
        lanes: of the stepping kernel, with one state. An H100 has 16,896 cores.
        unrolled: the steps in one kernel, with one state. An even number up to `BLOCK`.
        length: the steps in one call, with one state. A multiple of `unrolled` and of `BLOCK`.
        graphs: a key of `CUDA_GRAPHS`.
    """

    lanes: int = 2**16
    unrolled: int = 12
    length: int = 192
    graphs: str = "body"


class Accelerator(Device):
    joins_learners, tuning = False, Tuning()

    def __init__(self, device: Any, problem: Problem) -> None:
        self.device, self._problem, self._unreported = device, problem, 0
        prepared = jax.eval_shape(_prepared_filter, problem)
        self._iterates = bool(projections(prepared))
        # A step's arrays grow with the states, and a plan's with their square.
        halvings = (math.prod(problem.shapes[0]) - 1).bit_length()
        lanes, batch = (max(self.tuning.lanes >> n, 1) for n in (halvings, 2 * halvings))
        # A step with a filter that iterates is dozens of kernels, beside which a call is cheap.
        self._length = BLOCK if self._iterates else self.tuning.length
        self.sizes = Sizes(
            batch, lanes, lanes, self._length, 0 if self._iterates else _SEAM_OVERHEAD
        )

    def place(self, lanes: Tree) -> Tree:
        runs = jax.tree.leaves(lanes)[0].shape[-1]
        return self.share(take(lanes, np.minimum(np.arange(self._held(runs)), runs - 1)))

    def _held(self, runs: int) -> int:
        size = _RATIO
        while size < runs:
            size *= _RATIO
        return min(size, self.sizes.batch)

    def share(self, tree: Tree) -> Tree:
        return jax.device_put(jax.tree.map(np.asarray, tree), self.device)

    def fetch(self, lanes: Tree, runs: int) -> Tree:
        return take(jax.device_get(lanes), slice(runs))

    def apply(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        return self.call(*Program.of(self.device, function, arguments))

    def call(self, program: Program, leaves: list[Any]) -> Tree:
        return program(leaves)

    def wait(self, tree: Tree) -> None:
        jax.block_until_ready(tree)

    def compile_ahead(self, work: Callable[[Device], None]) -> None:
        work(stand_in := Tracing(self.device, self._problem))
        compile_side_by_side(stand_in.calls)

    def plan(self, learner: Learner, epoch: Epoch, runs: Tree, *, warm_up: bool) -> Policy:
        return self.apply(_PLANS[warm_up], (learner, epoch), runs)

    def layout(self, runs: int, segments: int) -> tuple[int, int]:
        """Enough slots for the fewest runs that are held in the same length."""
        lanes, held = self.sizes.lanes, self._held(runs)
        return lanes, _RATIO * lanes // max(held, _RATIO)

    def step(
        self,
        dtype: Any,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        positions: Positions,
        span: Span,
    ) -> Outcome:
        if self._iterates:
            fixed = source, in_fixed_work(constants), positions, span
            outcome = self._queued(dtype, problem, fixed)
            if self.fetch(self.apply(_passes_sufficed, problem, positions, outcome.positions), 1):
                return outcome
        return self._queued(dtype, problem, (source, constants, positions, span))

    def _queued(self, dtype: Any, problem: Problem, given: tuple[Any, ...]) -> Outcome:
        source, constants, positions, span = given
        kernel = _kernel(LoopOptions(dtype, self._length // BLOCK, self.tuning.unrolled))
        outcome = self.apply(Outcome.empty, problem, constants, positions)
        arguments = outcome, problem, source, constants, span.even, np.zeros(2, np.uint64)
        graphs = CUDA_GRAPHS[self.tuning.graphs]
        program, leaves = Program.of(self.device, kernel, arguments, graphs, in_place=True)
        # Flattening all of them for each call would take the host longer than the call takes.
        unchanging = leaves[len(jax.tree.leaves(outcome)) : -1]
        elapsed, stop = int(span.odd), int(span.odd + span.steps)
        while elapsed < stop:
            steps = min(stop - elapsed, self._length - elapsed % 2)
            part = np.array([elapsed, steps], np.uint64)
            outcome = self.call(program, [*jax.tree.leaves(outcome), *unchanging, part])
            elapsed += steps
        self._unreported += int(span.steps)
        if self._unreported >= _STEPS_PER_WAIT:
            # Keeps the progress bar honest and Ctrl-C prompt.
            self.wait(outcome)
            self._unreported = 0
        return outcome


class Tracing(Accelerator):
    """Notes its calls and computes nothing. Its arrays are mere shapes, and every check passes."""

    def __init__(self, device: Any, problem: Problem) -> None:
        super().__init__(device, problem)
        self.calls: collections.Counter[Program] = collections.Counter()

    def call(self, program: Program, leaves: list[Any]) -> Tree:
        self.calls[program] += 1
        return program.results

    def share(self, tree: Tree) -> Tree:
        return tree

    def fetch(self, lanes: Tree, runs: int) -> Tree:
        return jax.tree.map(lambda leaf: np.ones((*leaf.shape[:-1], runs), leaf.dtype), lanes)

    def wait(self, tree: Tree) -> None:
        pass


@functools.cache
def _kernel(options: LoopOptions) -> Callable[..., Outcome]:
    def steps(
        outcome: Outcome,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        even: Counter,
        part: Counter,
    ) -> Outcome:
        """`part` is (the time since `even`, steps)."""
        span = Span.of(part[0], part[1])
        span = span._replace(even=even + span.even)
        return advance(options, problem, source, constants, outcome, span)[0]

    return steps


@jax.jit
def _prepared_filter(problem: Problem) -> Tree:
    plant = plant_of(problem)
    return plant.prepare_filter(plant.region.box(problem.a, problem.b), problem.centre)


def _passes_sufficed(problem: Problem, before: Positions, after: Positions) -> Flag:
    """Too few leave NaN. That is no loss to a run that has diverged."""

    def spoilt(start: Position, end: Position) -> Flag:
        return (jnp.isnan(end).any(0) & (problem.size(start) < _LOST)).any()

    return ~jnp.stack(jax.tree.leaves(jax.tree.map(spoilt, before, after))).any()[None]


_PLANS = {warm_up: functools.partial(plan_runs, warm_up) for warm_up in (False, True)}
