"""A pytree as the rows of one float64 array.

Each separate array costs microseconds in a call to compiled code, so all leaves travel together.
Integers must therefore be below 2^53.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from safelqr_jax.numerics.types import Number, Tree


class Layout(NamedTuple):
    """How rows map back onto a pytree."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, leaves: list[Any], structure: Any, lane_axes: int) -> "Layout":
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


def as_rows(tree: Tree, lane_axes: int) -> tuple[list[np.ndarray], Layout]:
    """The leaves, as (row, lane) if they have an axis for lanes."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    rows = [each.reshape(-1, each.shape[-1]) for each in arrays] if lane_axes else arrays
    return rows, Layout.of(arrays, structure, lane_axes)


def as_vector(tree: Tree) -> tuple[np.ndarray, Layout]:
    """All the leaves in one vector."""
    leaves, layout = as_rows(tree, 0)
    return np.concatenate([np.zeros(0), *leaves], axis=None), layout
