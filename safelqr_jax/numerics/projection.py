"""The point of a polytope nearest to the origin.

    minimise |v|²  subject to  normal · v ≤ offset + give · slack,  for each row

The slack is 0 unless the polytope is empty; then it is the least that leaves a point. A row with a
give of 0 never yields. At the optimum v = −Σ multiplier · normal, where the multipliers are not
negative, and are 0 for every row that does not bind.

The dual active-set method of Goldfarb and Idnani (1983) is exact after finitely many pivots,
however the faces lie. Dual coordinate ascent (Hildreth, 1957) is far faster on a few faces that
are nearly at right angles, so it goes first, and its point stands if it meets those conditions.
With one unknown the polytope is an interval, and `_clipped` needs neither.

`nearest_in_fixed_work` takes the same steps with no branch and a known count, for an accelerator.
None of these is differentiated: `active_faces.py` has the derivative.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from safelqr_jax.numerics.batch_last import dot, joined, times, widened
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Array, Flag, Number, Pair, PerRun
from safelqr_jax.numerics.xla import at_least, clamp, in_any_run, materialised, varying

NORMAL, OFFSET, GIVE = slice(None, -2), -2, -1
"""The columns of a row."""
Rows: TypeAlias = Float[Array, " _ columns *runs"]
Point: TypeAlias = Float[Array, " size *runs"]

_MOST_PIVOTS = 500
"""Many times what 6 unknowns need. It only stops a cycle that rounding has made."""
_PIVOTS_EACH, _FEW_TO_PAIR = 4, 64
"""In fixed work: the pivots for each unknown, and the most rows whose pairs are all looked at."""
_FEW_ROWS, _SWEEPS, _ROUNDS = 8, 3, 8
"""Ascent is tried on up to so many rows, for so many sweeps between tests, so many times."""
NONE = -1.0
"""In place of a row's index. Indices are floats, so that they vectorise with the rest."""


class Nearest(NamedTuple):
    """`binding` holds the rows that decide the slack, or else the point, if pivoting found them.

    Where pivoting alone was used, `indices` has those of the rows that conflict and that bind.
    """

    point: Point
    slack: PerRun
    binding: Rows
    indices: Number | None = None


class _ActiveSet(NamedTuple):
    """The state of the active-set method. It has a slot for each unknown.

    Attributes:
        binding, indices, multipliers: of the row in each slot.
        adding, adding_multiplier: of the broken row that is on its way to a slot.
        conflict: the indices and weights of the last rows that proved the polytope empty.
    """

    point: Number
    slack: Number
    binding: Number
    indices: Number
    multipliers: Number
    adding: Number
    adding_multiplier: Number
    conflict: Pair


def nearest(rows: Rows, kept: Rows, likely: Rows | None, pivoting: Flag | bool) -> Nearest:
    """Within `rows` and `kept`. Unless `pivoting` is asked for, ascent tries the `likely` rows.

    One unknown needs none.
    """
    if likely is None:
        return _clipped(rows, kept, pivoting)
    return _iterated(rows, kept, likely, pivoting)


def nearest_in_fixed_work(rows: Rows, likely: Rows | None) -> Nearest:
    """`nearest` with no fallback. The point is NaN where it would have needed one."""
    if likely is None and len(rows) <= _FEW_TO_PAIR:
        return _clipped_with_slack(rows)
    if likely is None:
        point, settled = _in_interval(rows)
    elif len(likely) <= _FEW_ROWS:
        point, settled = _ascent(rows, likely, fixed=True)
    else:
        pivots = _PIVOTS_EACH * (rows.shape[1] - 2)
        found = lax.fori_loop(0, pivots, lambda _, state: _pivot(rows, state), _unpivoted(rows))
        point, settled = found.point, (found.adding < 0) & (found.slack == 0)
    return _without_slack(pick(settled, point, jnp.nan), rows)


def _without_slack(point: Point, rows: Rows) -> Nearest:
    return varying(Nearest(point, jnp.zeros_like(point[0]), no_rows(point)), rows[0, 0])


