"""A CPU as a device: a batch is NumPy arrays, and goes to the cores in tiles."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import plan_runs
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.cpu_map import cpu_map
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.inner_loop import LoopOptions, Outcome, Positions, Span, advance
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.simulation.device import Device, Sizes


class Cores(Device):
    joins_learners = True

    def __init__(self, problem: Problem) -> None:
        # A run's policy grows with the cube of its states.
        cores, weight = usable_cores(), math.prod(problem.shapes[0]) ** 2
        batch, most_lanes = 8192 * cores // weight, 512 * cores
        self.sizes = Sizes(batch, 128 * cores, most_lanes, call_overhead=256, seam_overhead=0)

    def place(self, lanes: Tree) -> Tree:
        return lanes

    def share(self, tree: Tree) -> Tree:
        return tree

    def fetch(self, lanes: Tree, runs: int) -> Tree:
        return take(lanes, slice(runs))

    def apply(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        return function(*arguments)

    def plan(self, learner: Learner, epoch: Epoch, runs: Tree, *, warm_up: bool) -> Policy:
        tiling = plant_of(epoch.problem).plan_tiling
        return cpu_map(plan_runs, (learner, epoch), runs, tiling, warm_up)

    def layout(self, runs: int, segments: int) -> tuple[int, int]:
        return runs * segments, segments

    def compile_ahead(self, work: Callable[[Device], None]) -> None:
        """Tracing is most of a CPU's wait, and holds Python's lock."""

    def step(
        self,
        dtype: Any,
        problem: Problem,
        source: Source,
        constants: EpochConstants,
        positions: Positions,
        span: Span,
    ) -> Outcome:
        # A group's state and policies should fit in the first cache. Polygons have more rows.
        rows = sum(leaf.size for leaf in jax.tree.leaves(constants)) // len(source.run)
        tiling = plant_of(problem).step_tiling._replace(merged=_is_built_in(problem, constants))
        tiling = tiling if rows <= 24 else tiling._replace(group=32)
        shared = problem, source.seed, np.uint64(span.odd), np.uint64(span.steps)
        return cpu_map(_steps, shared, (source.run, constants, positions, span.even), tiling, dtype)


def _steps(dtype: Any, shared: Tree, lanes: Tree) -> Outcome:
    (problem, seed, odd, steps), (run, constants, positions, even) = shared, lanes
    outcome, span = Outcome.empty(problem, constants, positions), Span(even, odd, steps)
    return advance(LoopOptions(dtype), problem, Source(seed, run), constants, outcome, span)[0]


def _is_built_in(problem: Problem, constants: EpochConstants) -> bool:
    """Whether the loop holds none of the user's code, and no table of noise."""
    parts = [
        part for each in constants.policies for part in (each, each.region, each.watcher) if part
    ]
    ours = all(type(part).__module__.startswith("safelqr_jax.") for part in parts)
    initial = any(getattr(policy, "initial", None) for policy in constants.policies)
    plain = problem.noise.table is None and problem.misspecification is None
    return ours and plain and isinstance(problem.baseline, str) and not initial
