"""Coordinates for a search over K that crowd around the unconstrained optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Pair, Tree, constant

_POSITIONS = np.linspace(-1.65, 1.65, 22)
"""In standard deviations of the unconstrained loop. Their mean square is about 1."""


def riccati(problem: Problem, theta: Pair) -> Pair:
    """The gain F and the long-run cost of the unconstrained LQR, in scaled units."""
    (a, b), q, r = theta, problem.q, problem.r
    half = (q * b * b + r * (a * a - 1)) / 2
    root = (half * half + q * r * b * b) ** 0.5
    # The two forms of the positive root each avoid the other's cancellation.
    value = (half >= 0) * (abs(half) + root) / (b * b) + (half < 0) * q * r / (abs(half) + root)
    return a * b * value / (r + b * b * value), value


class Chart(NamedTuple):
    """Maps the unit cube onto the range of K.

    With a weak input or a slow plant, all good gains lie in a sliver of that range. So the map is
    linear only near `centre`, the member most like the LQR, and logarithmic beyond `width`, the
    change of K that would double the LQR's cost. Both are shares of the range.
    """

    member: Callable[[jax.Array], Tree]
    centre: jax.Array
    width: jax.Array

    @classmethod
    def of(cls, problem: Problem, theta: Pair) -> "Chart":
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

        def gauss_newton(shares: jax.Array, _: None) -> Pair:
            slopes = jnp.nan_to_num(jax.jacfwd(misses)(shares))
            sizes = jnp.sum(slopes**2, axis=0)
            damped = slopes.T @ slopes + jnp.diag(1e-3 * sizes + 1e-3)
            step = jnp.linalg.solve(damped, slopes.T @ misses(shares))
            return jnp.clip(shares - jnp.nan_to_num(step), 0, 1), sizes

        centre, sizes = lax.scan(gauss_newton, jnp.full_like(low, 0.5), length=8)
        return cls(member, centre, jnp.clip(sizes[-1] ** -0.5, 16 * tiny, 1))

    @property
    def start(self) -> jax.Array:
        """The point that maps to `centre`."""
        low, high = self._ends()
        return low / (low - high)

    def gain(self, point: jax.Array) -> Tree:
        low, high = self._ends()
        shares = self.centre + self.width * jnp.sinh(low + point * (high - low))
        # The ends are met exactly, and keep their slope.
        return self.member(shares + lax.stop_gradient(jnp.where(point % 1 == 0, point - shares, 0)))

    def _ends(self) -> Pair:
        return jnp.arcsinh(-self.centre / self.width), jnp.arcsinh((1 - self.centre) / self.width)
