"""Running, resuming and previewing a sweep."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import xarray as xr

from safelqr_jax.errors import InputError, warn, warnings_gathered
from safelqr_jax.learners.registry import describe
from safelqr_jax.problem import checks
from safelqr_jax.problem.files import to_toml
from safelqr_jax.problem.text import atomic
from safelqr_jax.simulation import batches, dataset
from safelqr_jax.simulation.devices import find_devices, gpus_to_share
from safelqr_jax.simulation.result_warnings import warn_of_results
from safelqr_jax.simulation.storage import RESULTS, DamagedError, open_results
from safelqr_jax.sweeps import tasks
from safelqr_jax.sweeps.assembly import assemble
from safelqr_jax.sweeps.estimate import seconds
from safelqr_jax.sweeps.executors import SchedulerLostError, executor
from safelqr_jax.sweeps.folder import Folder
from safelqr_jax.sweeps.grid import Sweep, expand, load_sweep, varied_fields
from safelqr_jax.sweeps.origin import earlier_manifest, finished_part, with_versions
from safelqr_jax.sweeps.tasks import Job, Task
from safelqr_jax.waiting import doing

MAX_WORKERS = 256


class SweepError(RuntimeError):
    """Some tasks failed. The others are saved, and running the sweep again retries these.

    Examples:
        >>> import safelqr_jax as sl
        >>> tight = sl.load_scenario("tight")
        >>> sweep = sl.Sweep(tight, ["static"], [256], runs=4, vary={"cost.r": [1, 10]})
        >>> try:
        ...     sl.run_sweep(sweep, "grid").close()
        ... except sl.SweepError as error:
        ...     print(error)  # names the tasks that failed
    """

    def __init__(self, failures: dict[str, str], heading: str | None = None) -> None:
        lines = [f"  {label}: {cause}" for label, cause in itertools.islice(failures.items(), 20)]
        failed = f"{len(failures)} tasks failed. The rest are saved; run again to retry these."
        super().__init__("\n".join([heading or failed, *lines]))
        self.failures = failures


class Preview(NamedTuple):
    """What a sweep still has to do, with rough times: of the steps on one core, and before them."""

    pending: list[Task]
    finished: int
    stepping_seconds: float
    preparing_seconds: float
    disk_bytes: int


@warnings_gathered()
@doing("Running the sweep")
def run_sweep(
    sweep: Sweep | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    device: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Computes whatever the folder `out` lacks, writes `results.nc` there, and opens it.

    Tasks run in this process on all local devices, unless a cluster is named. If any task failed,
    `SweepError` is raised at the end.

    Args:
        sweep: a `Sweep`, or the path of a sweep file.
        out: the folder, which the same call resumes.
        workers: starts a local Dask cluster of this many processes.
        scheduler: the address of your own Dask scheduler.
        client: your own `distributed.Client`.
        device: `cpu`, `gpu`, or one such as `gpu:1`.
        progress: called with the share of the work done.

    Returns:
        The dataset, with a dimension for each swept field.

    Examples:
        >>> import safelqr_jax as sl
        >>> tight = sl.load_scenario("tight")
        >>> sweep = sl.Sweep(tight, ["static"], [256], runs=4, vary={"cost.r": [1, 10]})
        >>> with sl.run_sweep(sweep, "grid") as result:
        ...     result.paired_regret.dims
        ('cost.r', 'learner', 'horizon', 'run')
    """
    if sum(each is not None for each in (workers, scheduler, client)) > 1:
        raise InputError("workers: give only one of workers, scheduler and client.")
    if workers is not None:
        workers = checks.whole("workers", workers, 1, MAX_WORKERS)
    jobs, manifest, _ = _prepare(sweep)
    platform = "cpu" if device is None else device.partition(":")[0]
    if workers is None and scheduler is None and client is None:
        platform = find_devices(device)[0].platform
    elif workers is not None and gpus_to_share(device):
        platform = "gpu"
    folder, failures, lost = Folder(Path(out)), {}, None
    folder.refuse_other(manifest)
    if (old := earlier_manifest(folder, manifest)) is not None:
        part = finished_part(folder, old, manifest)
        with current_results(folder.path) as stored:
            warn_of_results(result := stored.isel(part).load())
        return result
    with folder.locked():
        folder.refuse_other(manifest)
        pending = _pending(folder, jobs, platform, repair=True)
        folder.begin(manifest := with_versions(folder, manifest, adding=bool(pending)))
        total, done = sum(task.work for task in pending), 0.0
        if not pending:
            workers = scheduler = client = None
        try:
            with executor(workers, scheduler, client, device) as execute:
                for task, outcome in execute(pending):
                    if isinstance(outcome, BaseException):
                        failures[task.label] = f"{type(outcome).__name__}: {outcome}"
                    else:
                        folder.write(task.job.key, task.runs, outcome)
                    done += task.work
                    if progress is not None:
                        progress(min(done / total, 1.0))
        except SchedulerLostError as error:
            lost = str(error)
        if any(map(folder.finished().get, manifest["jobs"])):
            with atomic(folder.path / RESULTS) as scratch:
                assemble(folder, manifest, scratch)
    if failures or lost:
        raise SweepError(failures, lost)
    result = open_results(folder.path)
    warn_of_results(result)
    return result


