"""The long-run K_opt of one plant with several states, on the host.

It is the search of `projected_search.py`, arranged so that little is compiled. With few parameters
the gradient comes from differences of the sampled cost, which is then the only large program. The
search may start from a K that is known to be good, and ends when under `_LEAST_GAIN` is left.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of, gain_size
from safelqr_jax.baselines.monte_carlo import rollout_costs
from safelqr_jax.baselines.projected_search import (
    LONGEST_STEP,
    PLAIN,
    GainSchedule,
    NearLQR,
    Sampling,
)
from safelqr_jax.baselines.search import quasi_newton
from safelqr_jax.numerics.host import side_by_side
from safelqr_jax.numerics.packing import as_vector
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.waiting import doing

_SAMPLES, _STEPS = 64, 12
_LEAST_GAIN = 3e-4
"""Relative. Fitting K to one sample of the noise costs about as much."""
_FEW, _SPACING = 16, 3e-3
"""Up to so many parameters, differences take less time than compiling a derivative would."""
_FITTING, _JUDGING = 0, 1
"""The seeds of the noise that K is fitted to, and of that on which it is judged."""


class _Local(NamedTuple):
    """What `NearLQR` says about one plant and one member."""

    grid: Number
    range: Pair
    free_cost: Number
    columns: Number
    schedule: GainSchedule


@doing("tuning K by Monte Carlo")
def tuned(problem: MatrixProblem, theta: Pair, guess: Tree = None) -> GainSchedule:
    """From `guess`; or if there is none or it is poor, from the best of the grid over ρ."""
    flat = np.zeros(gain_size(problem)) if guess is None else as_vector(guess)[0]
    # The two programs compile side by side.
    jobs: list[Callable[[], Any]] = [
        functools.partial(_local_on_host, problem, theta, flat, node := 0),
        functools.partial(_cost, problem, theta, flat, _FITTING),
    ]
    local, least = side_by_side(operator.call, jobs)

    def cost(flat: Number) -> float:
        return _cost(problem, theta, np.clip(flat, *local.range), _FITTING)

    def is_best(value: float) -> bool:
        """No controller costs less than the LQR without limits."""
        return bool(value < (1 + _LEAST_GAIN) * local.free_cost)

    least = np.inf if guess is None else least
    if not least < 2 * local.free_cost:
        costs = np.full(len(local.grid), np.inf)
        costs[PLAIN] = cost(local.grid[PLAIN])
        if not is_best(costs[PLAIN]):
            costs = np.array(side_by_side(cost, local.grid))
        if not least < costs[node := int(np.argmin(costs))]:
            flat, least = local.grid[node], costs[node]
            local = _local_on_host(problem, theta, flat, node)

    def slopes(flat: Number, value: float) -> np.ndarray:
        if len(flat) > _FEW:
            inside = np.clip(flat, *local.range)
            return np.asarray(_gradient(problem, theta, inside, _sampling(problem))) @ local.columns
        ahead = np.array(side_by_side(cost, flat + _SPACING * local.columns.T))
        return (ahead - value) / _SPACING

    if not is_best(least):
        flat, least = _descended(cost, slopes, flat, least, local.columns)
    schedule = _local_on_host(problem, theta, np.clip(flat, *local.range), node).schedule
    return schedule.replace(excess=least - local.free_cost)


def fresh_cost(problem: MatrixProblem, theta: Pair, gain: Tree) -> float:
    """On other noise than K was fitted to."""
    return _cost(problem, theta, as_vector(gain)[0], _JUDGING)


def _descended(
    cost: Callable[[Number], float],
    slopes: Callable[[Number, float], np.ndarray],
    start: Number,
    value: float,
    columns: Number,
) -> tuple[Number, float]:
    """The best member seen on `quasi_newton`'s path, and its cost."""
    point, best = np.zeros(len(start)), (start, value)
    state = point, point, np.eye(len(point)) / (2 * value)  # since cost goes as 1 + |point|²
    for _ in range(_STEPS):
        gradient = slopes(start + columns @ point, value) if np.isfinite(value) else np.nan
        if not np.isfinite(gradient).all():
            break
        step, state = jax.device_get(_update(gradient, state, point))
        point, gain = point + step, -step @ gradient / 2
        if (value := cost(start + columns @ point)) < best[1]:
            best = start + columns @ point, value
        if gain < _LEAST_GAIN * best[1]:
            break
    return best


def _cost(problem: MatrixProblem, theta: Pair, flat: Number, seed: int) -> float:
    found = float(_mean_cost(problem, theta, flat, _sampling(problem), seed))
    return np.inf if np.isnan(found) else found


def _sampling(problem: MatrixProblem) -> Sampling:
    return Sampling.long_run(problem, _SAMPLES)


@jit
def _mean_cost(
    problem: MatrixProblem, theta: Pair, flat: Number, sampling: Sampling, seed: Number
) -> jax.Array:
    """The lengths are traced, so that a slower plant compiles nothing new."""
    return _mean(problem, theta, flat, sampling, seed)


@functools.partial(jit, static="sampling")
def _gradient(problem: MatrixProblem, theta: Pair, flat: Number, sampling: Sampling) -> jax.Array:
    return jax.grad(_mean, 2)(problem, theta, flat, sampling, _FITTING)


def _mean(
    problem: MatrixProblem, theta: Pair, flat: Number, sampling: Sampling, seed: Number
) -> jax.Array:
    gain = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1](flat)
    horizon, key = sampling.horizon, jax.random.key(seed)
    return jnp.mean(rollout_costs(problem, theta, gain, horizon, _SAMPLES, key, sampling.settling))


def _local_on_host(problem: MatrixProblem, theta: Pair, flat: Number, node: int) -> _Local:
    return jax.device_get(_local(problem, theta, flat, node))


@functools.partial(jit, level=BRIEF)
def _local(problem: MatrixProblem, theta: Pair, flat: Number, node: Number) -> _Local:
    near = NearLQR(problem, theta)
    axes = near.axes(flat)
    return _Local(near.grid(), near.range, near.free.cost, axes[0], near.schedule(flat, node, axes))


_update = jit(quasi_newton(3 * LONGEST_STEP).update, level=BRIEF)
