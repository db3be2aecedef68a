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

from safelqr_jax.baselines.classes import TrackingGain, baseline_move, tracking_move
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move
from safelqr_jax.baselines.riccati import control_variate, lqr, relaxation_time
from safelqr_jax.baselines.tracking import Tracking, coming, looking_ahead
from safelqr_jax.numerics.active_faces import SEARCHED
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.numerics.types import Array, Number, Pair, Position, Tree
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.targets import Targets

BLOCK = 128
"""Reverse mode keeps one position for each block of this many steps, and replays the block."""
_MOST_KEPT = 2**23
"""Up to so many entries of positions in all, it keeps what each projection's search found too."""

_MOST_BLOCKS, _SLOWEST_MOVE = 64, 1024
"""Of the time to settle or to cover a cycle; and the most steps allowed for a move to end."""

Step = Callable[[jax.Array, Tree], tuple[jax.Array, Tree]]
"""From a position and what else the step is given, the expected next one and the terms to sum."""
Terms = Callable[[Position, Move, Position | None, Tree], Tree]
"""What to average: of a position, the move from it, the target and the step's controller."""


class Sampling(NamedTuple):
    """The sizes of a sampled cost. The first `settling` steps, whole blocks, do not count."""

    horizon: int
    samples: int
    settling: int = 0

    @classmethod
    def of(cls, problem: Problem, horizon: int | None, samples: int, length: int = 4) -> "Sampling":
        """For the long run too, of a concrete problem. That takes `length` times the settling."""
        if horizon is not None:
            return cls(horizon, samples)
        settling = _in_blocks(4 * relaxation_time(problem))
        if (targets := problem.targets) is None:
            return cls(length * settling, samples, settling)
        horizon = max(length * settling, _in_blocks(targets.cycle / samples))
        # The limits may make a move far slower than the LQR would be.
        return cls(horizon, samples, max(settling, _in_blocks(min(targets.dwell, _SLOWEST_MOVE))))

    @property
    def settles(self) -> bool:
        return is_traced(self.settling) or self.settling > 0

    def cost(self, problem: Problem, theta: Pair, gain: Tree, key: jax.Array) -> jax.Array:
        return rollout_costs(problem, theta, gain, key, sampling=self).mean()


def _in_blocks(steps: Number) -> int:
    return BLOCK * min(math.ceil(steps / BLOCK), _MOST_BLOCKS)


def rollout(
    step: Step,
    x: jax.Array,
    noise: Array,
    record: Callable[..., Tree] = lambda *_: None,
    given: Tree = None,
) -> tuple[tuple[jax.Array, Tree], Tree]:
    """The last position and the sum of the terms; and at each step `record(terms, next x)`."""

    def one(carry: Any, row: Pair) -> tuple[Any, Tree]:
        w, (y, terms) = row[0], step(carry[0], row[1])
        following = y + jnp.broadcast_to(w, y.shape)
        return (following, jax.tree.map(jnp.add, carry[1], terms)), record(terms, following)

    return lax.scan(one, (x, _no_terms(step, x, lambda: given)), (noise, given))


