"""Where tasks run: in this process, or on a Dask cluster."""

import asyncio
import contextlib
import itertools
import logging
import os
import pickle
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import safelqr_jax
from safelqr_jax.errors import InputError, warn_now
from safelqr_jax.numerics.host import usable_cores
from safelqr_jax.simulation.dataset import Block
from safelqr_jax.simulation.devices import gpus_to_share
from safelqr_jax.sweeps.shipping import Packer
from safelqr_jax.sweeps.tasks import Task, compute

TaskOutcome = tuple[Task, Block | BaseException]
Executor = Callable[[Iterable[Task]], Iterator[TaskOutcome]]
_CONNECT_SECONDS, _POLL_SECONDS = 15, 2


class SchedulerLostError(ConnectionError):
    """The connection to Dask's scheduler broke."""


@contextlib.contextmanager
def executor(
    workers: int | None, scheduler: str | None, client: Any, device: str | None
) -> Iterator[Executor]:
    """A function from tasks to their outcomes, in any order. A user's client is left open."""
    with contextlib.ExitStack() as stack:
        threads = None
        if workers is not None or scheduler is not None:
            # Dask would log a traceback for a lost worker or connection, which we name ourselves.
            _distributed()
            logger = logging.getLogger("distributed")
            stack.callback(logger.setLevel, logger.level)
            for each in logger.handlers:
                stack.callback(each.setLevel, each.level)
            logger.setLevel(logging.CRITICAL)
        if workers is not None:
            threads = max(1, usable_cores() // workers)
            cluster = stack.enter_context(_local_cluster(workers, gpus_to_share(device)))
            client = stack.enter_context(_distributed().Client(cluster, set_as_default=False))
        elif scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        arguments = (device, threads, safelqr_jax.__version__)
        if client is None:
            yield lambda tasks: (_attempt(task, arguments) for task in tasks)
        else:
            yield lambda tasks: _with_retries(client, tasks, arguments)


def _attempt(task: Task, arguments: tuple[Any, ...]) -> TaskOutcome:
    try:
        return task, compute(task, *arguments)
    except Exception as error:
        return task, error


def _with_retries(
    client: Any, tasks: Iterable[Task], arguments: tuple[Any, ...]
) -> Iterator[TaskOutcome]:
    """Dask blames a worker's death on every task that it held, so each is tried again alone."""
    packer, suspects = Packer(), []
    for task, outcome in _scatter(client, packer, iter(tasks), arguments):
        if isinstance(outcome, _distributed().KilledWorker):
            suspects.append(task)
        else:
            yield task, outcome
    for task in suspects:
        yield from _scatter(client, packer, iter([task]), arguments)


def _scatter(
    client: Any, packer: Packer, tasks: Iterator[Task], arguments: tuple[Any, ...]
) -> Iterator[TaskOutcome]:
    """Keeps two tasks per worker thread in flight, so that results never pile up anywhere."""
    flying: dict[Any, Task] = {}
    completed: queue.SimpleQueue[Any] = queue.SimpleQueue()
    address, waiting = client.scheduler and client.scheduler.address, False
    try:
        while True:
            threads = _worker_threads(client, address)
            if not threads and not waiting:
                # Python shows the same text only once, so this one carries the time.
                warn_now(
                    f"The scheduler at {address} has no workers at {time.strftime('%H:%M:%S')}. "
                    "Waiting for some to join."
                )
            waiting = not threads
            for task in itertools.islice(tasks, max(max(2, 2 * threads) - len(flying), 0)):
                call = packer.call(compute, task, *arguments)
                future = client.submit(pickle.loads, call, pure=False)
                flying[future] = task
                future.add_done_callback(completed.put)
            if not flying:
                return
            try:
                future = completed.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            try:
                outcome = future.result()
            except Exception as error:
                _worker_threads(client, address)  # a lost scheduler is not this task's fault
                outcome = error
            yield flying.pop(future), outcome
            future.release()
    finally:
        for future in flying:
            future.release()


def _worker_threads(client: Any, address: str | None) -> int:
    with contextlib.suppress(OSError, AttributeError, RuntimeError):
        if client.status == "running":
            return sum(client.nthreads().values())
    raise SchedulerLostError(
        f"scheduler: lost the connection to {address}. Finished tasks are saved; restart it and "
        "run the sweep again."
    )


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            'workers: Dask is not installed. In a clone, run: pip install ".[cluster]"'
        ) from None
    return distributed


@contextlib.contextmanager
def _local_cluster(workers: int, gpus: list[str]) -> Iterator[Any]:
    """Each worker sees one of `gpus`, in turn."""
    distributed = _distributed()
    import dask.config

    spawning = asyncio.Lock()

    class Nanny(distributed.Nanny):  # type: ignore[name-defined]
        async def instantiate(self) -> Any:
            """Dask sets `env` only after the process has imported the user's script, which may
            start JAX. So the process inherits it from this one.
            """
            async with spawning:
                with _environment(self.env):
                    started = asyncio.ensure_future(super().instantiate())
                    while not (self.pid or started.done()):
                        await asyncio.sleep(0.01)
            return await started

    class Cluster(distributed.LocalCluster):  # type: ignore[name-defined]
        def new_worker_spec(self) -> dict[Any, Any]:
            ((index, spec),) = super().new_worker_spec().items()
            # Workers may share a GPU, so none may take most of its memory.
            env = {_PREALLOCATE: os.environ.get(_PREALLOCATE, "false")}
            env |= {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}
            return {index: spec | {"options": spec["options"] | {"env": env}}}

    # A fork would copy JAX's threads in a broken state.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "spawn"}),
        Cluster(
            n_workers=0,
            threads_per_worker=1,
            processes=True,
            worker_class=Nanny,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):

        async def started() -> None:
            await cluster

        cluster.scale(workers)
        cluster.sync(started)
        yield cluster


_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"


@contextlib.contextmanager
def _environment(changes: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def _connect(address: str) -> Any:
    distributed = _distributed()
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"scheduler: cannot reach {address} ({error}). Check that it is running there."
        ) from None
