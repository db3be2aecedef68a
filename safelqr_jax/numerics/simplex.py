"""The largest entry of a point of the cube that lies within some strips.

    maximise c · v  subject to  |v| ≤ 1,  and  |normal_i · v − level_i| ≤ width_i  for each strip

The dual simplex method keeps a vertex at which c is a positive mix of the binding rows, and makes
the most broken row bind. For any multipliers λ at all, signed by the side of their strip,

    c · v ≤ λ · levels + |λ| · widths + Σ |c − λ @ normals|,

so the bound is valid however few pivots were made, and whatever rounding did to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.types import Number
from safelqr_jax.numerics.xla import varying

_PIVOTS_EACH = 3
"""For each unknown."""
_SMALL, _ENDLESS = 1e-9, 1e6
"""A share of a row that is only rounding, and the step that stands for one without an end."""


class Furthest(NamedTuple):
    bound: Number
    vertex: Number
    multipliers: Number


class _Basis(NamedTuple):
    """A slot for each unknown. `inverse` is that of the binding rows, with a column for each."""

    vertex: Number
    inverse: Number
    weights: Number
    rows: Number
    """In each slot, its row's place counted from 1, with the sign of its side. 0 at the start."""


def furthest(aim: Number, normals: Number, levels: Number, widths: Number) -> Furthest:
    """For one c, the `aim`. Its entries should not be 0, or pivots may make no progress."""
    size, count = len(aim), len(levels)
    rows = jnp.vstack([normals, jnp.eye(size)])
    middles, halves = jnp.append(levels, jnp.zeros(size)), jnp.append(widths, jnp.ones(size))

    def pivot(basis: _Basis, _: None) -> tuple[_Basis, tuple[Number, Number]]:
        misses = times(rows, basis.vertex) - middles
        excess = abs(misses) - halves
        worst = jnp.argmax(excess)
        side = jnp.sign(misses[worst]) * (excess[worst] > _SMALL)
        shares = side * times(basis.inverse.T, rows[worst])
        usable = shares > _SMALL
        ratios = jnp.where(usable, basis.weights / jnp.where(usable, shares, 1), jnp.inf)
        slot = 1.0 * (usable & (jnp.arange(size) == jnp.argmin(ratios)))
        step = jnp.where(slot > 0, ratios, 0.0).sum()
        column = times(basis.inverse, slot) / jnp.where(usable.any(), slot @ shares, 1)
        entering = side * (worst + 1)
        # If no slot can give way, the rows conflict, and the bound can be made as low as we like.
        proof = _ENDLESS * ~usable.any() * jnp.append(-shares, 1)
        return _Basis(
            basis.vertex - column * excess[worst],
            basis.inverse - jnp.outer(column, shares - slot),
            jnp.maximum(basis.weights - step * (shares - slot), 0),
            jnp.where(slot > 0, entering, basis.rows),
        ), (entering, proof)

    signs = jnp.where(aim < 0, -1.0, 1.0)
    corner = _Basis(signs, jnp.diag(signs), abs(aim), jnp.zeros(size))
    last, (entered, proofs) = lax.scan(pivot, varying(corner, levels), length=_PIVOTS_EACH * size)
    binding, weights = jnp.append(last.rows, entered[-1]), jnp.append(last.weights, 0) + proofs[-1]
    places = np.arange(1, count + 1)[:, None] == abs(binding)[None]
    multipliers = times(1.0 * places, jnp.sign(binding) * weights)
    left = abs(aim - times(normals.T, multipliers)).sum()
    return Furthest(
        multipliers @ levels + abs(multipliers) @ widths + left, last.vertex, multipliers
    )
