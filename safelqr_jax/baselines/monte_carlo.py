"""The one sampled rollout behind every Monte Carlo cost and table.

    x₀ = 0,    x' = y(x) + w,    J = (Σ cost(x, u) + x_T'Q x_T) / T

Samples are on the last axis. The same key gives the same noise for every θ and K, so J is
differentiable in both.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import baseline_move
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move
from safelqr_jax.baselines.riccati import LQR, control_variate, lqr, relaxation_time
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.numerics.types import Array, Number, Pair, Tree
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.noise import Noise

BLOCK = 128
"""Reverse mode keeps one position for each block of this many steps, and replays the block."""

Step = Callable[[jax.Array], tuple[jax.Array, Tree]]
"""From a position, the expected next one and the terms to sum."""


class Sampling(NamedTuple):
    """The sizes of a sampled cost. The first `settling` steps, whole blocks, do not count."""

    horizon: int
    samples: int
    settling: int = 0

    @classmethod
    def of(cls, problem: Problem, horizon: int | None, samples: int) -> "Sampling":
        """For the long run too, of a concrete problem."""
        if horizon is not None:
            return cls(horizon, samples)
        settling = BLOCK * min(math.ceil(4 * relaxation_time(problem) / BLOCK), 64)
        return cls(4 * settling, samples, settling)

    def cost(self, problem: Problem, theta: Pair, gain: Tree, key: jax.Array) -> jax.Array:
        return rollout_costs(problem, theta, gain, key, sampling=self).mean()


def rollout(
    step: Step, x: jax.Array, noise: Array, record: Callable[..., Tree] = lambda *_: None
) -> tuple[tuple[jax.Array, Tree], Tree]:
    """The last position and the sum of the terms; and at each step `record(terms, next x)`."""

    def one(carry: Any, w: Array) -> tuple[Any, Tree]:
        y, terms = step(carry[0])
        following = y + jnp.broadcast_to(w, y.shape)
        return (following, jax.tree.map(jnp.add, carry[1], terms)), record(terms, following)

    return lax.scan(one, (x, _no_terms(step, x)), noise)


def sampled_rollout(
    step: Step,
    start: jax.Array,
    problem: Problem,
    horizon: Number,
    key: jax.Array,
    unsummed: Number = 0,
) -> tuple[jax.Array, Tree]:
    """`rollout` on the problem's noise. The first `unsummed` blocks are left out of the sum.

    A traced horizon must be a whole number of blocks, and has no reverse mode.
    """
    shape = (BLOCK, *problem.shapes[0], start.shape[-1])

    @functools.partial(jax.checkpoint, static_argnums=2)
    def block(index: Number, carry: Any, length: int) -> Any:
        draws = Noise.sample(problem.noise, jax.random.fold_in(key, index), shape, start.dtype)
        (x, sums), _ = rollout(step, carry[0], jax.vmap(problem.disturbance)(draws[:length]))
        counts = index >= unsummed
        return x, jax.tree.map(lambda total, new: total + new * counts, carry[1], sums)

    blocks, rest = divmod(horizon, BLOCK)
    first = start, _no_terms(step, start)
    carry = lax.fori_loop(0, blocks, lambda index, carry: block(index, carry, BLOCK), first)
    return carry if is_traced(rest) or not rest else block(blocks, carry, rest)


def rollout_costs(
    problem: Problem,
    theta: Pair,
    gain: Tree,
    key: jax.Array,
    *,
    sampling: Sampling,
    start: Number = 0.0,
) -> jax.Array:
    """An unbiased estimate of J from each rollout of C_K^θ."""
    horizon, samples, settling = sampling
    move, free = _closed_loop(problem, theta, gain, samples)

    def step(x: jax.Array) -> Pair:
        y, u, _ = move(x)
        cost = problem.cost(x, u)
        return y, cost if free is None else cost + control_variate(free.value, x, y)

    x = problem.rest(jnp.zeros(samples, theta[0].dtype))[0] + start
    x, total = sampled_rollout(step, x, problem, settling + horizon, key, settling // BLOCK)
    settles = is_traced(settling) or settling > 0
    if not settles:
        total += problem.final_cost(x)
    if free is None:
        return total / horizon
    if not settles:
        total += control_variate(free.value, x, jnp.zeros_like(x))
    return free.cost + total / horizon


def _closed_loop(
    problem: Problem, theta: Pair, gain: Tree, samples: int
) -> tuple[Callable[[jax.Array], Move], LQR | None]:
    """The move of all samples, and for several states the LQR that gives a control variate."""
    if not isinstance(problem, MatrixProblem):
        return jax.vmap(functools.partial(baseline_move, problem, theta, gain)), None
    free = lqr(problem, theta)
    for_all = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, samples)),
        (theta, ProjectedGain.of(problem, theta, gain, free)),
    )
    return functools.partial(matrix_move, problem, *for_all), free


def _no_terms(step: Step, x: jax.Array) -> Tree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(step, x)[1])
