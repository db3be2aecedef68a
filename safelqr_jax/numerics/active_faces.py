"""The derivative of the projection onto a polytope, from the few rows that decide it.

    (v, slack) = the shortest vector with  normal · v − give · slack = offset,  for each such row

The search for those rows is not differentiated, and reverse mode keeps a few numbers, however many
rows there are. The slack is an unknown only where rows conflict, and those rows then fix it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from safelqr_jax.numerics import projection
from safelqr_jax.numerics.batch_last import dot, joined, times
from safelqr_jax.numerics.projection import GIVE, NONE, NORMAL, OFFSET, Nearest, Rows, or_one
from safelqr_jax.numerics.pytrees import moving_leaves, parted
from safelqr_jax.numerics.types import Flag, Number, PerRun
from safelqr_jax.numerics.xla import in_any_run

SEARCHED = "projection"
"""Names what the search found, so that a checkpoint can keep it and need not search again."""
_TIGHT = 16
"""A row binds if it is within so many rounding allowances of equality."""


class Columns(NamedTuple):
    """Of some rows. They are apart, so that a column which does not move costs no derivative."""

    normals: Number
    offsets: Number
    gives: Number

    @classmethod
    def of(cls, rows: Rows) -> "Columns":
        return cls(rows[:, NORMAL], rows[:, OFFSET], rows[:, GIVE])

    def rows(self) -> Rows:
        return joined(self.normals, self.offsets[:, None], self.gives[:, None], axis=1)

    def with_slack(self, slack: PerRun) -> Number:
        """The normals in (v, slack)."""
        return joined(self.normals, -(self.gives * (slack > 0)[None])[:, None], axis=1)


RowsAt = Callable[[Number], Columns]
"""From indices to those rows, or zeros for `NONE`. It is a pytree, such as a `Partial`."""


class Polytope(NamedTuple):
    """The arguments of `projection.nearest`."""

    rows: Rows
    kept: Rows
    likely: Rows | None
    pivoting: Flag | bool


def nearest(polytope: Polytope, rows_at: RowsAt, *, fixed_work: bool = False) -> Nearest:
    """Its derivative comes through `rows_at` alone, which indexes the rows and then those kept."""
    return _nearest(fixed_work, lax.stop_gradient(polytope), rows_at)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _nearest(fixed_work: bool, polytope: Polytope, rows_at: RowsAt) -> Nearest:
    if fixed_work:
        return projection.nearest_in_fixed_work(polytope.rows, polytope.likely)
    return projection.nearest(*polytope)


def _nearest_jvp(fixed_work: bool, primals: Any, tangents: Any) -> tuple[Nearest, Nearest]:
    polytope, rows_at = primals
    found, rows = _nearest(fixed_work, *primals), joined(polytope.rows, polytope.kept)
    known, at = lax.stop_gradient((found, rows_at))
    named = functools.partial(checkpoint_name, name=SEARCHED)
    point, slack, active = map(named, (found.point, found.slack, _active(rows, at, known)))
    remembered = _indices_of(rows, known.binding)
    moving, changes = moving_leaves(tangents[1])
    leaves, rebuilt = parted(rows_at, moving)

    def on_the_same_rows(leaves: list[Number]) -> Nearest:
        at = rebuilt(leaves)
        some = at(active)
        shortest = _shortest(some.with_slack(slack), some.offsets)
        return Nearest(shortest[:-1], shortest[-1], at(remembered).rows(), known.indices)

    change = jax.jvp(on_the_same_rows, (leaves,), (changes,))[1]
    return found._replace(point=point, slack=slack), change


_nearest.defjvp(_nearest_jvp, symbolic_zeros=True)


def _shortest(normals: Number, levels: Number) -> Number:
    """By Gram-Schmidt."""
    done: list[tuple[Number, Number]] = []
    for normal, level in zip(jnp.unstack(normals), jnp.unstack(levels), strict=True):
        for earlier, reached in done:
            share = dot(normal, earlier)
            normal, level = normal - share[None] * earlier, level - share * reached
        inverse = lax.rsqrt(or_one(dot(normal, normal)))
        done.append((normal * inverse[None], level * inverse))
    return sum(normal * level[None] for normal, level in done)


def _active(rows: Rows, rows_at: RowsAt, found: Nearest) -> Number:
    """The indices of independent rows that decide the point and the slack."""

    def tight(normals: Number, point: Number) -> Number:
        offsets = rows[:, OFFSET]
        holds = times(normals, point) - offsets > -_TIGHT * projection.allowance(offsets)
        return _independent(jnp.where((holds & (point != 0).any(0)[None])[:, None], normals, 0.0))

    def without_conflict() -> Number:
        if found.indices is None:
            binding = tight(rows[:, NORMAL], found.point)
        else:
            binding = found.indices[-len(found.point) :]
        return joined(binding, jnp.full_like(binding[:1], NONE))

    def with_conflict() -> Number:
        if len(found.point) == 1:
            both = joined(found.point, found.slack[None])
            return tight(Columns.of(rows).with_slack(found.slack), both)
        # Pivoting spares a little slack, which leaves a conflicting row short of tight.
        indices: Number = (projection.by_pivoting(rows) if found.indices is None else found).indices
        places = _independent(rows_at(indices).with_slack(found.slack))
        return projection.picked(indices - NONE, places) + NONE

    return lax.cond(in_any_run(jnp.any(found.slack > 0)), with_conflict, without_conflict)


def _independent(normals: Number) -> Number:
    """The places of the first rows that span the rest. There are as many as columns."""
    least = _TIGHT * jnp.finfo(normals.dtype).eps * (normals**2).sum(1)
    places, found = projection.row_indices(len(normals), least), []
    for _ in normals[0]:
        place = projection.first_of((normals**2).sum(1) > least, places)
        found.append(jnp.where(place < len(normals), place, NONE))
        direction = projection.picked(normals, place[None])[0]
        shares = times(normals, direction) / or_one(dot(direction, direction))[None]
        normals -= shares[:, None] * direction[None]
    return jnp.stack(found)


def _indices_of(rows: Rows, some: Rows) -> Number:
    distances = jnp.abs(rows[None] - some[:, None]).sum(2)
    return jnp.where((some != 0).any(1), distances.argmin(1).astype(rows.dtype), NONE)
