"""All that the epochs of a run share, built once on the host so that a traced loop can index it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import EpochPlanner, epoch_end
from safelqr_jax.numerics.host import on_host
from safelqr_jax.numerics.types import Array, Number
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem.base import Problem


class Schedule(NamedTuple):
    """`edges` are the epochs' starts and the last one's end, which is not cut at the horizon."""

    edges: Int[Array, " edges"]
    table: Int[Array, " epochs"]
    """Which of the stacked tables of K_opt each epoch uses."""
    shared: Epoch

    @classmethod
    def of(
        cls, learner: Learner, problem: Problem, horizon: int | None, seed: int, starts: list[int]
    ) -> "Schedule":
        """Epochs past the horizon keep the last table of K_opt."""
        return on_host(
            lambda: cls._built(EpochPlanner(learner, problem, horizon, seed, exact=False), starts)
        )

    @classmethod
    def _built(cls, planner: EpochPlanner, starts: list[int]) -> "Schedule":
        within = [start for start in starts if start < (planner.horizon or np.inf)]
        epochs = [planner.epoch(start) for start in within]
        tables = {id(epoch.gains): epoch.gains for epoch in epochs}
        places = {key: place for place, key in enumerate(tables)}
        table = [places[id(epoch.gains)] for epoch in epochs]
        end = min(epoch_end(planner.learner, starts[-1], planner.horizon), 2**63 - 1)
        return cls(
            np.array([*starts, end]),
            np.pad(table, (0, len(starts) - len(within)), "edge"),
            epochs[0].replace(gains=jax.tree.map(lambda *each: np.stack(each), *tables.values())),
        )

    def epoch(self, index: Number, start: Number) -> Epoch:
        """Past the last epoch, that one repeats."""
        index = jnp.minimum(index, len(self.table) - 1)
        gains = jax.tree.map(
            lambda leaf: leaf[self.table[index] * (len(leaf) > 1)], self.shared.gains
        )
        return self.shared.replace(start=start, length=self.length(index), gains=gains)

    def length(self, index: Number) -> Number:
        return jnp.diff(self.edges)[jnp.minimum(index, len(self.table) - 1)]
