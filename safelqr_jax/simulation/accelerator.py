"""A GPU as a device: a batch stays on it from its first epoch to its last.

The host only queues calls. Their loops have known lengths, since a GPU would otherwise wait for the
host on every trip. Arrays come in few sizes, since each is compiled apart.

A filter that iterates first gets a fixed number of passes. If any run needed more, those steps are
redone with loops that go on as long as it takes: slower, never different.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import plan_runs
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Counter, Flag, Tree
from safelqr_jax.numerics.xla import jit
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import BLOCK, LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.simulation.device import Device, Sizes

LENGTHS = (1, 16)
"""The blocks in one call. Each length is compiled apart."""
_FEWEST_LANES = 32
_STEPS_PER_WAIT = 2**15


class Accelerator(Device):
    # An A100 holds about 220,000 threads at once.
    sizes = Sizes(2**16, 2**17, 2**17, call_overhead=BLOCK, seam_overhead=4096)

    def __init__(self, device: Any) -> None:
        self.device, self._unreported = device, 0

    def place(self, lanes: Tree) -> Tree:
        """Filled with repeats to a power of two, so that few sizes are ever compiled."""
        runs = jax.tree.leaves(lanes)[0].shape[-1]
        size = max(1 << (runs - 1).bit_length(), _FEWEST_LANES)
        return self.share(take(lanes, np.minimum(np.arange(size), runs - 1)))

    def share(self, tree: Tree) -> Tree:
        return jax.device_put(jax.tree.map(np.asarray, tree), self.device)

    def fetch(self, lanes: Tree, runs: int) -> Tree:
        return take(jax.device_get(lanes), slice(runs))

    def apply(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        with jax.default_device(self.device):
            return _jitted(function)(*arguments)

    def plan(self, learner: Learner, epoch: Epoch, runs: Tree, *, warm_up: bool) -> Policy:
        return self.apply(_PLANS[warm_up], (learner, epoch), runs)

    def slots(self, segments: int, most: int) -> int:
        return most

    def step(
        self,
        dtype: Any,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        positions: Positions,
        span: Span,
    ) -> Outcome:
        given = source, constants, positions, span
        if plant_of(problem).filter_iterates:
            outcome = self._queued(dtype, problem.replace(fixed_work=True), given)
            if self.fetch(self.apply(_has_no_nan, outcome.positions), 1):
                return outcome
        return self._queued(dtype, problem, given)

    def _queued(self, dtype: Any, problem: Problem, given: tuple[Any, ...]) -> Outcome:
        source, constants, positions, span = given
        outcome = self.apply(Outcome.empty, problem, constants, positions)
        elapsed, stop = int(span.odd), int(span.odd + span.steps)
        while elapsed < stop:
            blocks = max(each for each in LENGTHS if stop - elapsed > (each - 1) * BLOCK)
            steps = min(stop - elapsed, blocks * BLOCK - elapsed % 2)
            part = span.even, np.array([elapsed, steps], np.uint64)
            outcome = self.apply(kernel(dtype, blocks), problem, source, constants, outcome, *part)
            elapsed += steps
        self._unreported += int(span.steps)
        if self._unreported >= _STEPS_PER_WAIT:
            # Keeps the progress bar honest and Ctrl-C prompt.
            self.wait(outcome)
            self._unreported = 0
        return outcome

    def wait(self, tree: Tree) -> None:
        jax.block_until_ready(tree)


@functools.cache
def kernel(dtype: Any, blocks: int) -> Callable[..., Outcome]:
    def steps(
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        outcome: Outcome,
        even: Counter,
        part: Counter,
    ) -> Outcome:
        """`part` is (the time since `even`, steps)."""
        options, span = LoopOptions(dtype, blocks, unrolled=True), Span.of(part[0], part[1])
        span = span._replace(even=even + span.even)
        return advance(options, problem, source, constants, outcome, span)[0]

    return steps


def _has_no_nan(positions: Positions) -> Flag:
    return ~jnp.isnan(jnp.stack(jax.tree.leaves(positions))).any()[None]


_jitted = functools.cache(jit)
_PLANS = {warm_up: functools.partial(plan_runs, warm_up) for warm_up in (False, True)}
