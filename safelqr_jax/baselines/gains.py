"""K_opt for every θ of Θ at once: built on the host, then cheap inside a batched plan.

The functions here expect a concrete problem and float64.
"""

import functools
import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines import moments
from safelqr_jax.baselines.classes import family_of, gain_size
from safelqr_jax.baselines.costs import Horizon, expected_cost
from safelqr_jax.baselines.kopt import STEPS, KOpt, exact_optimum, search_table
from safelqr_jax.baselines.optimal import riccati
from safelqr_jax.compiling import host_jit
from safelqr_jax.errors import InputError, SafeLQRWarning
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Struct, Tree, cast

HORIZON_BITS = 62
MARGINS = (0.0, 0.2, 0.5)
"""Safety margins at which the change of K_opt is tabulated, as shares of the nearer limit."""

_POLE_TILE = 13
_TABLE_STEPS, _SCALAR_STEPS = 7, 12
_SIDES = (5, 9, 17)
_TOLERANCE = 1e-5


class Gains(Struct):
    """θ ↦ K_opt(θ) over Θ, for one horizon."""

    def optimum(self, problem: Problem, theta: Pair) -> tuple[Tree, Number]:
        """K_opt and its cost per step."""
        raise NotImplementedError


class PoleGains(Gains):
    """For the linear class: the grid search and refinement, on a table of moments."""

    table: Number

    def optimum(self, problem: Problem, theta: Pair) -> tuple[Tree, Number]:
        return search_table(problem, theta, self.table, None, _TABLE_STEPS)[:2]


class BoxGains(Gains):
    """For any class: Chebyshev series over Θ, through optima found one by one."""

    gain: Tree
    cost: Number

    def optimum(self, problem: Problem, theta: Pair) -> tuple[Tree, Number]:
        def polynomials(value: Number, ends: Pair) -> jax.Array:
            z = (2 * value - ends[0] - ends[1]) / jnp.maximum(ends[1] - ends[0], 1e-12)
            terms = [jnp.ones_like(z), z]
            while len(terms) < len(self.cost):
                terms.append(2 * z * terms[-1] - terms[-2])
            return jnp.stack(terms)

        basis = jnp.outer(polynomials(theta[0], problem.a), polynomials(theta[1], problem.b))
        gain, cost = jax.tree.map(lambda c: jnp.tensordot(basis, c, 2), (self.gain, self.cost))
        return within_range(problem, theta, gain), cost


def within_range(problem: Problem, theta: Pair, gain: Tree) -> Tree:
    """K moved into the class's range for θ."""
    return jax.tree.map(
        lambda k, one, other: jnp.clip(k, jnp.minimum(one, other), jnp.maximum(one, other)),
        gain,
        *family_of(problem).bounds(problem, theta),
    )


@functools.lru_cache(maxsize=256)
def exact_gains(problem: Problem, horizon: int | None) -> Gains:
    """K_opt(·, T) by quadrature; None is the long run."""
    if moments.has_shortcut(problem):
        return pole_gains(moments_at(problem, horizon, table_poles(problem)))
    for side in _SIDES:
        gains = _box_gains(problem, horizon, side)
        error = _interpolation_error(problem, horizon, gains)
        if error < _TOLERANCE:
            return gains
    warnings.warn(
        f"K_opt of {family_of(problem).name} is not smooth over the box: its interpolated cost is "
        f"off by up to {error:.1e} (relative). Narrow the box, or the class's range for K.",
        SafeLQRWarning,
        stacklevel=2,
    )
    return gains


def epoch_gains(problem: Problem, horizon: int) -> Gains:
    """K_opt(·, T_s) by quadrature, for the many horizons of a learner's epochs.

    Off the linear shortcut, the small effect of T_s is found at the centre of Θ alone.
    """
    if moments.has_shortcut(problem):
        return exact_gains(problem, horizon)
    gains: Any = exact_gains(problem, None)
    if horizon > 1024 * relaxation_time(problem):
        return gains

    def shifted(series: Number, short: Number, long: Number) -> Number:
        series = series.copy()
        series[0, 0] += short - long
        return series

    at_centre = (_optimum(problem, problem.centre, each).K for each in (horizon, None))
    return gains.replace(gain=jax.tree.map(shifted, gains.gain, *at_centre))


@functools.lru_cache(maxsize=64)
def margin_shifts(problem: Problem) -> Tree:
    """How K_opt at the centre of Θ moves when both limits close in by each of `MARGINS`."""
    low, high = problem.limits
    near = min(-low, high)
    found = []
    for share in MARGINS:
        margin = share * near if math.isfinite(near) else 0.0
        narrowed = problem.replace(limits=(low + margin, high - margin))
        if moments.has_shortcut(problem):
            found.append(_look_up(exact_gains(narrowed, None), narrowed, problem.centre)[0])
        else:
            found.append(_optimum(narrowed, problem.centre, None).K)
    return jax.tree.map(lambda *gains: np.stack(gains) - np.asarray(gains[0]), *found)


