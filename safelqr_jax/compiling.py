"""`jax.jit` for the functions that only our host code calls, and the cores that run them."""

import os
from collections.abc import Callable
from typing import Any

import jax

OLDEST_JAX = jax.__version_info__ < (0, 11)
# JAX 0.10 still has its earlier CPU code generator: half the time to compile, and as fast to run.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if OLDEST_JAX else {}


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def host_jit(function: Callable[..., Any], static: Any = (), **options: Any) -> Callable[..., Any]:
    """With static arguments by name, and compiler options. JAX refuses those in a nested `jit`."""
    return jax.jit(function, static_argnames=static, compiler_options=_OPTIONS | options)
