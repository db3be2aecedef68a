"""The baseline that regret is measured against: K_opt(θ*, T), and its expected cost."""

from typing import NamedTuple

import numpy as np

from safelqr_jax.baselines import accuracy
from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.optimal import BestSafe, best_safe
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Pair, PerRun, Tree, take


class Reference(NamedTuple):
    """For each run, in scaled units."""

    truth: Pair
    gain: Tree
    cost: PerRun
    """The baseline's expected cost per step, at this horizon."""
    accuracy: Accuracy
    spread: PerRun
    """A bound on the standard deviation of the baseline's total cost."""
    planning_loss: PerRun
    """What the table of K_opt, from which learners plan, adds to the cost per step at θ*."""
    best_gap: PerRun | None = None
    """If asked for: the baseline's long-run cost less the best safe one."""


def reference(
    problem: Problem, horizon: int, truth: Pair, *, against_best: bool = False
) -> Reference:
    """From the table where that has passed its test, and otherwise by quadrature."""
    tested = tables.tested_gains(problem, horizon)
    gain, cost = tables.look_up(tested.gains, problem, truth)
    zero = np.zeros(len(cost))
    reached = Accuracy(zero + max(tested.gap, tested.error), zero)
    found = Reference(truth, gain, cost, reached, np.sqrt(horizon * tested.variance) * cost, zero)
    stray = ~problem.holds(truth)
    if tested.serves(horizon) and not against_best and not stray.any():
        return found
    _, first, index = np.unique(truth[0] + 1j * truth[1], return_index=True, return_inverse=True)
    found = take(found, first)
    if stray.any() or not tested.serves(horizon):
        search = stray.any() or not tested.excess < tables.EXCESS
        found = _direct(problem, horizon, found, search=search)
        found = found._replace(planning_loss=np.where(stray[first], 0.0, found.planning_loss))
    return take(_with_best(problem, found) if against_best else found, index)


def _direct(problem: Problem, horizon: int, tabulated: Reference, *, search: bool) -> Reference:
    plants, gain, loss = tabulated.truth, tabulated.gain, tabulated.planning_loss
    found = tables.evaluated(problem, horizon, plants, gain, variance=True)
    if search:
        gain, before = tables.searched(problem, horizon, plants), found.cost
        found = tables.evaluated(problem, horizon, plants, gain, variance=True)
        with np.errstate(invalid="ignore"):
            loss = np.fmax(before - found.cost, 0)
    spread = np.sqrt(horizon * found.variance)
    return Reference(plants, gain, found.cost, found.accuracy, spread, loss)


def _with_best(problem: Problem, found: Reference) -> Reference:
    long_run = tables.evaluated(problem, None, found.truth, found.gain)
    best = accuracy.refined_lanes(_best_safe, problem, None, found.truth)[0]
    error = np.max([each.accuracy.error for each in (found, long_run, best)], axis=0)
    reached = found.accuracy._replace(error=error)
    return found._replace(accuracy=reached, best_gap=long_run.cost - best.cost)


def _best_safe(problem: Problem, _: None, theta: Pair) -> BestSafe:
    return best_safe(problem, theta)._replace(table=())
