"""`jax.jit` for the functions that only our host code calls, and the cores that run them."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax

OLDEST_JAX = jax.__version_info__ < (0, 11)
# JAX 0.10 still has its earlier CPU code generator: half the time to compile, and as fast to run.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if OLDEST_JAX else {}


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


def host_jit(function: Callable[..., Any], static: Any = (), **options: Any) -> Any:
    """With static arguments by name, and compiler options. JAX refuses those in a nested `jit`."""
    return jax.jit(function, static_argnames=static, compiler_options=_OPTIONS | options)
