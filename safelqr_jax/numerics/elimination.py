"""Linear algebra for one small matrix, in plain JAX operations, to be batched over runs.

JAX's own calls LAPACK, which cannot vectorise over runs, and can hang: see `one_lane_at_a_time`.
"""

import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics.types import Number
from safelqr_jax.numerics.xla import varying


def solve(matrix: Number, right: Number, *, pivot: bool = False) -> Number:
    """By Gauss and Jordan. A triangular or positive definite matrix needs no `pivot`."""
    size, order = len(matrix), jnp.arange(len(matrix))

    def eliminate(rows: Number, index: Number) -> tuple[Number, None]:
        here = (order == index)[:, None]
        if pivot:
            best = jnp.argmax(jnp.where(order >= index, abs(rows[:, index]), -1))
            there = (order == best)[:, None]
            chosen = jnp.where(there, rows, 0).sum(0)
            rows = jnp.where(here, chosen[None], jnp.where(there, rows[index][None], rows))
        row = (rows[index] / rows[index, index])[None]
        return jnp.where(here, row, rows - rows[:, index, None] * row), None

    rows = jnp.hstack([matrix, right])
    return lax.scan(eliminate, varying(rows, rows), order)[0][:, size:]


def inverse(matrix: Number) -> Number:
    """Of a triangular or positive definite matrix."""
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def cholesky(matrix: Number) -> Number:
    """The lower factor. It holds NaN if the matrix is not positive definite."""
    order = jnp.arange(len(matrix))

    def peel(rest: Number, index: Number) -> tuple[Number, Number]:
        column = jnp.where(order >= index, rest[:, index], 0) / jnp.sqrt(rest[index, index])
        return rest - jnp.outer(column, column), column

    return lax.scan(peel, (matrix + matrix.T) / 2, order)[1].T


def triangular(matrix: Number) -> Number:
    """A square lower triangle T with T'T = matrix' matrix, by Gram and Schmidt, for any rank."""
    order = jnp.arange(matrix.shape[1])

    def peel(rest: Number, index: Number) -> tuple[Number, Number]:
        square = rest[:, index] @ rest[:, index]
        unit = rest[:, index] / jnp.sqrt(jnp.where(square > 0, square, 1.0))
        row = jnp.where(order <= index, unit @ rest, 0)
        return rest - jnp.outer(unit, row), row

    return lax.scan(peel, matrix, order, reverse=True)[1]
