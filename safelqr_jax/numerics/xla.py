"""The workarounds for XLA that several modules share, each with its reason.

One that shapes a single loop is explained there, as in `cpu_map.py` and `rollouts/inner_loop.py`.

The first of `_OPTIONS`, `largest`, `one_lane_at_a_time`, `constant` and `varying` keep results
right, and the rest are for speed. docs/performance.md lists those whose gain on a CPU
`benchmarks/workarounds.py` measures. Those for a GPU rest on counts of kernels, not on timings.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import find_top_trace

from safelqr_jax.numerics.batch_last import deepened, widened
from safelqr_jax.numerics.host import collector_paused, is_on_cpu
from safelqr_jax.numerics.types import Array, Flag, Number, Pair, Tree

OLDEST_JAX = jax.__version_info__ < (0, 11)
BRIEF, LONG, FULL = 0, 1, 3
"""XLA's level of optimisation on a CPU. `FULL` is its default. `LONG` compiles a third sooner, and
is for code that was measured to run as fast with it. `BRIEF` compiles in a third of that time
again, and runs at half the speed or less."""
_OPTIONS: dict[str, Any] = {
    # JAX 0.10.2 miscompiles this fusion past 16,384 rows (jax-ml/jax#39103).
    "xla_cpu_experimental_ynn_fusion_type": "",
    # LLVM would otherwise leave the widest vectors unused.
    "xla_cpu_prefer_vector_width": 512,
    # A GPU would compile each kernel and each small product in several ways, to time them.
    "xla_gpu_experimental_enable_fusion_autotuner": False,
    "xla_gpu_enable_triton_gemm": False,
}
Options: TypeAlias = tuple[tuple[str, Any], ...]
_ANY_SIZE = "xla_gpu_graph_min_graph_size", 1
CUDA_GRAPHS: dict[str, Options] = {
    "none": (("xla_gpu_enable_command_buffer", ""),),
    "body": (_ANY_SIZE,),
    "loop": (_ANY_SIZE, ("xla_gpu_enable_command_buffer", "FUSION,CONDITIONAL,WHILE")),
}
"""How much of a loop a GPU launches as one graph. By default it is the body, from five kernels."""
_EARLIER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if OLDEST_JAX else {}
"""They compile in half the time. They are as fast with runs on the last axis, but not under a
user's `vmap`."""
_unknown_options: set[str] = set()
_F32 = np.float32
T = TypeVar("T")


def jit(function: Callable[..., Any], static: Any = (), level: int = FULL) -> Any:
    """`jax.jit`, with static arguments by name, and with our compiler options.

    JAX takes options only for a whole program. Inside `jit` or `grad`, the caller's own apply.
    """
    function = in_full_precision(function)
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def whole(**known: Any) -> Any:
        return jax.jit(function, static_argnames=static, compiler_options=known)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not is_outermost():
            return nested(*arguments, **keywords)
        # Under `vmap` any code may run long, and so may any on an accelerator.
        chosen = level if _is_untransformed() and is_on_cpu() else None
        return with_options(lambda known: whole(**known)(*arguments, **keywords), chosen)

    return call


def in_full_precision(function: Callable[..., T]) -> Callable[..., T]:
    """A GPU would round the factors of each float32 product to 10 bits."""

    @functools.wraps(function)
    def traced(*arguments: Any, **keywords: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return traced


def _is_untransformed() -> bool:
    return type(find_top_trace(())).__name__ == "EvalTrace"


def is_outermost() -> bool:
    """Whether no transformation but `vmap` is tracing the caller."""
    trace: Any = find_top_trace(())
    while hasattr(trace, "axis_data"):
        trace = trace.parent_trace
    return type(trace).__name__ == "EvalTrace"


def with_options(
    compiling: Callable[[dict[str, Any]], T], level: int | None, more: Options = ()
) -> T:
    """`compiling` with our options, and again without any that this XLA refuses.

    Without a level, the speed of the code is all that counts.
    """
    options = _OPTIONS | dict(more)
    if level is not None:
        options |= _EARLIER_EMITTERS
    if level not in (None, FULL):  # so `XLA_FLAGS` may still lower the default
        options["xla_backend_optimization_level"] = level
    if level == BRIEF:  # too little work to be worth sharing among threads
        options["xla_cpu_parallel_codegen_split_count"] = 1
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            with collector_paused():
                return compiling(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in known if name in str(error)}):
                raise
            _unknown_options.update(refused)


def as_one_call(function: Callable[..., Any]) -> Callable[..., Any]:
    """In JAX 0.10 the runtime's call for each fusion takes most of the time. This merges them.

    XLA aborts on an argument that the function does not use, so pack them all into arrays it does.
    """
    if not OLDEST_JAX:
        return function
    tagged = importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call
    return tagged(function, xla_cpu_small_call="true", inlineable="false")


