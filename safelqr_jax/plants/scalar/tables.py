"""K_opt for every θ of Θ at once: built on the host, then cheap inside a batched plan.

The linear class without an actuator needs only a table over the closed-loop pole. Any other has

    K(θ) = Σ c_ij T_i(a) T_j(b),

a Chebyshev series through optima found one by one. Each table is tested against quadrature between
its nodes, and refined if it fails. The functions here expect a concrete problem and float64.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines import moments
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.pole_search import table_optimum
from safelqr_jax.baselines.riccati import riccati
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import Struct, spread, take
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, LONG, jit
from safelqr_jax.plants.planning import LOSS, MARGINS, Gains, within_range
from safelqr_jax.plants.scalar.optima import (
    SEARCH_ERROR,
    evaluated,
    forget_optima,
    gaps_to_best,
    searched,
)
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy
from safelqr_jax.waiting import doing

EXCESS = 1e-5
"""How much more than the optimum an interpolated K may cost, relatively."""

_SIDES = (5, 9, 17)
_UNSEEN = 0.01
"""An excess below this share of the standard deviation of a run's total cost does not show."""
_HOPELESS_GAP = 1e-2
"""Interpolated costs that are off by more, relatively, will not serve on any lattice."""
_SPOTS = np.array(
    [
        (-1, -1),
        (-1, 1),
        (1, -1),
        (1, 1),
        (-0.87, -0.3),
        (0.3, -0.87),
        (0.87, 0.3),
        (-0.3, 0.87),
        (0.13, 0.08),
    ]
).T
"""Where a table is tested, in [−1, 1]²: Θ's corners, and points between any lattice's nodes."""


class PoleGains(Struct):
    """For the linear class: the grid search and refinement, on a table of moments."""

    table: Number

    def optimum(self, problem: ScalarProblem, theta: Pair) -> tuple[Tree, Number]:
        return table_optimum(problem, theta, self.table)


class BoxGains(Struct):
    """For any class: Chebyshev series over Θ, through optima found one by one."""

    gain: Tree
    cost: Number

    def optimum(self, problem: ScalarProblem, theta: Pair) -> tuple[Tree, Number]:
        def polynomials(value: Number, ends: Pair) -> jax.Array:
            z = (2 * value - ends[0] - ends[1]) / jnp.maximum(ends[1] - ends[0], 1e-12)
            # Learners look just past Θ. Past a known parameter, that would blow up rounding errors.
            z = jnp.clip(z, -1.1, 1.1)
            terms = [jnp.ones_like(z), z]
            while len(terms) < len(self.cost):
                terms.append(2 * z * terms[-1] - terms[-2])
            return jnp.stack(terms)

        basis = jnp.outer(polynomials(theta[0], problem.a), polynomials(theta[1], problem.b))
        gain, cost = jax.tree.map(lambda c: jnp.tensordot(basis, c, 2), (self.gain, self.cost))
        return within_range(problem, theta, gain), cost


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

    def serves(self, horizon: int) -> bool:
        """Whether the error in its costs, times T, is far below the spread of a run's total."""
        goal = float(np.clip(1e-3 / math.sqrt(horizon), 1e-8, accuracy.TOLERANCE))
        return self.places_gain and self.gap <= goal


def tested_gains(
    problem: ScalarProblem, horizon: int | None, run: int | None = None
) -> TestedGains:
    """K_opt(·, T) from the cheapest table that passes; None is the long run.

    A table whose costs cannot serve the baseline is left to learners alone. It is then refined only
    while a `run` of so many steps, by default T, could show its excess.
    """
    if moments.has_shortcut(problem) and (found := _tested(problem, horizon, None)).excess < EXCESS:
        return found
    goal = EXCESS
    if family_of(problem).solved:  # its excess is a regret, which grows like T and not like √T
        goal = min(EXCESS, _UNSEEN / math.sqrt(run or horizon or accuracy.LONG_RUN))
    for level, side in enumerate(_SIDES):
        found = _tested(problem, horizon, side)
        spread = math.sqrt(found.variance / (run or horizon or accuracy.LONG_RUN))
        unseen = found.gap > _HOPELESS_GAP and found.excess < min(_UNSEEN * spread, LOSS)
        # A kink of K_opt over Θ would not yield to the finest lattice, which is dear.
        refinable = goal <= found.excess < (math.inf, 100 * goal, 0)[level]
        if unseen or found.escapes or not refinable:
            break
    return found


