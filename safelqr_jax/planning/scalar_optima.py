"""Costs and K_opt of many plants with one state, by quadrature on the host.

By default the search asks only for costs, so that one compiled program serves it and every table.
A learner's own optimiser, a sampled cost and a class with many parameters need the gradient.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import family_of, gain_shape, gain_size
from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import put, spread, take
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, LONG
from safelqr_jax.planning import moments
from safelqr_jax.planning.base import Method
from safelqr_jax.planning.continuation import follow
from safelqr_jax.planning.coordinates import Coordinates, grid_cell, unit_grid
from safelqr_jax.planning.descent import Optimizer
from safelqr_jax.planning.differences import refine_each
from safelqr_jax.planning.search import USABLE_ERROR, KOpt, Optimum, Sampled, cost, optimum
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.averages import Evaluation
from safelqr_jax.quadrature.chain import Horizon

SEARCH_ERROR = 1e-3
"""Enough to place K: an error that is smooth in K moves the optimum's cost by its square."""
_SAMPLES = 256
_ROUGH = 0.3
"""A descent follows costs with up to this estimated error, and is then repeated on a finer mesh."""
_UNEVEN = 0.01
"""The share of a cost's estimated error that is taken to change from one K to a nearby one."""
_SPACING = 0.005
"""Between the K that are compared, in `Coordinates.width`. A width would double the LQR's cost."""


class _Found(NamedTuple):
    """The point of `Coordinates` that a search ended on, and the accuracy of the costs there."""

    point: np.ndarray
    cost: np.ndarray
    accuracy: Accuracy


def evaluated(
    problem: ScalarProblem,
    horizon: int | None,
    plants: Pair,
    gain: Tree,
    goal: float = accuracy.TOLERANCE,
    *,
    variance: bool = False,
) -> Evaluation:
    """The cost of each plant under its K, refined to the relative error `goal`."""
    shared = Horizon.of(horizon, either=True), np.bool_(variance)
    # The coarsest mesh would save little, and scenarios that differ a little should share code.
    problem = problem.replace(nodes=max(problem.nodes, NARROW))
    # A search on a fine mesh takes longer than optimising its code does.
    lanes, searching = (plants, gain), problem.nodes == 128 and not moments.has_shortcut(problem)
    levels = LONG if searching else BRIEF, BRIEF
    return accuracy.refined_lanes(evaluate_lane, problem, shared, lanes, goal, levels=levels)[0]


def evaluate_lane(problem: ScalarProblem, shared: Pair, lane: tuple[Pair, Tree]) -> Evaluation:
    return expected_cost(problem, *lane, *shared)


def searched(
    problem: ScalarProblem,
    horizon: int | None,
    plants: Pair,
    guess: Tree = None,
    *,
    everywhere: bool = False,
) -> Tree:
    """K_opt of each plant, from a `guess` or else from the member most like the LQR.

    It tries a grid over K's range too if the plant may escape from the K so found, or if it is to
    look `everywhere` and the class is not linear.
    """
    _, start, span, control = _located(problem, plants, None, guess)
    _require_numbers(problem, plants, control)

    def descended(problem: ScalarProblem, lanes: np.ndarray, start: np.ndarray) -> _Found:
        return _descended(problem, horizon, take(plants, lanes), start, span[:, lanes])

    lanes = np.arange(len(control))
    if everywhere and not family_of(problem).linear:
        best = descended(problem, lanes, _best_on_grid(problem, horizon, plants, start))
    else:
        best = descended(problem, lanes, start)
        if len(lanes := np.flatnonzero(np.isinf(best.cost) | (best.accuracy.escape > 0))):
            start = _best_on_grid(problem, horizon, take(plants, lanes), best.point[:, lanes])
            put(best, lanes, descended(problem, lanes, start))
    best = accuracy.refined_each(
        lambda finer, lanes, rough: descended(finer, lanes, rough.point),
        problem,
        best,
        SEARCH_ERROR,
    )[0]
    return _located(problem, plants, best.point)[0]


def searched_by_gradient(
    problem: ScalarProblem, horizon: int | None, plants: Pair, method: Method, anchor: Tree = None
) -> Tree:
    """As `k_opt` does it; or from an `anchor`, in short steps."""
    # A longer sample would tell no more than the long run's.
    sampling = Sampling.of(problem, None, _SAMPLES) if method.sampled else None
    if sampling and horizon and horizon < sampling.horizon:
        sampling = Sampling(horizon, _SAMPLES)
    shared = Horizon.of(horizon, either=True), np.uint32(method.seed), anchor
    search = _lane_search(method.optimizer, sampling)
    found = accuracy.refined_lanes(search, problem, shared, plants, SEARCH_ERROR, 0, (LONG, LONG))
    _require_numbers(problem, plants, found[0].found.cost)
    return found[0].found.K


