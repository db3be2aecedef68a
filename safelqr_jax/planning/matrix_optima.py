"""The long-run K_opt of one plant with several states, and its check, on the host.

It is `k_opt`'s search, in pieces, so that little is compiled. With few parameters the gradient
comes from differences of the sampled cost, which is then the only large program.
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
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.baselines.riccati import lqr, with_moves
from safelqr_jax.numerics.host import side_by_side
from safelqr_jax.numerics.packing import as_vector
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, FULL, LONG, jit
from safelqr_jax.planning.differences import refine_each
from safelqr_jax.planning.near_lqr import CELL, FREE, PLAIN, GainSchedule, NearLQR, stretch
from safelqr_jax.planning.probes import least_nearby
from safelqr_jax.planning.sampled import FITTING, JUDGING
from safelqr_jax.planning.search import STEPS, Optimizer, Trial, quasi_newton, refine
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.waiting import doing

_SAMPLES, _FEW_SAMPLES, _QUIET = 64, 8, 0.05
"""Few short ones will do if noise makes only this share of the cost, and moves the rest."""
LEAST_GAIN = 3e-4
"""Relative. Fitting K to one sample of the noise costs about as much."""
_CENTRAL, _ONE_SIDED = 0.04, 0.003
"""Spacings. A wide one smooths over the kinks of a sampled cost, but would bias one side."""
_FEW = 16
"""Up to so many parameters, differences take less time than compiling a derivative would."""


class _Local(NamedTuple):
    """What `NearLQR` says about one plant and one member."""

    grid: Number
    range: Pair
    free_cost: Number
    columns: Number
    schedule: GainSchedule
    least_cost: Number
    """At rest, no controller costs less than the LQR without limits."""

    def is_best(self, cost: float) -> bool:
        return bool(cost < (1 + LEAST_GAIN) * self.least_cost)


class SampledPlant(NamedTuple):
    """One plant's long-run cost, on rollouts that are `longer` times the usual length.

    The default `tolerance` of a search will do for a test, or for a correction to K.
    """

    problem: MatrixProblem
    theta: Pair
    longer: int = 1
    tolerance: float = 2e-3

    @doing("tuning K by Monte Carlo")
    def tuned(self, guess: Tree = None, optimizer: Optimizer = None, node: int = 0) -> GainSchedule:
        """From `guess`, whose ρ has the index `node`; or if that is poor, from the grid over ρ."""
        problem, theta = self.problem, self.theta
        flat = np.zeros(gain_size(problem)) if guess is None else as_vector(guess)[0]
        # The two programs compile side by side.
        jobs: list[Callable[[], Any]] = [
            functools.partial(_local_on_host, problem, theta, flat, node),
            functools.partial(self._cost, FITTING, flat),
        ]
        local, least = side_by_side(operator.call, jobs)
        least = np.float64(np.inf if guess is None else least)
        if not least < 2 * local.free_cost:
            costs = np.full(len(local.grid), np.inf)
            costs[PLAIN] = self._cost(FITTING, local.grid[PLAIN])
            if not local.is_best(costs[PLAIN]):
                costs = self._costs(FITTING, local.grid)
            if not least < costs[node := int(np.argmin(costs))]:
                flat, least = local.grid[node], costs[node]
                local = _local_on_host(problem, theta, flat, node)
        if not local.is_best(least):
            flat, least = self._refined(flat, least, local, optimizer)
        schedule = _local_on_host(problem, theta, flat, node).schedule
        return schedule.replace(excess=least - local.free_cost)

    def fresh_cost(self, gain: Tree) -> float:
        """On other noise than K was fitted to."""
        return self._cost(JUDGING, as_vector(gain)[0])

    @doing("checking K by Monte Carlo")
    def least_probed(self, gain: Tree) -> float:
        """On that noise: of K, of probes around it, and of other starts, which are the grid's."""
        flat, cost = as_vector(gain)[0], self.fresh_cost(gain)
        local = _local_on_host(self.problem, self.theta, flat, 0)
        if local.is_best(cost):
            return cost
        columns = local.columns * stretch(np.float64(cost), local.free_cost)

        def costs(points: np.ndarray) -> np.ndarray:
            return self._costs(JUDGING, np.clip(flat + points @ columns.T, *local.range))

        # A search most often stops short on its way from the LQR to stronger feedback.
        lead = np.linalg.solve(columns, local.grid[-1] - local.grid[PLAIN])
        lead /= np.linalg.norm(lead) + 1e-300
        nearby = least_nearby(costs, 0 * flat, 1.0, lead[None])
        return min(cost, nearby, self._costs(JUDGING, local.grid[2::4]).min())

    def _refined(self, flat: Number, least: Number, local: _Local, optimizer: Optimizer) -> Pair:
        basin = flat, local.columns * stretch(least, local.free_cost), local.range

        def costs(_: np.ndarray, points: np.ndarray) -> Pair:
            found = self._costs(FITTING, [_member(basin, point) for point in points.T])
            return found, self.tolerance * np.nan_to_num(found, posinf=0)

        if optimizer is not None or len(flat) > _FEW:
            given = self.problem, self.theta, basin, least, self._sampling, optimizer
            point, least = jax.device_get(_refined_by_gradient(*given))
            return _member(basin, point), least
        start = np.zeros((len(flat), 1))
        spacing = start + (_CENTRAL if len(flat) <= 3 else _ONE_SIDED)
        points, (least,) = refine_each(costs, start, spacing, FREE, CELL)
        return _member(basin, points[:, 0]), least

    def _costs(self, seed: int, members: Any) -> np.ndarray:
        return np.array(side_by_side(functools.partial(self._cost, seed), members))

    def _cost(self, seed: int, flat: Number) -> float:
        horizon, samples, settling = self._sampling
        mean = _MEANS[FULL if len(self.problem.limits[1]) > 16 else LONG]
        found = float(mean(self.problem, self.theta, flat, horizon, samples, settling, seed))
        return np.inf if np.isnan(found) else found

    @property
    def _sampling(self) -> Sampling:
        if _is_quiet(self.problem):
            return Sampling.of(self.problem, None, _FEW_SAMPLES)
        usual = Sampling.of(self.problem, None, _SAMPLES)
        return usual._replace(horizon=self.longer * usual.horizon)


