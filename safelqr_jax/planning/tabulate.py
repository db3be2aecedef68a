"""K_opt over all of Θ where the cost is sampled: with several states, or with targets.

A grid and a descent at the centre of Θ find the basin, and one search then fits the whole table. At
a few fresh plants it meets a rival K that is tuned on the spot. That rival flatters itself on its
own noise by as much as it loses on fresh noise, so the mean of its two savings estimates the loss.
A loss is met with more features, and if the test was noisy, with more samples.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.host import side_by_side
from safelqr_jax.numerics.pytrees import spread, take
from safelqr_jax.numerics.types import Pair
from safelqr_jax.planning.across_plants import Plants
from safelqr_jax.planning.base import LOSS, distinct
from safelqr_jax.planning.descent import STEPS, Optimizer
from safelqr_jax.planning.fitting import NOTHING, anchors, fitted, priced, tile
from safelqr_jax.planning.lattice import plants_at
from safelqr_jax.planning.near_lqr import PLAIN
from safelqr_jax.planning.sampled_gains import SampledGains
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.waiting import doing

_TILES, _ATTEMPTS = 4, 4
"""Tiles of samples in the first search. A test takes a sixth as many at each plant."""
_GOALS = np.array([0.002, *[0.005] * 4])
"""For the first search's loss at the centre of Θ, and at the other test plants."""
_FIRST_FEATURES = 0.13
"""The least importance of a feature in the first search. It falls with each attempt."""
_STEPS, FEW_STEPS = 20, 7
_COARSE, _LQR = slice(PLAIN % 4, None, 4), slice(PLAIN, PLAIN + 1)
"""Parts of the grid over ρ."""
_FITTING, _SCREENING, _TUNING, _JUDGING = range(4)


class Tabulated(NamedTuple):
    """With the loss that its test established, and the tiles and attempts that it took."""

    gains: SampledGains
    loss: float
    size: tuple[int, int]


class _Test(NamedTuple):
    """At each test plant: the table's loss, its standard error, and whether the LQR is better."""

    places: np.ndarray
    loss: np.ndarray
    error: np.ndarray
    beaten: np.ndarray


@doing("tuning K by Monte Carlo")
def tabulate(problem: Problem, optimizer: Optimizer = None, size: Pair | None = None) -> Tabulated:
    """By the smallest search that passes the test, unless the `size` of one is given."""
    grid, hard = anchors(problem)[0], np.zeros((_unknowns(problem), 1))
    (tiles, first), theta = size or (_TILES, 0), _drawn(problem, _TILES, hard)
    plain, importance = grid[PLAIN].spanning(Plants.of(problem, grid[PLAIN], theta).carried)
    plain, _, most_loss = priced(problem, plain, theta, _FITTING)
    if most_loss < NOTHING:
        return Tabulated(plain, most_loss, (tiles, first))
    table = tuned(problem, plain, problem.centre, optimizer, nodes=slice(None))
    for attempt in range(first, _ATTEMPTS):
        used = importance > _FIRST_FEATURES / 3**attempt
        tiles = max(tiles, math.ceil(8 * used.sum() / tile(problem).samples))
        start = priced(problem, table, theta := _drawn(problem, tiles, hard), _FITTING)
        table = fitted(start, [], optimizer, STEPS if optimizer else _STEPS, used)
        table = priced(problem, table, theta, _FITTING).table
        test = _tested(problem, table, math.ceil(tiles / 6), attempt)
        # The larger the next search, the better the reason that it needs.
        goals = 0.8 * LOSS if attempt else _GOALS[: len(test.loss)]
        failed = (test.loss - (attempt - 1) * test.error > goals) | test.beaten
        failed &= np.isfinite(test.loss) | test.beaten  # or else no K may hold that plant
        if size or not failed.any() or attempt == _ATTEMPTS - 1:
            break
        hard = np.c_[hard, test.places[:, failed]]
        tiles *= 3 if test.error.max() > LOSS / 10 else 1
    if test.beaten.any():
        table, test = plain, _tested(problem, plain, _TILES, attempt)
    return Tabulated(table, float(np.max(test.loss - 2 * test.error, initial=0)), (tiles, attempt))


@doing("tuning K by Monte Carlo")
def tuned(
    problem: Problem,
    table: SampledGains,
    theta: Pair,
    optimizer: Optimizer = None,
    steps: int = STEPS,
    nodes: slice = _LQR,
) -> SampledGains:
    """The table, or the best of these nodes of the grid, shifted to K_opt at this one plant."""
    start = priced(problem, table, spread(theta, tile(problem).samples), _FITTING)
    others = anchors(problem)[0][nodes]
    return fitted(start, others, optimizer, steps).replace(log_cost=table.log_cost)


