"""A sweep's units of work: one learner at one horizon and grid point, on a range of runs."""

import hashlib
import itertools
import json
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

import safelqr_jax
from safelqr_jax.errors import InputError
from safelqr_jax.learners.registry import describe, own_code
from safelqr_jax.numerics.host import sharing_cores
from safelqr_jax.problem import files
from safelqr_jax.problem.checks import spell
from safelqr_jax.simulation import batches
from safelqr_jax.simulation.dataset import VARIABLES, Block
from safelqr_jax.simulation.request import Request
from safelqr_jax.sweeps.fingerprints import fingerprint

REVISION = 6
"""Raise it with any change to the numbers that a task gives, so that no folder mixes the two."""
MAX_TASKS = 200_000
_STEPS_PER_TASK, _MOST_RUNS, _FAST_FORWARD_RUNS = 2**32, 4096, 256


class Job(NamedTuple):
    """All the runs of one learner at one horizon and grid point. `key` names what it computes."""

    key: str
    request: Request
    label: str


class Task(NamedTuple):
    job: Job
    runs: range

    @property
    def label(self) -> str:
        return f"{self.job.label}, runs {self.runs.start} to {self.runs.stop - 1}"

    @property
    def work(self) -> float:
        """In steps. A fast-forwarded epoch counts by its cost."""
        return len(self.runs) * batches.work_per_run(self.job.request)


def runs_per_task(request: Request, horizon: int, platform: str = "cpu") -> int:
    """A task should take seconds: long enough to pay for itself, short enough to lose."""
    if request.fast_forward:
        return _FAST_FORWARD_RUNS
    factor = 1 if platform == "cpu" else 16
    return max(1, min(_MOST_RUNS * factor, _STEPS_PER_TASK * factor // horizon))


def jobs(requests: list[Request], labels: Iterable[str], code: dict[str, str | None]) -> list[Job]:
    """In the order of the results: by grid point, then learner, then horizon."""
    first = requests[0]
    per_learner = sum(-(-first.runs // runs_per_task(first, each)) for each in first.horizons)
    if (count := len(requests) * len(first.learners) * per_learner) > MAX_TASKS:
        raise InputError(
            f"sweep: {count:,} tasks is past the limit of {MAX_TASKS:,}. Use fewer runs, horizons "
            "or values, or turn fast_forward on."
        )
    found = []
    for request, label in zip(requests, labels, strict=True):
        shared = identity(request)
        for learner, horizon in itertools.product(request.learners, request.horizons):
            one = request.part(learner, horizon)
            name = f"{label}{learner.name}, T = {spell(horizon)}"
            found.append(Job(_key(shared, one, code), one, name))
    return found


def _key(shared: dict[str, Any], request: Request, code: dict[str, str | None]) -> str:
    """For one learner and horizon, and the `identity` that they share."""
    (learner,), (horizon,) = request.learners, request.horizons
    parts = (f"learner {learner.name}", "baseline", *files.NOISE_TABLES)
    # Code that cannot be recognised never meets an earlier task.
    own = [code[part] or uuid.uuid4().hex for part in parts if part in code]
    order = list(getattr(request.scenario, "parameters", None) or ())
    content = [REVISION, shared, order, describe(learner), horizon, *own]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:24]


def user_code(request: Request) -> dict[str, str | None]:
    """The fingerprint of each part that holds code of the user's."""
    scenario = request.scenario
    parts = {f"learner {learner.name}": own_code(learner) for learner in request.learners}
    if not isinstance(scenario.baseline, str):
        parts["baseline"] = [scenario.baseline]
    for name, law in files.own_laws(scenario).items():
        assert law.table is not None
        parts[name] = [law.table.digest, law.alpha]
    return {name: fingerprint(part) for name, part in parts.items() if part}


def identity(request: Request) -> dict[str, Any]:
    """What decides the numbers besides learner, horizon and run. Names and defaults do not."""
    scenario = request.scenario
    plain = scenario.replace(learner_options=(), truth=scenario.truth, states=None, inputs=None)
    fields = {key: v for key, v in files.dotted(files.to_tables(plain)).items() if "." in key}
    # An own law goes by its fingerprint.
    fields |= {f"{table}.kind": law.kind for table, law in files.own_laws(scenario).items()}
    return (
        fields
        | {f"sweep.{key}": value for key, value in request.settings().items()}
        | {"sweep.seed": request.seed}
    )


def missing(job: Job, done: Iterable[range], platform: str = "cpu") -> Iterator[Task]:
    """Tasks for the runs that `done` does not cover."""
    request, start = job.request, 0
    size = runs_per_task(request, request.horizons[0], platform)
    for held in [*sorted(done, key=lambda each: each.start), range(request.runs, request.runs)]:
        stop = min(held.start, request.runs)
        for first in range(start, stop, size):
            yield Task(job, range(first, min(first + size, stop)))
        start = max(start, held.stop)


def compute(task: Task, device: str | None, threads: int | None, version: str) -> Block:
    """Runs a task here or on a worker. It touches no file, so workers need no shared disk."""
    if version != safelqr_jax.__version__:
        raise RuntimeError(
            f"a worker has safelqr-jax {safelqr_jax.__version__} and the driver {version}"
        )
    with sharing_cores(threads):
        parts = [
            block
            for *_, block in batches.blocks(device, task.job.request, task.runs, lambda _: None)
        ]
    return {
        name: np.concatenate([part[name] for part in parts], -1) if by_run(name) else values
        for name, values in parts[0].items()
    }


def by_run(name: str) -> bool:
    return name in VARIABLES and VARIABLES[name].inner[-1] == "run"
