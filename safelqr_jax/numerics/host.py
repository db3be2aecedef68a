"""The host: its cores, and JAX on its CPU."""

import contextlib
import contextvars
import functools
import gc
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from safelqr_jax.errors import InputError

_core_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("cores", default=None)


def usable_cores() -> int:
    if (limit := _core_limit.get()) is not None:
        return limit
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def sharing_cores(cores: int | None) -> Iterator[None]:
    """For a worker that has only some of its computer's cores."""
    token = _core_limit.set(cores)
    try:
        yield
    finally:
        _core_limit.reset(token)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes millions of objects, and Python would search them for garbage many times."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


@functools.cache
def host_device() -> Any:
    """The CPU. If `JAX_PLATFORMS` leaves it out, it is added last, and so is not the default."""
    platforms = jax.config.values["jax_platforms"]
    if not platforms or "cpu" in platforms.split(","):
        return jax.local_devices(backend="cpu")[0]
    jax.config.update("jax_platforms", f"{platforms},cpu")
    with contextlib.suppress(RuntimeError):
        if (cpu := jax.local_devices(backend="cpu")[0]) != jax.local_devices()[0]:
            return cpu
    jax.config.update("jax_platforms", platforms)
    raise InputError(
        f"JAX_PLATFORMS: either JAX finds no {platforms} device, or it has already started without "
        f"the CPU, on which K_opt is found. Unset the variable, or set it to {platforms},cpu."
    )


def is_on_cpu() -> bool:
    """Whether new work goes to a CPU."""
    device = jax.default_device.value
    return bool(getattr(device, "platform", device or jax.default_backend()) == "cpu")


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Float64 on the host, for the calling thread alone."""
    with jax.enable_x64(True), jax.default_device(host_device()):
        yield


T = TypeVar("T")


def on_host(build: Callable[[], T]) -> T:
    """`build()` on the CPU in float64, on a thread that no `jit` around the caller traces."""
    return side_by_side(lambda _: build(), [None])[0]


def side_by_side(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`on_host` for each item, on the cores. XLA lets go of Python's lock to compile and to run."""
    context = contextvars.copy_context()

    def precisely(item: Any) -> T:
        with on_cpu():
            return context.copy().run(function, item)

    with ThreadPoolExecutor(usable_cores()) as threads:
        return list(threads.map(precisely, items))
