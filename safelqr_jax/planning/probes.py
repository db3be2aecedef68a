"""The check of a search. It shares none of its reasoning: no gradient, and no curvature.

    least of J(z ± s d),  over some directions d and sizes s

A search that stopped short, or that a kink has trapped, leaves some of these below its own cost.
"""

from collections.abc import Callable

import numpy as np

from safelqr_jax.numerics.types import Number

SIZES = np.array([0.025, 0.1, 0.4])
"""In widths. A width would about double the cost."""
_MOST_DIRECTIONS = 3


def least_nearby(
    costs: Callable[[Number], Number],
    point: Number,
    width: Number,
    leads: Number | None = None,
) -> Number:
    """`costs` takes points as rows, in NumPy or JAX. The rows of `leads` are directions too."""
    xp, directions = point.__array_namespace__(), _directions(len(point))
    if leads is not None:
        directions = np.vstack([directions, leads])
    moves = (directions[:, None] * np.r_[SIZES, -SIZES][:, None]).reshape(-1, len(point))
    found = costs(point[None] + xp.asarray(moves, dtype=point.dtype) * (width + 0 * point)[None])
    return xp.min(xp.where(xp.isnan(found), xp.inf, found))


def _directions(size: int) -> np.ndarray:
    """The axes, and diagonals for a kink that lies across them; or a few at right angles."""
    if size > 3:
        return np.linalg.qr(np.random.default_rng(0).normal(size=(size, _MOST_DIRECTIONS)))[0].T
    axes = np.eye(size)
    one, other = axes[np.array(np.triu_indices(size, 1))] / 2**0.5
    return np.vstack([axes, one + other, one - other])
