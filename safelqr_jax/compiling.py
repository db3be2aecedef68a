"""`jax.jit` with our compiler options, and the cores that run what it compiles."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.extend.core import find_top_trace

OLDEST_JAX = jax.__version_info__ < (0, 11)
_OPTIONS: dict[str, Any] = {
    # JAX 0.10.2 miscompiles this fusion past 16,384 rows (jax-ml/jax#39103).
    "xla_cpu_experimental_ynn_fusion_type": "",
}
if OLDEST_JAX:
    # Its earlier CPU code generator takes half the time to compile, and is as fast to run.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
_unknown_options: set[str] = set()
T = TypeVar("T")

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


def jit(function: Callable[..., Any], static: Any = (), **options: Any) -> Any:
    """`jax.jit`, with static arguments by name, and with our compiler options and any others.

    JAX takes options only for a whole program. Inside `jit` or `grad`, the caller's own apply.
    """
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def whole(**known: Any) -> Any:
        return jax.jit(function, static_argnames=static, compiler_options=known)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not is_outermost():
            return nested(*arguments, **keywords)
        return with_options(lambda known: whole(**known)(*arguments, **keywords), options)

    return call


def is_outermost() -> bool:
    """Whether no transformation but `vmap` is tracing the caller."""
    trace: Any = find_top_trace(())
    while hasattr(trace, "axis_data"):
        trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"


def with_options(compiling: Callable[[dict[str, Any]], T], options: dict[str, Any]) -> T:
    """`compiling` with our options and these, and again without any that this XLA refuses."""
    while True:
        known = {k: v for k, v in (_OPTIONS | options).items() if k not in _unknown_options}
        try:
            return compiling(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in known if name in str(error)}):
                raise
            _unknown_options.update(refused)


@functools.cache
def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices()[0]
