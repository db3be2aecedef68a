"""Cuts a request into batches of runs, and says how large its results will be."""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np

from safelqr_jax.baselines.classes import gain_size
from safelqr_jax.baselines.projected import projections
from safelqr_jax.learners.planner import EpochPlanner, schedule
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.pytrees import spread, take
from safelqr_jax.numerics.types import Pair
from safelqr_jax.planning import tables
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.streams import Source, drawn_plant
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.dataset import Block, curve_times
from safelqr_jax.simulation.device import Device
from safelqr_jax.simulation.devices import chosen_devices
from safelqr_jax.simulation.external_runs import run_external
from safelqr_jax.simulation.fast_forward import SKIP_WORK, shortest_skip
from safelqr_jax.simulation.host_loop import first_epochs, run_learners
from safelqr_jax.simulation.integrated_epochs import IntegratedEpochs
from safelqr_jax.simulation.request import Request
from safelqr_jax.simulation.result_blocks import block_of, external_block
from safelqr_jax.simulation.sampled_epochs import SampledEpochs

Progress = Callable[[float], None]


def blocks(
    choice: str | None, request: Request, runs: range, progress: Progress
) -> Iterator[tuple[int, int, int, Block]]:
    """Yields (learner's index, horizon's index, first run, block)."""
    shortest = request.problems[request.horizons[0]]
    available = chosen_devices(choice, shortest, fast_forward=request.fast_forward)
    size = min(available[0].sizes.batch, -(-len(runs) // len(available)))
    parts = [runs[first : first + size] for first in range(0, len(runs), size)]
    for column, horizon in enumerate(request.horizons):
        problem = request.problems[horizon]
        with on_cpu():
            tables.table(problem, horizon)  # or every device's thread would build it
            planners = [
                EpochPlanner(learner, problem, horizon, request.seed, exact=request.fast_forward)
                for learner in request.learners
            ]
        for first in range(0, len(parts), len(available)):
            jobs = list(zip(available, parts[first:], strict=False))
            for (_, part), found in zip(
                jobs, _at_once(request, horizon, planners, jobs, progress), strict=True
            ):
                yield from ((row, column, part.start, block) for row, block in enumerate(found))


def _at_once(
    request: Request,
    horizon: int,
    planners: list[EpochPlanner],
    jobs: list[tuple[Device, range]],
    progress: Progress,
) -> list[list[Block]]:
    """One host thread drives each device."""
    if len(jobs) == 1:
        return [_batch(request, horizon, planners, progress, *jobs[0])]
    lock, stopped = threading.Lock(), threading.Event()

    def report(work: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            progress(work)

    with ThreadPoolExecutor(len(jobs)) as threads:
        try:
            return list(
                threads.map(lambda job: _batch(request, horizon, planners, report, *job), jobs)
            )
        finally:
            stopped.set()


def _batch(
    request: Request,
    horizon: int,
    planners: list[EpochPlanner],
    progress: Progress,
    device: Device,
    runs: range,
) -> list[Block]:
    problem = request.problems[horizon]
    source = Source(np.uint64(request.seed), np.arange(runs.start, runs.stop, dtype=np.uint64))
    with on_cpu(), np.errstate(all="ignore"):
        truth = _true_plants(request, problem, source)
        reference = tables.reference(problem, horizon, truth, against_best=request.against_best)
        batch = Batch(
            device, request, horizon, source, reference, lambda steps: progress(steps * len(runs))
        )
        if request.fast_forward:
            return list(_fast_forwarded(batch, planners))
        externals = [external_block(batch, run_external(batch, each)) for each in request.externals]
        return [*_stepped(batch, planners), *externals] if planners else externals


def _stepped(batch: Batch, planners: list[EpochPlanner]) -> list[Block]:
    device, reference = batch.device, batch.reference
    # Each warm-up that ends compiles the joint loop anew, which is dear if a filter iterates.
    apart = projections(reference.controller) and any(each.warms_up(0) for each in planners)
    groups = [[each] for each in planners] if apart or not device.joins_learners else [planners]
    device.compile_ahead(functools.partial(first_epochs, batch, groups))
    return [block_of(batch, runs) for group in groups for runs in run_learners(batch, group)]


def _fast_forwarded(batch: Batch, planners: list[EpochPlanner]) -> Iterator[Block]:
    skipper = (IntegratedEpochs if batch.problem.has_quadrature else SampledEpochs)(batch)
    for planner in planners:
        skipper.restart()
        (runs,) = run_learners(batch, [planner], skipper)
        yield block_of(batch, runs) | skipper.checks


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
        return len(request.names) * sum(request.horizons)
    total = 0
    for horizon in request.horizons:
        shortest = shortest_skip(request.problems[horizon])
        for learner in request.learners:
            lengths = [end - start for start, end in schedule(learner, horizon)]
            stepped = list(itertools.takewhile(shortest.__gt__, lengths))
            total += sum(stepped) + SKIP_WORK * (len(lengths) - len(stepped))
    return total


def inner_sizes(request: Request) -> dict[str, int]:
    """The length of each dimension inside a block, at its largest."""
    problem = request.problems[request.horizons[-1]]
    plants = [plant_of(request.problems[horizon]).dimensions() for horizon in request.horizons]
    schedules = itertools.product(request.learners, request.horizons)
    return {
        **{name: max(each[name] for each in plants) for name in plants[0]},
        "run": request.runs,
        "recorded_run": request.trajectories,
        "step": request.recorded_steps(request.horizons[-1]),
        "side": 2,
        "time": len(curve_times(request.horizons)),
        "component": gain_size(problem),
        "epoch": max((sum(1 for _ in schedule(*each)) for each in schedules), default=0),
    }