def outside(
    problem: Problem, table: SampledGains, theta: Pair, *, test: bool
) -> tuple[SampledGains, float]:
    """For one plant outside Θ: a search of its own, and its loss if it is to be tested."""
    own = tuned(problem, table, theta, nodes=_COARSE)
    if not test:
        return own, 0.0
    loss, error, _ = _loss_at(problem, own, spread(theta, tile(problem).samples), thorough=True)
    return own, loss - 2 * error


def _tested(problem: Problem, table: SampledGains, tiles: int, attempt: int) -> _Test:
    """At the centre of Θ, a plant inside it, and the corners that seem worst."""
    random, count = np.random.default_rng([1, attempt]), tiles * tile(problem).samples
    corners = random.choice((-1.0, 1.0), (_unknowns(problem), count))
    inside = random.uniform(-1, 1, len(corners))
    places = np.c_[0 * inside, inside, _worst(problem, table, corners)]
    places = places[:, np.sort(distinct(_plants(problem, places))[0])]

    def at(index: int) -> tuple[float, float, bool]:
        theta = take(_plants(problem, places), np.full(count, index))
        return _loss_at(problem, table, theta, thorough=index == attempt == 0)

    found = side_by_side(at, range(places.shape[1]))
    return _Test(places, *map(np.array, zip(*found, strict=True)))


def _loss_at(
    problem: Problem, table: SampledGains, theta: Pair, *, thorough: bool
) -> tuple[float, float, bool]:
    """One row of a `_Test`. θ is the same in every sample."""
    start, grid = priced(problem, table, theta, _TUNING), anchors(problem)[0]
    nodes, steps = (_COARSE, STEPS) if thorough else (_LQR, FEW_STEPS)
    rival = fitted(start, grid[nodes], None, steps, probed=thorough)
    gains = [Plants.of(problem, each, theta).flat for each in (table, rival, grid[PLAIN])]
    ours, theirs, plain = map(start.cost._replace(seed=_JUDGING).costs, gains)
    if (ours >= start.cost.most).any():
        return np.inf, 0.0, bool((plain < start.cost.most).all())
    savings = ours - theirs, np.subtract(*map(start.cost.costs, gains[:2]))
    error = math.hypot(*map(_standard_error, savings)) / 2
    beaten = np.mean(ours - plain) > 2 * _standard_error(ours - plain) + LOSS / 2 * ours.mean()
    return np.mean(savings) / theirs.mean(), error / theirs.mean(), beaten


def _worst(problem: Problem, table: SampledGains, corners: np.ndarray) -> np.ndarray:
    """The two corners at which the gradient promises most, and the dearest one."""
    which = np.arange(4 * corners.shape[1]) % corners.shape[1]
    cost = priced(problem, table, _plants(problem, corners[:, which]), _SCREENING).cost
    slopes = cost.columns.T @ cost.with_slopes(cost.plants.flat)[1]
    slopes *= (cost.scale / cost.plants.carried.rough_cost) ** 0.5
    # Products of different samples' slopes have none of their noise in the mean.
    promise = sum(np.bincount(which, each) ** 2 - np.bincount(which, each**2) for each in slopes)
    return corners[:, [*np.argsort(-promise)[:2], which[np.argmax(cost.scale)]]]


def _standard_error(samples: np.ndarray) -> float:
    return float(samples.std() / len(samples) ** 0.5)


def _drawn(problem: Problem, tiles: int, hard: np.ndarray) -> Pair:
    """A θ for each sample: uniform, at corners, or at the centre and where a test has failed."""
    random, count = np.random.default_rng(tiles), tiles * tile(problem).samples
    places, kind = random.uniform(-1, 1, (len(hard), count)), random.permutation(count) % 8
    known = random.choice(hard, count, axis=1)
    return _plants(problem, np.select([kind < 3, kind < 6], [np.sign(places), places], known))


def _unknowns(problem: Problem) -> int:
    return problem.unknowns.box.half.size if isinstance(problem, MatrixProblem) else 2


def _plants(problem: Any, places: np.ndarray) -> Pair:
    """The θ at places between −1 and 1, which have a row for each unknown."""
    if not isinstance(problem, MatrixProblem):
        return plants_at(problem, places)
    half, middle = (each[..., None] for each in problem.unknowns.box)
    return apart(problem.unknowns.plant(middle + half * places.reshape(*half.shape[:2], -1)))
