"""Towards a target r, any law plays u_s + law(x − x_s), around the steady state of least cost:

    (x_s, u_s) = argmin (x − r)'Q (x − r) + u'R u  subject to  x = A x + B u

That is linear in r. It ignores the limits, which the filter keeps as ever.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.types import Control, Number, Pair, Position
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem

_RIDGE = 1e-11
"""A relative cost on every state, so that one without a cost goes to its target too."""


class SteadyState(NamedTuple):
    """The maps from r to x_s and to u_s."""

    position: Number
    control: Number

    @classmethod
    def of(cls, problem: Problem, theta: Pair) -> "SteadyState":
        if isinstance(problem, MatrixProblem):
            return cls(*_by_multipliers(problem, theta))
        a, b = theta
        share = problem.q * b / (problem.q * b**2 + problem.r * (1 - a) ** 2)
        return cls(share * b, share * (1 - a))


def steady_state(problem: Problem, theta: Pair) -> SteadyState | None:
    """If the problem has targets."""
    return None if problem.targets is None else SteadyState.of(problem, theta)


def tracked(
    law: Callable[[Position], Control],
    steady: SteadyState | None,
    x: Position,
    target: Position | None,
) -> Control:
    """For one run or many."""
    if target is None or steady is None:
        return law(x)
    position, control = (times(m, target) if m.ndim > x.ndim else m * target for m in steady)
    return control + law(x - position)


def _by_multipliers(problem: MatrixProblem, theta: Pair) -> Pair:
    """Lagrange's conditions, in natural units."""
    x, u, (a, b) = problem.state_units, problem.input_units, problem.natural_plant(theta)
    natural, eye, zero = problem.natural(), jnp.eye(len(a), dtype=a.dtype), jnp.zeros_like(b)
    size = jnp.trace(natural.q)
    q, r = natural.q / size + _RIDGE * eye, natural.r / size
    system = jnp.block([[q, zero, (a - eye).T], [zero.T, r, b.T], [a - eye, b, 0 * eye]])
    found = elimination.solve(system, jnp.vstack([q, zero.T, 0 * eye]), pivot=True)
    # A plant that cannot be stabilised may have no such state. It then ignores its targets.
    found = jnp.where(jnp.isfinite(found).all(), found, 0)
    return found[: len(a)] * jnp.outer(x, 1 / x), found[len(a) : -len(a)] * jnp.outer(u, 1 / x)
