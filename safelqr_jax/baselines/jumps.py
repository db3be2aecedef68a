"""A class that jumps has no right first derivative, so taking one warns."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import Baseline, family_of
from safelqr_jax.errors import warn
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.quadrature import accuracy, support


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


@functools.partial(jit, level=BRIEF)
def _jumps(problem: Problem, theta: Pair, gain: Tree) -> jax.Array:
    def nominal(x: Number) -> Move:
        u = jnp.vectorize(functools.partial(family_of(problem).nominal, problem, theta, gain))(x)
        return Move(u, u, jnp.zeros_like(u))

    far = jnp.asarray(1e4, theta[0].dtype)
    return support.kinks(nominal, -far, far, 16).jumps
