"""The baseline that regret is measured against: K_opt(θ*, T), and its expected cost."""

import numpy as np

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.optimal import BestSafe, best_safe
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Pair
from safelqr_jax.plants.planning import Reference
from safelqr_jax.plants.scalar import tables
from safelqr_jax.plants.scalar.optima import evaluated, gaps_to_best, searched
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.waiting import doing


def reference(
    problem: ScalarProblem, horizon: int, truth: Pair, *, against_best: bool = False
) -> Reference:
    """From the table where that has passed its test, and otherwise by quadrature."""
    tested = tables.tested_gains(problem, horizon)
    gain, cost = tables.look_up(tested.gains, problem, truth)
    zero = np.zeros(len(cost))
    reached = Accuracy(zero + max(tested.gap, tested.error), zero)
    spread = np.sqrt(horizon * tested.variance) * cost
    found = Reference(truth, gain, None, cost, reached, spread, zero)
    if family_of(problem).solved:
        found = found._replace(gap=tested.excess * cost)
    stray = ~problem.holds(truth)
    if tested.serves(horizon) and not against_best and not stray.any():
        return found
    _, first, index = np.unique(truth[0] + 1j * truth[1], return_index=True, return_inverse=True)
    found = take(found, first)
    if stray.any() or not tested.serves(horizon):
        search = bool(stray.any()) or not tested.places_gain
        found = _direct(problem, horizon, found, search=search)
        found = found._replace(planning_loss=np.where(stray[first], 0.0, found.planning_loss))
    return take(_with_best(problem, found) if against_best else found, index)


@doing("finding each plant's baseline")
def _direct(
    problem: ScalarProblem, horizon: int, tabulated: Reference, *, search: bool
) -> Reference:
    plants, gain, loss = tabulated.truth, tabulated.gain, tabulated.planning_loss
    found = evaluated(problem, horizon, plants, gain, variance=True)
    if search:
        gain, before = searched(problem, horizon, plants, gain, everywhere=True), found.cost
        found = evaluated(problem, horizon, plants, gain, variance=True)
        with np.errstate(invalid="ignore"):
            loss = np.fmax(before - found.cost, 0)
    spread = np.sqrt(horizon * found.variance)
    return tabulated._replace(
        gain=gain, cost=found.cost, accuracy=found.accuracy, spread=spread, planning_loss=loss
    )


def _with_best(problem: ScalarProblem, found: Reference) -> Reference:
    if family_of(problem).solved:
        return found._replace(best_gap=gaps_to_best(problem, found.truth, found.gain).gap)
    long_run = evaluated(problem, None, found.truth, found.gain)
    best = accuracy.refined_lanes(_best_safe, problem, None, found.truth)[0]
    error = np.max([each.accuracy.error for each in (found, long_run, best)], axis=0)
    reached = found.accuracy._replace(error=error)
    return found._replace(accuracy=reached, best_gap=long_run.cost - best.cost)


def _best_safe(problem: ScalarProblem, _: None, theta: Pair) -> BestSafe:
    return best_safe(problem, theta)._replace(table=())
