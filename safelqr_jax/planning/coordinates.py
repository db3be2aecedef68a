"""Coordinates for a search over K that crowd around the unconstrained optimum, for one state.

share of K's range = centre + width · sinh(a linear function of the coordinate)
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import riccati
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import constant
from safelqr_jax.planning import gauss_newton
from safelqr_jax.planning.descent import Basin
from safelqr_jax.problem.base import Problem

_GRID_POINTS = 17
_DAMPING, _FIT_STEPS = 1e-3, 8
"""The fit only has to land in the basin of K_opt."""
_POSITIONS = np.linspace(-1.65, 1.65, 22)
"""In standard deviations of the unconstrained loop. Their mean square is about 1."""


class Coordinates(NamedTuple):
    """Maps the unit cube onto the range of K.

    With a weak input or a slow plant, all good gains lie in a sliver of that range. So the map is
    linear only near `centre`, the member most like the LQR, and logarithmic beyond `width`, the
    change of K that would double the LQR's cost. Both are shares of the range.
    """

    member: Callable[[jax.Array], Tree]
    centre: jax.Array
    width: jax.Array
    ends: Pair
    """Of K's range, as flat arrays."""

    @classmethod
    def of(cls, problem: Problem, theta: Pair) -> "Coordinates":
        family, (a, b) = family_of(problem), theta
        ends = family.bounds(problem, theta)
        (low, unravel), (high, _) = ravel_pytree(ends[0]), ravel_pytree(ends[1])
        feedback, value = riccati(problem, theta)
        tiny = jnp.finfo(low.dtype).eps
        x = constant(_POSITIONS, low.dtype) / jnp.sqrt(
            jnp.maximum(1 - (a - b * feedback) ** 2, tiny)
        )
        unit = jnp.sqrt(value / (problem.r + b * b * value) * len(x))

        def member(shares: jax.Array) -> Tree:
            return unravel(
                jnp.where(
                    shares < 0.5, low + shares * (high - low), high - (1 - shares) * (high - low)
                )
            )

        def misses(shares: jax.Array) -> jax.Array:
            u = jax.vmap(lambda one: family.nominal(problem, theta, member(shares), one))(x)
            return (u + feedback * x) / unit

        def damping(sizes: jax.Array) -> jax.Array:
            return _DAMPING * (sizes + 1)

        middle = jnp.full_like(low, 0.5)
        centre, sizes = gauss_newton.fit(misses, middle, (0, 1), damping, _FIT_STEPS)
        return cls(member, centre, jnp.clip(sizes**-0.5, 16 * tiny, 1), (low, high))

    @property
    def span(self) -> jax.Array:
        """How many widths a unit of each coordinate is, near `centre`."""
        low, high = self._ends()
        return high - low

    def point(self, gain: Tree) -> jax.Array:
        """The inverse of `gain`."""
        low, high = self.ends
        shares = (ravel_pytree(gain)[0] - low) / jnp.where(high == low, 1, high - low)
        offset = jnp.arcsinh((shares - self.centre) / self.width)
        return jnp.clip(self.start + offset / self.span, 0, 1)

    @property
    def start(self) -> jax.Array:
        """The point that maps to `centre`."""
        low, high = self._ends()
        return low / (low - high)

    @property
    def grid(self) -> jax.Array:
        """`start`, and a grid over the cube, as rows in the order of the first coordinate."""
        rest = constant(unit_grid(self.centre.size), self.centre.dtype)
        points = jnp.concatenate([self.start[None], rest])
        return points[jnp.argsort(points[:, 0])]

    @property
    def gains(self) -> Tree:
        return jax.vmap(self.gain)(self.grid)

    def around(self, node: Number, least: Number) -> Basin:
        cell = grid_cell(self.centre.size)
        return Basin(self.gain, self.grid[node], (0.0, 1.0), cell, 1 / self.span)

    def gain(self, point: jax.Array) -> Tree:
        low, high = self._ends()
        shares = self.centre + self.width * jnp.sinh(low + point * (high - low))
        # The ends are met exactly, and keep their slope.
        return self.member(shares + lax.stop_gradient(jnp.where(point % 1 == 0, point - shares, 0)))

    def _ends(self) -> Pair:
        return jnp.arcsinh(-self.centre / self.width), jnp.arcsinh((1 - self.centre) / self.width)


def unit_grid(dimensions: int) -> np.ndarray:
    """Over the unit cube, with fewer points on a side in more dimensions."""
    if dimensions > 3:
        from scipy.stats import qmc

        return qmc.Halton(dimensions, scramble=False).random(8 * _GRID_POINTS)
    axis = np.linspace(0, 1, (_GRID_POINTS, 7, 5)[dimensions - 1])
    return np.stack(np.meshgrid(*[axis] * dimensions, indexing="ij"), -1).reshape(-1, dimensions)


def grid_cell(dimensions: int) -> float:
    return len(unit_grid(dimensions)) ** (-1 / dimensions)
