"""The point of a polytope nearest to the origin.

A row (normal, offset, give) asks for normal · v ≤ offset + give · slack. The slack is 0 unless the
polytope is empty; then it is the least that leaves a point. Runs may be on the last axis.

Goldfarb and Idnani's dual active-set method is exact after finitely many pivots, however the faces
lie. Dual coordinate ascent is ten times as fast on a few faces that are nearly at right angles, so
it goes first, and its point stands if it meets the conditions for an optimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, at_least, in_any_run, varying
from safelqr_jax.tensors import dot, joined, product, stored, times, wide

_MOST_PIVOTS = 500
_FEW_ROWS, _SWEEPS, _ROUNDS = 8, 3, 8
_FAR = 1e30


class Nearest(NamedTuple):
    """`binding` holds the rows that decide the point and the slack, if pivoting found them."""

    point: Number
    slack: PerRun
    binding: Number


class _Search(NamedTuple):
    """Rows are known by their places, and −1 is none. `adding` is on its way to binding."""

    point: Number
    slack: PerRun
    binding: Number
    places: Number
    weights: Number
    adding: PerRun
    adding_weight: PerRun
    conflict: Pair
    """The places and weights of the last rows that proved the polytope empty."""


def nearest_control(
    problem: MatrixProblem,
    normals: Number,
    room: Number,
    target: Number,
    metric: Number,
    kept: Number | None = None,
    pivoting: Flag = False,
) -> Nearest:
    """The admissible u with `normals @ (u − target) ≤ room` that is nearest to `target`.

    Distance is |v|, for u = target + metric @ v. The rows `kept` from an earlier call apply too,
    and must be all zeros unless `pivoting` is asked for.
    """
    rows = joined(product(normals, metric), room[:, None], jnp.ones_like(room)[:, None], axis=1)
    half = len(rows) // 2 * problem.two_sided
    upper, lower, lone = rows[:half], rows[half : 2 * half], rows[2 * half :]
    if problem.control is not None:
        far = _FAR * problem.input_units
        low, high = (wide(jnp.clip(end, -far, far), target.ndim) for end in problem.control)
        zero, units = jnp.zeros_like(target)[:, None], wide(problem.input_units, rows.ndim)
        upper = joined(upper, joined(metric, (high - target)[:, None], zero, axis=1) / units)
        lower = joined(lower, joined(-metric, (target - low)[:, None], zero, axis=1) / units)
    # Of two opposite rows, the nearer one is likely to be all that matters.
    likely = joined(jnp.where((upper[:, -2] < lower[:, -2])[:, None], upper, lower), lone)
    rows, likely = stored((joined(upper, lower, lone), likely))
    found = nearest(rows, rows[:0] if kept is None else kept, likely, pivoting)
    return found._replace(point=problem.saturate(target + times(metric, found.point)))


def reached(faces: Number, inputs: Number) -> Number:
    """`faces @ inputs`, with 0 for what is only rounding: no control should be spent on that."""
    normals, sizes = product(faces, inputs), product(abs(faces), abs(inputs))
    return jnp.where(abs(normals) < 64 * jnp.finfo(normals.dtype).eps * sizes, 0.0, normals)


@jax.custom_jvp
def nearest(rows: Number, kept: Number, likely: Number, pivoting: Flag) -> Nearest:
    """Coordinate ascent tries the `likely` ones among the rows."""
    if len(likely) > _FEW_ROWS:
        return _by_pivoting(joined(rows, kept))
    point, settled = _ascent(likely[:, :-2], likely[:, -2])
    excess = times(rows[:, :-2], point) - rows[:, -2] - _allowance(rows[:, -2])
    settled &= ~(excess.max(0) > 0) & jnp.logical_not(pivoting)
    blank = no_rows(point)

    def exactly() -> Nearest:
        found = _by_pivoting(jnp.where(settled[None, None], 0.0, joined(rows, kept)))
        return found._replace(point=jnp.where(settled[None], point, found.point))

    quick = varying(Nearest(point, jnp.zeros_like(point[0]), blank), rows[0, 0])
    return lax.cond(in_any_run(jnp.any(~settled)), exactly, lambda: quick)


def no_rows(u: Number) -> Number:
    """Zeros in the shape of `Nearest.binding`."""
    return jnp.zeros((2 * len(u) + 1, len(u) + 2, *u.shape[1:]), u.dtype)


def moved(rows: Number, loosening: PerRun, origin: Number | None = None) -> Number:
    """The same rows with this much more slack, and measured from a new origin."""
    offsets = rows[:, -2] + rows[:, -1] * loosening[None]
    if origin is not None:
        offsets -= times(rows[:, :-2], origin)
    return joined(rows[:, :-2], offsets[:, None], rows[:, -1:], axis=1)


def _by_pivoting(rows: Number) -> Nearest:
    found = _search(rows)
    return Nearest(
        found.point, found.slack, joined(found.binding, _picked(rows, found.conflict[0]))
    )


def _ascent(normals: Number, offsets: Number) -> tuple[Number, Flag]:
    """Gauss-Seidel on the multipliers. Returns the point, and whether it is the optimum."""
    gram = (normals[:, None] * normals[None]).sum(2)
    lengths = _or_one((normals * normals).sum(1))
    pulls, aims = gram / lengths[:, None], -offsets / lengths
    allowance = _allowance(offsets) / lengths

    def sweep(_: Number, weights: tuple[Number, ...]) -> tuple[Number, ...]:
        new = list(weights)
        for row in range(len(new)):
            others = (pulls[row, j] * weight for j, weight in enumerate(new) if j != row)
            new[row] = at_least(aims[row] - sum(others), 0.0)
        return tuple(new)

    def one_round(carry: Any) -> Any:
        weights = lax.fori_loop(0, _SWEEPS, sweep, carry[1])
        stacked = jnp.stack(weights)
        misses = abs(at_least(aims - times(pulls, stacked), -stacked)) - allowance
        return carry[0] + 1, weights, ~(misses.max(0) > 0)

    def unfinished(carry: Any) -> Flag:
        return (carry[0] < _ROUNDS) & in_any_run(jnp.any(~carry[2]))

    start = varying((tuple(jnp.zeros_like(offsets)), jnp.zeros(offsets.shape[1:], bool)), aims[0])
    first: Any = (0, *start)
    _, weights, settled = lax.while_loop(unfinished, one_round, first)
    return -dot(jnp.stack(weights)[:, None], normals), settled


@nearest.defjvp
def _nearest_jvp(primals: Any, tangents: Any) -> Any:
    """The same rows go on binding, and the slack follows those that conflict."""
    rows, change = joined(*primals[:2]), joined(*tangents[:2])
    found = _search(lax.stop_gradient(rows))

    def again(rows: Number) -> Nearest:
        binding, (places, weights) = _picked(rows, found.places), found.conflict
        conflict = dot(_picked(rows, places), weights[:, None])
        need = (dot(conflict[:-2], found.point) - conflict[-2]) / _or_one(conflict[-1])
        slack = found.slack + need - lax.stop_gradient(need)
        levels = binding[:, -2] + binding[:, -1] * slack[None]
        zero = jnp.zeros_like(binding[:1, :-1])
        point = 0.0
        for row in _orthogonal(joined(joined(binding[:, :-2], levels[:, None], axis=1), zero))[:-1]:
            point += row[:-1] * (row[-1] / _or_one(dot(row[:-1], row[:-1])))[None]
        return Nearest(point, slack, joined(binding, _picked(rows, places)))

    return jax.jvp(again, (rows,), (change,))


def _search(rows: Number) -> _Search:
    size, runs = rows.shape[1] - 2, rows.shape[2:]
    eps = float(jnp.finfo(rows.dtype).eps)
    slots, order = (
        wide(jnp.arange(count, dtype=rows.dtype), rows.ndim - 1) for count in (size, len(rows))
    )
    allowance = _allowance(rows[:, -2])
    identity = jnp.broadcast_to(
        wide(jnp.eye(size + 1, size, dtype=rows.dtype), rows.ndim), (size + 1, size, *runs)
    )

    def filled(value: float, *shape: int) -> jax.Array:
        return jnp.full((*shape, *runs), value, rows.dtype)

    def worst(point: Number, slack: PerRun) -> PerRun:
        excess = times(rows[:, :-2], point) - rows[:, -2] - rows[:, -1] * slack[None] - allowance
        most = excess.max(0)
        return jnp.where(most > 0, _first(excess == most[None], order), -1)

    def pivot(state: _Search) -> _Search:
        point, slack, binding, places, weights, adding, weight, conflict = state
        row, busy, used = _picked(rows, adding[None])[0], adding >= 0, places >= 0
        normal = row[:-2]
        gap = dot(normal, point) - row[-2] - row[-1] * slack
        # The new normal is a free direction plus shares of the binding ones.
        last = _orthogonal(joined(joined(binding[:, :-2], normal[None]), identity, axis=1))[-1]
        free, shares = stored((last[:size], -last[size:]))
        length = dot(free, free)
        moves = (length > 16 * eps * dot(normal, normal)) & ~used.all(0)
        to_bind = jnp.where(moves, gap / length, jnp.inf)
        ratios = jnp.where(used & (shares > 0), weights / shares, jnp.inf)
        to_drop = ratios.min(0)
        stuck = busy & ~moves & ~(to_drop < jnp.inf)
        binds, drops = busy & moves & (to_bind <= to_drop), busy & (to_drop < to_bind)
        step = jnp.where(binds, to_bind, jnp.where(drops, to_drop, 0.0))
        # With no way on, these rows conflict: give them the least slack that will do, and restart.
        give = row[-1] - dot(shares, binding[:, -1])
        slack = jnp.where(stuck, slack + (1 + eps**0.4) * gap / give + eps**0.75, slack)
        proof = joined(places, adding[None]), joined(-shares, filled(1, 1))
        conflict = jax.tree.map(lambda new, old: jnp.where(stuck[None], new, old), proof, conflict)
        point = jnp.where(stuck[None], 0.0, point - jnp.where(moves, step, 0.0)[None] * free)
        point, slack, step, binds, drops, stuck = stored((point, slack, step, binds, drops, stuck))
        enters = binds[None] & (slots == _first(~used, slots)[None])
        leaves = stuck[None] | drops[None] & (slots == _first(ratios == to_drop[None], slots)[None])

        def slotted(new: Number, none: float, old: Number) -> Number:
            first, second = (
                each[:, None] if old.ndim == rows.ndim else each for each in (enters, leaves)
            )
            return jnp.where(first, new[None], jnp.where(second, none, old))

        return _Search(
            point,
            slack,
            slotted(row, 0.0, binding),
            slotted(adding, -1.0, places),
            slotted(weight + step, 0.0, weights - step[None] * shares),
            jnp.where(drops, adding, jnp.where(binds | stuck, worst(point, slack), -1)),
            jnp.where(drops, weight + step, 0.0),
            conflict,
        )

    def unfinished(carry: tuple[Number, _Search]) -> Flag:
        return (carry[0] < _MOST_PIVOTS) & in_any_run(jnp.any(carry[1].adding >= 0))

    origin, zero = filled(0, size), filled(0)
    slotted = filled(0, size, size + 2), filled(-1, size), origin
    start = _Search(
        origin,
        zero,
        *slotted,
        worst(origin, zero),
        zero,
        (filled(-1, size + 1), filled(0, size + 1)),
    )
    start = varying(start, rows[0, 0])
    return lax.while_loop(unfinished, lambda carry: (carry[0] + 1, pivot(carry[1])), (0, start))[1]


def _orthogonal(rows: Number) -> list[Number]:
    """Gram-Schmidt in the first len(rows) − 1 columns. The other columns are carried along."""
    size = len(rows) - 1
    done: list[Number] = []
    for _ in range(size):
        first, rest = rows[0], rows[1:]
        shares = (
            times(rest[:, :size], first[:size]) / _or_one(dot(first[:size], first[:size]))[None]
        )
        done, rows = [*done, first], rest - shares[:, None] * first[None]
    return [*done, rows[0]]


def _picked(rows: Number, places: Number) -> Number:
    """By a sum, which vectorises over runs where a gather would not."""
    order = wide(jnp.arange(len(rows), dtype=rows.dtype)[None], rows.ndim)
    return jnp.where((order == places[:, None])[:, :, None], rows[None], 0.0).sum(1)


def _allowance(offsets: Number) -> Number:
    return float(jnp.finfo(offsets.dtype).eps) ** 0.7 * (1 + abs(offsets))


def _first(flags: Flag, order: Number) -> PerRun:
    return jnp.where(flags, order, len(flags)).min(0)


def _or_one(value: Number) -> Number:
    return jnp.where(value == 0, 1.0, value)
