"""Expectations along a closed loop by quadrature, with their error.

The expected position y is a one-dimensional Markov chain: y' = Y(y + w). A function of y is held on
a mesh that follows the loop, and each expectation over w is a Gauss-Legendre sum whose panels end
at the kinks of Y.

For any function h, the long-run average of c is the average of c + P h − h. With the computed h
that is constant at the nodes. How far it strays between them, weighted by the time that the loop
spends there, is the error.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg

from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number
from safelqr_jax.numerics.xla import clamp, constant, one_lane_at_a_time
from safelqr_jax.problem import laws
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import support
from safelqr_jax.quadrature.mesh import DEGREE, Mesh, dot, lay

_PANEL_POINTS = 14
_HORIZON_BITS = 62


class Horizon(Struct):
    """A horizon in a form that can be traced, so that all finite ones compile once.

    Attributes:
        steps: T, which is infinite for the long run.
        bits: the binary digits of a finite T − 1, lowest first. The long run has none.
        either: whether the compiled code is to serve the long run and finite horizons alike.
    """

    steps: Number
    bits: Number | None
    either: bool = False

    @classmethod
    def of(cls, horizon: Number | None, *, either: bool = False) -> "Horizon":
        if horizon is None:
            return cls(math.inf, np.zeros(_HORIZON_BITS, bool) if either else None, either)
        if isinstance(horizon, int):
            return cls(float(horizon), (horizon - 1) >> np.arange(_HORIZON_BITS) & 1 == 1, either)
        digits = jnp.arange(8 * horizon.itemsize - 1, dtype=horizon.dtype)
        return cls(horizon, (horizon - 1) >> digits & 1 == 1, either)


class Survey(NamedTuple):
    """Where a loop goes and bends, and the mesh that follows it. No first derivative needs this."""

    extent: support.Extent
    kinks: support.Kinks
    """A row for each coin."""
    mesh: Mesh


class Chain(NamedTuple):
    """A discretised loop. Arrays over (row, point) hold x = y + w and the move there.

    The rows are the mesh's nodes, and then its test points.
    """

    mesh: Mesh
    x: jax.Array
    weight: jax.Array
    move: Move
    first_y: jax.Array
    transition: jax.Array
    """Maps the values of f at the nodes to E f(y') for each row."""
    landing: jax.Array
    extent: support.Extent
    overflow: jax.Array


class Solution(NamedTuple):
    """What a chain does over a horizon. `bias` and `error` have a row for each integrand."""

    weights: jax.Array
    """Over (row, point): the share of steps 1 to T − 1."""
    last: jax.Array
    """The same for the final position x_T."""
    bias: jax.Array
    """At each node, the extra total that comes from starting there."""
    error: jax.Array
    """Of the average per step."""
    escape: jax.Array
    """The chance per step that a run passes the point of no return."""
    escape_error: jax.Array


def survey(
    problem: ScalarProblem,
    loop: Callable[..., Move],
    horizon: Horizon,
    coins: tuple[float, ...] = (),
) -> Survey:
    """Of `loop(x)`, or of `loop(x, coin)` with each of `coins` equally likely."""
    noise, dtype = problem.noise, jnp.result_type(problem.q)
    moves, flips = _on_arrays(loop, coins, dtype)

    def aims(x: jax.Array) -> jax.Array:
        return lax.stop_gradient(jax.vmap(moves, (None, 0))(x, flips).y)

    reach = jnp.asarray(noise.reach, dtype)
    found = support.extent(aims, *lax.stop_gradient((jnp.asarray(horizon.steps, dtype), reach)))
    ends = _image(aims, found, lax.stop_gradient(reach))
    searched = lax.stop_gradient((ends[0] - reach, ends[1] + reach))
    elements = max(problem.nodes // DEGREE, 1)
    slots = 4 if elements < 8 else 6 if elements < 16 else 8 if elements < 32 else 12

    def marked(coin: jax.Array, x: jax.Array) -> Move:
        move = moves(x, coin)
        gone = found.escapes[0] & (move.y < ends[0]) | found.escapes[1] & (move.y > ends[1])
        return move._replace(regime=jnp.where(gone, -1, move.regime))

    bends = jax.vmap(lambda c: support.kinks(functools.partial(marked, c), *searched, slots))(flips)
    # A filter can make the aim peak at a kink, between the samples that gave the ends.
    peaks = aims(clamp(bends.x.ravel(), searched))
    visited = (bends.x.ravel() > found.ends[0]) & (bends.x.ravel() < found.ends[1])
    peaks = jnp.where(visited[None], peaks, jnp.mean(ends))
    hull = jnp.stack([jnp.minimum(ends[0], peaks.min()), jnp.maximum(ends[1], peaks.max())])
    corners = jnp.array(noise.corners, dtype)
    ends = jnp.where(found.escapes, ends, hull)
    return Survey(found, bends, lay(ends, found, jax.tree.map(jnp.ravel, bends), corners, elements))


def discretise(
    problem: ScalarProblem,
    loop: Callable[..., Move],
    horizon: Horizon,
    coins: tuple[float, ...] = (),
    surveyed: Survey | None = None,
) -> Chain:
    """The chain of the same loop."""
    found, bends, mesh = surveyed or survey(problem, loop, horizon, coins)
    rows = jnp.concatenate([mesh.nodes, mesh.checks])
    moves, flips = _on_arrays(loop, coins, rows.dtype)
    reach, even = jnp.asarray(problem.noise.reach, rows.dtype), 4 if problem.nodes < 256 else 8

    def spread(coin: jax.Array, kinks: jax.Array) -> tuple[jax.Array, jax.Array, Move]:
        w, weight = _panels(kinks[None] - rows[:, None], problem.noise, reach, even)
        x = rows[:, None] + w
        return x, weight / len(flips), moves(x, coin)

    parts = jax.vmap(spread, out_axes=1)(flips, bends.x)
    x, weight, move = jax.tree.map(lambda leaf: leaf.reshape(len(rows), -1), parts)
    first_y = moves(jnp.zeros((), rows.dtype), flips[0]).y
    onward = mesh.expectations(move.y, weight)
    return Chain(mesh, x, weight, move, first_y, *onward, found, jnp.any(bends.overflow))


def _on_arrays(
    loop: Callable[..., Move], coins: tuple[float, ...], dtype: Any
) -> tuple[Callable[[jax.Array, jax.Array], Move], jax.Array]:
    """The loop for an array of positions and one coin, and the coins."""
    # Traced once, however many shapes it is used at.
    scalar = jax.jit(loop if coins else lambda x, _: loop(x))

    def moves(x: jax.Array, coin: jax.Array) -> Move:
        flat = jax.vmap(scalar, (0, None))(x.ravel(), coin)
        return jax.tree.map(lambda leaf: leaf.reshape(x.shape), flat)

    return moves, jnp.array(coins or (0.0,), dtype)


def solve(chain: Chain, horizon: Horizon, integrands: list[Number]) -> Solution:
    """The weights for any average, with the errors for `integrands` over (row, point)."""
    mesh, count = chain.mesh, chain.transition.shape[1]
    home, dtype = mesh.home, chain.x.dtype
    leaks = dot(chain.landing[:, [0, -1]], mesh.escapes.astype(dtype))
    means = jnp.stack([*(jnp.sum(chain.weight * each, axis=1) for each in integrands), leaks], 1)

    # Functions are held as their value at home and their differences from it. Constants then map
    # to constants exactly, so that rounding cannot grow with the horizon.
    def from_home(columns: jax.Array) -> jax.Array:
        at_home = dot(home.astype(dtype), columns)[None]
        return jnp.where(home[:, None], columns, columns - at_home)

    step = jnp.where(home[None], home[:, None], from_home(chain.transition[:count]))
    tested = jnp.concatenate([mesh.checks, chain.first_y[None]])[:, None]
    interpolation, places = mesh.expectations(tested, jnp.ones_like(tested))
    start, steps = jnp.where(home, 1.0, interpolation[-1]), jnp.asarray(horizon.steps, dtype)

    def long_run() -> tuple[jax.Array, jax.Array, jax.Array]:
        visits, bias = _long_run(step, from_home(means[:count]), home)
        return visits, jnp.zeros_like(visits), bias

    def finite() -> tuple[jax.Array, jax.Array, jax.Array]:
        visits, last, bias = _finite(step, from_home(means[:count]), start, horizon.bits)
        return visits / steps, last / steps, bias

    if horizon.either:
        visits, last, bias = lax.cond(jnp.isinf(steps), long_run, finite)
    else:
        visits, last, bias = long_run() if horizon.bits is None else finite()
    bias = jnp.where(home[:, None], 0.0, bias)
    visits, last = (
        jnp.pad(jnp.where(home, 2 * row - jnp.sum(row), row), (0, len(means) - count))
        for row in (visits, last)
    )

    ahead = means + dot(chain.transition, bias)
    strays = abs(ahead[count:] - dot(interpolation[:-1], ahead[:count]))
    time = dot(abs(visits), chain.landing) + places[-1] / steps
    time = time.at[jnp.array([0, -1])].multiply(~mesh.escapes)
    error = dot(time, jnp.max(strays.reshape(len(time), -1, strays.shape[1]), axis=1))
    error = lax.stop_gradient(jnp.where(chain.overflow, jnp.inf, error))
    weights, last = visits[:, None] * chain.weight, last[:, None] * chain.weight
    escape = lax.stop_gradient(dot(visits, leaks))
    return Solution(weights, last, bias.T[:-1], error[:-1], jnp.maximum(escape, 0), error[-1])


def variance(chain: Chain, solution: Solution, costs: Number, wanted: Number) -> jax.Array:
    """Of the first integrand's total, per step; on the high side until the loop has settled.

    It is dear, and so 0 unless `wanted`.
    """
    known = lax.stop_gradient((chain, solution, costs))
    return lax.cond(wanted, _variance, lambda *_: jnp.zeros((), costs.dtype), *known)


def _variance(chain: Chain, solution: Solution, costs: jax.Array) -> jax.Array:
    # The total is a martingale plus a bounded rest; these are its increments.
    value = costs + chain.mesh.evaluate(solution.bias[0], chain.move.y)
    increments = value - jnp.sum(chain.weight * value, axis=1, keepdims=True)
    return abs(jnp.sum((solution.weights + solution.last) * increments**2))


def _long_run(step: jax.Array, means: jax.Array, home: jax.Array) -> tuple[jax.Array, jax.Array]:
    eye = jnp.eye(len(step), dtype=step.dtype)
    system = eye - jnp.where(home[None], 0.0, step)
    factors = one_lane_at_a_time(linalg.lu_factor)(lax.stop_gradient(system))

    def solver(transposed: int) -> Callable[..., jax.Array]:
        solve = one_lane_at_a_time(functools.partial(linalg.lu_solve, trans=transposed))
        return lambda _, right: solve(factors, right)

    def solved(matrix: jax.Array, right: jax.Array, transposed: int) -> jax.Array:
        return lax.custom_linear_solve(
            lambda v: dot(matrix, v),
            right,
            solver(transposed),
            solver(1 - transposed),
        )

    return solved(system.T, home.astype(step.dtype), 1), solved(system, means, 0)


def _finite(step: jax.Array, means: jax.Array, start: jax.Array, bits: Number) -> Any:
    """By repeated squaring: the visits, the last law, and the totals from each node."""

    def double(carry: Any, flags: Any) -> tuple[Any, None]:
        (power, span, span_totals, visits, last, totals), (bit, more) = carry, flags
        visits = jnp.where(bit, span + dot(visits, power), visits)
        totals = jnp.where(bit, span_totals + dot(power, totals), totals)
        last = jnp.where(bit, dot(last, power), last)
        # Powers that no later bit needs could overflow and spoil the gradient.
        power = jnp.where(more, power, 0.0)
        span, span_totals = span + dot(span, power), span_totals + dot(power, span_totals)
        return (dot(power, power), span, span_totals, visits, last, totals), None

    def unless_done(carry: Any, flags: Any) -> tuple[Any, None]:
        return lax.cond(flags[0] | flags[1], double, lambda c, _: (c, None), carry, flags)

    counted = bits.astype(jnp.int32)
    more = jnp.cumsum(counted[::-1])[::-1] > counted
    carry = (step, start, means, jnp.zeros_like(start), start, jnp.zeros_like(means))
    return lax.scan(unless_done, carry, (bits, more))[0][3:]


def _image(
    aims: Callable[[Number], jax.Array], found: support.Extent, reach: jax.Array
) -> jax.Array:
    """The expected positions that the positions of the support lead to."""

    def shrink(_: int, ends: jax.Array) -> jax.Array:
        span = (
            jnp.maximum(ends[0] - reach, found.ends[0]),
            jnp.minimum(ends[1] + reach, found.ends[1]),
        )
        y = aims(jnp.linspace(*span, 33))
        return jnp.stack([jnp.min(y), jnp.max(y)])

    ends = lax.fori_loop(0, 3, shrink, found.ends)
    return ends + jnp.maximum(0.01 - (ends[1] - ends[0]), 0) * jnp.array([-1, 1], ends.dtype)


def _panels(
    kinks: jax.Array, noise: Noise, reach: jax.Array, even: int
) -> tuple[jax.Array, jax.Array]:
    """Values and probabilities of w, one row for each row of kinks."""
    dtype, table = reach.dtype, noise.table
    if isinstance(table, laws.Atoms):
        w, mass = (constant(each, dtype) for each in (table.values, table.chances))
        return jnp.tile(w, (len(kinks), 1)), jnp.tile(mass, (len(kinks), 1))
    if isinstance(table, laws.Smooth):
        end = jnp.asarray(laws.NORMAL_REACH, dtype)
        z, mass = _panels(table.to_normal(kinks), Noise(), end, laws.PANELS)
        return table.from_normal(z), mass
    fixed = jnp.tile(reach * constant(np.linspace(-1, 1, even + 1), dtype), (len(kinks), 1))
    edges = jnp.sort(jnp.concatenate([fixed, clamp(kinks, (-reach, reach))], axis=1), axis=1)
    points, weights = np.polynomial.legendre.leggauss(_PANEL_POINTS)
    width = jnp.diff(edges, axis=1)[:, :, None]
    w = edges[:, :-1, None] + width * jnp.asarray((1 + points) / 2, dtype)[None, None]
    mass = width * jnp.asarray(weights, dtype)[None, None] * noise.shape(w)
    w, mass = w.reshape(len(kinks), -1), mass.reshape(len(kinks), -1)
    return w, mass / jnp.sum(mass, axis=1, keepdims=True)