def _clipped(rows: Rows, kept: Rows, binding: Flag | bool) -> Nearest:
    """If asked for, `binding` holds the rows at the interval's two ends."""
    point, settled = _in_interval(rows)
    return lax.cond(
        in_any_run(jnp.any(~settled | binding)),
        lambda: _clipped_with_slack(joined(rows, kept)),
        lambda: _without_slack(point, rows),
    )


def _in_interval(rows: Rows) -> tuple[Point, Flag]:
    """Its nearest point, and whether it has any."""
    normals, offsets = rows[:, 0], rows[:, OFFSET]
    above, below = (each.min(0) for each in _reaches(normals, offsets))
    empty = (above + below < 0) | (jnp.where(normals == 0, offsets, 0.0).min(0) < 0)
    return clamp(jnp.zeros_like(above), (-below, above))[None], ~empty


def _reaches(normals: Number, offsets: Number) -> Pair:
    """Of v by each row that bounds it above, and of −v by each that bounds it below."""
    reach = offsets / or_one(abs(normals))
    return jnp.where(normals > 0, reach, jnp.inf), jnp.where(normals < 0, reach, jnp.inf)


def _clipped_with_slack(rows: Rows) -> Nearest:
    """Each row above must meet each row below, and a row that v cannot move must hold."""
    normals, offsets, gives = rows[:, 0], rows[:, OFFSET], rows[:, GIVE]
    lengths = or_one(abs(normals))
    gaps, yields = (each[:, None] + each[None] for each in (offsets / lengths, gives / lengths))
    opposite = (normals > 0)[:, None] & (normals < 0)[None] & (yields > 0)
    in_pairs = jnp.where(opposite, -gaps / or_one(yields), 0.0).max((0, 1))
    slack = jnp.maximum(in_pairs, jnp.where(normals == 0, -offsets / or_one(gives), 0.0).max(0))
    above, below = _reaches(normals, offsets + gives * slack[None])
    point = clamp(jnp.zeros_like(slack), (-below.min(0), above.min(0)))
    indices = row_indices(len(rows), offsets)
    ends = [
        first_of((each == each.min(0)[None]) & (each < jnp.inf), indices) for each in (above, below)
    ]
    return Nearest(point[None], slack, picked(rows, jnp.stack(ends)))


def _iterated(rows: Rows, kept: Rows, likely: Rows, pivoting: Flag | bool) -> Nearest:
    if len(likely) > _FEW_ROWS:
        return by_pivoting(joined(rows, kept))
    point, settled = _ascent(rows, likely)
    settled &= jnp.logical_not(pivoting)

    def exactly() -> Nearest:
        # A run that has settled gets rows of zeros, which need no pivot.
        found = by_pivoting(pick(settled, 0.0, joined(rows, kept)))
        return found._replace(point=pick(settled, point, found.point), indices=None)

    return lax.cond(in_any_run(jnp.any(~settled)), exactly, lambda: _without_slack(point, rows))


def no_rows(point: Point) -> Rows:
    """Zeros in the shape of `Nearest.binding`."""
    return jnp.zeros((len(point) + 1, len(point) + 2, *point.shape[1:]), point.dtype)


def moved(rows: Rows, loosening: PerRun, origin: Point | None = None) -> Rows:
    """The same rows with this much more slack, and measured from a new origin."""
    offsets = rows[:, OFFSET] + rows[:, GIVE] * loosening[None]
    if origin is not None:
        offsets -= times(rows[:, NORMAL], origin)
    return joined(rows[:, NORMAL], offsets[:, None], rows[:, GIVE][:, None], axis=1)