def relaxation_time(problem: Problem) -> float:
    """Roughly how many steps the best loop takes to forget its start, at worst over Θ."""
    pole = max(abs(a - b * riccati(problem, (a, b))[0]) for a, b in problem.corners)
    width = problem.limits[1] - problem.limits[0]
    return min(1 / max(1 - pole, 1e-9), 1 + width * width)


def table_poles(problem: Problem) -> np.ndarray:
    """The table's poles, on those sides of 0 that Θ needs."""
    signs = [sign for sign, used in ((1, problem.a[1] >= 0), (-1, problem.a[0] < 0)) if used]
    return np.concatenate([sign * moments.POLES for sign in signs])


def pole_gains(at_poles: np.ndarray) -> PoleGains:
    """Gains from the moments (moment, pole) at `table_poles`."""
    sides = at_poles.reshape(4, -1, len(moments.POLES))
    return PoleGains(np.asarray(_fit_table(sides[:, [0, -1]])))


def moments_at(problem: Problem, horizon: int | None, poles: np.ndarray) -> np.ndarray:
    """Exact moments (moment, pole), in tiles of one size so that one compilation serves."""
    padded = np.resize(poles, (-(-len(poles) // _POLE_TILE), _POLE_TILE))
    form = Horizon.of(horizon, HORIZON_BITS)
    tiles = [_moment_tile(problem, form, tile) for tile in padded]
    return np.concatenate(tiles)[: len(poles)].T


def forget_tables() -> None:
    """Empties the caches, so that a benchmark pays for planning each time."""
    for cached in (exact_gains, margin_shifts, _optimum):
        cached.cache_clear()


_fit_table = host_jit(moments.fit_table)
_exact_optimum = host_jit(exact_optimum, ("optimizer", "steps"))
_expected_cost = host_jit(expected_cost)


@host_jit
def _moment_tile(problem: Problem, horizon: Horizon, poles: jax.Array) -> jax.Array:
    return lax.map(functools.partial(moments.exact_moments, problem, horizon), poles)


@host_jit
def _look_up(gains: Gains, problem: Problem, theta: Pair) -> tuple[Tree, Number]:
    return gains.optimum(problem, cast(theta, float))


@functools.lru_cache(maxsize=1024)
def _optimum(problem: Problem, theta: Pair, horizon: int | None) -> KOpt:
    point = (np.float64(theta[0]), np.float64(theta[1]))
    steps = _SCALAR_STEPS if gain_size(problem) == 1 else STEPS
    form = Horizon.of(horizon, HORIZON_BITS)
    found = jax.device_get(_exact_optimum(problem, point, form, None, steps))
    if not np.isfinite(found.cost):
        a, b = problem.mirror(theta)
        raise InputError(
            f"baseline: no member of {family_of(problem).name} has a finite cost at a = {a:.4g}, "
            f"b = {b:.4g}. Widen limits.control or the range for K, or check the class for NaN."
        )
    return found


def _point(problem: Problem, place: Any) -> Pair:
    """The θ at a place in [−1, 1]²."""
    a, b = (
        (low + high) / 2 + z * (high - low) / 2
        for z, (low, high) in zip(place, (problem.a, problem.b), strict=True)
    )
    return float(a), float(b)


def _box_gains(problem: Problem, horizon: int | None, side: int) -> BoxGains:
    # Each set of nodes holds the one before, whose optima are still cached.
    nodes = np.polynomial.chebyshev.chebpts2(_SIDES[-1])[:: (_SIDES[-1] - 1) // (side - 1)]
    found = [_optimum(problem, _point(problem, (i, j)), horizon)[:2] for i in nodes for j in nodes]
    inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, side - 1))

    def series(*values: np.ndarray) -> np.ndarray:
        grid = np.reshape(values, (side, side, *np.shape(values[0])))
        return np.einsum("ki,lj,ij...->kl...", inverse, inverse, grid)

    return BoxGains(*jax.tree.map(series, *found))


def _interpolation_error(problem: Problem, horizon: int | None, gains: BoxGains) -> float:
    """How much dearer the interpolated gain is than the optimum, at points between the nodes."""
    errors = []
    for place in ((-0.87, -0.3), (0.3, -0.87), (0.87, 0.3), (-0.3, 0.87)):
        theta = _point(problem, place)
        gain = _look_up(gains, problem, theta)[0]
        cost = _expected_cost(problem, theta, gain, Horizon.of(horizon, HORIZON_BITS))
        errors.append(float(cost) / _optimum(problem, theta, horizon).cost - 1)
    return float(np.max(errors))
