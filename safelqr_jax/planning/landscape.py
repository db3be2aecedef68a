"""K_opt in context: the cost along K, beside the unconstrained and the best safe cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.costs import prepare
from safelqr_jax.baselines.optimal import best_safe_cost
from safelqr_jax.baselines.riccati import lqr, riccati
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.pytrees import spread
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.planning.coordinates import Coordinates
from safelqr_jax.planning.kopt import k_opt, sampled_optimum
from safelqr_jax.planning.near_lqr import WEIGHTS
from safelqr_jax.planning.scalar_optima import evaluated
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.problem.scenario import Scenario

_PLOTTED_ERROR = 1e-3


class Landscape(NamedTuple):
    """Costs are per step. `gains` runs along K's first component, the others held at K_opt.

    Where costs are sampled it holds the grid, with several states as ρ, and the best safe cost is
    NaN. With targets, so is the LQR's.
    """

    baseline: str
    K: np.ndarray
    cost: float
    lqr_gain: Number
    lqr_cost: float
    best_safe_cost: float
    gains: np.ndarray
    costs: np.ndarray
    standard_error: float = np.nan
    """Of `cost`, where that is sampled."""
    braking: np.ndarray | None = None

    @property
    def is_sampled(self) -> bool:
        return not np.isnan(self.standard_error)


def landscape(scenario: AnyScenario, theta: Pair, horizon: int | None) -> Landscape:
    """The two yardsticks are long-run costs, whatever the horizon."""
    if isinstance(scenario, Scenario) and scenario.targets is None:
        return _by_quadrature(scenario, theta, horizon)
    with on_cpu():
        found, error = jax.device_get(sampled_optimum(scenario, theta, horizon))
        problem, plant, _ = prepare(scenario, theta, horizon)
        if problem.shapes[0]:
            free = jax.device_get(lqr(problem, plant))
            best, grid, gain, cost = found.K, WEIGHTS, free.gain, free.cost
        else:
            best, grid = (
                np.ravel(found.K),
                np.reshape(found.grid, (len(found.grid_costs), -1))[:, 0],
            )
            gain, cost = float(riccati(problem, plant)[0] * problem.sign), np.nan
    name, cost = family_of(problem).name, cost if problem.targets is None else np.nan
    costs = found.grid_costs[: len(grid)]  # the other nodes brake
    return Landscape(name, best, found.cost, gain, cost, np.nan, grid, costs, error, found.braking)


def _by_quadrature(scenario: Scenario, theta: Pair, horizon: int | None) -> Landscape:
    with on_cpu():
        found = k_opt(scenario, theta, horizon, exact=True)
        problem, plant, _ = prepare(scenario, theta, horizon)
        best, unravel = ravel_pytree(found.K)
        coordinates = Coordinates.of(problem, plant)
        along = jax.vmap(lambda z: ravel_pytree(coordinates.gain(jnp.full_like(best, z)))[0][0])
        gains = np.unique([*np.asarray(along(np.linspace(0, 1, 101))), best[0]])
        members = jax.device_get(jax.vmap(lambda k: unravel(best.at[0].set(k)), out_axes=-1)(gains))
        curve = evaluated(problem, horizon, spread(plant, len(gains)), members, _PLOTTED_ERROR)
        lqr_gain, lqr_cost = riccati(problem, plant)
        return Landscape(
            family_of(problem).name,
            np.asarray(best),
            float(found.cost),
            float(lqr_gain * problem.sign),
            float(lqr_cost),
            float(best_safe_cost(scenario, theta)),
            gains,
            np.where(curve.accuracy.error <= _PLOTTED_ERROR, curve.cost, np.nan),
        )
