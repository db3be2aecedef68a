"""Derivatives that automatic differentiation would get wrong: made right, or made loud.

K_opt is a root of ∂J/∂K, so by the implicit function theorem

    dK = −(∂²J/∂K²)⁻¹ (∂²J/∂K∂θ) dθ.

A sampled cost has no right second derivative, and a class that jumps no right first one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import Baseline, family_of
from safelqr_jax.errors import warn
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.quadrature import accuracy, support

Cost = Callable[[Problem, Pair, Tree, Tree], jax.Array]
"""(problem, θ, K, anything else that it needs) to the cost per step."""


@jax.custom_jvp
def first_order(inputs: Tree) -> Tree:
    """The inputs of a sampled cost. Differentiating them twice warns."""
    return inputs


@jax.custom_jvp
def _second_order(inputs: Tree) -> Tree:
    return inputs


first_order.defjvp(lambda primals, tangents: (_second_order(primals[0]), tangents[0]))


@_second_order.defjvp
def _warn_of_second_order(primals: Any, tangents: Any) -> Pair:
    message = (
        "The second derivative of a Monte Carlo cost misses the kinks of truncation, and is wrong "
        "wherever a limit binds. Differentiate exact_cost instead."
    )
    warn(message)
    return primals[0], tangents[0]


@jax.custom_jvp
def without_derivative(inputs: Tree, values: Tree) -> Tree:
    """`values`, with NaN for their derivative in `inputs`."""
    return values


@without_derivative.defjvp
def _nan_jvp(primals: Any, tangents: Any) -> Pair:
    unknown = jnp.nan * jnp.sum(ravel_pytree(tangents[0])[0])
    return primals[1], jax.tree.map(lambda leaf: jnp.full_like(leaf, 1) * unknown, primals[1])


def may_jump(problem: Problem) -> bool:
    """A user's class is searched for jumps, which takes one state."""
    family = family_of(problem)
    return family.smallest or (problem.has_quadrature and isinstance(family, Baseline))


def mind_jumps(problem: Problem, theta: Pair, gain: Tree, value: Tree) -> Tree:
    """`value`, with a warning if the controller jumps."""
    family = family_of(problem)
    if not may_jump(problem):
        return value

    def complain() -> None:
        message = (
            f"The class {family.name} jumps. Derivatives miss what moving the jump does, "
            "and so does the refinement of K_opt. Smooth the jump, or use finite differences."
        )
        warn(message)

    jumps = family.smallest or _jumps(*jax.lax.stop_gradient((problem, theta, gain)))
    return accuracy.when(jumps, value, complain)


@jax.custom_jvp
def smooth(problem: Problem, theta: Pair, gain: Tree, cost: jax.Array) -> jax.Array:
    """`cost`. Differentiating it warns if the controller jumps."""
    return cost


@smooth.defjvp
def _smooth_jvp(primals: Any, tangents: Any) -> Pair:
    problem, theta, gain, cost = primals
    if not may_jump(problem):
        return cost, tangents[3]
    return cost, tangents[3] * mind_jumps(problem, theta, gain, jnp.ones_like(cost))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_optimum(
    cost: Cost, exact: Cost, problem: Problem, theta: Pair, rest: Tree, found: Pair
) -> Pair:
    """`found`, the best K and its `cost`, as functions of the problem and θ.

    K follows from the implicit function theorem on `exact`, whose curvature is right, or follows
    the end of its range that it rests on.
    """
    return found


@at_optimum.defjvp
def _at_optimum_jvp(cost: Cost, exact: Cost, primals: Any, tangents: Any) -> Pair:
    gain, value = at_optimum(cost, exact, *primals)
    return (gain, value), _follow(cost, exact, primals[:2], tangents[:2], primals[2], gain)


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


@functools.partial(jit, static=("cost", "exact"))
def _follow(cost: Cost, exact: Cost, inputs: Pair, changes: Pair, rest: Tree, gain: Tree) -> Pair:
    flat, unravel = ravel_pytree(gain)

    def condition(k: jax.Array, problem: Problem, theta: Pair) -> jax.Array:
        low, high = (ravel_pytree(end)[0] for end in family_of(problem).bounds(problem, theta))
        nearest = jnp.where(abs(flat - low) < abs(flat - high), low, high)
        rests = abs(flat - nearest) <= 256 * jnp.finfo(k.dtype).eps * (abs(low) + abs(high))
        slope = jax.jacfwd(lambda z: exact(problem, theta, unravel(z), rest))(k)
        return jnp.where(rests, k - nearest, slope)

    moved = unravel(implicit_tangent(condition, flat, inputs, changes))
    _, change = jax.jvp(lambda p, t, k: cost(p, t, k, rest), (*inputs, gain), (*changes, moved))
    return moved, change


@functools.partial(jit, level=BRIEF)
def _jumps(problem: Problem, theta: Pair, gain: Tree) -> jax.Array:
    def nominal(x: Number) -> Move:
        u = jnp.vectorize(functools.partial(family_of(problem).nominal, problem, theta, gain))(x)
        return Move(u, u, jnp.zeros_like(u))

    far = jnp.asarray(1e4, theta[0].dtype)
    return support.kinks(nominal, -far, far, 16).jumps
