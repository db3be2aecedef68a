"""K_opt for every θ of Θ: searched for once at the centre, and scheduled from there.

    K(θ) = K(centre) + the move that follows the LQR's gain + slopes · (θ − centre)

The slopes are 0 unless the schedule fails its test. All of this runs on the host, in float64.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.projected_search import (
    GainSchedule,
    control_gaps,
)
from safelqr_jax.numerics.batch_last import apart, joined
from safelqr_jax.numerics.packing import as_vector
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.plants.matrix.optima import fresh_cost, tuned
from safelqr_jax.plants.planning import LOSS, MARGINS
from safelqr_jax.problem.matrix_problem import MatrixProblem

_TEST_PAIRS, _CORRECTED = 2, 6
"""Of opposite corners to test at, and of unknowns to correct for. Each costs two searches."""


@functools.lru_cache(maxsize=256)
def gain_schedule(problem: MatrixProblem) -> tuple[GainSchedule, float]:
    """The map from the centre of Θ, and its loss. Use under float64, like the rest of this file.

    The loss is the most that its K cost over one tuned on the spot, at a few corners of Θ. It is
    relative, and both are judged on fresh noise.
    """
    home, (half, middle) = _home(problem), problem.unknowns.box
    signs = np.random.default_rng(0).choice((-1, 1), (_TEST_PAIRS * int(half.any()), *half.shape))
    signs[1:] = np.where(np.cumsum(half > 0).reshape(half.shape) % 2, 1, -1) * signs[:1]
    plants = [apart(problem.unknowns.plant(middle + sign * half)) for sign in (*signs, *-signs)]

    best = [_least_cost(problem, theta) for theta in plants]

    def tested(found: GainSchedule) -> tuple[GainSchedule, float]:
        return found, _loss(problem, found, plants, best)

    plain = tested(home)
    if plain[1] <= LOSS / 2:
        return plain
    return min(plain, tested(_corrected(problem, home)), key=lambda each: each[1])


def loss_outside(problem: MatrixProblem, plants: Pair) -> float:
    """The schedule's loss at those two of these plants that lie furthest outside Θ."""
    if problem.holds(plants).all():
        return 0.0
    (middle, half), rows = problem.box(), np.moveaxis(joined(*plants, axis=1), -1, 0)
    rows = np.unique(rows, axis=0)
    beyond = (abs(rows - middle) - half) * problem.units / problem.state_units[:, None]
    furthest = [apart(each) for each in rows[np.argsort(-beyond.max((1, 2)))[:2]]]
    best = [_least_cost(problem, theta) for theta in furthest]
    return _loss(problem, gain_schedule(problem)[0], furthest, best)


def _loss(
    problem: MatrixProblem, schedule: GainSchedule, plants: list[Pair], best: list[float]
) -> float:
    ours = [fresh_cost(problem, theta, _optimum(schedule, problem, theta)[0]) for theta in plants]
    losses = np.nan_to_num(np.divide(ours, best) - 1, nan=np.inf, posinf=np.inf)
    return float(losses.max(initial=0))


def _least_cost(problem: MatrixProblem, theta: Pair) -> float:
    carried = _optimum(_home(problem), problem, theta)[0]
    return fresh_cost(problem, theta, tuned(problem, theta, carried).gain)


def _corrected(problem: MatrixProblem, home: GainSchedule) -> GainSchedule:
    """With slopes from tuning at both ends of the unknowns that move the LQR's cost the most."""
    unknowns, slopes = problem.unknowns, np.zeros_like(home.slopes)
    half, middle = unknowns.box

    def only(entry: int) -> np.ndarray:
        return 1.0 * (np.arange(half.size) == entry).reshape(half.shape)

    def end(entry: int, side: int) -> Pair:
        return apart(unknowns.plant(middle + side * half * only(entry)))

    def effect(entry: int) -> float:
        costs = [float(_optimum(home, problem, end(entry, side))[1]) for side in (-1, 1)]
        return abs(costs[1] - costs[0])

    for entry in sorted(np.flatnonzero(half).tolist(), key=effect, reverse=True)[:_CORRECTED]:
        for side in (-1, 1):
            carried = _optimum(home, problem, theta := end(entry, side))[0]
            change = _towards(problem, home, theta, carried, tuned(problem, theta, carried).gain)
            readout = unknowns.onto_rows(only(entry), unknowns.readout) / (2 * half.flat[entry])
            slopes += side * np.outer(np.nan_to_num(as_vector(change)[0]), readout)
    return home.replace(slopes=slopes)


@functools.lru_cache(maxsize=64)
def margin_shifts(problem: MatrixProblem) -> Tree:
    shifts = (_shift(problem, margin) for margin in MARGINS)
    return jax.tree.map(lambda *each: np.stack(each), *shifts)


def _shift(problem: MatrixProblem, margin: float) -> Tree:
    """How K moves at the centre of Θ when every limit closes in by this share."""
    home, (faces, bounds) = _home(problem), problem.limits
    narrowed = problem.replace(limits=(faces, bounds * (1 - margin)))
    other = tuned(narrowed, problem.centre, home.gain) if margin else home
    return jax.device_get(_towards(problem, home, problem.centre, home.gain, other.gain))


@functools.partial(jit, level=BRIEF)
def _towards(
    problem: MatrixProblem, home: GainSchedule, theta: Pair, start: Tree, goal: Tree
) -> Tree:
    """By the controls, since two good K of a network may be unrelated."""
    ours, theirs = (
        control_gaps(problem, theta, home.positions, jnp.zeros_like(problem.b[0].T), each)
        for each in (start, goal)
    )
    return ravel_pytree(home.gain)[1](home.inverse @ (theirs - ours).ravel())


@functools.lru_cache(maxsize=256)
def _home(problem: MatrixProblem) -> GainSchedule:
    return tuned(problem, problem.centre)


_optimum = jit(GainSchedule.optimum, level=BRIEF)