def _ascent(rows: Rows, likely: Rows, *, fixed: bool = False) -> tuple[Point, Flag]:
    """Gauss-Seidel on the likely rows' multipliers. The point, and whether it is the optimum."""
    normals, offsets = likely[:, NORMAL], likely[:, OFFSET]
    gram = (normals[:, None] * normals[None]).sum(2)
    lengths = or_one((normals * normals).sum(1))
    # Row i binds when its multiplier is aims[i] − Σ pulls[i, j] · (the multiplier of another j).
    pulls, aims = gram / lengths[:, None], -offsets / lengths
    spare = allowance(offsets) / lengths

    def sweep(_: Number, multipliers: tuple[Number, ...]) -> tuple[Number, ...]:
        new = list(multipliers)
        for row in range(len(new)):
            others = (pulls[row, j] * each for j, each in enumerate(new) if j != row)
            new[row] = at_least(aims[row] - sum(others), 0.0)
        return tuple(new)

    def one_round(carry: Any) -> Any:
        rounds, multipliers, _ = carry
        multipliers = lax.fori_loop(0, _SWEEPS, sweep, multipliers, unroll=fixed)
        stacked = jnp.stack(multipliers)
        still_to_move = abs(at_least(aims - times(pulls, stacked), -stacked))
        return rounds + 1, multipliers, ~((still_to_move - spare).max(0) > 0)

    def unfinished(carry: Any) -> Flag:
        rounds, _, settled = carry
        return (rounds < _ROUNDS) & in_any_run(jnp.any(~settled))

    start = varying((tuple(jnp.zeros_like(offsets)), jnp.zeros(offsets.shape[1:], bool)), aims[0])
    first: Any = (0, *start)
    if fixed:
        last = lax.fori_loop(0, _ROUNDS, lambda _, carry: one_round(carry), first, unroll=True)
    else:
        last = lax.while_loop(unfinished, one_round, first)
    point = -dot(jnp.stack(last[1])[:, None], normals)
    excess = times(rows[:, NORMAL], point) - rows[:, OFFSET] - allowance(rows[:, OFFSET])
    return point, last[2] & ~(excess.max(0) > 0)


def by_pivoting(rows: Rows) -> Nearest:
    found = _pivoted(rows)
    (conflicting, weights), binding = found.conflict, found.binding
    binding = joined(binding, jnp.zeros_like(binding[:1]))
    deciding = pick(found.slack > 0, picked(rows, conflicting), binding)
    conflicting = jnp.where(weights > jnp.finfo(rows.dtype).eps ** 0.5, conflicting, NONE)
    return Nearest(found.point, found.slack, deciding, joined(conflicting, found.indices))


def _pivoted(rows: Rows) -> _ActiveSet:
    """From the origin, makes the most broken row bind, until none is broken."""

    def unfinished(carry: tuple[Number, _ActiveSet]) -> Flag:
        pivots, state = carry
        return (pivots < _MOST_PIVOTS) & in_any_run(jnp.any(state.adding >= 0))

    first = 0, _unpivoted(rows)
    return lax.while_loop(unfinished, lambda at: (at[0] + 1, _pivot(rows, at[1])), first)[1]


def _unpivoted(rows: Rows) -> _ActiveSet:
    size, runs = rows.shape[1] - 2, rows.shape[2:]

    def filled(value: float, *shape: int) -> jax.Array:
        return jnp.full((*shape, *runs), value, rows.dtype)

    origin, zero = filled(0, size), filled(0)
    start = _ActiveSet(
        origin,
        zero,
        binding=filled(0, size, size + 2),
        indices=filled(NONE, size),
        multipliers=origin,
        adding=_most_broken(rows, origin, zero),
        adding_multiplier=zero,
        conflict=(filled(NONE, size + 1), filled(0, size + 1)),
    )
    return varying(start, rows[0, 0])


