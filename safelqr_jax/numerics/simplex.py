"""The largest entry of a point of the cube that lies within some strips.

    maximise c · v  subject to  |v| ≤ 1,  and  |normal_i · v − level_i| ≤ width_i  for each strip

The dual simplex method keeps a vertex at which c is a positive mix of the binding rows, and makes
the most broken row bind. For any multipliers λ at all, signed by the side of their strip,

    c · v ≤ λ · levels + |λ| · widths + Σ |c − λ @ normals|,

so the bound is valid however few pivots were made, and whatever rounding did to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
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
    strips: Number
    """In each slot, ±1 at the place of its strip, or zeros for a face of the cube."""


def furthest(aim: Number, normals: Number, levels: Number, widths: Number) -> Furthest:
    """For one c, the `aim`. Its entries should not be 0, or pivots may make no progress."""
    size, count = len(aim), len(levels)
    rows = jnp.vstack([normals, jnp.eye(size)])
    middles, halves = jnp.append(levels, jnp.zeros(size)), jnp.append(widths, jnp.ones(size))

    def pivot(basis: _Basis, _: None) -> tuple[_Basis, Number]:
        misses = times(rows, basis.vertex) - middles
        excess = abs(misses) - halves
        chosen = _first(excess == excess.max()) * jnp.sign(misses) * (excess.max() > _SMALL)
        shares = times(basis.inverse.T, times(rows.T, chosen))
        usable = shares > _SMALL
        ratios = jnp.where(usable, basis.weights / jnp.where(usable, shares, 1), jnp.inf)
        slot = _first(usable & (ratios == ratios.min()))
        # If no slot can give way, the rows conflict, and the bound can be made as low as we like.
        conflict = (chosen != 0).any() & ~usable.any()
        step = jnp.where(usable.any(), ratios.min(), 0.0)
        column = times(basis.inverse, slot) / jnp.where(usable.any(), slot @ shares, 1)
        strips = jnp.where(slot[:, None] > 0, chosen[None, :count], basis.strips)
        proof = conflict * _ENDLESS * (chosen[:count] - times(basis.strips.T, shares))
        return _Basis(
            basis.vertex - column * excess.max(),
            basis.inverse - jnp.outer(column, shares - slot),
            jnp.maximum(basis.weights - step * (shares - slot), 0),
            strips,
        ), proof

    signs = jnp.where(aim < 0, -1.0, 1.0)
    corner = _Basis(signs, jnp.diag(signs), abs(aim), jnp.zeros((size, count)))
    last, proofs = lax.scan(pivot, varying(corner, levels), length=_PIVOTS_EACH * size)
    multipliers = times(last.strips.T, last.weights) + proofs[-1]
    left = abs(aim - times(normals.T, multipliers)).sum()
    return Furthest(
        multipliers @ levels + abs(multipliers) @ widths + left, last.vertex, multipliers
    )


def _first(flags: Number) -> Number:
    """1 at the first flag that is set, and 0 elsewhere."""
    places = jnp.arange(len(flags))
    return 1.0 * (places == jnp.where(flags, places, len(flags)).min())
