"""Calls the inner loop on a few packed arrays. Each separate array costs microseconds per call."""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.compiling import OLDEST_JAX, host_jit
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Tree
from safelqr_jax.simulation import kernel
from safelqr_jax.simulation.kernel import Actors, Lanes

Launch = Callable[..., tuple[Number, Number, Tree]]
"""(shared, seed and steps, fixed rows, runs and starts, positions) to (positions and sums, counts,
readings). All but the first two have lanes on their last axis."""


class Layout(NamedTuple):
    """How packed rows map back onto a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, rows: jax.Array) -> Tree:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = [
            rows[end - math.prod(shape) : end].reshape(*shape, *rows.shape[1:])
            for end, shape in zip(ends.tolist(), self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Tree, lanes: tuple[int, ...] = ()) -> tuple[np.ndarray, Layout]:
    """The leaves as the rows of one array. `lanes` is the shape that all of them end with."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(np.shape(leaf)[: np.ndim(leaf) - len(lanes)] for leaf in leaves)
    rows = np.concatenate([np.reshape(leaf, (-1, *lanes)) for leaf in leaves], dtype=float)
    return rows, Layout(structure, shapes)


def is_built_in(problem: Problem, policy: Policy) -> bool:
    """Whether the loop holds none of the user's code."""
    parts = [
        problem.noise,
        policy,
        policy.region,
        *([] if policy.watcher is None else [policy.watcher]),
    ]
    ours = all(type(part).__module__.startswith("safelqr_jax.") for part in parts)
    return ours and isinstance(problem.baseline, str) and getattr(policy, "initial", None) is None


@functools.lru_cache(maxsize=256)
def launcher(platform: str, dtype: Any, problem: Layout, fixed: Layout, built_in: bool) -> Launch:
    """`kernel.advance`, compiled for a platform. `fixed` lays out `Actors` without its runs."""

    def launch(shared: Number, counts: Number, rows: Number, ids: Number, positions: Number) -> Any:
        lanes = Lanes(Actors(ids[0], *fixed.unpack(rows)), ids[1], tuple(positions))
        tally = kernel.advance(problem.unpack(shared), counts[0], lanes, counts[1], dtype)
        return jnp.array([*tally.positions, *tally.sums], float), tally.counts, tally.readings

    def in_groups(shared: Number, counts: Number, *lanes: Number) -> Any:
        # A group's state and policy should fit in the first cache. Polygons have more rows.
        size = 64 if len(lanes[0]) <= 24 else 32
        groups = [each.reshape(len(each), -1, size).swapaxes(0, 1) for each in lanes]
        results = jax.lax.map(lambda group: launch(shared, counts, *group), groups)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), results)

    if platform != "cpu":
        return jax.jit(launch)
    function: Launch = in_groups
    if built_in and OLDEST_JAX:
        # In JAX 0.10 the runtime's call for each fused operation takes half the time; this merges
        # them. It cannot hold every operation a user might write, and XLA aborts on an argument
        # that the merged function does not use, which packing rules out.
        tagged = importlib.import_module("jax.experimental.scheduling_groups").xla_metadata_call
        function = tagged(in_groups, xla_cpu_small_call="true", inlineable="false")
    return host_jit(
        function,
        xla_backend_optimization_level=3,
        xla_cpu_prefer_vector_width=512,
        # Without the analysis, XLA copies each block of noise twice.
        xla_cpu_copy_insertion_use_region_analysis=True,
    )