@functools.cache
def _lane_search(optimizer: Optimizer, sampling: Sampling | None) -> Callable[..., Optimum]:
    def search(problem: ScalarProblem, shared: Tree, theta: Pair) -> Optimum:
        horizon, seed, anchor = shared
        method = horizon if sampling is None else Sampled(sampling, jax.random.key(seed))
        if anchor is None:
            found, reached, *_ = optimum(problem, method, theta, optimizer)
        else:
            objective = functools.partial(cost, problem, method, theta)
            found, reached, *_ = follow(problem, theta, objective, anchor, optimizer)
        u = family_of(problem).nominal(problem, theta, found.K, jnp.ones(()))
        error = jnp.where(jnp.isfinite(found.cost) & (reached.escape > 0), 0.0, reached.error)
        found = KOpt(found.K, jnp.where(jnp.isnan(u), u, found.cost), *[None] * 4)
        return Optimum(found, reached._replace(error=error))

    return search


def _descended(
    problem: ScalarProblem, horizon: int | None, plants: Pair, start: np.ndarray, span: np.ndarray
) -> _Found:
    """At the problem's resolution. Its accuracy is the worst among the costs that decided it."""
    last = Accuracy(*np.zeros((2, start.shape[1])))

    def costs(lanes: np.ndarray, points: np.ndarray) -> Pair:
        cost, reached = _tried(problem, horizon, take(plants, lanes), points, _ROUGH)
        # A cost that was too rough to use may have barred the way, so its error is kept.
        last.error[lanes], last.escape[lanes] = last.error[lanes] * (last.error[lanes] >= _ROUGH), 0
        jax.tree.map(lambda worst, new: np.maximum.at(worst, lanes, new), last, reached)
        return cost, _UNEVEN * np.where(np.isfinite(cost), (reached.error, cost), 0).prod(0)

    return _Found(*refine_each(costs, start, _SPACING / span, (0, 1), grid_cell(len(start))), last)


def _best_on_grid(
    problem: ScalarProblem, horizon: int | None, plants: Pair, start: np.ndarray
) -> np.ndarray:
    """For each plant, the best of its start and a grid over the unit cube."""
    (size, count), lanes = start.shape, np.arange(start.shape[1])
    grid = np.concatenate([start[:, None], spread(unit_grid(size).T, count)], axis=1)
    repeated = take(plants, np.tile(lanes, grid.shape[1]))
    costs = _tried(problem, horizon, repeated, grid.reshape(size, -1), USABLE_ERROR)[0]
    return grid[:, costs.reshape(-1, count).argmin(0), lanes]


def _tried(
    problem: ScalarProblem, horizon: int | None, plants: Pair, points: np.ndarray, most_error: float
) -> tuple[np.ndarray, Accuracy]:
    """At the problem's resolution. A cost with more error is infinite."""
    found = evaluated(problem, horizon, plants, _located(problem, plants, points)[0], np.inf)
    usable, (error, escape) = found.accuracy.error < most_error, found.accuracy
    # Once a plant escapes, its cost is a convention, which a finer mesh would not make truer.
    reached = Accuracy(np.where(usable & (escape > 0), 0.0, error), escape)
    return np.where(usable, found.cost, np.inf), reached


def _located(
    problem: ScalarProblem, plants: Pair, points: np.ndarray | None, guess: Tree = None
) -> Tree:
    """The K of `points`, the points of `guess`, `Coordinates.span`, and a control of the class."""
    # Both are always given, so that this compiles once.
    count, ends = len(plants[0]), gain_shape(problem)
    if points is None:
        points = np.zeros((gain_size(problem), count))
    if guess is None:
        guess = jax.tree.map(lambda leaf: np.full((*leaf.shape, count), np.nan), ends)
    bare = problem.without_quadrature()
    return cpu_map(_locate, bare, (plants, points, guess), Tiling(None, 256))


def _locate(problem: ScalarProblem, lane: Tree) -> Tree:
    theta, point, guess = lane
    coordinates = Coordinates.of(problem, theta)
    start = jnp.where(jnp.isnan(start := coordinates.point(guess)), coordinates.start, start)
    control = family_of(problem).nominal(problem, theta, coordinates.gain(start), jnp.ones(()))
    return coordinates.gain(point), start, coordinates.span, control


def _require_numbers(problem: ScalarProblem, plants: Pair, values: np.ndarray) -> None:
    if np.any(broken := np.isnan(values)):
        a, b = problem.mirror(take(plants, np.argmax(broken)))
        raise InputError(
            f"baseline: {family_of(problem).name} gives no number at a = {a:.6g}, b = {b:.6g}. "
            "Check the class for NaN."
        )
