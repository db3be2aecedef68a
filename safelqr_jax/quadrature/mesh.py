"""Functions of the expected position, as continuous piecewise polynomials through their nodes."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev, legendre

from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import clamp, constant
from safelqr_jax.quadrature.support import Extent, Kinks

DEGREE = 8
_CHECK = 0.19
"""A place inside an element, between two nodes, at which a solution is tested."""
_FEW_ELEMENTS = 4


class Mesh(NamedTuple):
    """Elements between `edges`, each with the Gauss-Lobatto nodes of `DEGREE`.

    One more element lies beyond each end. There a function follows its own quadratic trend, so a
    quadratic is held exactly everywhere. Beyond an end that `escapes`, a run restarts at `home`.
    """

    edges: jax.Array
    escapes: jax.Array
    nodes: jax.Array
    home: jax.Array
    """A mask of the node nearest to the origin."""
    checks: jax.Array
    """Two test points in each element, the outer ones included."""
    series: jax.Array
    """Maps values at the nodes to Chebyshev coefficients, as (element, degree, node)."""

    def expectations(self, y: jax.Array, weight: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each row, Σ weight · f(y) as a row on f's nodes, and the weight in each element."""

        def row(points: Pair) -> jax.Array:
            member, polynomials = self._locate(points[0])
            return dot(jnp.where(member, points[1][None], 0.0), polynomials.T)

        # Row by row, everything stays in the cache.
        sums = lax.map(row, (y, weight))
        return dot(sums.reshape(len(y), -1), self.series.reshape(-1, len(self.nodes))), sums[..., 0]

    def evaluate(self, values: jax.Array, y: jax.Array) -> jax.Array:
        """The function with these values at the nodes."""
        member, polynomials = self._locate(y.ravel())
        by_element = dot(dot(self.series, values), polynomials)
        return jnp.sum(jnp.where(member, by_element, 0.0), axis=0).reshape(y.shape)

    def _locate(self, y: jax.Array) -> Pair:
        """Masks (element, point), and the Chebyshev polynomials (degree, point) in each's own."""
        edges, widths = self.edges, jnp.diff(self.edges)
        # A loop that rests on a limit rests on an end, where a derivative needs the inner slope.
        # And one may pass an end a little, at a kink that was too weak for the survey to find.
        overhang = 1e-2 * ~self.escapes
        ends = edges[:1] - overhang[0] * widths[0], edges[-1:] + overhang[1] * widths[-1]
        borders = jnp.pad(
            jnp.concatenate([ends[0], edges[1:-1], ends[1]]), 1, constant_values=(-jnp.inf, jnp.inf)
        )
        member = (y[None] >= borders[:-1, None]) & (y[None] < borders[1:, None])
        origins = jnp.concatenate([edges[:1], edges[:-1] + widths / 2, edges[-1:]])
        scales = jnp.pad(2 / widths, 1, constant_values=1 / (edges[-1] - edges[0]))
        origin, scale = dot(jnp.stack([origins, scales]), member.astype(y.dtype))
        return member, _chebyshev((y - origin) * scale)