@warnings_gathered()
def preview(sweep: Sweep | str | os.PathLike[str], out: str | os.PathLike[str] | None) -> Preview:
    """Validates the sweep and lists its tasks. Writes nothing."""
    jobs, manifest, size = _prepare(sweep)
    if out is None:
        pending, finished = [task for job in jobs for task in tasks.missing(job, [])], 0
    else:
        folder, pending_jobs = Folder(Path(out)), jobs
        folder.refuse_other(manifest)
        if (old := earlier_manifest(folder, manifest)) is not None:
            finished_part(folder, old, manifest)
            manifest, pending_jobs = old, []
        pending, held = _pending(folder, pending_jobs, "cpu", repair=False), folder.finished()
        finished = sum(len(held.get(key, [])) for key in set(manifest["jobs"]))
    # The results are on disk twice: as tasks, and gathered.
    return Preview(pending, finished, *seconds(pending), 2 * size)


@contextlib.contextmanager
def current_results(path: Path) -> Iterator[xr.Dataset]:
    """The results of a run's or a sweep's folder. A sweep may be unfinished, or still running."""
    folder = Folder(path)
    manifest = folder.manifest()
    if manifest is None:
        with open_results(path) as result:
            yield result
        return
    with tempfile.TemporaryDirectory(dir=path, prefix=".") as scratch:
        file = Path(scratch) / RESULTS
        if assemble(folder, manifest, file) == len(manifest["jobs"]) * manifest["sizes"]["run"]:
            file = path / RESULTS
            if not file.exists():
                raise InputError(f"results: no task in {path} has finished yet. Run the sweep.")
        elif _is_damaged(path / RESULTS):
            # A sweep that holds the lock is about to write the file itself.
            with contextlib.suppress(InputError), folder.locked():
                file = file.replace(path / RESULTS)
                warn(f"{file} was damaged, and has been rebuilt from the tasks.")
        with open_results(file) as result:
            yield result


def _is_damaged(file: Path) -> bool:
    try:
        open_results(file).close()
    except DamagedError:
        return True
    except InputError:  # missing, or from a newer release, which is not ours to replace
        pass
    return False


# Not `on_cpu`, which starts every back end, and so would claim the workers' GPUs.
@jax.enable_x64(True)
@jax.default_device("cpu")
def _prepare(given: Sweep | str | os.PathLike[str]) -> tuple[list[Job], dict[str, Any], int]:
    """The jobs, the manifest, and the dataset's size in bytes."""
    sweep = given if isinstance(given, Sweep) else load_sweep(given)
    vary, requests = varied_fields(sweep), expand(sweep)
    labels = [
        "".join(f"{key} = {value}, " for key, value in zip(vary, values, strict=True))
        for values in itertools.product(*vary.values())
    ]
    first, code = requests[0], tasks.user_code(requests[0])
    jobs = tasks.jobs(requests, labels, code)
    shapes = {(str(each.scenario.baseline), repr(each.learners)): each for each in requests}
    all_sizes = [batches.inner_sizes(each) for each in shapes.values()]
    sizes = {dim: max(each[dim] for each in all_sizes) for dim in all_sizes[0]}
    manifest = {
        "identity": tasks.identity(first),
        "learners": {learner.name: describe(learner) for learner in first.learners},
        "code": code,
        "revision": tasks.REVISION,
        "vary": vary,
        "horizons": list(first.horizons),
        "sizes": sizes,
        "attributes": dataset.attributes(*requests) | {"scenario": to_toml(sweep.scenario)},
        "jobs": [job.key for job in jobs],
    }
    return jobs, manifest, len(requests) * dataset.estimated_bytes(first, sizes)


def _pending(folder: Folder, jobs: list[Job], platform: str, *, repair: bool) -> list[Task]:
    finished, pending = folder.finished(), []
    # A learner that lacks a varied option computes the same at each of its values.
    for job in {job.key: job for job in reversed(jobs)}.values():
        sound = []
        for runs in finished.get(job.key, []):
            if folder.read(job.key, runs) is not None:
                sound.append(runs)
            elif repair:
                file = folder.file(job.key, runs)
                file.unlink()
                warn(f"{file} was damaged. Redoing {Task(job, runs).label}.")
        pending.append(list(tasks.missing(job, sound, platform)))
    return [task for group in reversed(pending) for task in group]
