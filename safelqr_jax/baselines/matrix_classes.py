"""The controller C_K^θ of a plant with several states, and its Monte Carlo cost."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax import elimination
from safelqr_jax.baselines import derivatives
from safelqr_jax.baselines.classes import Move, family_of
from safelqr_jax.baselines.projection import nearest_control, reached
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.rolling import BLOCK, roll
from safelqr_jax.compiling import jit
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.pytrees import Number, Pair, PerRun, Tree
from safelqr_jax.tensors import dot, each_run, times, wide

_MOST_STRETCH = 1e4
"""Between two inputs' natural units, in the paper's |u|. More would only lose the digits of u."""


class Known(NamedTuple):
    """K, with what its projection needs to know of θ."""

    gain: Tree
    metric: Number
    """Its columns are changes of the control that are equally dear, and independently so."""

    @classmethod
    def of(cls, problem: MatrixProblem, theta: Pair, gain: Tree) -> "Known":
        units = problem.input_units
        if family_of(problem).smallest:
            # The paper's |u| is in the user's units.
            return cls(gain, jnp.diag(jnp.maximum(units.min(), units / _MOST_STRETCH)))
        # A plant that cannot be stabilised has no value function.
        curvature = lqr(problem, theta).curvature
        curvature = jnp.where(jnp.isfinite(curvature).all(), curvature, problem.r)
        root = elimination.cholesky(curvature / (jnp.diag(curvature) @ units**2))
        return cls(gain, elimination.inverse(root).T)


def foreseen(value: Number, x: Number, y: Number) -> PerRun:
    """Added to each step's cost, this cancels most of what the noise adds to the total."""
    return dot(y, times(value, y)) - dot(x, times(value, x))


def matrix_move(problem: MatrixProblem, theta: Pair, known: Known, x: Number) -> Move:
    """One step of C_K^θ on the plant θ, for one run or many."""
    family, (faces, bounds) = family_of(problem), problem.limits
    target = each_run(functools.partial(family.nominal, problem), x.ndim > 1)(theta, known.gain, x)

    def room(u: Number) -> Number:
        return wide(bounds, x.ndim) - times(faces, problem.expected(theta, x, u))

    if family.smallest:
        target = problem.saturate(target)
        target = jnp.where((room(target) >= 0).all(0)[None], target, 0.0)
    u = nearest_control(problem, reached(faces, theta[1]), room(target), target, known.metric).point
    return Move(problem.expected(theta, x, u), u)


@functools.partial(jit, static=("horizon", "samples", "settling"))
def matrix_costs(
    problem: MatrixProblem,
    theta: Pair,
    gain: Tree,
    horizon: int,
    samples: int,
    key: jax.Array,
    settling: int = 0,
) -> jax.Array:
    """An unbiased estimate of J from each rollout, with the LQR's value as a control variate.

    After `settling` steps that do not count, a whole number of blocks, it is the long run's.
    """
    problem, theta, gain = derivatives.first_order((problem, theta, gain))
    known, best = Known.of(problem, theta, gain), lqr(problem, theta)
    theta, known = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, samples)), (theta, known)
    )

    def step(x: jax.Array) -> Pair:
        y, u, _ = matrix_move(problem, theta, known, x)
        return y, problem.cost(x, u) + foreseen(best.value, x, y)

    start = problem.rest(jnp.zeros(samples, best.cost.dtype))[0]
    x, total = roll(step, start, problem, settling + horizon, key, settling // BLOCK)
    if not settling:
        total += problem.final_cost(x) - dot(x, times(best.value, x))
    return best.cost + total / horizon