@jax.custom_jvp
def materialised(tree: Tree) -> Tree:
    """The same arrays, computed once.

    On a CPU, XLA recomputes a cheap array for each entry of each product that reads it, even across
    an `optimization_barrier`. It cannot do so across a loop, and this one never runs.
    """

    def never(tree: Tree) -> Flag:
        return in_any_run((jax.tree.leaves(tree)[0].ravel()[:1] ** 2 < 0).any())

    def loop(tree: Tree) -> Tree:
        return lax.while_loop(
            never, lambda tree: jax.tree.map(lambda leaf: leaf * leaf, tree), tree
        )

    return lax.platform_dependent(tree, cpu=loop, default=lambda tree: tree)


materialised.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def varying(tree: Tree, sources: Tree) -> Tree:
    """`tree`, typed as differing between devices wherever any of `sources` does.

    Under `shard_map` a loop's first state must have the type of its later ones. XLA drops this.
    """
    anchor = functools.reduce(
        jnp.logical_or, (jnp.any(leaf != 0) for leaf in jax.tree.leaves(sources))
    )
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), tree)


def for_each_run(shared: Tree, run: Number) -> Tree:
    """A copy for each run, which seems to XLA to depend on the run's top bit. That bit is 0.

    On a GPU, what a loop computes from shared numbers alone gets kernels of its own on every trip.
    """

    def copies(leaf: Number) -> Number:
        rank = np.ndim(leaf) + run.ndim
        always = deepened(run >> np.uint64(63) == 0, rank)
        return jnp.where(always, widened(leaf, rank), jnp.zeros((), jnp.result_type(leaf)))

    return jax.tree.map(copies, shared)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether it is set anywhere. A `cond` on that runs one branch."""
    return flag


@in_any_run.def_vmap
def _in_any_run(size: int, batched: Any, flags: Flag) -> tuple[Flag, bool]:
    return in_any_run(jnp.any(flags)), False


@jax.custom_jvp
def largest(values: Number) -> Number:
    """`max` over the first axis.

    JAX's derivative looks for the entries that equal the result. XLA may compute them twice with
    different rounding, above all at the level `BRIEF`. It then finds none, and gives NaN.
    """
    return jnp.max(values, axis=0)


@largest.defjvp
def _largest_jvp(primals: Any, tangents: Any) -> Pair:
    place = jnp.argmax(primals[0], axis=0, keepdims=True)
    return largest(primals[0]), jnp.take_along_axis(tangents[0], place, axis=0)[0]


def at_most(x: Number, ceiling: Number) -> Number:
    """`minimum` that keeps a NaN in `x` and compiles to one instruction instead of three."""
    return jnp.where(ceiling < x, ceiling, x)


def at_least(x: Number, floor: Number) -> Number:
    """The counterpart of `at_most`."""
    return jnp.where(floor > x, floor, x)


def clamp(x: Number, interval: Pair) -> Number:
    """`x` moved into the interval."""
    return at_least(at_most(x, interval[1]), interval[0])


def constant(values: np.ndarray, dtype: Any) -> jax.Array:
    """A shared NumPy array as a JAX constant.

    It is copied because JAX remembers an array's conversion, even across changes of `enable_x64`.
    """
    return jnp.asarray(np.array(values, dtype))


def rough_best_index(costs: jax.Array) -> jax.Array:
    """`best_index` of up to 64 positive costs, whose last six bits give way to their positions.

    A CPU vectorises the least of some integers, but not `argmin`.
    """
    kind = jnp.int64 if costs.dtype == jnp.float64 else jnp.int32
    bits = lax.bitcast_convert_type(jnp.where(jnp.isnan(costs), jnp.inf, costs), kind)
    return jnp.min(bits & ~63 | jnp.arange(len(costs), dtype=kind)) & 63


def one_lane_at_a_time(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a call to LAPACK under `vmap`, which could otherwise hang a CPU.

    JAX hands a large batch to the CPU's thread pool, and waits on a thread of that pool. When every
    thread does so at once, none ever returns.
    """
    in_turn = jax.custom_batching.sequential_vmap(lambda *arguments: function(*arguments))
    return lambda *arguments: lax.platform_dependent(*arguments, cpu=in_turn, default=function)


def sine_and_cosine(angle: Array) -> Pair:
    """In float32, up to ±π/2. XLA's own are scalar library calls on a CPU."""
    return angle * _taylor(angle * angle, 1, 6), _taylor(angle * angle, 0, 7)


def _taylor(square: Array, first_power: int, terms: int) -> jax.Array:
    total: Any = _F32(0)
    for k in reversed(range(terms)):
        coefficient = _F32((-1) ** k / math.factorial(2 * k + first_power))
        total = coefficient if k == terms - 1 else total * square + coefficient
    return total
