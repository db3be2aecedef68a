"""The unconstrained LQR, from the discrete algebraic Riccati equation.

    P = Q + A'P A − A'P B (R + B'P B)⁻¹ B'P A,    K = (R + B'P B)⁻¹ B'P A

With one state it is a quadratic. With several it is solved by the structured doubling algorithm
(Chu, Fan, Lin and Wang, 2004), each step of which doubles the horizon.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Number, Pair, PerRun
from safelqr_jax.numerics.xla import BRIEF, in_any_run, jit, varying
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.units import DOUBLINGS, RIDGE, lqr_relaxation


class LQR(NamedTuple):
    """u = −gain x. Any other u costs (u + gain x)' curvature (u + gain x) more."""

    gain: Number
    value: Number
    curvature: Number
    cost: Number


@functools.partial(jit, level=BRIEF)
def lqr(problem: Problem, theta: Pair, weight: Number = 1.0) -> LQR:
    """For the state cost `weight` Q. With one state its fields are numbers."""
    if isinstance(problem, MatrixProblem):
        return _by_doubling(problem, theta, weight)
    gain, value = riccati(problem.replace(q=weight * problem.q), theta)
    return LQR(gain, value, problem.r + theta[1] ** 2 * value, value)


def _by_doubling(problem: MatrixProblem, theta: Pair, weight: Number) -> LQR:
    """In natural units."""
    x, u, (a, b) = problem.state_units, problem.input_units, problem.natural_plant(theta)
    problem, eye = problem.natural(), jnp.eye(len(a), dtype=a.dtype)
    eps = jnp.finfo(eye.dtype).eps

    def double(state: tuple[Number, ...]) -> tuple[Number, ...]:
        power, reach, value = state
        ahead, spread = jnp.split(
            elimination.solve(eye + reach @ value, jnp.hstack([power, reach]), pivot=True), 2, 1
        )
        return power @ ahead, reach + power @ spread @ power.T, value + power.T @ value @ ahead

    def step(state: tuple[Number, ...], _: None) -> tuple[tuple[Number, ...], None]:
        going = lax.stop_gradient(abs(state[0]).max()) > eps
        return lax.cond(
            in_any_run(going), lambda: pick(going, double(state), state), lambda: state
        ), None

    q = weight * (problem.q + RIDGE * jnp.trace(problem.q) * eye)
    start = a, b @ elimination.solve(problem.r, b.T), q
    value = lax.scan(step, varying(start, start), length=DOUBLINGS)[0][2]
    value = (value + value.T) / 2
    curvature = problem.r + b.T @ value @ b
    gain = elimination.solve(curvature, b.T @ value @ a)
    return LQR(
        gain * jnp.outer(u, 1 / x),
        value / jnp.outer(x, x),
        curvature / jnp.outer(u, u),
        jnp.trace(problem.mixing.T @ value @ problem.mixing),
    )


def with_moves(problem: Problem, free: LQR) -> Number:
    """About what the LQR costs per step, with the targets' moves counted as noise."""
    if problem.targets is None:
        return free.cost
    return free.cost + jnp.sum(free.value * problem.targets.moves)


def riccati(problem: Problem, theta: Pair) -> Pair:
    """The gain F and the long-run cost of the unconstrained LQR, in scaled units."""
    (a, b), q, r = theta, problem.q, problem.r
    half = (q * b * b + r * (a * a - 1)) / 2
    root = (half * half + q * r * b * b) ** 0.5
    # The two forms of the positive root each avoid the other's cancellation.
    value = (half >= 0) * (abs(half) + root) / (b * b) + (half < 0) * q * r / (abs(half) + root)
    return a * b * value / (r + b * b * value), value


def control_variate(problem: Problem, value: Number, x: Number, y: Number) -> PerRun:
    """y'P y − x'P x. Added to each step's cost, it cancels most of the noise in the total."""
    return problem.quadratic(value, y) - problem.quadratic(value, x)


@functools.lru_cache(maxsize=256)
def relaxation_time(problem: Any) -> float:
    """Roughly how many steps the best loop takes to forget its start.

    With one state it is the worst over Θ, and with several that of the LQR at its centre.
    """
    if isinstance(problem, MatrixProblem):
        return lqr_relaxation(problem)
    pole = max(abs(a - b * riccati(problem, (a, b))[0]) for a, b in problem.corners)
    width = problem.limits[1] - problem.limits[0]
    return min(1 / max(1 - pole, 1e-9), 1 + width * width)
