"""The engine for CPUs: a batch is NumPy arrays, and goes to the cores in tiles."""

from collections.abc import Callable
from typing import Any

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import plan_runs
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.cpu_map import cpu_map
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.numerics.types import Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.simulation.segments import Segments


class Cores:
    @property
    def batch_size(self) -> int:
        return 8192 * usable_cores()

    def place(self, lanes: Tree) -> Tree:
        return lanes

    def share(self, tree: Tree) -> Tree:
        return tree

    def fetch(self, lanes: Tree, runs: int) -> Tree:
        return lanes

    def apply(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        return function(*arguments)

    def plan(self, learner: Learner, epoch: Epoch, runs: Tree, *, warm_up: bool) -> Policy:
        return cpu_map(
            plan_runs, (learner, epoch), runs, plant_of(epoch.problem).plan_tiling, warm_up
        )

    def stepper(self, problem: Problem, source: Source, dtype: Any, *, time_parallel: bool) -> Any:
        return Segments(problem, source, dtype, time_parallel=time_parallel).advance
