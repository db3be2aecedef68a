"""The derivatives of K_opt. It is a root of ∂J/∂K, so by the implicit function theorem

dK = −(∂²J/∂K²)⁻¹ (∂²J/∂K∂θ) dθ.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.numerics.pytrees import Moving, moving_leaves, parted
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import jit

Cost = Callable[..., jax.Array]
"""(problem, θ, K, anything else that it needs) to the cost per step."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_optimum(cost: Cost, curved: Cost, inputs: Pair, rest: Tree, found: Pair) -> Pair:
    """`found`, the best K and its `cost`, as functions of `inputs`, which are the problem and θ.

    K follows from the theorem on `curved`, or follows the end of its range that it rests on.
    """
    return found


def _at_optimum_jvp(cost: Cost, curved: Cost, primals: Any, tangents: Any) -> Pair:
    gain, value = at_optimum(cost, curved, *primals)
    return (gain, value), _follow(cost, curved, *moving_leaves(tangents[0]), *primals[:2], gain)


at_optimum.defjvp(_at_optimum_jvp, symbolic_zeros=True)


def implicit_tangent(
    condition: Callable[..., jax.Array], root: jax.Array, inputs: Tree, changes: Tree
) -> jax.Array:
    """How the root z of `condition(z, *inputs)` moves: dz = −(∂/∂z)⁻¹ (∂/∂inputs) changes."""
    _, linear = jax.linearize(condition, root, *inputs)
    still = jax.tree.map(jnp.zeros_like, changes)
    axes = jnp.eye(len(root), dtype=root.dtype)
    curvature = jax.vmap(lambda axis: linear(axis, *still), out_axes=1)(axes)
    # Rows come in different units. A component without effect has none, and stays where it is.
    units = jnp.where(jnp.diag(curvature) != 0, abs(jnp.diag(curvature)), 1.0)
    curvature, pushed = curvature / units[:, None], linear(jnp.zeros_like(root), *changes) / units
    # One row is now ±1 or 0, and so its own pseudo-inverse.
    return -(curvature if len(root) == 1 else jnp.linalg.pinv(curvature)) @ pushed


@functools.partial(jit, static=("cost", "curved", "moving"))
def _follow(
    cost: Cost, curved: Cost, moving: Moving, changes: Tree, inputs: Pair, rest: Tree, gain: Tree
) -> Pair:
    (flat, unravel), (leaves, rebuilt) = ravel_pytree(gain), parted(inputs, moving)

    def condition(k: jax.Array, *leaves: jax.Array) -> jax.Array:
        problem, theta = rebuilt(leaves)
        low, high = (ravel_pytree(end)[0] for end in family_of(problem).bounds(problem, theta))
        nearest = jnp.where(abs(flat - low) < abs(flat - high), low, high)
        size = sum(abs(jnp.nan_to_num(end, posinf=0, neginf=0)) for end in (low, high))
        rests = abs(flat - nearest) <= 256 * jnp.finfo(k.dtype).eps * size
        slope = jax.jacfwd(lambda z: curved(problem, theta, unravel(z), rest))(k)
        return jnp.where(rests, k - nearest, slope)

    moved = unravel(implicit_tangent(condition, flat, leaves, changes))
    given = (leaves, gain), (changes, moved)
    return moved, jax.jvp(lambda z, k: cost(*rebuilt(z), k, rest), *given)[1]


@jax.custom_jvp
def without_derivative(inputs: Tree, values: Tree) -> Tree:
    """`values`, with NaN for their derivative in `inputs`."""
    return values


@without_derivative.defjvp
def _nan_jvp(primals: Any, tangents: Any) -> Pair:
    unknown = jnp.nan * jnp.sum(ravel_pytree(tangents[0])[0])
    return primals[1], jax.tree.map(lambda leaf: jnp.full_like(leaf, 1) * unknown, primals[1])
