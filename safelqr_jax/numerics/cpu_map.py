"""Runs a JAX function over many lanes on the CPU's cores, in float64, compiling it only once.

Lanes are the last axis of every leaf. They go to the cores in tiles of one size, and through the
function in groups that fit a cache.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.numerics.host import collector_paused, on_cpu, usable_cores
from safelqr_jax.numerics.packing import Layout, as_rows
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Number, Tree
from safelqr_jax.numerics.xla import BRIEF, as_one_call, with_options
from safelqr_jax.waiting import doing


class Tiling(NamedTuple):
    """How many lanes a function sees at once, and how many one call can hold."""

    group: int | None
    """None for a function of one lane, which has no axis for lanes."""
    tile: int
    level: int = BRIEF
    """Of XLA's optimisation."""
    merged: bool = False
    """Whether an inner loop holds only operations that XLA can merge into one function."""


def cpu_map(
    function: Callable[..., Tree], shared: Tree, lanes: Tree, tiling: Tiling, *static: Any
) -> Tree:
    """`function(*static, shared, lanes)`, as NumPy arrays. Neither they nor it may be new objects
    on each call, or it would compile again.
    """
    (common, shared_layout), (rows, lane_layout) = as_rows(shared, 0), as_rows(lanes, 1)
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


@functools.cache
def _threads(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="safelqr")


@functools.lru_cache(maxsize=512)
@doing("compiling")
def _compiled(
    function: Callable[..., Tree], static: Any, shared: Layout, lanes: Layout, tiling: Tiling
) -> tuple[Any, Layout]:
    size, layouts = tiling.group or 1, []

    def group(common: jax.Array, rows: jax.Array) -> jax.Array:
        given = lanes.unpack(rows)
        found = function(*static, shared.unpack(common), given if tiling.group else take(given, 0))
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, found))
        layouts.append(Layout.of(leaves, structure, bool(tiling.group)))
        return jnp.concatenate([leaf.reshape(-1, size) for leaf in leaves], dtype=float)

    def tile(common: jax.Array, rows: jax.Array) -> jax.Array:
        one = jax.jit(group)

        def fill(index: Number, results: jax.Array) -> jax.Array:
            found = one(common[1:], lax.dynamic_slice_in_dim(rows, index * size, size, 1))
            return lax.dynamic_update_slice_in_dim(results, found, index * size, 1)

        height = one.eval_shape(common[1:], rows[:, :size]).shape[0]
        return lax.fori_loop(0, common[0].astype(int), fill, jnp.zeros((height, tiling.tile)))

    whole = as_one_call(tile) if tiling.merged else tile
    whole.__name__ = function.__name__
    with on_cpu(), collector_paused():
        examples = np.zeros(1 + shared.rows), np.zeros((lanes.rows, tiling.tile))
        lowered = jax.jit(whole).lower(*examples)
        return with_options(lowered.compile, tiling.level), layouts[0]
