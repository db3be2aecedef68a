"""The one sampled rollout behind every Monte Carlo cost and table.

    x₀ = 0,    x' = y(x) + w,    J = (Σ cost(x, u) + x_T'Q x_T) / T

Samples are on the last axis. The same key gives the same noise for every θ and K, so J is
differentiable in both. For the long run with moving targets, each sample takes another part of
their cycle, so that together they cover whole cycles.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import baseline_move, tracking_move
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move
from safelqr_jax.baselines.riccati import LQR, control_variate, lqr, relaxation_time
from safelqr_jax.baselines.tracking import SteadyState
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.numerics.types import Array, Number, Pair, Tree
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.targets import Targets

BLOCK = 128
"""Reverse mode keeps one position for each block of this many steps, and replays the block."""

_MOST_BLOCKS, _SLOWEST_MOVE = 64, 1024
"""Of the time to settle or to cover a cycle; and the most steps allowed for a move to end."""

Step = Callable[[jax.Array, Number], tuple[jax.Array, Tree]]
"""From a position and the time, the expected next one and the terms to sum."""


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
        settling = _in_blocks(4 * relaxation_time(problem))
        if (targets := problem.targets) is None:
            return cls(4 * settling, samples, settling)
        horizon = max(4 * settling, _in_blocks(targets.cycle / samples))
        # The limits may make a move far slower than the LQR would be.
        return cls(horizon, samples, max(settling, _in_blocks(min(targets.dwell, _SLOWEST_MOVE))))

    def cost(self, problem: Problem, theta: Pair, gain: Tree, key: jax.Array) -> jax.Array:
        return rollout_costs(problem, theta, gain, key, sampling=self).mean()


def _in_blocks(steps: Number) -> int:
    return BLOCK * min(math.ceil(steps / BLOCK), _MOST_BLOCKS)


def rollout(
    step: Step,
    x: jax.Array,
    noise: Array,
    record: Callable[..., Tree] = lambda *_: None,
    time: Number = 0,
) -> tuple[tuple[jax.Array, Tree], Tree]:
    """The last position and the sum of the terms; and at each step `record(terms, next x)`."""

    def one(carry: Any, given: Pair) -> tuple[Any, Tree]:
        w, (y, terms) = given[0], step(carry[0], given[1])
        following = y + jnp.broadcast_to(w, y.shape)
        return (following, jax.tree.map(jnp.add, carry[1], terms)), record(terms, following)

    times = (time + jnp.arange(len(noise))).astype(x.dtype)
    return lax.scan(one, (x, _no_terms(step, x)), (noise, times))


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
        noise = jax.vmap(problem.disturbance)(draws[:length])
        (x, sums), _ = rollout(step, carry[0], noise, time=index * BLOCK)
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
    x = problem.rest(zero := jnp.zeros(samples, theta[0].dtype))[0] + start
    settles, targets = is_traced(settling) or settling > 0, problem.targets
    first, phase, counted = zero, zero, horizon
    if targets is not None and settles:
        first, phase, counted = _parts_of_cycles(targets, horizon, zero, key)

    def step(x: jax.Array, time: Number) -> Pair:
        if targets is not None:
            target = targets.at(phase + (time - settling), first)
            y, u, _ = move(x, target)
            return y, jnp.where(time - settling < counted, problem.cost(x - target, u), 0)
        y, u, _ = move(x)
        cost = problem.cost(x, u)
        return y, cost if free is None else cost + control_variate(problem, free.value, x, y)

    x, total = sampled_rollout(step, x, problem, settling + horizon, key, settling // BLOCK)
    if not settles:
        total += problem.final_cost(problem.off_target(x, zero.sum() + horizon))
    if free is None:
        return total / (horizon if targets is None else jnp.mean(counted + zero))
    if not settles:
        total += control_variate(problem, free.value, x, jnp.zeros_like(x))
    return free.cost + total / horizon


def _parts_of_cycles(
    targets: Targets, horizon: Number, zero: jax.Array, key: jax.Array
) -> tuple[Number, Number, Number]:
    """Each sample's first target, the steps that it has held so far, and how many steps count.

    The parts lie end to end over as many whole cycles as fit. If none does, each is drawn from its
    own share of one.
    """
    samples, cycle = len(zero), targets.cycle
    stride = cycle * jnp.maximum(samples * horizon // cycle, 1) / samples
    edges = jnp.round(stride * jnp.arange(samples + 1))
    shares = jax.random.uniform(jax.random.fold_in(key, 2**31 - 1), zero.shape, zero.dtype)
    starts = edges[:-1] + jnp.floor(shares * stride) * (stride > horizon)
    return *jnp.divmod(starts, targets.dwell), jnp.minimum(jnp.diff(edges), horizon)


def _closed_loop(
    problem: Problem, theta: Pair, gain: Tree, samples: int
) -> tuple[Callable[..., Move], LQR | None]:
    """The move of all samples, and for several states at rest the LQR of a control variate."""
    if isinstance(problem, MatrixProblem):
        free = lqr(problem, theta)
        for_all = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, samples)),
            (theta, ProjectedGain.of(problem, theta, gain, free)),
        )
        return functools.partial(matrix_move, problem, *for_all), None if problem.targets else free
    if problem.targets is None:
        return jax.vmap(functools.partial(baseline_move, problem, theta, gain)), None
    controller = gain, SteadyState.of(problem, theta)
    return jax.vmap(functools.partial(tracking_move, problem, theta, controller)), None


def _no_terms(step: Step, x: jax.Array) -> Tree:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(step, x, jnp.zeros((), x.dtype))[1])