def _pivot(rows: Rows, state: _ActiveSet) -> _ActiveSet:
    """Raises the multiplier of the row being added, until one of three things happens.

    It `binds`; or a binding row's multiplier reaches 0, and that row `drops` out; or neither can
    ever happen, which proves that the rows conflict, and the search is `stuck`.
    """
    point, slack, binding, indices, multipliers, adding, multiplier, conflict = state
    size, eps = len(point), float(jnp.finfo(rows.dtype).eps)
    row, busy, used = picked(rows, adding[None])[0], adding >= 0, indices >= 0
    normal = row[NORMAL]
    excess = dot(normal, point) - row[OFFSET] - row[GIVE] * slack

    # The new normal is a `free` direction, orthogonal to the binding ones, plus their `shares`.
    identity = widened(jnp.eye(size + 1, size, dtype=rows.dtype), rows.ndim)
    identity = jnp.broadcast_to(identity, (size + 1, *point.shape))
    last = _orthogonal(joined(joined(binding[:, NORMAL], normal[None]), identity, axis=1))[-1]
    free, shares = materialised((last[:size], -last[size:]))
    length = dot(free, free)
    moves = (length > 16 * eps * dot(normal, normal)) & ~used.all(0)

    to_bind = jnp.where(moves, excess / length, jnp.inf)
    to_drop_each = jnp.where(used & (shares > 0), multipliers / shares, jnp.inf)
    to_drop = to_drop_each.min(0)
    binds = busy & moves & (to_bind <= to_drop)
    drops = busy & (to_drop < to_bind)
    stuck = busy & ~moves & ~(to_drop < jnp.inf)
    step = jnp.where(binds, to_bind, jnp.where(drops, to_drop, 0.0))

    # Rows that conflict get the least slack that will do, and the search restarts from the origin.
    # A little more, relatively and absolutely, keeps rounding from finding the same conflict again.
    least_slack = excess / (row[GIVE] - dot(shares, binding[:, GIVE]))
    relative_spare, absolute_spare = eps**0.4, eps**0.75
    slack = jnp.where(stuck, slack + (1 + relative_spare) * least_slack + absolute_spare, slack)
    proof = joined(indices, adding[None]), joined(-shares, jnp.ones_like(shares[:1]))
    conflict = pick(stuck, proof, conflict)
    point = pick(stuck, 0.0, point - jnp.where(moves, step, 0.0)[None] * free)
    point, slack, step, binds, drops, stuck = materialised(
        (point, slack, step, binds, drops, stuck)
    )

    slots = row_indices(size, point)
    enters = binds[None] & (slots == first_of(~used, slots)[None])
    dropped = slots == first_of(to_drop_each == to_drop[None], slots)[None]
    leaves = stuck[None] | drops[None] & dropped

    def slotted(new: Number, none: float, old: Number) -> Number:
        entering, leaving = (
            each[:, None] if old.ndim == rows.ndim else each for each in (enters, leaves)
        )
        return jnp.where(entering, new[None], jnp.where(leaving, none, old))

    next_row = jnp.where(binds | stuck, _most_broken(rows, point, slack), NONE)
    return _ActiveSet(
        point,
        slack,
        binding=slotted(row, 0.0, binding),
        indices=slotted(adding, NONE, indices),
        multipliers=slotted(multiplier + step, 0.0, multipliers - step[None] * shares),
        adding=jnp.where(drops, adding, next_row),
        adding_multiplier=jnp.where(drops, multiplier + step, 0.0),
        conflict=conflict,
    )


def _most_broken(rows: Rows, point: Point, slack: PerRun) -> PerRun:
    """That row's index, if any is broken."""
    limits = rows[:, OFFSET] + rows[:, GIVE] * slack[None] + allowance(rows[:, OFFSET])
    excess = times(rows[:, NORMAL], point) - limits
    most = excess.max(0)
    return jnp.where(most > 0, first_of(excess == most[None], row_indices(len(rows), excess)), NONE)


def _orthogonal(rows: Number) -> list[Number]:
    """Gram-Schmidt in the first len(rows) − 1 columns. The other columns are carried along."""
    size = len(rows) - 1
    done: list[Number] = []
    for _ in range(size):
        first, rest = rows[0], rows[1:]
        length = or_one(dot(first[:size], first[:size]))
        shares = times(rest[:, :size], first[:size]) / length[None]
        done, rows = [*done, first], rest - shares[:, None] * first[None]
    return [*done, rows[0]]


def picked(rows: Number, indices: Number) -> Number:
    """By a sum, which vectorises over runs where a gather would not. No index gives zeros."""
    wanted = row_indices(len(rows), indices)[None] == indices[:, None]
    wanted = wanted if rows.ndim == indices.ndim else wanted[:, :, None]
    return jnp.where(wanted, rows[None], 0.0).sum(1)


def row_indices(count: int, like: Number) -> Number:
    return widened(jnp.arange(count, dtype=like.dtype), like.ndim)


def first_of(flags: Number, indices: Number) -> Number:
    return jnp.where(flags, indices, len(flags)).min(0)


def allowance(offsets: Number) -> Number:
    """The excess that is only rounding. In float64 it is 1e-11, a tenth of the filter's own."""
    return float(jnp.finfo(offsets.dtype).eps) ** 0.7 * (1 + abs(offsets))


def or_one(value: Number) -> Number:
    return jnp.where(value == 0, 1.0, value)
