"""Small matrices and vectors whose last axis, if they have one more, is the runs.

`vmap` would move the runs to the front, where a CPU cannot vectorise over them. These work on NumPy
and JAX arrays alike, and a matrix that all runs share needs no such axis.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from safelqr_jax.numerics.types import Array, Number, Tree


def widened(array: Number, rank: int) -> Number:
    """With axes of length 1 added at the end, up to `rank`. A single number stays as it is."""
    if not np.ndim(array):
        return array
    return array.reshape(array.shape + (1,) * (rank - array.ndim))


def deepened(per_run: Number, rank: int) -> Number:
    """With axes of length 1 added at the front, up to `rank`. A single number stays as it is."""
    return per_run[(None,) * (rank - per_run.ndim)] if np.ndim(per_run) else per_run


def magnitude(array: Number) -> Array:
    """`abs`, whose type mypy cannot follow through either kind of array."""
    return abs(array)


def dot(one: Number, other: Number) -> Number:
    return (one * other).sum(0)


def times(matrix: Number, vector: Number) -> Number:
    return (widened(matrix, vector.ndim + 1) * vector[None]).sum(1)


def product(first: Number, second: Number) -> Number:
    rank = max(first.ndim, second.ndim)
    return (widened(first, rank)[:, :, None] * widened(second, rank)[None]).sum(1)


def joined(*parts: Number, axis: int = 0) -> Number:
    traced = any(isinstance(part, jax.Array) for part in parts)
    return (jax.numpy if traced else np).concatenate(parts, axis)


def each_run(function: Callable[..., Tree], many: Any) -> Callable[..., Tree]:
    """A function of one run, for `many` on the last axis of every leaf if that is true."""
    return jax.vmap(function, -1, -1) if many else function


def apart(rows: Number) -> tuple[Number, Number]:
    """(A, B) from the two side by side."""
    return rows[:, : len(rows)], rows[:, len(rows) :]