def exact_gains(problem: ScalarProblem, horizon: int | None, run: int | None = None) -> Gains:
    return tested_gains(problem, horizon, run).gains


def epoch_gains(problem: ScalarProblem, run: int, horizon: int) -> Gains:
    """K_opt(·, T_s) by quadrature, for the many horizons of the epochs of a `run` of some steps.

    Off the linear shortcut, the small effect of T_s is found at the centre of Θ alone.
    """
    gains: Any = exact_gains(problem, None, run)
    if isinstance(gains, PoleGains):
        return _pole_table(problem, horizon)
    if horizon > 1024 * relaxation_time(problem) or family_of(problem).solved:
        return gains

    def shifted(series: Number, short: Number, long: Number) -> Number:
        series = series.copy()
        series[0, 0] += short - long
        return series

    at_centre = (_at_centre(problem, each) for each in (horizon, None))
    return gains.replace(gain=jax.tree.map(shifted, gains.gain, *at_centre))


@functools.lru_cache(maxsize=64)
def margin_shifts(problem: ScalarProblem) -> Tree:
    """How K_opt at the centre of Θ moves when both limits close in by each of `MARGINS`."""
    low, high = problem.limits
    near = min(-low, high)
    by_pole = moments.has_shortcut(problem) and _tested(problem, None, None).excess < EXCESS
    found = []
    for share in MARGINS:
        margin = share * near if math.isfinite(near) else 0.0
        narrowed = problem.replace(limits=(low + margin, high - margin))
        if by_pole:
            centre = tuple(np.array(problem.centre)[:, None])
            found.append(take(look_up(_pole_table(narrowed, None), narrowed, centre)[0], 0))
        else:
            found.append(_at_centre(narrowed, None, problem))
    return jax.tree.map(lambda *gains: np.stack(gains) - np.asarray(gains[0]), *found)


def relaxation_time(problem: ScalarProblem) -> float:
    """Roughly how many steps the best loop takes to forget its start, at worst over Θ."""
    pole = max(abs(a - b * riccati(problem, (a, b))[0]) for a, b in problem.corners)
    width = problem.limits[1] - problem.limits[0]
    return min(1 / max(1 - pole, 1e-9), 1 + width * width)


def table_poles(problem: ScalarProblem) -> np.ndarray:
    """The table's poles, on those sides of 0 that Θ needs."""
    signs = [sign for sign, used in ((1, problem.a[1] >= 0), (-1, problem.a[0] < 0)) if used]
    return np.concatenate([sign * moments.POLES for sign in signs])


def pole_gains(at_poles: np.ndarray) -> PoleGains:
    """Gains from the moments (moment, pole) at `table_poles`."""
    sides = at_poles.reshape(4, -1, len(moments.POLES))
    return PoleGains(np.asarray(_fit_table(sides[:, [0, -1]])))


def look_up(gains: Gains, problem: ScalarProblem, plants: Pair) -> tuple[Tree, np.ndarray]:
    """K_opt and its cost for plants along the last axis."""
    return cpu_map(_look_up, (gains, problem.without_quadrature()), plants, Tiling(256, 2048, LONG))


def forget_tables() -> None:
    """Empties the caches, so that a benchmark pays for planning each time."""
    for cached in (_tested, margin_shifts, _pole_table, _at_centre):
        cached.cache_clear()
    forget_optima()


_fit_table = jit(moments.fit_table, level=BRIEF)


@functools.partial(jit, level=BRIEF)
def _bounds(problem: ScalarProblem, plants: Pair) -> Pair:
    return family_of(problem).bounds(problem, plants)


def _look_up(shared: tuple[Gains, ScalarProblem], plants: Pair) -> tuple[Tree, Number]:
    return jax.vmap(functools.partial(shared[0].optimum, shared[1]), out_axes=-1)(plants)


@functools.lru_cache(maxsize=1024)
def _at_centre(
    problem: ScalarProblem, horizon: int | None, home: ScalarProblem | None = None
) -> Tree:
    centre = tuple(np.array(problem.centre)[:, None])
    guess = look_up(_tested(home or problem, None, _SIDES[0]).gains, problem, centre)[0]
    return take(searched(problem, horizon, centre, guess, home=home, everywhere=True), 0)


@functools.lru_cache(maxsize=1024)
@doing("tabulating K_opt over Θ")
def _pole_table(problem: ScalarProblem, horizon: int | None) -> PoleGains:
    poles = table_poles(problem)
    centre = spread(problem.centre, len(poles))
    found = evaluated(problem, horizon, centre, moments.pole_gain(problem, poles))
    return pole_gains(np.where(np.isfinite(found.cost), found.averages, np.inf))


