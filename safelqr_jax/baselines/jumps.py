"""A class that jumps has no right first derivative, so taking one is refused."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import Baseline, family_of
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.quadrature import accuracy, support


@jax.custom_jvp
def smooth(problem: Problem, theta: Pair, gain: Tree, value: Tree) -> Tree:
    """`value`. Differentiating it is refused if the controller jumps."""
    return value


@smooth.defjvp
def _smooth_jvp(primals: Any, tangents: Any) -> Pair:
    family = family_of(primals[0])

    def complain() -> None:
        raise InputError(
            f"baseline: the class {family.name} jumps, and a derivative would miss what moving "
            "the jump does. Smooth the jump, or take finite differences with a fixed key."
        )

    # A user's class is searched for jumps, which takes one state.
    if family.smallest:
        complain()
    if primals[0].shapes[0] or not isinstance(family, Baseline):
        return primals[3], tangents[3]
    jumps = _jumps(*jax.lax.stop_gradient(primals[:3]))
    one = accuracy.when(jumps, np.True_, complain)
    return primals[3], jax.tree.map(lambda change: change * one, tangents[3])


@functools.partial(jit, level=BRIEF)
def _jumps(problem: Problem, theta: Pair, gain: Tree) -> jax.Array:
    def nominal(x: Number) -> Move:
        u = jnp.vectorize(functools.partial(family_of(problem).nominal, problem, theta, gain))(x)
        return Move(u, u, jnp.zeros_like(u))

    far = jnp.asarray(1e4, theta[0].dtype)
    return support.kinks(nominal, -far, far, 16).jumps
