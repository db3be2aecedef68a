"""Numerical estimates behind Assumptions 7 to 9, on a lattice over Θ. Use under float64."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import (
    family_of,
    mismatched_move,
    truncation_start,
)
from safelqr_jax.baselines.monte_carlo import Sampling, rollout_costs
from safelqr_jax.numerics.packing import as_vector
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.planning.base import DEFAULT, Gains
from safelqr_jax.planning.scalar import look_up, tested
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.averages import Evaluation, loop_cost
from safelqr_jax.quadrature.chain import Horizon

_PATHS, _LONGEST_PATH = 32, 1024


def cost_in_plant(problem: ScalarProblem, horizon: int) -> float:
    """The largest |J*(θ*, C^θ) − J*(θ*, C^θ*)| / ‖θ − θ*‖∞ for θ a small step from θ*."""
    if (table := tested(problem, DEFAULT, horizon)).escapes:
        return math.inf
    step = 1e-3 * min(1.0, problem.b[0])
    truths = _lattice(problem, 3)
    shifts = step * np.array([(0, 0), *itertools.product((-1, 1), repeat=2)])
    beliefs = tuple((truths[:, None] + shifts[None]).reshape(-1, 2).T)
    gain = look_up(table.gains, problem, beliefs)[0]
    lanes = tuple(np.repeat(truths, len(shifts), axis=0).T), beliefs, gain
    found = accuracy.refined_lanes(
        _mismatched_cost, problem, Horizon.of(horizon, either=True), lanes
    )[0]
    costs = np.where(found.accuracy.escape > 0, np.inf, found.cost).reshape(len(truths), -1)
    if not np.isfinite(costs).all():
        return math.inf
    return float(np.max(np.abs(costs[:, 1:] - costs[:, :1])) / step)


def cost_in_start(problem: ScalarProblem, horizon: int) -> float:
    """The largest slope of the total cost in x₀, over |x₀| ≤ 4 log²T, all K and sampled noise."""
    far = 4 * math.log(horizon) ** 2
    starts = np.concatenate([-np.geomspace(0.1, far, 6), np.geomspace(0.1, far, 6)])
    cases = [(*theta, share) for theta in problem.corners for share in np.linspace(0, 1, 5)]
    ends = family_of(problem).bounds(problem, jax.device_put(problem.centre))
    gains = (
        None if np.isfinite(as_vector(ends)[0]).all() else tested(problem, DEFAULT, horizon).gains
    )
    steps = min(horizon, _LONGEST_PATH)
    return float(np.max(_start_slopes(problem, gains, np.array(cases), starts, steps)))


def truncation_starts(problem: ScalarProblem, horizon: int) -> Pair:
    """P at K_opt for the upper and the lower limit, on a 5 × 5 lattice."""
    return jax.device_get(
        _starts(problem, tested(problem, DEFAULT, horizon).gains, _lattice(problem, 5))
    )


def _lattice(problem: ScalarProblem, side: int) -> np.ndarray:
    axes = (np.linspace(low, high, side) for low, high in (problem.a, problem.b))
    return np.array(list(itertools.product(*axes)))


def _mismatched_cost(problem: ScalarProblem, horizon: Horizon, lane: Tree) -> Evaluation:
    return loop_cost(problem, functools.partial(mismatched_move, problem, *lane), horizon)


@functools.partial(jit, static="horizon", level=BRIEF)
def _start_slopes(
    problem: ScalarProblem, gains: Gains | None, cases: Any, starts: Any, horizon: int
) -> jax.Array:
    """Over K's range; or where that has no end, with `gains` at K_opt alone."""

    def one(case: jax.Array) -> jax.Array:
        theta = (case[0], case[1])
        ends = family_of(problem).bounds(problem, theta)
        gain = jax.tree.map(lambda low, high: low + case[2] * (high - low), *ends)
        gain = gain if gains is None else gains.optimum(problem, theta)[0]

        def total(start: jax.Array) -> jax.Array:
            key, sizes = jax.random.key(0), Sampling(horizon, _PATHS)
            return horizon * rollout_costs(problem, theta, gain, key, sampling=sizes, start=start)

        return jnp.max(jnp.abs(jax.vmap(jax.jacfwd(total))(starts)))

    return lax.map(one, cases)


@functools.partial(jit, level=BRIEF)
def _starts(problem: ScalarProblem, gains: Gains, plants: jax.Array) -> Pair:
    def one(a: jax.Array, b: jax.Array) -> Pair:
        gain = gains.optimum(problem, (a, b))[0]
        upper, lower = (truncation_start(problem, (a, b), gain, side) for side in (True, False))
        return upper, lower

    return jax.vmap(one)(*plants.T)
