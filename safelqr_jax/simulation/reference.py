"""Each run's true plant, and the baseline that its regret is measured against."""

import math
from typing import NamedTuple

import numpy as np

from safelqr_jax.baselines import accuracy
from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.optimal import BestSafe, best_safe
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, take
from safelqr_jax.simulation import streams
from safelqr_jax.simulation.request import Request


class Reference(NamedTuple):
    """Per run, in scaled units."""

    run: np.ndarray
    truth: Pair
    gain: Tree
    cost: np.ndarray
    """The baseline's expected cost per step, at this horizon."""
    accuracy: Accuracy
    spread: np.ndarray
    """A bound on the standard deviation of the baseline's total cost."""
    planning_loss: np.ndarray
    """What the table of K_opt, from which learners plan, adds to the cost per step at θ*."""
    best_gap: Number = None
    """If asked for: the baseline's long-run cost less the best safe one."""


def true_plants(request: Request, problem: Problem, runs: np.ndarray) -> Pair:
    """θ* of these runs: given, fixed by the scenario, or drawn uniformly from Θ."""
    if request.truth is not None:
        return problem.mirror(tuple(request.truth[runs].T))
    if request.scenario.truth is not None:
        a, b = problem.mirror(request.scenario.truth)
        return np.full(len(runs), a), np.full(len(runs), b)
    words = streams.bits(np.uint64(request.seed), runs, streams.PLANT, np.uint64(0))
    a, b = (
        low + (high - low) * share
        for share, (low, high) in zip(streams.uniforms(words), (problem.a, problem.b), strict=True)
    )
    return a, b


def reference(request: Request, problem: Problem, horizon: int, runs: np.ndarray) -> Reference:
    """K_opt(θ*, T) and its expected cost, by quadrature, once for each distinct plant."""
    truth = true_plants(request, problem, runs)
    distinct, index = np.unique(truth[0] + 1j * truth[1], return_inverse=True)
    plants, tested = (distinct.real, distinct.imag), tables.tested_gains(problem, horizon)
    gain, cost = tables.look_up(tested.gains, problem, plants)
    reached = Accuracy(np.full(len(cost), tested.cost_error), np.zeros(len(cost)))
    variance = tested.variance * cost**2
    tabulated, loss = gain, np.zeros(len(cost))
    if not tested.excess < tables.EXCESS:
        gain = tables.searched(problem, horizon, plants)
    # The cost is multiplied by T. The table's value stands only if its error, so multiplied, is
    # far below the spread of one run's total cost.
    goal = float(np.clip(1e-3 / math.sqrt(horizon), 1e-8, accuracy.TOLERANCE))
    if not (tested.excess < tables.EXCESS and tested.cost_error <= goal):
        cost, reached, variance, _ = tables.evaluated(problem, horizon, plants, gain, variance=True)
    if gain is not tabulated:
        with np.errstate(invalid="ignore"):
            loss = np.fmax(tables.evaluated(problem, horizon, plants, tabulated).cost - cost, 0)
    gap = None
    if request.against_best:
        long_run = tables.evaluated(problem, None, plants, gain)
        best = accuracy.refined_lanes(_best_safe, problem, None, plants)[0]
        gap = long_run.cost - best.cost
        reached = reached._replace(
            error=np.max(
                [each.error for each in (reached, long_run.accuracy, best.accuracy)], axis=0
            )
        )
    return Reference(
        runs, truth, *take((gain, cost, reached, np.sqrt(horizon * variance), loss, gap), index)
    )


def _best_safe(problem: Problem, _: None, theta: Pair) -> BestSafe:
    return best_safe(problem, theta)._replace(table=())