@functools.lru_cache(maxsize=512)
@doing("tabulating K_opt over Θ")
def _tested(problem: ScalarProblem, horizon: int | None, side: int | None) -> TestedGains:
    """The lattice with so many plants on a side, or else the table over the pole."""
    if side is None:
        return _test(problem, horizon, _pole_table(problem, horizon), accuracy.TOLERANCE)
    gain = _lattice_optima(problem, horizon, side)
    # Fine meshes are dear, and of no use where costs cannot be interpolated anyway.
    for goal in (SEARCH_ERROR, accuracy.TOLERANCE):
        gains, error = _box_gains(problem, horizon, side, gain, goal)
        found = _test(problem, horizon, gains, goal)
        if max(error, found.error) <= accuracy.TOLERANCE or found.gap > _HOPELESS_GAP:
            break
    return found


def _test(problem: ScalarProblem, horizon: int | None, gains: Gains, goal: float) -> TestedGains:
    spots = tuple(np.unique(_points(problem, _SPOTS), axis=1))
    gain, cost = look_up(gains, problem, spots)
    direct = evaluated(problem, horizon, spots, gain, goal, variance=True)
    with np.errstate(all="ignore"):
        if isinstance(gains, PoleGains):
            least = _least_nearby(problem, horizon, spots, gain, direct.cost)
        elif family_of(problem).solved:
            least = direct.cost - gaps_to_best(problem, spots, gain).gap
        else:
            least, kept = direct.cost.copy(), direct.accuracy.escape == 0
            if kept.any():
                plants, guess = take((spots, gain), kept)
                best = searched(problem, horizon, plants, guess, everywhere=True)
                least[kept] = evaluated(problem, horizon, plants, best, goal).cost
        held = (direct.accuracy.escape == 0) & ~(np.isinf(least) & np.isinf(direct.cost))
        excess = np.where(held, direct.cost / least - 1, 0)
        gaps = np.where(held, abs(cost / direct.cost - 1), np.inf)
        variance = np.where(held, direct.variance / direct.cost**2, 0)
    loss, gap, error, widest = (
        float(np.max(np.nan_to_num(each, nan=np.inf, posinf=np.inf)))
        for each in (excess, gaps, direct.accuracy.error, variance)
    )
    return TestedGains(gains, loss, gap, error, widest, not held.all())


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


def _points(problem: ScalarProblem, places: np.ndarray) -> np.ndarray:
    """The θ at places in [−1, 1]², as (2, place)."""
    low, high = np.array([problem.a, problem.b]).T[:, :, None]
    return (low + high) / 2 + places * (high - low) / 2


def _lattice(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes, and their pairs as places in [−1, 1]²."""
    nodes = np.polynomial.chebyshev.chebpts2(side)
    return nodes, np.array([np.repeat(nodes, side), np.tile(nodes, side)])


def _lattice_optima(problem: ScalarProblem, horizon: int | None, side: int) -> Tree:
    """Each table starts from the one before it. If that one failed, its basin may be wrong."""
    plants, finer = tuple(_points(problem, _lattice(side)[1])), side > _SIDES[0]
    if horizon is None and not finer:
        return searched(problem, horizon, plants, everywhere=True)
    before = (horizon, _SIDES[_SIDES.index(side) - 1]) if finer else (None, side)
    guess = look_up(_tested(problem, *before).gains, problem, plants)[0]
    return searched(problem, horizon, plants, guess, everywhere=finer)


def _box_gains(
    problem: ScalarProblem, horizon: int | None, side: int, gain: Tree, goal: float
) -> tuple[BoxGains, float]:
    """With the error of its costs. If they stay rough, they are found for each θ* directly."""
    nodes, places = _lattice(side)
    cost, reached = evaluated(problem, horizon, tuple(_points(problem, places)), gain, goal)[:2]
    # A plant that no K holds has no K_opt, and must not pull on its neighbours'.
    distances = np.sum((places[:, None] - places[:, :, None]) ** 2, axis=0)
    gain = take(gain, np.argmin(distances + 100 * ~np.isfinite(cost), axis=1))
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, side - 1))

    def series(values: np.ndarray) -> np.ndarray:
        grid = values.reshape(*values.shape[:-1], side, side)
        return np.einsum("ki,lj,...ij->kl...", inverse, inverse, grid)

    return BoxGains(*jax.tree.map(series, (gain, cost))), reached.error.max()
