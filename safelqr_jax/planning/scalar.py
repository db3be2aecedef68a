"""K_opt for every θ of Θ with one state, and each run's baseline.

The linear class without an actuator needs only a table over the closed-loop pole, and any other a
lattice over Θ. Each table is tested against quadrature between its nodes, and refined if it fails.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from safelqr_jax.baselines.classes import family_of, gain_size
from safelqr_jax.baselines.optimal import BestSafe, best_safe
from safelqr_jax.baselines.riccati import relaxation_time, riccati
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import spread, take
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, LONG, jit
from safelqr_jax.planning import moments
from safelqr_jax.planning.base import (
    DEFAULT,
    LOSS,
    MARGINS,
    Gains,
    Method,
    Reference,
    Table,
    distinct,
    remembered,
)
from safelqr_jax.planning.continuation import MANY
from safelqr_jax.planning.lattice import SPOTS, box_gains, lattice, plants_at
from safelqr_jax.planning.optimal import best_policies, gaps_to_best, is_optimal
from safelqr_jax.planning.pole_search import PoleGains, pole_gains, table_poles
from safelqr_jax.planning.sampled_poles import SampledMoments, can_sample
from safelqr_jax.planning.scalar_optima import (
    SEARCH_ERROR,
    evaluated,
    searched,
    searched_by_gradient,
)
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.waiting import doing

EXCESS = 1e-5
"""How much more than the optimum an interpolated K may cost, relatively."""
UNSEEN = 0.01
"""An excess below this share of the standard deviation of a run's total cost does not show."""
_SIDES = (5, 9, 17)
_HOPELESS_GAP = 1e-2
"""Interpolated costs that are off by more, relatively, will not serve on any lattice."""


class TestedGains(NamedTuple):
    """A table, and how it fared against direct quadrature at the test points."""

    gains: Gains
    excess: float
    """How much more than the optimum its K cost, relatively."""
    gap: float
    """Between its costs and quadrature's, relatively; infinite if some plant may escape."""
    error: float
    """Quadrature's own, at those points."""
    variance: float
    """The largest variance of the total cost per step, over the squared cost per step."""
    escapes: bool

    @property
    def places_gain(self) -> bool:
        """Whether its K is known to be as good as K_opt."""
        return self.excess < EXCESS and self.error <= accuracy.TOLERANCE

    def is_unseen(self, steps: int) -> bool:
        """Whether its excess is far below the spread of the total cost of so many steps."""
        return self.excess < min(UNSEEN * math.sqrt(self.variance / steps), LOSS)

    def serves(self, horizon: int) -> bool:
        """Whether the error in its costs, times T, is far below the spread of a run's total."""
        goal = float(np.clip(1e-3 / math.sqrt(horizon), 1e-8, accuracy.TOLERANCE))
        return self.places_gain and self.gap <= goal

    def table(self, horizon: int | None) -> Table:
        steps, fault = horizon or accuracy.LONG_RUN, None
        if self.escapes:
            fault = "K_opt cannot be tabulated over Θ, since some plants may escape."
        elif not (self.excess < EXCESS or self.is_unseen(steps)):
            fault = f"The table of K_opt over Θ costs up to a relative {self.excess:.1e} too much."
        return Table(self.gains, self.excess, fault, self.serves(steps))


def tested(
    problem: ScalarProblem, method: Method, horizon: int | None, run: int | None = None
) -> TestedGains:
    """From the cheapest table that passes.

    A table whose costs cannot serve the baseline is left to learners alone. It is then refined
    only while a `run` of so many steps, by default T, could show its excess.
    """
    if _by_pole(problem, method, horizon):
        return _table(problem, method, horizon, None)
    # No lattice would mend what a learner's own choice of search loses.
    steps, goal = run or horizon or accuracy.LONG_RUN, EXCESS if method == DEFAULT else LOSS
    if is_optimal(problem):  # its excess is a regret, which grows like T and not like √T
        goal = min(goal, UNSEEN / math.sqrt(steps))
    for level, side in enumerate(_SIDES):
        found = _table(problem, method, horizon, side)
        unseen = found.gap > _HOPELESS_GAP and found.is_unseen(steps)
        # A kink of K_opt over Θ would not yield to the finest lattice, which is dear.
        refinable = goal <= found.excess < (math.inf, 100 * goal, 0)[level]
        if unseen or found.escapes or not refinable:
            break
    return found


def epoch_gains(problem: ScalarProblem, method: Method, run: int, horizon: int) -> Gains:
    """Off the table over the pole, the small effect of T_s is found at the centre of Θ."""
    if _by_pole(problem, method, None):
        return _pole_table(problem, method, horizon)
    gains: Any = tested(problem, method, None, run).gains
    if horizon > 1024 * relaxation_time(problem):
        return gains

    def shifted(series: Number, short: Number, long: Number) -> Number:
        series = series.copy()
        series[0, 0] += short - long
        return series

    at_centre = (_at_centre(problem, method, each, 0.0) for each in (horizon, None))
    return gains.replace(gain=jax.tree.map(shifted, gains.gain, *at_centre))