def lay(ends: jax.Array, found: Extent, bends: Kinks, corners: jax.Array, elements: int) -> Mesh:
    """Elements that shrink towards kinks and towards the bulk of the loop's density.

    `corners` are where the noise's density has one. A function of the expected position is then
    not smooth at a kink less a corner, so edges are moved onto those places.
    """
    low, high = ends
    shares = jnp.linspace(0, 1, elements + 1, dtype=ends.dtype)
    edges = low + (high - low) * shares
    likely = jnp.exp(-jnp.interp(bends.x, found.x, found.depth) / (3 * DEGREE))
    x, weight = lax.stop_gradient((bends.x, likely * bends.strength**0.25))
    if elements > _FEW_ELEMENTS:
        spreads = jnp.cumsum(abs(jnp.diff(jnp.sqrt(found.depth), prepend=0.0)))

        def need(y: jax.Array) -> jax.Array:
            near_kinks = dot(_signed_log(y[:, None] - x[None]), weight)
            near_escapes = dot(_signed_log(y[:, None] - ends[None]), 0.5 * found.escapes)
            bulk = jnp.interp(y, found.x, spreads) + _signed_log(y / 8) / 2
            return near_kinks + near_escapes + bulk + 2 * y / (high - low)

        least, most = need(ends)

        def bisect(step: Number, y: jax.Array) -> jax.Array:
            direction = jnp.sign(least + (most - least) * shares - need(y))
            return y + direction * (high - low) * 0.5 ** (step + 2).astype(y.dtype)

        edges = lax.fori_loop(0, 32, bisect, jnp.full_like(edges, (low + high) / 2))
        edges = edges.at[0].set(low).at[-1].set(high)
    if elements > 1 and len(corners):
        places = (bends.x[:, None] - corners[None]).ravel()
        margin = 1e-3 * jnp.min(jnp.diff(edges))
        usable = (places > low + margin) & (places < high - margin)
        inner = edges[1:-1]
        claims = jax.vmap(_nearest, (None, 0))(inner, places) & usable[:, None]
        claims = jnp.where(claims, jnp.repeat(weight, len(corners))[:, None], 0.0)
        moved = jnp.where(jnp.max(claims, axis=0) > 0, places[jnp.argmax(claims, axis=0)], inner)
        edges = edges.at[1:-1].set(moved)
    # A layer at a kink may be far thinner than its element, and would slip between other tests.
    clear = jnp.minimum(0.025 * jnp.diff(edges), 0.7)[:, None]
    near = clamp(x[None], (edges[:-1, None] + clear, edges[1:, None] - clear))
    closest = jnp.argmax(weight[None] / (1 + abs(near - x[None])), axis=1, keepdims=True)
    return _complete(edges, found.escapes, jnp.take_along_axis(near, closest, axis=1))


def _complete(edges: jax.Array, escapes: jax.Array, suspects: jax.Array) -> Mesh:
    dtype, low, high = edges.dtype, edges[0], edges[-1]
    shares = constant((1 + np.append(_lobatto()[:-1], _CHECK)) / 2, dtype)
    inside = edges[:-1, None] + jnp.diff(edges)[:, None] * shares[None]
    nodes, beyond = jnp.append(inside[:, :-1], high), jnp.array([0.5, 1.5], dtype)
    within = jnp.concatenate([inside[:, -1:], suspects], axis=1).ravel()
    middle = _nearest(nodes, (low + high) / 2).astype(dtype)
    first, last = constant(np.eye(len(nodes))[[0, -1]], dtype)
    mid = dot(middle, nodes)
    home = _nearest(nodes, 0.0)
    # The parabola through both ends and the middle, with the mesh's width as its unit.
    curvature = ((last - middle) / (high - mid) - (middle - first) / (mid - low)) * (high - low)
    outer = []
    for end, side, gone in zip((first, last), (-1, 1), escapes, strict=True):
        terms = jnp.stack([end + curvature / 2, last - first + side * curvature, curvature / 2])
        restart = jnp.zeros_like(terms).at[0].set(home)
        outer.append(jnp.pad(jnp.where(gone, restart, terms), ((0, DEGREE - 2), (0, 0)))[None])
    series = jnp.concatenate([outer[0], constant(_to_series(len(edges) - 1), dtype), outer[1]])
    checks = jnp.concatenate([low - beyond, within, high + beyond])
    return Mesh(edges, escapes, nodes, home, checks, series)


def _chebyshev(z: jax.Array) -> jax.Array:
    def recur(carry: Pair, _: None) -> tuple[Pair, jax.Array]:
        return (carry[1], 2 * z * carry[1] - carry[0]), carry[0]

    return lax.scan(recur, (jnp.ones_like(z), z), length=DEGREE + 1)[1]


def _signed_log(distance: jax.Array) -> jax.Array:
    return jnp.sign(distance) * jnp.log(1 + abs(distance))


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    # A GPU's default float32 product keeps only three digits.
    return jnp.dot(left, right, precision=lax.Precision.HIGHEST)


def _nearest(points: jax.Array, target: Number) -> jax.Array:
    return jnp.arange(len(points)) == jnp.argmin(abs(points - target))


@functools.cache
def _lobatto() -> np.ndarray:
    return np.array([-1, *legendre.Legendre.basis(DEGREE).deriv().roots().real, 1])


@functools.cache
def _to_series(elements: int) -> np.ndarray:
    series = np.zeros((elements, DEGREE + 1, DEGREE * elements + 1))
    for element, block in enumerate(series):
        columns = slice(DEGREE * element, DEGREE * (element + 1) + 1)
        block[:, columns] = np.linalg.inv(chebyshev.chebvander(_lobatto(), DEGREE))
    return series
