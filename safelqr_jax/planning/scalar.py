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
from safelqr_jax.planning.base import LOSS, MARGINS, Gains, Method, Planner, Reference
from safelqr_jax.planning.continuation import MANY
from safelqr_jax.planning.lattice import SPOTS, box_gains, lattice, plants_at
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
_LONGEST_RELAXATION = 2**20
"""A loop that may escape has no finite variance."""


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


class ScalarPlanner(Planner):
    problem: ScalarProblem

    def __init__(self, problem: ScalarProblem, method: Method, default: Any = None) -> None:
        super().__init__(problem, method, default)
        self.centre = tuple(np.array(problem.centre)[:, None])
        for name in ("margin_shifts", "_table", "_pole_table", "_at_centre", "_moments", "_anchor"):
            setattr(self, name, functools.cache(getattr(self, name)))

    def gains(self, horizon: int | None, run: int | None = None) -> Gains:
        return self.tested(horizon, run).gains

    def epoch_gains(self, run: int, horizon: int) -> Gains:
        """Off the table over the pole, the small effect of T_s is found at the centre of Θ."""
        if self._by_pole(None):
            return self._pole_table(self.problem, horizon)
        gains: Any = self.gains(None, run)
        if horizon > 1024 * relaxation_time(self.problem):
            return gains

        def shifted(series: Number, short: Number, long: Number) -> Number:
            series = series.copy()
            series[0, 0] += short - long
            return series

        at_centre = (self._at_centre(self.problem, each) for each in (horizon, None))
        return gains.replace(gain=jax.tree.map(shifted, gains.gain, *at_centre))

    def tested(self, horizon: int | None, run: int | None = None) -> TestedGains:
        """From the cheapest table that passes.

        A table whose costs cannot serve the baseline is left to learners alone. It is then refined
        only while a `run` of so many steps, by default T, could show its excess.
        """
        if self._by_pole(horizon):
            return self._table(horizon, None)
        goal = self._goal(steps := run or horizon or accuracy.LONG_RUN)
        for level, side in enumerate(_SIDES):
            found = self._table(horizon, side)
            unseen = found.gap > _HOPELESS_GAP and found.is_unseen(steps)
            # A kink of K_opt over Θ would not yield to the finest lattice, which is dear.
            refinable = goal <= found.excess < (math.inf, 100 * goal, 0)[level]
            if unseen or found.escapes or not refinable:
                break
        return found

    def loss(self, run: int | None) -> float:
        return self.tested(None, run).excess

    def fault(self, horizon: int) -> str | None:
        if (tested := self.tested(horizon)).escapes:
            return "K_opt cannot be tabulated over Θ, since some plants may escape."
        if tested.excess < EXCESS or tested.is_unseen(horizon):
            return None
        return f"The table of K_opt over Θ costs up to a relative {tested.excess:.1e} too much."

    def has_cost(self, horizon: int) -> bool:
        return self.tested(horizon).serves(horizon)

    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        """From the table where that has passed its test, and otherwise by quadrature."""
        tested, stray = self.tested(horizon), ~self.problem.holds(truth)
        gain, cost = look_up(tested.gains, self.problem, truth)
        zero, spread = np.zeros(len(cost)), np.sqrt(horizon * tested.variance) * cost
        reached = Accuracy(zero + max(tested.gap, tested.error), zero)
        found = Reference(truth, gain, gain, cost, reached, spread, zero)
        if tested.serves(horizon) and not against_best and not stray.any():
            return found
        _, first, index = np.unique(truth[0] + 1j * truth[1], True, True)
        found = take(found, first)
        if stray.any() or not tested.serves(horizon):
            found = self._direct(horizon, found, search=bool(stray.any()) or not tested.places_gain)
            found = found._replace(planning_loss=np.where(stray[first], 0.0, found.planning_loss))
        return take(self._with_best(found) if against_best else found, index)

    def margin_shifts(self) -> Tree:
        found = []
        for narrowed in map(self.problem.closer, MARGINS):
            if self._by_pole(None):
                table = self._pole_table(narrowed, None)
                found.append(take(look_up(table, narrowed, self.centre)[0], 0))
            else:
                found.append(self._at_centre(narrowed, None))
        return jax.tree.map(lambda *gains: np.stack(gains) - np.asarray(gains[0]), *found)

    def relaxation_time(self, horizon: int | None = None) -> float:
        # A linear loop's cost has a relative variance of about four relaxation times per step.
        variance = 0 if horizon is None else self.tested(horizon).variance
        return max(relaxation_time(self.problem), min(variance / 4, _LONGEST_RELAXATION))

    def optima(
        self, problem: ScalarProblem, horizon: int | None, plants: Pair, guess: Tree, *, grid: bool
    ) -> Tree:
        """K_opt of each plant, for this problem or one with other limits."""
        distinct, first, index = np.unique(np.array(plants), True, True, axis=1)
        given, many = (problem, horizon, tuple(distinct)), gain_size(problem) >= MANY
        if many or self is not self.default:
            found = searched_by_gradient(*given, self.method, self._anchor() if many else None)
        else:
            found = searched(*given, take(guess, first), everywhere=grid)
        return take(found, index.ravel())

    def least_costs(
        self, horizon: int | None, plants: Pair, gain: Tree, cost: np.ndarray, goal: float
    ) -> np.ndarray:
        """What the plants could cost, if `gain`, which has this `cost`, were not the optimum."""
        best = self.default.optima(self.problem, horizon, plants, gain, grid=True)
        return evaluated(self.problem, horizon, plants, best, goal).cost

    def _goal(self, steps: int) -> float:
        """No lattice would mend what a learner's own choice of search loses."""
        return EXCESS if self is self.default else LOSS

    def _by_pole(self, horizon: int | None) -> bool:
        if self.method.sampled or not moments.has_shortcut(self.problem):
            return can_sample(self.problem)
        return self.default._table(horizon, None).excess < EXCESS

    def _anchor(self) -> Tree:
        """The optimum at the centre of Θ, from which a class with many parameters is followed."""
        gain = None
        for _ in range(9):
            gain = take(searched_by_gradient(self.problem, None, self.centre, self.method, gain), 0)
        return gain

    def _at_centre(self, problem: ScalarProblem, horizon: int | None) -> Tree:
        guess = look_up(self._table(None, _SIDES[0]).gains, problem, self.centre)[0]
        return take(self.optima(problem, horizon, self.centre, guess, grid=True), 0)

    def _moments(self, problem: ScalarProblem) -> SampledMoments:
        return SampledMoments(problem, self.method.run or accuracy.LONG_RUN, self.method.seed)

    @doing("tabulating K_opt over Θ")
    def _pole_table(self, problem: ScalarProblem, horizon: int | None) -> PoleGains:
        if self.method.sampled:
            return pole_gains(self._moments(problem).at(horizon or 2**60), self.method.optimizer)
        poles = table_poles(problem)
        centre = spread(problem.centre, len(poles))
        found = evaluated(problem, horizon, centre, moments.pole_gain(problem, poles))
        averages = np.where(np.isfinite(found.cost), found.averages, np.inf)
        return pole_gains(averages, self.method.optimizer)

    @doing("tabulating K_opt over Θ")
    def _table(self, horizon: int | None, side: int | None) -> TestedGains:
        """The lattice with so many plants on a side, or else the table over the pole."""
        problem, guess = self.problem, None
        if side is None:
            return self._test(horizon, self._pole_table(problem, horizon), accuracy.TOLERANCE)
        # Each table starts from the one before it. If that one failed, its basin may be wrong.
        plants, finer = plants_at(problem, lattice(side)[1]), side > _SIDES[0]
        if horizon is not None or finer:
            before = (horizon, _SIDES[_SIDES.index(side) - 1]) if finer else (None, side)
            guess = look_up(self._table(*before).gains, problem, plants)[0]
        gain = self.optima(problem, horizon, plants, guess, grid=finer or guess is None)
        # Fine meshes are dear, and of no use where costs cannot be interpolated anyway.
        for goal in (SEARCH_ERROR, accuracy.TOLERANCE):
            gains, error = box_gains(problem, horizon, side, gain, goal)
            found = self._test(horizon, gains, goal)
            if max(error, found.error) <= accuracy.TOLERANCE or found.gap > _HOPELESS_GAP:
                break
        return found

    def _test(self, horizon: int | None, gains: Gains, goal: float) -> TestedGains:
        spots = tuple(np.unique(plants_at(self.problem, SPOTS), axis=1))
        gain, cost = look_up(gains, self.problem, spots)
        direct = evaluated(self.problem, horizon, spots, gain, goal, variance=True)
        least, kept = direct.cost.copy(), direct.accuracy.escape == 0
        with np.errstate(all="ignore"):
            if isinstance(gains, PoleGains):
                least = _least_nearby(self.problem, horizon, spots, gain, direct.cost)
            elif kept.any():
                plants, guess = take((spots, gain), kept)
                least[kept] = self.least_costs(horizon, plants, guess, least[kept], goal)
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
    def _direct(self, horizon: int, tabulated: Reference, *, search: bool) -> Reference:
        plants, gain, loss = tabulated.truth, tabulated.gain, tabulated.planning_loss
        found = evaluated(self.problem, horizon, plants, gain, variance=True)
        if search:
            gain, before = self.optima(self.problem, horizon, plants, gain, grid=True), found.cost
            found = evaluated(self.problem, horizon, plants, gain, variance=True)
            with np.errstate(invalid="ignore"):
                loss = np.fmax(before - found.cost, 0)
        spread = np.sqrt(horizon * found.variance)
        return Reference(plants, gain, gain, found.cost, found.accuracy, spread, loss)

    def _with_best(self, found: Reference) -> Reference:
        long_run = evaluated(self.problem, None, found.truth, found.gain)
        best = accuracy.refined_lanes(_best_safe, self.problem, None, found.truth)[0]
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
