"""Runs a JAX function over many lanes on the CPU's cores, in float64, compiling it only once.

Lanes are the last axis of every leaf. They go to the cores in tiles of one size, and through the
function in groups that fit a cache. Each separate array costs microseconds per call, so all leaves
travel as the rows of one; integers must therefore be below 2^53.
"""

import contextlib
import functools
import importlib
import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.compiling import OLDEST_JAX, host_device, usable_cores, with_options
from safelqr_jax.pytrees import Number, Tree, take


class Tiling(NamedTuple):
    """How many lanes a function sees at once, and how many one call can hold."""

    group: int | None
    """None for a function of one lane, which has no axis for lanes."""
    tile: int
    hot: bool = False
    """Whether to spend more time compiling, for an inner loop."""
    merged: bool = False
    """Whether an inner loop holds only operations that XLA can merge into one function."""


class _Layout(NamedTuple):
    """How rows map back onto a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, leaves: list[Any], structure: Any, lane_axes: int) -> "_Layout":
        shapes = tuple(leaf.shape[: leaf.ndim - lane_axes] for leaf in leaves)
        return cls(structure, shapes, tuple(leaf.dtype for leaf in leaves))

    @property
    def rows(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, rows: Number) -> Tree:
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            rows[first:end].reshape((*shape, *rows.shape[1:])).astype(dtype, copy=False)
            for (first, end), shape, dtype in zip(edges, self.shapes, self.dtypes, strict=True)
        ]
        return self.structure.unflatten(leaves)


def over_lanes(
    function: Callable[..., Tree], shared: Tree, lanes: Tree, tiling: Tiling, *static: Any
) -> Tree:
    """`function(*static, shared, lanes)`, as NumPy arrays. Neither they nor it may be new objects
    on each call, or it would compile again.
    """
    (common, shared_layout), (rows, lane_layout) = _rows(shared, 0), _rows(lanes, 1)
    call, layout = _compiled(function, static, shared_layout, lane_layout, tiling)
    packed = np.concatenate([np.zeros(1), *common], axis=None)
    count, size, workers = rows[0].shape[-1], tiling.group or 1, usable_cores()
    # The same number of tiles for each core, filled evenly.
    tiles = workers * -(-count // (workers * tiling.tile))
    share = size * -(-count // (tiles * size))
    results = np.empty((layout.rows, count))

    def run(first: int) -> None:
        used = min(share, count - first)
        groups, tile = -(-used // size), np.empty((lane_layout.rows, tiling.tile))
        np.concatenate([each[:, first : first + used] for each in rows], out=tile[:, :used])
        tile[:, used : groups * size] = tile[:, used - 1 : used]
        with on_cpu():
            found = call(np.append(groups, packed[1:]), tile)
        results[:, first : first + used] = np.asarray(found)[:, :used]

    if count <= share:
        run(0)
    else:
        list(_threads(workers).map(run, range(0, count, share)))
    return layout.unpack(results)


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """Float64 on the host, for the calling thread alone."""
    with jax.enable_x64(True), jax.default_device(host_device()):
        yield


@functools.cache
def _threads(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="safelqr")


def _rows(tree: Tree, lane_axes: int) -> tuple[list[np.ndarray], _Layout]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    rows = [each.reshape(-1, each.shape[-1]) for each in arrays] if lane_axes else arrays
    return rows, _Layout.of(arrays, structure, lane_axes)


@functools.lru_cache(maxsize=512)
def _compiled(
    function: Callable[..., Tree], static: Any, shared: _Layout, lanes: _Layout, tiling: Tiling
) -> tuple[Any, _Layout]:
    size, layouts = tiling.group or 1, []

    def group(common: jax.Array, rows: jax.Array) -> jax.Array:
        given = lanes.unpack(rows)
        found = function(*static, shared.unpack(common), given if tiling.group else take(given, 0))
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, found))
        layouts.append(_Layout.of(leaves, structure, bool(tiling.group)))
        return jnp.concatenate([leaf.reshape(-1, size) for leaf in leaves], dtype=float)

    def tile(common: jax.Array, rows: jax.Array) -> jax.Array:
        one = jax.jit(group)

        def fill(index: Number, results: jax.Array) -> jax.Array:
            found = one(common[1:], lax.dynamic_slice_in_dim(rows, index * size, size, 1))
            return lax.dynamic_update_slice_in_dim(results, found, index * size, 1)

        height = one.eval_shape(common[1:], rows[:, :size]).shape[0]
        return lax.fori_loop(0, common[0].astype(int), fill, jnp.zeros((height, tiling.tile)))

    whole: Callable[..., jax.Array] = tile
    if tiling.merged and OLDEST_JAX and host_device().platform == "cpu":
        # In JAX 0.10 the runtime's call for each fused operation takes half the time; this merges
        # them. XLA aborts on an argument that the merged function does not use: packing rules
        # that out.
        tagged = importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call
        whole = tagged(tile, xla_cpu_small_call="true", inlineable="false")
    whole.__name__ = function.__name__
    with on_cpu():
        examples = np.zeros(1 + shared.rows), np.zeros((lanes.rows, tiling.tile))
        lowered = jax.jit(whole).lower(*examples)
        return with_options(lowered.compile, _HOT if tiling.hot else {}), layouts[0]


_HOT: dict[str, Any] = {
    "xla_backend_optimization_level": 3,
    "xla_cpu_prefer_vector_width": 512,
    # Without the analysis, XLA copies each block of noise twice.
    "xla_cpu_copy_insertion_use_region_analysis": True,
}
