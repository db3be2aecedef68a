"""Where tasks run: in this process, or on a Dask cluster."""

import contextlib
import itertools
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import safelqr_jax
from safelqr_jax.compiling import usable_cores
from safelqr_jax.errors import InputError
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.sweeps.tasks import Task, compute

Outcome = tuple[Task, Cell | BaseException]
Executor = Callable[[Iterable[Task]], Iterator[Outcome]]
_CONNECT_SECONDS = 15


@contextlib.contextmanager
def executor(
    workers: int | None, scheduler: str | None, client: Any, device: str | None
) -> Iterator[Executor]:
    """A function from tasks to their outcomes, in any order. A user's client is left open."""
    with contextlib.ExitStack() as stack:
        threads = None
        if workers is not None:
            threads = max(1, usable_cores() // workers)
            cluster = stack.enter_context(_local_cluster(workers))
            client = stack.enter_context(_distributed().Client(cluster, set_as_default=False))
        elif scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        arguments = (device, threads, safelqr_jax.__version__)
        if client is None:
            yield lambda tasks: (_attempt(task, arguments) for task in tasks)
        else:
            yield lambda tasks: _scatter(client, iter(tasks), arguments)


def _attempt(task: Task, arguments: tuple[Any, ...]) -> Outcome:
    try:
        return task, compute(task, *arguments)
    except Exception as error:
        return task, error


class _Call:
    """Hides a task from Dask, which would look for task graphs inside its tuples."""

    def __init__(self, task: Task, arguments: tuple[Any, ...]) -> None:
        self.task, self.arguments = task, arguments

    def run(self) -> Cell:
        return compute(self.task, *self.arguments)


def _scatter(client: Any, tasks: Iterator[Task], arguments: tuple[Any, ...]) -> Iterator[Outcome]:
    """Keeps two tasks per worker thread in flight, so that results never pile up anywhere."""
    flying: dict[Any, Task] = {}
    completed = _distributed().as_completed(loop=client.loop)
    try:
        while True:
            room = max(2, 2 * sum(client.nthreads().values())) - len(flying)
            for task in itertools.islice(tasks, max(room, 0)):
                future = client.submit(_Call.run, _Call(task, arguments), pure=False)
                flying[future] = task
                completed.add(future)
            if not flying:
                return
            future = next(completed)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield flying.pop(future), outcome
            future.release()
    finally:
        for future in flying:
            future.release()


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'workers: Dask is not installed. In a clone, run: pip install ".[cluster]"'
        ) from None
    return distributed


def _local_cluster(workers: int) -> Any:
    distributed = _distributed()
    import dask.config

    # A fork would copy JAX's threads in a broken state.
    with dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
            # Several workers may share a GPU here, so none may take most of its memory.
            env={_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")},
        )


_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


def _connect(address: str) -> Any:
    distributed = _distributed()
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"scheduler: cannot reach {address} ({error}). Check that it is running there."
        ) from None
