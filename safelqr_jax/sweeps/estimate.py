"""How long some tasks will take, roughly, by figures from an ordinary CPU."""

from collections.abc import Hashable

import jax
import numpy as np

from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.sweeps.tasks import Task

_INTEGRATED_TABLE, _SAMPLED_TABLE = 0.2, 3.0
"""Seconds for a table of K_opt. An integrated one serves one horizon, and a sampled one all."""


def seconds(tasks: list[Task]) -> tuple[float, float]:
    """Of stepping on one core; and of compiling and tuning K, which more cores hardly shorten."""
    stepping = 0.0
    programs: dict[Hashable, float] = {}
    tables: dict[Hashable, float] = {}
    for task in tasks:
        request = task.job.request
        (learner,), ((horizon, problem),) = request.learners, request.problems.items()
        plant = plant_of(problem)
        stepping += task.work / plant.steps_per_second
        # Each shape of problem compiles its planning, and for each learner its steps and its skips.
        shape = jax.tree.structure(problem), *map(np.shape, jax.tree.leaves(problem))
        programs[shape, None] = plant.seconds_to_compile
        programs[shape, type(learner).__name__] = plant.seconds_to_compile * (
            1 + request.fast_forward
        )
        if problem.has_quadrature:
            tables[problem, horizon] = _INTEGRATED_TABLE
        else:
            tables[problem, None] = _SAMPLED_TABLE
    return stepping, sum(programs.values()) + sum(tables.values())
