"""Small matrices and vectors whose last axis, if they have one more, is the runs.

`vmap` would move the runs to the front, where a CPU cannot vectorise over them. These work on NumPy
and JAX arrays alike, and a matrix that all runs share needs no such axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from safelqr_jax.pytrees import Flag, Number, Tree, in_any_run


def wide(array: Number, rank: int) -> Number:
    """With axes of length 1 added at the end, up to `rank`. A single number stays as it is."""
    if not np.ndim(array):
        return array
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def dot(one: Number, other: Number) -> Number:
    return (one * other).sum(0)


def times(matrix: Number, vector: Number) -> Number:
    return (wide(matrix, vector.ndim + 1) * vector[None]).sum(1)


def product(first: Number, second: Number) -> Number:
    rank = max(first.ndim, second.ndim)
    return (wide(first, rank)[:, :, None] * wide(second, rank)[None]).sum(1)


def joined(*parts: Number, axis: int = 0) -> Number:
    traced = any(isinstance(part, jax.Array) for part in parts)
    return (jax.numpy if traced else np).concatenate(parts, axis)


@jax.custom_jvp
def stored(tree: Tree) -> Tree:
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


stored.defjvp(lambda primals, tangents: (primals[0], tangents[0]))


def each_run(function: Callable[..., Tree], many: Any) -> Callable[..., Tree]:
    """A function of one run, for `many` on the last axis of every leaf if that is true."""
    return jax.vmap(function, -1, -1) if many else function


def apart(rows: Number) -> tuple[Number, Number]:
    """(A, B) from the two side by side."""
    return rows[:, : len(rows)], rows[:, len(rows) :]