def for_margins(problem: ScalarProblem, method: Method) -> list[Tree]:
    """K_opt at the centre of Θ for each of `MARGINS`."""
    if not _by_pole(problem, method, None):
        return [_at_centre(problem, method, None, margin) for margin in MARGINS]
    centre, narrowed = spread(problem.centre, 1), map(problem.closer, MARGINS)
    return [take(look_up(_pole_table(each, method, None), each, centre)[0], 0) for each in narrowed]


def reference(
    problem: ScalarProblem, horizon: int, truth: Pair, *, against_best: bool
) -> Reference:
    """From the table where that has passed its test, and otherwise by quadrature."""
    table, stray = tested(problem, DEFAULT, horizon), ~problem.holds(truth)
    gain, cost = look_up(table.gains, problem, truth)
    zero, spread = np.zeros(len(cost)), np.sqrt(horizon * table.variance) * cost
    found = Reference(
        truth, gain, gain, cost, Accuracy(zero + max(table.gap, table.error), zero), spread, zero
    )
    if (direct := stray.any() or not table.serves(horizon)) or against_best:
        first, index = distinct(truth)
        found = take(found, first)
        if direct:
            found = _direct(
                problem, horizon, found, search=bool(stray.any()) or not table.places_gain
            )
            found = found._replace(planning_loss=np.where(stray[first], 0.0, found.planning_loss))
        found = take(_with_best(problem, found) if against_best else found, index)
    return found._replace(gap=table.excess * found.cost) if is_optimal(problem) else found


def _optima(
    problem: ScalarProblem,
    method: Method,
    horizon: int | None,
    plants: Pair,
    guess: Tree,
    margin: float = 0.0,
    *,
    grid: bool = True,
) -> Tree:
    """K_opt of each plant, with the limits moved in by a `margin`."""
    narrowed, many = problem.closer(margin), gain_size(problem) >= MANY
    if is_optimal(problem):
        return best_policies(narrowed, plants)
    first, index = distinct(plants)
    given = narrowed, horizon, tuple(np.array(plants)[:, first])
    if many or method != DEFAULT:
        found = searched_by_gradient(*given, method, _anchor(problem, method) if many else None)
    else:
        found = searched(*given, take(guess, first), everywhere=grid)
    return take(found, index)


def _by_pole(problem: ScalarProblem, method: Method, horizon: int | None) -> bool:
    if method.sampled or not moments.has_shortcut(problem):
        return can_sample(problem)
    return _table(problem, DEFAULT, horizon, None).excess < EXCESS


@remembered
def _anchor(problem: ScalarProblem, method: Method) -> Tree:
    """The optimum at the centre of Θ, from which a class with many parameters is followed."""
    gain = None
    for _ in range(9):
        gain = take(searched_by_gradient(problem, None, spread(problem.centre, 1), method, gain), 0)
    return gain


@remembered
def _at_centre(problem: ScalarProblem, method: Method, horizon: int | None, margin: float) -> Tree:
    centre = spread(problem.centre, 1)
    guess = look_up(_table(problem, method, None, _SIDES[0]).gains, problem, centre)[0]
    return take(_optima(problem, method, horizon, centre, guess, margin), 0)


_sampled_moments = remembered(SampledMoments, 48)
"""Few are kept, since each takes megabytes."""


@remembered
@doing("tabulating K_opt over Θ")
def _pole_table(problem: ScalarProblem, method: Method, horizon: int | None) -> PoleGains:
    if method.sampled:
        sampled = _sampled_moments(problem, method.run or accuracy.LONG_RUN, method.seed)
        return pole_gains(sampled.at(horizon or 2**60), method.optimizer)
    poles = table_poles(problem)
    centre = spread(problem.centre, len(poles))
    found = evaluated(problem, horizon, centre, moments.pole_gain(problem, poles))
    return pole_gains(np.where(np.isfinite(found.cost), found.averages, np.inf), method.optimizer)


@remembered
@doing("tabulating K_opt over Θ")
def _table(
    problem: ScalarProblem, method: Method, horizon: int | None, side: int | None
) -> TestedGains:
    """The lattice with so many plants on a side, or else the table over the pole."""
    if side is None:
        return _test(problem, horizon, _pole_table(problem, method, horizon), accuracy.TOLERANCE)
    # Each table starts from the one before it. If that one failed, its basin may be wrong.
    plants, finer, guess = plants_at(problem, lattice(side)[1]), side > _SIDES[0], None
    if horizon is not None or finer:
        before = (horizon, _SIDES[_SIDES.index(side) - 1]) if finer else (None, side)
        guess = look_up(_table(problem, method, *before).gains, problem, plants)[0]
    gain = _optima(problem, method, horizon, plants, guess, grid=finer or guess is None)
    # Fine meshes are dear, and of no use where costs cannot be interpolated anyway.
    for goal in (SEARCH_ERROR, accuracy.TOLERANCE):
        gains, error = box_gains(problem, horizon, side, gain, goal)
        found = _test(problem, horizon, gains, goal)
        if max(error, found.error) <= accuracy.TOLERANCE or found.gap > _HOPELESS_GAP:
            break
    return found


