"""The unconstrained LQR of a plant with several states."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from safelqr_jax import elimination
from safelqr_jax.compiling import jit
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.units import RIDGE
from safelqr_jax.pytrees import Number, Pair, in_any_run, pick, varying

_DOUBLINGS = 32


class LQR(NamedTuple):
    """u = −gain x. Any other u costs (u + gain x)' curvature (u + gain x) more."""

    gain: Number
    value: Number
    curvature: Number
    cost: Number


@jit
def lqr(problem: MatrixProblem, theta: Pair, weight: Number = 1.0) -> LQR:
    """For the state cost `weight` Q, by the structured doubling algorithm in natural units."""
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
    value = lax.scan(step, varying(start, start), length=_DOUBLINGS)[0][2]
    value = (value + value.T) / 2
    curvature = problem.r + b.T @ value @ b
    gain = elimination.solve(curvature, b.T @ value @ a)
    return LQR(
        gain * jnp.outer(u, 1 / x),
        value / jnp.outer(x, x),
        curvature / jnp.outer(u, u),
        jnp.trace(problem.mixing.T @ value @ problem.mixing),
    )
