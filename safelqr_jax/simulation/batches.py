"""Cuts a request into batches of runs, and says how large its results will be."""

from collections.abc import Callable, Iterator

import numpy as np

from safelqr_jax.baselines.classes import gain_size
from safelqr_jax.learners.planner import Planner, schedule
from safelqr_jax.problem.scaled import scaled
from safelqr_jax.simulation.dataset import Cell, curve_times
from safelqr_jax.simulation.devices import Pool
from safelqr_jax.simulation.fast_forward import BaselineRates
from safelqr_jax.simulation.reference import reference
from safelqr_jax.simulation.request import Request
from safelqr_jax.simulation.rollout import Rollout, work

_TILES_PER_WORKER = 8


def cells(
    pool: Pool, request: Request, runs: range, progress: Callable[[float], None]
) -> Iterator[tuple[int, int, int, Cell]]:
    """Yields (learner's index, horizon's index, first run, cell)."""
    tiles = _TILES_PER_WORKER if pool.platform == "cpu" else 1
    size = pool.width * pool.workers * tiles
    for column, horizon in enumerate(request.horizons):
        problem = scaled(request.scenario, horizon)
        planners = [
            Planner(learner, problem, horizon, request.seed, exact=request.fast_forward)
            for learner in request.learners
        ]
        for first in runs[::size]:
            batch = np.arange(first, min(first + size, runs.stop), dtype=np.uint64)
            baseline = reference(request, problem, horizon, batch)
            rates = BaselineRates(problem, baseline.truth, baseline.gain)
            for row, planner in enumerate(planners):
                rollout = Rollout(pool, request, planner, baseline, rates, progress)
                yield row, column, first, rollout.run()


def work_per_run(request: Request) -> float:
    """The total that `progress` hears of for each run, in steps."""
    return sum(
        work(request, learner, horizon)
        for learner in request.learners
        for horizon in request.horizons
    )


def inner_sizes(request: Request) -> dict[str, int]:
    """The length of each dimension inside a cell, at its largest."""
    problem = scaled(request.scenario, request.horizons[-1])
    return {
        "run": request.runs,
        "recorded_run": request.trajectories,
        "step": request.recorded_steps(request.horizons[-1]),
        "side": 2,
        "time": len(curve_times(request.horizons)),
        "component": gain_size(problem),
        "epoch": max(
            sum(1 for _ in schedule(learner, horizon))
            for learner in request.learners
            for horizon in request.horizons
        ),
    }
