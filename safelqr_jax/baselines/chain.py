"""Expectations along a closed loop, by quadrature.

The expected position y is a one-dimensional Markov chain: y' = Y(y + w). A function of y is held as
a Chebyshev series on the interval that the loop can reach, and each expectation over w is a
Gauss-Legendre sum whose panels end at the kinks of Y. A quadratic is held exactly, so a loop that
never meets a limit gets the Riccati answer however slow it is.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import Move
from safelqr_jax.problem.noise import GAUSSIAN_REACH, Noise
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, clamp, constant

Loop = Callable[[Number], Move]

_KINKS = 4
_PANEL_EDGES = np.array([-1.0, -0.47, 0.0, 0.47, 1.0])
_PANEL_POINTS = 14
_SCAN_POINTS = 193
_RADII = np.geomspace(0.5, 1e6, 128)


class Chain(NamedTuple):
    """A discretised loop. Arrays over (node, point) hold x = node + w and the move there."""

    domain: Pair
    x: jax.Array
    weight: jax.Array
    move: Move
    transition: jax.Array
    """Maps the series of f to the series of y ↦ E f(y')."""
    stable: jax.Array

    def series(self, values: jax.Array) -> jax.Array:
        """The series of y ↦ E values(y + w)."""
        means = jnp.sum(self.weight * values, axis=-1)
        return _dot(_to_series(len(means), means.dtype), means)

    def stationary(self) -> jax.Array:
        """Weights over (node, point) that give long-run averages."""
        rest = jnp.linalg.solve(self._contraction().T, self.transition[0, 1:])
        return self._weights(jnp.concatenate([jnp.ones(1, rest.dtype), rest]))

    def visits(self, first_y: Number, bits: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Weights for the sum over x_1 … x_{T−1} and for x_T, given `horizon_bits(T)`."""
        start = basis_sums(first_y[None], jnp.ones(1, first_y.dtype), self.domain, len(self.x))

        def double(carry: Any, flags: Any) -> tuple[Any, None]:
            (power, span, total, last), (bit, more) = carry, flags
            total = jnp.where(bit, span + _dot(total, power), total)
            last = jnp.where(bit, _dot(last, power), last)
            # Powers that no later bit needs could overflow and spoil the gradient.
            power = jnp.where(more, power, 0.0)
            return (_dot(power, power), span + _dot(span, power), total, last), None

        def unless_done(carry: Any, flags: Any) -> tuple[Any, None]:
            return lax.cond(flags[0] | flags[1], double, lambda c, _: (c, None), carry, flags)

        counted = bits.astype(jnp.int32)
        more = jnp.cumsum(counted[::-1])[::-1] > counted
        carry = (self.transition, start, jnp.zeros_like(start), start)
        _, _, total, last = lax.scan(unless_done, carry, (bits, more))[0]
        return self._weights(total), self._weights(last)

    def bias(self, costs: jax.Array) -> jax.Array:
        """The series of h(y), the extra total cost of starting from y, up to a constant."""
        rest = jnp.linalg.solve(self._contraction(), self.series(costs)[1:])
        return jnp.concatenate([jnp.zeros(1, rest.dtype), rest])

    def evaluate(self, series: jax.Array, y: jax.Array) -> jax.Array:
        """The value of a series."""
        outside, z = _unit(y, self.domain)

        def clenshaw(carry: Any, coefficient: Number) -> tuple[Any, None]:
            return (coefficient + 2 * z * carry[0] - carry[1], carry[0]), None

        zero = jnp.zeros_like(z)
        first, second = lax.scan(clenshaw, (zero, zero), series[:0:-1])[0]
        beyond = series[1] * (outside - z) + 2 * series[2] * (outside**2 - z**2)
        return series[0] + z * first - second + beyond

    def _contraction(self) -> jax.Array:
        inner = self.transition[1:, 1:]
        return jnp.eye(len(inner), dtype=inner.dtype) - inner

    def _weights(self, functional: jax.Array) -> jax.Array:
        nodal = _dot(functional, _to_series(len(functional), functional.dtype))
        return nodal[:, None] * self.weight


def discretise(problem: Problem, loops: Sequence[Loop], steps: Number = np.inf) -> Chain:
    """The chain of a loop, or of several that are equally likely on each step.

    `steps` bounds how far a loop that does not settle can wander.
    """
    noise, nodes, dtype = problem.noise, problem.nodes, jnp.result_type(problem.q)
    batched = [_elementwise(loop) for loop in loops]
    reach = jnp.asarray(noise.reach, dtype)
    domain, stable = lax.stop_gradient(_reachable(batched, reach, jnp.asarray(steps, dtype)))
    centres = domain[0] + (domain[1] - domain[0]) * jnp.asarray((1 + _nodes(nodes)) / 2, dtype)
    parts = []
    for loop in batched:
        kinks = _kinks(loop, *lax.stop_gradient((domain[0] - reach, domain[1] + reach)))
        w, weight = _panels(kinks[None, :] - centres[:, None], noise, reach)
        x = centres[:, None] + w
        parts.append((x, weight / len(loops), loop(x)))
    x, weight, move = jax.tree.map(lambda *each: jnp.concatenate(each, axis=1), *parts)
    transition = _dot(_to_series(nodes, dtype), basis_sums(move.y, weight, domain, nodes).T)
    # Constants map to constants exactly, so that rounding cannot grow with the horizon.
    transition = transition.at[:, 0].set(jnp.eye(nodes, dtype=dtype)[0])
    return Chain(domain, x, weight, move, transition, stable)


def horizon_bits(horizon: Number, width: int | None = None) -> Number:
    """The binary digits of T − 1, lowest first. Horizons of one `width` compile once."""
    if isinstance(horizon, int):
        digits = range(width or max(1, (horizon - 1).bit_length()))
        return np.array([(horizon - 1) >> digit & 1 for digit in digits], bool)
    return ((horizon - 1) >> jnp.arange(8 * horizon.itemsize - 1, dtype=horizon.dtype)) & 1 == 1


def basis_sums(y: jax.Array, weight: jax.Array, domain: Pair, count: int) -> jax.Array:
    """Σ weight · T_k(y) over the last axis, for k < count.

    Beyond the domain T_1 and T_2 carry on and the others are held, which keeps quadratics exact
    without letting high degrees blow up.
    """
    outside, z = _unit(y, domain)

    def recur(carry: Any, _: None) -> tuple[Any, jax.Array]:
        following = 2 * z * carry[1] - carry[0]
        return (carry[1], following), jnp.sum(following, axis=-1)

    higher = lax.scan(recur, (weight * z, weight * (2 * z * z - 1)), length=count - 3)[1]
    lowest = jnp.stack([weight, weight * outside, weight * (2 * outside**2 - 1)])
    return jnp.concatenate([jnp.sum(lowest, axis=-1), higher])


def _reachable(loops: Sequence[Loop], reach: jax.Array, steps: jax.Array) -> tuple[Pair, Number]:
    """An interval that holds y all but negligibly often, and whether the loop settles at all."""
    dtype = reach.dtype
    radii = constant(_RADII, dtype)
    sizes = jnp.stack([jnp.abs(loop(jnp.stack([radii, -radii])).y) for loop in loops])
    image = lax.cummax(jnp.max(sizes, axis=(0, 1))) * (1 + 16 * jnp.finfo(dtype).eps)
    # Worst cases add, but independent shocks add in squares: far tighter on a slow loop.
    certain = jnp.min(jnp.where(image + reach <= radii, radii, jnp.inf))
    typical = (radii - image) * (radii + image) >= GAUSSIAN_REACH**2
    radius = jnp.minimum(certain, 1.3 * jnp.min(jnp.where(typical, radii, jnp.inf)))
    stable = jnp.isfinite(radius)
    radius = jnp.minimum(radius, jnp.minimum(1.3 * GAUSSIAN_REACH * jnp.sqrt(steps), radii[-1]))

    def shrink(_: int, ends: Pair) -> Pair:
        span = jnp.maximum(ends[0] - reach, -radius), jnp.minimum(ends[1] + reach, radius)
        y = jnp.stack([loop(jnp.linspace(*span, 33, dtype=dtype)).y for loop in loops])
        return jnp.min(y), jnp.max(y)

    low, high = lax.fori_loop(0, 4, shrink, (-radius, radius))
    pad = 0.01 + 1e-3 * (high - low)
    return (low - pad, high + pad), stable


def _kinks(loop: Loop, low: jax.Array, high: jax.Array) -> jax.Array:
    """The changes of regime nearest to the origin. Unused slots are put at `high`."""
    grid = jnp.linspace(low, high, _SCAN_POINTS, dtype=low.dtype)
    regime = lax.stop_gradient(loop(grid).regime)
    score, cell = lax.top_k(jnp.where(regime[1:] != regime[:-1], -abs(grid[1:]), -jnp.inf), _KINKS)

    def bisect(_: int, ends: Pair) -> Pair:
        middle = (ends[0] + ends[1]) / 2
        same = lax.stop_gradient(loop(middle).regime) == regime[cell]
        return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

    left, right = lax.fori_loop(0, 26, bisect, (grid[cell], grid[cell + 1]))
    # A kink moves with the parameters. First derivatives do not feel that, but second ones do.
    gap = jnp.sqrt(jnp.finfo(low.dtype).eps)
    sides = jnp.stack([left - gap, right + gap])
    u, slope = jax.jvp(lambda x: loop(x).u, (sides,), (jnp.ones_like(sides),))
    bend = lax.stop_gradient(slope[1] - slope[0])
    shift = (u[0] - u[1]) / jnp.where(abs(bend) > gap, bend, jnp.inf)
    kinks = (left + right) / 2 + (shift - lax.stop_gradient(shift))
    return jnp.where(jnp.isfinite(score), kinks, high)


def _panels(kinks: jax.Array, noise: Noise, reach: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Values and probabilities of w, one row for each row of kinks."""
    dtype = reach.dtype
    fixed = jnp.tile(reach * constant(_PANEL_EDGES, dtype), (len(kinks), 1))
    edges = jnp.sort(jnp.concatenate([fixed, clamp(kinks, (-reach, reach))], axis=1), axis=1)
    points, weights = np.polynomial.legendre.leggauss(_PANEL_POINTS)
    width = jnp.diff(edges, axis=1)[:, :, None]
    w = edges[:, :-1, None] + width * jnp.asarray((1 + points) / 2, dtype)[None, None]
    mass = width * jnp.asarray(weights, dtype)[None, None] * noise.shape(w)
    w, mass = w.reshape(len(kinks), -1), mass.reshape(len(kinks), -1)
    return w, mass / jnp.sum(mass, axis=1, keepdims=True)


def _elementwise(loop: Loop) -> Loop:
    scalar = jax.jit(loop)  # traced once, however many shapes it is used at
    return lambda x: jax.tree.map(lambda leaf: leaf.reshape(x.shape), jax.vmap(scalar)(x.ravel()))


def _unit(y: jax.Array, domain: Pair) -> tuple[jax.Array, jax.Array]:
    z = (2 * y - domain[0] - domain[1]) / (domain[1] - domain[0])
    return z, clamp(z, (-1.0, 1.0))


def _nodes(count: int) -> np.ndarray:
    return np.polynomial.chebyshev.chebpts1(count)


def _to_series(count: int, dtype: Any) -> jax.Array:
    """Maps values at the nodes to Chebyshev coefficients."""
    matrix = np.polynomial.chebyshev.chebvander(_nodes(count), count - 1).T * (2 / count)
    matrix[0] /= 2
    return jnp.asarray(matrix, dtype)


def _dot(left: jax.Array, right: jax.Array) -> jax.Array:
    # A GPU's default float32 product keeps only three digits.
    return jnp.dot(left, right, precision=lax.Precision.HIGHEST)
