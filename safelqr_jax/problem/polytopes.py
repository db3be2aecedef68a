"""Linear programs over polytopes, on the host. Many small ones are solved as one."""

from typing import Any

import numpy as np


def minimisers(costs: np.ndarray, rows: np.ndarray, offsets: np.ndarray, ends: Any) -> np.ndarray:
    """For each row of `costs` and of `offsets`, the best v with rows @ v ≤ offsets.

    `ends` bounds each entry of v. All are NaN if one program has no solution.
    """
    from scipy import optimize, sparse

    count, size = costs.shape
    found = optimize.linprog(
        costs.ravel(),
        sparse.kron(sparse.eye(count), rows, "csr"),
        np.broadcast_to(offsets, (count, len(rows))).ravel(),
        bounds=np.tile(np.broadcast_to(ends, (size, 2)), (count, 1)),
    )
    return found.x.reshape(count, size) if found.success else np.full(costs.shape, np.nan)


def extremes(
    faces: np.ndarray, bounds: np.ndarray, directions: np.ndarray, ends: Any = (-np.inf, np.inf)
) -> np.ndarray:
    """The point of the polytope that lies furthest in each direction."""
    return minimisers(-directions, faces, bounds, ends)
