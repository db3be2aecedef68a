"""`safelqr sweep` and `safelqr report`."""

from pathlib import Path

from safelqr_jax.cache import use_compilation_cache
from safelqr_jax.cli import common, terminal
from safelqr_jax.errors import InputError

_LISTED_TASKS = 200


def sweep(
    file: Path,
    /,
    *,
    out: Path | None = None,
    dry_run: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    device: str | None = None,
    json: bool = False,
) -> int:
    """Run a grid of simulations. The same command resumes it, or extends it.

    Args:
        file: A scenario file with a [sweep] table.
        out: The sweep's folder. Required, except for a dry run.
        dry_run: List the tasks and estimate time and disk. Writes nothing.
        workers: Start a local Dask cluster of this many processes, each with its own GPU.
        scheduler: The address of your own Dask scheduler.
        device: cpu, gpu, or one such as gpu:1. By default all that JAX sees.
        json: Print the summary as JSON.
    """
    from safelqr_jax.sweeps.runner import SweepError, run_sweep

    if dry_run:
        _preview(file, out, as_json=json)
        return 0
    if out is None:
        raise InputError("out: a sweep needs a folder to resume from. Add --out DIR.")
    common.check_writable("out", out)
    use_compilation_cache()
    try:
        with terminal.progress_bar("sweeping") as progress:
            result = run_sweep(
                file, out, workers=workers, scheduler=scheduler, device=device, progress=progress
            )
    except SweepError as error:
        terminal.complain(str(error))
        if (out / "results.nc").exists():
            report(out, json=json)
        return 1
    with result:
        terminal.present(result, out, as_json=json)
    return 0


def report(folder: Path, /, *, json: bool = False) -> None:
    """Write the report of a run or a sweep again. The sweep may be unfinished.

    Args:
        folder: The folder that run or sweep wrote.
        json: Print the summary as JSON.
    """
    from safelqr_jax.simulation.result_warnings import warn_of_results
    from safelqr_jax.sweeps.runner import current_results

    folder = folder.parent if folder.name == "results.nc" else folder
    if folder.is_file():
        raise InputError(f"folder: {folder} is a file. Give the folder that holds results.nc.")
    with current_results(folder) as result:
        warn_of_results(result)
        terminal.present(result, folder, as_json=json)


def _preview(file: Path, out: Path | None, *, as_json: bool) -> None:
    import datetime

    from rich.filesize import decimal

    from safelqr_jax.numerics.host import usable_cores
    from safelqr_jax.sweeps.runner import preview

    plan, cores = preview(file, out), usable_cores()
    labels = [task.label for task in plan.pending]
    preparing = round(plan.preparing_seconds)
    seconds = round(plan.stepping_seconds / cores) + preparing
    if as_json:
        sizes = {"finished": plan.finished, "seconds": seconds, "disk_bytes": plan.disk_bytes}
        terminal.print_json({"tasks": labels, **sizes})
        return
    for label in labels[:_LISTED_TASKS]:
        print(label)
    if len(labels) > _LISTED_TASKS:
        print(f"… and {len(labels) - _LISTED_TASKS:,} more; --json lists them all.")
    print(
        f"\n{len(labels):,} tasks to do, {plan.finished:,} finished.\n"
        f"Time: about {datetime.timedelta(seconds=seconds)} on these {cores} cores, of which "
        f"{datetime.timedelta(seconds=preparing)} is for compiling and for tuning K.\n"
        f"Disk: up to about {decimal(plan.disk_bytes)}."
    )
