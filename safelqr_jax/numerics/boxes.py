"""The point of a box that is nearest to c, in the metric of a covariance C.

    x = c + C λ,  where λ_j is 0 unless x_j rests on a bound, and then points into the box

Principal pivoting solves that. A tableau maps what is known of each coordinate, which is λ_j if it
is free and x_j − c_j if it rests, to the other of the two.
"""

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics.pytrees import reciprocal, root
from safelqr_jax.numerics.types import Pair
from safelqr_jax.numerics.xla import varying

_SOFTNESS = 1e-10
"""Added to the diagonal of the correlations, so that no pivot is lost in rounding."""
_MOST_PIVOTS = 32


def nearest_in_box(
    centre: jax.Array, covariance: jax.Array, low: jax.Array, high: jax.Array
) -> jax.Array:
    """It lies in the box even if the pivots run out."""
    size, eye = root(jnp.diag(covariance)), jnp.eye(len(centre), dtype=centre.dtype)
    inverse = reciprocal(size)
    below, above = (low - centre) * inverse, (high - centre) * inverse

    def unknown(tableau: jax.Array, sides: jax.Array) -> jax.Array:
        return tableau @ jnp.select([sides < 0, sides > 0], [below, above])

    def pivot(state: Pair, _: None) -> tuple[Pair, None]:
        tableau, sides = state
        found = unknown(tableau, sides)
        # A bound that pulls is released before another is taken.
        wrong = jnp.where(
            sides == 0, jnp.maximum(below - found, found - above), 1e9 * sides * found
        )
        unit = eye[jnp.argmax(wrong)] * (wrong.max() > 1e-9)
        row, column = unit @ tableau, tableau @ unit
        tableau -= jnp.outer(column + unit, row - unit) / (row @ unit + 1 - unit.sum())
        taken = jnp.where(sides == 0, jnp.where(found > above, 1, -1), 0)
        return (tableau, jnp.where(unit > 0, taken, sides)), None

    first = covariance * jnp.outer(inverse, inverse) + _SOFTNESS * eye, jnp.zeros_like(centre)
    pivots = min(2 * len(centre), _MOST_PIVOTS)
    tableau, sides = lax.scan(pivot, varying(first, (first, below)), length=pivots)[0]
    moved = centre + size * jnp.nan_to_num(unknown(tableau, sides))
    return jnp.select([sides < 0, sides > 0], [low, high], moved.clip(low, high))