def sampled_rollout(
    step: Step,
    start: jax.Array,
    problem: Problem,
    horizon: Number,
    key: jax.Array,
    unsummed: Number = 0,
    given: Callable[[Number, int], Tree] = lambda *_: None,
) -> tuple[jax.Array, Tree]:
    """`rollout` on the problem's noise. The first `unsummed` blocks are left out of the sum.

    `given(time, length)` has a row for each step of a block. A traced horizon must be a whole
    number of blocks, and has no reverse mode.
    """
    shape = (BLOCK, *problem.shapes[0], start.shape[-1])
    few = not is_traced(horizon) and horizon * start.size <= _MOST_KEPT
    policy = jax.checkpoint_policies.save_only_these_names(SEARCHED) if few else None

    @functools.partial(jax.checkpoint, static_argnums=2, policy=policy)
    def block(index: Number, carry: Any, length: int) -> Any:
        draws = Noise.sample(problem.noise, jax.random.fold_in(key, index), shape, start.dtype)
        noise = jax.vmap(problem.disturbance)(draws[:length])
        (x, sums), _ = rollout(step, carry[0], noise, given=given(index * BLOCK, length))
        counts = index >= unsummed
        return x, jax.tree.map(lambda total, new: total + new * counts, carry[1], sums)

    blocks, rest = divmod(horizon, BLOCK)
    first = start, _no_terms(step, start, lambda: given(0, 1))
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
    free = lqr(problem, theta) if problem.shapes[0] and problem.targets is None else None

    def terms(x: Position, move: Move, target: Position | None, _: Tree) -> Number:
        cost = problem.cost(x if target is None else x - target, move.u)
        return cost if free is None else cost + control_variate(problem, free.value, x, move.y)

    loop = theta, controller_of(problem, theta, gain)
    if problem.shapes[0] or problem.targets is not None:
        loop = jax.tree.map(lambda leaf: _for_each(leaf, sampling.samples), loop)
    x, mean = lane_means(problem, *loop, key, sampling, terms, start)
    if not sampling.settles:
        last = problem.final_cost(problem.off_target(x, jnp.asarray(sampling.horizon, x.dtype)))
        if free is not None:
            last += control_variate(problem, free.value, x, jnp.zeros_like(x))
        mean += last / sampling.horizon
    return mean if free is None else free.cost + mean


def controller_of(problem: Problem, theta: Pair, gain: Tree) -> Tree:
    """K, with what else its steps need to know of θ."""
    if isinstance(problem, MatrixProblem):
        return ProjectedGain.of(problem, theta, gain)
    return gain if problem.targets is None else TrackingGain(gain, Tracking.of(problem, theta))


def lane_means(
    problem: Problem,
    theta: Pair,
    controller: Tree,
    key: jax.Array,
    sampling: Sampling,
    terms: Terms,
    start: Number = 0.0,
) -> tuple[jax.Array, Tree]:
    """Each sample's last position, and its mean `terms`.

    Each has its own θ and controller, on the last axis. With one state at rest they share one.
    """
    (horizon, samples, settling), targets = sampling, problem.targets
    x = problem.rest(zero := jnp.zeros(samples, theta[0].dtype))[0] + start
    first, phase, counted = zero, zero, zero + horizon
    if targets is not None and sampling.settles:
        first, phase, counted = _parts_of_cycles(targets, horizon, zero, key)

    def given(time: Number, length: int) -> Tree:
        if targets is None:
            return None
        since = jnp.asarray(time - settling, zero.dtype)
        counts = since + jnp.arange(length, dtype=zero.dtype)[:, None] < counted[None]
        return *coming(problem, controller, phase + since, length, first), counts

    def step(x: jax.Array, row: Tree) -> Pair:
        target, previews, counts = row or (None, [], True)
        now = looking_ahead(controller, previews)
        move = _move(problem, theta, now, x, target)
        found = terms(x, move, target, now)
        return move.y, jax.tree.map(lambda term: jnp.where(counts, term, 0), found)

    x, sums = sampled_rollout(step, x, problem, settling + horizon, key, settling // BLOCK, given)
    return x, jax.tree.map(lambda total: total / counted.mean(), sums)


def _move(
    problem: Problem, theta: Pair, controller: Tree, x: Position, target: Position | None
) -> Move:
    if isinstance(problem, MatrixProblem):
        return matrix_move(problem, theta, controller, x, target)
    if target is None:
        return jax.vmap(functools.partial(baseline_move, problem, theta, controller))(x)
    return jax.vmap(functools.partial(tracking_move, problem), -1)(theta, controller, x, target)


def _for_each(leaf: Number, samples: int) -> Number:
    return jnp.broadcast_to(leaf[..., None], (*leaf.shape, samples))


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


def _no_terms(step: Step, x: jax.Array, given: Callable[[], Tree]) -> Tree:
    found = jax.eval_shape(lambda: step(x, jax.tree.map(lambda rows: rows[0], given()))[1])
    return jax.tree.map(jnp.zeros_like, found)