@functools.lru_cache(maxsize=64)
def _is_quiet(problem: MatrixProblem) -> bool:
    if problem.targets is None:
        return False
    free = lqr(problem, problem.centre)
    return bool(free.cost < _QUIET * with_moves(problem, free))


def _member(basin: Tree, point: Number) -> Number:
    origin, columns, ends = basin
    return (origin + columns @ point).clip(*ends)


def _mean(
    problem: MatrixProblem,
    theta: Pair,
    flat: Number,
    horizon: Any,
    samples: int,
    settling: Any,
    seed: Number,
) -> jax.Array:
    gain = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1](flat)
    return Sampling(horizon, samples, settling).cost(problem, theta, gain, jax.random.key(seed))


_MEANS = {level: jit(_mean, static="samples", level=level) for level in (LONG, FULL)}
"""The lengths are traced, so that a slower plant compiles nothing new. Only a loop over many faces
runs faster for the longer compilation."""


@functools.partial(jit, static=("sampling", "optimizer"))
def _refined_by_gradient(
    problem: MatrixProblem,
    theta: Pair,
    basin: Tree,
    least: Number,
    sampling: Sampling,
    optimizer: Optimizer,
) -> Pair:
    def cost(point: Number) -> Pair:
        return _mean(problem, theta, _member(basin, point), *sampling, FITTING), None

    start, tolerance = Trial(jnp.zeros_like(basin[0]), least), 0.0 if optimizer else LEAST_GAIN
    optimizer = optimizer or quasi_newton(CELL)
    return refine(cost, start, FREE, optimizer, STEPS, tolerance)[0][:2]


def _local_on_host(problem: MatrixProblem, theta: Pair, flat: Number, node: int) -> _Local:
    return jax.device_get(_local(problem, theta, flat, node))


@functools.partial(jit, level=BRIEF)
def _local(problem: MatrixProblem, theta: Pair, flat: Number, node: Number) -> _Local:
    near = NearLQR(problem, theta)
    axes = near.axes(flat)
    schedule, least = near.schedule(flat, node, axes), near.free.cost * (problem.targets is None)
    return _Local(near.grid(), near.range, near.free.cost, axes[0], schedule, least)
