"""Fitting K so that a class's controls follow given ones, by damped Gauss-Newton steps.

For residuals r(K) with the Jacobian J, and a diagonal damping D, a step is

    K ← K − (J'J + D)⁻¹ J'r,    with  (J'J + D)⁻¹ = V V'.

Along each column of V, K changes the controls by about one unit, independently of the others. So
the columns also serve as coordinates in which a search for K_opt is well scaled.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.types import Pair

Damping = Callable[[jax.Array], jax.Array]
"""From the diagonal of J'J, that of D."""


def axes(slopes: jax.Array, damping: Damping) -> jax.Array:
    """V, for the Jacobian `slopes`."""
    curvature = slopes.T @ slopes
    damped = curvature + jnp.diag(damping(jnp.diag(curvature)))
    return elimination.inverse(elimination.cholesky(damped)).T


def fit(
    residuals: Callable[[jax.Array], jax.Array],
    start: jax.Array,
    bounds: Pair,
    damping: Damping,
    steps: int,
) -> tuple[jax.Array, jax.Array]:
    """The point after so many steps within `bounds`, and the diagonal of the last J'J."""

    def step(point: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        slopes = jnp.nan_to_num(jax.jacfwd(residuals)(point))
        columns = axes(slopes, damping)
        change = columns @ ((slopes @ columns).T @ residuals(point))
        return jnp.clip(point - jnp.nan_to_num(change), *bounds), jnp.sum(slopes**2, axis=0)

    point, sizes = lax.scan(step, start, length=steps)
    return point, sizes[-1]
