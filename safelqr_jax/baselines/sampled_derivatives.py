"""The sampled cost, with derivatives that count the kinks of truncation.

Its first derivative is that of each rollout at fixed noise. The second of a rollout would miss
every kink, so it comes from central differences of the first, on common noise:

    ∂²J/∂z_i ∂z_j = (∂_j J(z + h e_i) − ∂_j J(z − h e_i)) / 2h
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.monte_carlo import Sampling, rollout_costs
from safelqr_jax.errors import InputError, warn
from safelqr_jax.numerics.pytrees import Moving, moving_leaves, parted, root
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import jit, varying
from safelqr_jax.quadrature.accuracy import when

_FIRST_STEP, _EFFECT, _TRIES = 0.05, 0.03, 8
"""h starts at this share of an array's size, and shrinks until it moves J by about that share."""
_FAR = 1e6


class Asked(NamedTuple):
    sampling: Sampling
    error: bool = False


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sampled_cost(asked: Asked, inputs: Tree) -> jax.Array:
    """From (problem, θ, K, key) to the mean, and then its standard error if that is asked for."""
    return _finite("cost", _estimate(asked, inputs))


@functools.partial(jit, static="asked")
def _estimate(asked: Asked, inputs: Tree) -> jax.Array:
    costs = rollout_costs(*inputs, sampling=asked.sampling)
    # The derivative of the mean must not meet that of √0, or of the NaN that one sample gives.
    error = root(costs.var() / max(len(costs) - 1, 1)) + (0.0 if len(costs) > 1 else math.nan)
    return jnp.stack([costs.mean(), error][: 1 + asked.error])


def _along(slopes: Number, changes: Tree) -> Number:
    return jnp.matmul(slopes, ravel_pytree(changes)[0], precision="highest")


def _first_order(asked: Asked, primals: Any, tangents: Any) -> Pair:
    moving, changes = moving_leaves(tangents)
    value, slopes = _with_slopes(asked, moving, *primals)
    return value, _along(slopes, changes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_slopes(asked: Asked, moving: Moving, inputs: Tree) -> Pair:
    value, slopes = _slopes(asked, moving, inputs)
    return value, _finite("derivative", slopes)


@functools.partial(jit, static=("asked", "moving"))
def _slopes(asked: Asked, moving: Moving, inputs: Tree) -> Pair:
    leaves, rebuilt = parted(inputs, moving)
    point, unravel = ravel_pytree(leaves)
    twice = jax.jacrev(lambda z: (_estimate(asked, rebuilt(unravel(z))),) * 2, has_aux=True)
    return twice(point)[::-1]


def _second_order(asked: Asked, first: Moving, primals: Any, tangents: Any) -> Pair:
    second, changes = moving_leaves(tangents)
    value, slopes = found = _with_slopes(asked, first, *primals)
    slopes = slopes if second == first else _with_slopes(asked, second, *primals)[1]
    bends = _finite("second derivative", _bends(asked, first, second, *_frozen((*primals, value))))
    return found, tuple(_along(each, changes) for each in (slopes, bends))


sampled_cost.defjvp(_first_order, symbolic_zeros=True)
_with_slopes.defjvp(_second_order, symbolic_zeros=True)


@functools.partial(jit, static=("asked", "first", "second"))
def _bends(asked: Asked, first: Moving, second: Moving, inputs: Tree, value: Number) -> jax.Array:
    leaves, rebuilt = parted(inputs, first)
    point, unravel = ravel_pytree(leaves)
    # K may be 0, which says nothing of its size. A missing limit has no size either.
    least = parted(jax.tree.broadcast((0, 0, 1, 0), inputs), first)[0]
    sizes = [
        jnp.full_like(leaf, jnp.max(abs(leaf), initial=floor, where=abs(leaf) < _FAR))
        for leaf, floor in zip(leaves, least, strict=True)
    ]

    def attempt(axis: Number, state: Any) -> Any:
        tries, h, _, _ = state
        both = point[None] + jnp.stack([h, -h])[:, None] * axis[None]
        values, slopes = lax.map(lambda z: _slopes(asked, second, rebuilt(unravel(z))), both)
        up, down = values[:, 0] / value[0] - 1
        effect = (abs(up + down) ** 0.5 + abs(up - down) / 2) / _EFFECT
        shorter = h / jnp.fmin(effect, 100)
        return tries + 1, shorter, ~(effect < 2), (slopes[0] - slopes[1]) / (2 * h)

    def along(given: Pair) -> Number:
        axis, h = given
        blank = jnp.zeros((len(value), ravel_pytree(parted(inputs, second)[0])[0].size), h.dtype)
        return lax.while_loop(
            lambda state: state[2] & (state[0] < _TRIES),
            functools.partial(attempt, axis),
            varying((0, h, jnp.ones((), bool), blank), value),
        )[3]

    steps = _FIRST_STEP * jnp.where((flat := ravel_pytree(sizes)[0]) > 0, flat, 1)
    found = lax.map(along, (jnp.eye(len(point), dtype=point.dtype), steps)).swapaxes(0, 1)
    return (found + found.mT) / 2 if first == second else found


@jax.custom_jvp
def _frozen(inputs: Tree) -> Tree:
    return inputs


@_frozen.defjvp
def _third_order(primals: Any, tangents: Any) -> Pair:
    raise InputError(
        "derivative: a sampled cost has no third derivative, and so its K_opt has no second. Take "
        "finite differences with a fixed key."
    )


def _finite(name: str, values: jax.Array) -> jax.Array:
    def complain() -> None:
        warn(
            f"The sampled {name} is NaN. The loop diverges under this K, or the class gives no "
            "number. Start from a K that holds the plant, such as k_opt's."
        )

    return when(jnp.isnan(values[0]).any(), values, complain)
