"""Cuts a request into batches of runs, and says how large its results will be."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from safelqr_jax.baselines.classes import gain_size
from safelqr_jax.baselines.gains import tested_gains
from safelqr_jax.baselines.reference import reference
from safelqr_jax.learners.planner import Planner, schedule
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import scaled
from safelqr_jax.pytrees import Pair, spread, take
from safelqr_jax.rollouts.streams import Source, drawn_plant
from safelqr_jax.simulation import skipping
from safelqr_jax.simulation.cells import cell_of
from safelqr_jax.simulation.dataset import Cell, curve_times
from safelqr_jax.simulation.devices import Engine, engines
from safelqr_jax.simulation.integrated_epochs import IntegratedEpochs
from safelqr_jax.simulation.request import Request
from safelqr_jax.simulation.sampled_epochs import SampledEpochs
from safelqr_jax.simulation.stepping import Batch, stepped
from safelqr_jax.tiles import on_cpu

Progress = Callable[[float], None]
_WORTH_SHARING = 2**24
"""From this many steps on, learners share one loop. Each combination has to be compiled."""


def cells(
    device: str | None, request: Request, runs: range, progress: Progress
) -> Iterator[tuple[int, int, int, Cell]]:
    """Yields (learner's index, horizon's index, first run, cell)."""
    available = engines(device, fast_forward=request.fast_forward)
    # A run's policy grows with the cube of its states.
    weight = math.prod(scaled(request.scenario, request.horizons[0]).shapes[0]) ** 2
    size = min(available[0].batch_size // weight, -(-len(runs) // len(available)))
    parts = [runs[first : first + size] for first in range(0, len(runs), size)]
    for column, horizon in enumerate(request.horizons):
        problem = scaled(request.scenario, horizon)
        with on_cpu():
            tested_gains(problem, horizon)  # or every device's thread would build it
            planners = [
                Planner(learner, problem, horizon, request.seed, exact=request.fast_forward)
                for learner in request.learners
            ]
        for first in range(0, len(parts), len(available)):
            jobs = list(zip(available, parts[first:], strict=False))
            for (_, part), found in zip(
                jobs, _at_once(request, planners, jobs, progress), strict=True
            ):
                yield from ((row, column, part.start, cell) for row, cell in enumerate(found))


def _at_once(
    request: Request, planners: list[Planner], jobs: list[tuple[Engine, range]], progress: Progress
) -> list[list[Cell]]:
    """One host thread drives each device."""
    if len(jobs) == 1:
        return [_batch(request, planners, progress, *jobs[0])]
    lock, stopped = threading.Lock(), threading.Event()

    def report(work: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            progress(work)

    with ThreadPoolExecutor(len(jobs)) as threads:
        try:
            return list(threads.map(lambda job: _batch(request, planners, report, *job), jobs))
        finally:
            stopped.set()


def _batch(
    request: Request, planners: list[Planner], progress: Progress, engine: Engine, runs: range
) -> list[Cell]:
    problem, horizon = planners[0].problem, planners[0].horizon
    assert horizon is not None
    source = Source(np.uint64(request.seed), np.arange(runs.start, runs.stop, dtype=np.uint64))
    with on_cpu(), np.errstate(all="ignore"):
        truth = _true_plants(request, problem, source)
        found = reference(problem, horizon, truth, against_best=request.against_best)
        batch = Batch(
            engine,
            request,
            problem,
            horizon,
            source,
            engine.place(Source(np.full_like(source.run, source.seed), source.run)),
            found,
            lambda steps: progress(steps * len(runs)),
        )
        results = []
        if request.fast_forward:
            skipper = (SampledEpochs if problem.is_matrix else IntegratedEpochs)(batch)
            for planner in planners:
                course, checks = skipping.fast_forwarded(batch, planner, skipper)
                results.append(cell_of(batch, planner.learner, course, []) | checks)
            return results
        together = request.runs * horizon >= _WORTH_SHARING and not problem.is_matrix
        for group in [planners] if together else [[each] for each in planners]:
            for planner, course, path in zip(group, *stepped(batch, group, horizon), strict=True):
                results.append(cell_of(batch, planner.learner, course, path))
        return results


def _true_plants(request: Request, problem: Problem, source: Source) -> Pair:
    """θ* of these runs: given, fixed by the scenario, or drawn uniformly from Θ."""
    if request.truth is not None:
        return problem.mirror(take(request.truth, source.run))
    if request.scenario.truth is not None:
        return spread(problem.mirror(request.scenario.truth), len(source.run))
    return drawn_plant(problem, source)


def work_per_run(request: Request) -> float:
    """The total that `progress` hears of for each run, in steps."""
    if not request.fast_forward:
        return len(request.learners) * sum(request.horizons)
    total = 0
    for horizon in request.horizons:
        shortest = skipping.shortest_skip(scaled(request.scenario, horizon))
        for learner in request.learners:
            epochs = list(schedule(learner, horizon))
            first = skipping.first_skipped(epochs, shortest)
            total += sum(end - start for start, end in epochs[:first])
            total += skipping.SKIP_WORK * len(epochs[first:])
    return total


def inner_sizes(request: Request) -> dict[str, int]:
    """The length of each dimension inside a cell, at its largest."""
    problem = scaled(request.scenario, request.horizons[-1])
    entries = {}
    if problem.is_matrix:
        (states,), (inputs,) = problem.shapes
        entries = {
            "state": states,
            "from_state": states,
            "input": inputs,
            "face": max(len(scaled(request.scenario, T).limits[1]) for T in request.horizons),
        }
    return {
        **entries,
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
