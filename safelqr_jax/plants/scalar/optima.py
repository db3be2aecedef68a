"""Costs and K_opt of many plants with one state, by quadrature on the host.

The search asks only for costs, so that one compiled program serves it and every table. A class with
many parameters would need too many costs, and follows its gradient from one anchor instead.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines import moments
from safelqr_jax.baselines.classes import family_of, gain_shape, gain_size
from safelqr_jax.baselines.continuation import MANY, follow
from safelqr_jax.baselines.coordinates import Coordinates
from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.kopt import GRID_POINTS, USABLE_ERROR, exact_optimum
from safelqr_jax.baselines.optimal import BestSafe, Gap, as_member, best_safe, member_gap
from safelqr_jax.baselines.search import Optimum, unit_grid
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.differences import Trial, minimise
from safelqr_jax.numerics.pytrees import put, spread, take
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, LONG
from safelqr_jax.problem.scalar_problem import NARROW, ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.averages import Evaluation
from safelqr_jax.quadrature.chain import Horizon

SEARCH_ERROR = 1e-3
"""Enough to place K: an error that is smooth in K moves the optimum's cost by its square."""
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
    home: ScalarProblem | None = None,
    everywhere: bool = False,
) -> Tree:
    """K_opt of each plant, from a `guess` or else from the member most like the LQR.

    It tries a grid over K's range too if the plant may escape from the K so found, or if it is to
    look `everywhere` and the class is not linear. With many parameters, K is followed from the
    centre of `home`'s Θ.
    """
    distinct, first, index = np.unique(np.array(plants), True, True, axis=1)
    if family_of(problem).solved:
        return take(_solved(problem, tuple(map(tuple, distinct))), index.ravel())
    if gain_size(problem) >= MANY:
        return take(_followed(problem, horizon, _anchor(home or problem), distinct), index.ravel())
    plants, known = tuple(distinct), guess is not None
    guess = take(guess, first) if known else None
    _, start, span, control = _located(problem, plants, None, guess)
    _require_numbers(problem, plants, control)

    def descended(problem: ScalarProblem, lanes: np.ndarray, start: np.ndarray) -> _Found:
        return _descended(problem, horizon, take(plants, lanes), start, span[:, lanes])

    lanes = np.arange(len(first))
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
    return take(_located(problem, plants, best.point)[0], index.ravel())


def gaps_to_best(problem: ScalarProblem, plants: Pair, gain: Tree) -> Gap:
    return accuracy.refined_lanes(member_gap, _for_solving(problem), None, (plants, gain))[0]


def _for_solving(problem: ScalarProblem) -> ScalarProblem:
    """A policy comes from the slope of the bias, which needs a finer mesh than the cost does."""
    return problem.replace(nodes=max(problem.nodes, 64))


@functools.lru_cache(maxsize=64)
def _solved(problem: ScalarProblem, plants: Pair) -> np.ndarray:
    """The long run's policy serves every horizon."""
    lanes = tuple(np.array(plants))
    return accuracy.refined_lanes(_solve, _for_solving(problem), None, lanes)[0].table


def _solve(problem: ScalarProblem, _: None, theta: Pair) -> BestSafe:
    found = best_safe(problem, theta)
    return found._replace(table=as_member(problem, theta, found.table))


def forget_optima() -> None:
    _solved.cache_clear()
    _anchor.cache_clear()


def _descended(
    problem: ScalarProblem, horizon: int | None, plants: Pair, start: np.ndarray, span: np.ndarray
) -> _Found:
    """At the problem's resolution. Its error is the largest among the costs that decided it."""
    last, ever = np.zeros((2, start.shape[1]))

    def tried(lanes: np.ndarray, points: np.ndarray) -> Trial:
        trial, last[lanes] = _tried(problem, horizon, take(plants, lanes), points, _ROUGH), 0
        for errors in (last, ever):
            np.maximum.at(errors, lanes, trial.note.error)
        return trial

    best, converged = minimise(tried, start, _SPACING / span, GRID_POINTS ** (-1 / len(start)))
    return _Found(best.point, best.value, best.note._replace(error=np.where(converged, last, ever)))


def _best_on_grid(
    problem: ScalarProblem, horizon: int | None, plants: Pair, start: np.ndarray
) -> np.ndarray:
    """For each plant, the best of its start and a grid over the unit cube."""
    (size, count), lanes = start.shape, np.arange(start.shape[1])
    grid = np.concatenate([start[:, None], spread(unit_grid(size, GRID_POINTS).T, count)], axis=1)
    repeated = take(plants, np.tile(lanes, grid.shape[1]))
    costs = _tried(problem, horizon, repeated, grid.reshape(size, -1), USABLE_ERROR).value
    return grid[:, costs.reshape(-1, count).argmin(0), lanes]


def _tried(
    problem: ScalarProblem, horizon: int | None, plants: Pair, points: np.ndarray, most_error: float
) -> Trial:
    """At the problem's resolution. The note is the accuracy. A cost with more error is infinite."""
    found = evaluated(problem, horizon, plants, _located(problem, plants, points)[0], np.inf)
    usable, (error, escape) = found.accuracy.error < most_error, found.accuracy
    cost = np.where(usable, found.cost, np.inf)
    # Once a plant escapes, its cost is a convention, which a finer mesh would not make truer.
    reached = Accuracy(np.where(usable & (escape > 0), 0.0, error), escape)
    return Trial(
        points, cost, _UNEVEN * np.where(np.isfinite(cost), (error, cost), 0).prod(0), reached
    )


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


def _followed(
    problem: ScalarProblem, horizon: int | None, anchor: Tree, plants: np.ndarray
) -> Tree:
    shared = Horizon.of(horizon, either=True), anchor
    found = accuracy.refined_lanes(
        follow, problem, shared, tuple(plants), SEARCH_ERROR, levels=(LONG, LONG)
    )
    return found[0].found.K


@functools.lru_cache(maxsize=64)
def _anchor(problem: ScalarProblem) -> Tree:
    centre = np.array(problem.centre)[:, None]
    found = accuracy.refined_lanes(_search, problem, None, tuple(centre), SEARCH_ERROR)[0].found
    _require_numbers(problem, tuple(centre), found.cost)
    gain = found.K
    for _ in range(8):
        gain = _followed(problem, None, take(gain, 0), centre)
    return take(gain, 0)


def _search(problem: ScalarProblem, _: None, theta: Pair) -> Optimum:
    found, reached = exact_optimum(problem, theta, Horizon.of(None))
    u = family_of(problem).nominal(problem, theta, found.K, jnp.ones(()))
    error = jnp.where(jnp.isfinite(found.cost) & (reached.escape > 0), 0.0, reached.error)
    found = found._replace(cost=jnp.where(jnp.isnan(u), u, found.cost))
    return Optimum(found, reached._replace(error=error))