def _test(problem: ScalarProblem, horizon: int | None, gains: Gains, goal: float) -> TestedGains:
    spots = tuple(np.unique(plants_at(problem, SPOTS), axis=1))
    gain, cost = look_up(gains, problem, spots)
    direct = evaluated(problem, horizon, spots, gain, goal, variance=True)
    least, kept = direct.cost.copy(), direct.accuracy.escape == 0
    plants, guess = take((spots, gain), kept)
    with np.errstate(all="ignore"):
        if isinstance(gains, PoleGains):
            least = _least_nearby(problem, horizon, spots, gain, direct.cost)
        elif kept.any() and is_optimal(problem):
            least[kept] -= gaps_to_best(problem, plants, guess).gap
        elif kept.any():
            best = _optima(problem, DEFAULT, horizon, plants, guess)
            least[kept] = evaluated(problem, horizon, plants, best, goal).cost
        held = kept & ~(np.isinf(least) & np.isinf(direct.cost))
        excess = np.where(held, direct.cost / least - 1, 0)
        gaps = np.where(held, abs(cost / direct.cost - 1), np.inf)
        variance = np.where(held, direct.variance / direct.cost**2, 0)
    loss, gap, error, widest = (
        float(np.max(np.nan_to_num(each, nan=np.inf, posinf=np.inf)))
        for each in (excess, gaps, direct.accuracy.error, variance)
    )
    return TestedGains(gains, loss, gap, error, widest, not held.all())


@doing("finding each plant's baseline")
def _direct(
    problem: ScalarProblem, horizon: int, tabulated: Reference, *, search: bool
) -> Reference:
    plants, gain, loss = tabulated.truth, tabulated.gain, tabulated.planning_loss
    found = evaluated(problem, horizon, plants, gain, variance=True)
    if search:
        gain, before = _optima(problem, DEFAULT, horizon, plants, gain), found.cost
        found = evaluated(problem, horizon, plants, gain, variance=True)
        with np.errstate(invalid="ignore"):
            loss = np.fmax(before - found.cost, 0)
    spread = np.sqrt(horizon * found.variance)
    return Reference(plants, gain, gain, found.cost, found.accuracy, spread, loss)


def _with_best(problem: ScalarProblem, found: Reference) -> Reference:
    if is_optimal(problem):
        return found._replace(best_gap=gaps_to_best(problem, found.truth, found.gain).gap)
    long_run = evaluated(problem, None, found.truth, found.gain)
    best = accuracy.refined_lanes(_best_safe, problem, None, found.truth)[0]
    error = np.max([each.accuracy.error for each in (found, long_run, best)], axis=0)
    reached = found.accuracy._replace(error=error)
    return found._replace(accuracy=reached, best_gap=long_run.cost - best.cost)


def look_up(gains: Gains, problem: ScalarProblem, plants: Pair) -> tuple[Tree, np.ndarray]:
    """K_opt and its cost for plants along the last axis."""
    return cpu_map(_look_up, (gains, problem.without_quadrature()), plants, Tiling(256, 2048, LONG))


def _look_up(shared: tuple[Gains, ScalarProblem], plants: Pair) -> tuple[Tree, Number]:
    return jax.vmap(functools.partial(shared[0].optimum, shared[1]), out_axes=-1)(plants)


def _least_nearby(
    problem: ScalarProblem, horizon: int | None, plants: Pair, gain: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """For the linear class: the least cost on a parabola through K and a probe to each side."""
    feedback, value = riccati(problem, plants)
    pole = plants[0] - plants[1] * feedback
    # On the unconstrained LQR, this step costs a relative 1e-4.
    step = 0.01 * np.sqrt((1 - pole**2) * cost / (problem.r + plants[1] ** 2 * value))
    ends = np.sort(_bounds(problem, plants), axis=0)
    probes = np.clip([gain - step, gain + step], *ends)
    both = np.tile(plants[0], 2), np.tile(plants[1], 2)
    below, above = evaluated(problem, horizon, both, probes.ravel()).cost.reshape(2, -1)
    whole = (gain - step >= ends[0]) & (gain + step <= ends[1]) & (below + above > 2 * cost)
    saving = np.where(whole, (above - below) ** 2 / (8 * (above + below - 2 * cost)), 0)
    return np.fmin(np.fmin(below, above), np.maximum(cost - saving, cost / 2))


@functools.partial(jit, level=BRIEF)
def _bounds(problem: ScalarProblem, plants: Pair) -> Pair:
    return family_of(problem).bounds(problem, plants)


def _best_safe(problem: ScalarProblem, _: None, theta: Pair) -> BestSafe:
    return best_safe(problem, theta)._replace(table=())
