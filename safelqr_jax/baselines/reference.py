"""The baseline that regret is measured against: K_opt(θ*, T), and its expected cost."""

from typing import NamedTuple

import jax
import numpy as np

from safelqr_jax.baselines import accuracy
from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.classes import Move, baseline_move
from safelqr_jax.baselines.matrix_classes import Known, matrix_move
from safelqr_jax.baselines.matrix_gains import carried
from safelqr_jax.baselines.optimal import BestSafe, best_safe
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.pytrees import Number, Pair, PerRun, Tree, take
from safelqr_jax.tiles import Tiling, over_lanes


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
    controller: Tree = None
    loss: PerRun | None = None
    """With several states, these two stand in for what quadrature gives. See `carried`."""

    @property
    def ready(self) -> Tree:
        """What `known_move` takes."""
        return self.gain if self.controller is None else self.controller


def readied(problem: Problem, theta: Pair, gain: Tree) -> Tree:
    """`Reference.ready` for one run."""
    return Known.of(problem, theta, gain) if isinstance(problem, MatrixProblem) else gain


def known_move(problem: Problem, theta: Pair, ready: Tree, x: Number) -> Move:
    """One step of the baseline."""
    if isinstance(problem, MatrixProblem):
        return matrix_move(problem, theta, ready, x)
    return baseline_move(problem, theta, ready, x)


def reference(
    problem: Problem, horizon: int, truth: Pair, *, against_best: bool = False
) -> Reference:
    """From the table where that has passed its test, and otherwise by quadrature."""
    if problem.is_matrix:
        shared = tables.exact_gains(problem, None), problem
        gain, controller = over_lanes(_carried, shared, truth, Tiling(32, 256))
        loss = np.full(truth[0].shape[-1], carried(problem)[1])
        return Reference(truth, gain, None, None, None, None, controller=controller, loss=loss)  # type: ignore[arg-type]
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


def _carried(shared: tuple[tables.Gains, Problem], plants: Pair) -> tuple[Tree, Tree]:
    def one(theta: Pair) -> tuple[Tree, Tree]:
        gain = shared[0].optimum(shared[1], theta)[0]
        return gain, readied(shared[1], theta, gain)

    return jax.vmap(one, -1, -1)(plants)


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
