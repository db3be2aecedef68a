"""K_opt in context: the cost along K, beside the unconstrained and the best safe cost."""

from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.costs import Horizon, expected_cost, prepare
from safelqr_jax.baselines.kopt import exact_optimum
from safelqr_jax.baselines.optimal import best_safe, riccati
from safelqr_jax.problem.scenario import Scenario


class Landscape(NamedTuple):
    """Costs are per step. `gains` runs along K's first component, the others held at K_opt."""

    baseline: str
    K: np.ndarray
    cost: float
    lqr_gain: float
    lqr_cost: float
    best_safe_cost: float
    gains: np.ndarray
    costs: np.ndarray


def landscape(scenario: Scenario, theta: tuple[float, float], horizon: int | None) -> Landscape:
    """By quadrature. The two yardsticks are long-run costs, whatever the horizon."""
    with jax.enable_x64(True):
        problem, plant, _ = prepare(scenario, theta, horizon)
        family, form = family_of(problem), Horizon.of(horizon)
        found = exact_optimum(problem, plant, form)
        best, unravel = ravel_pytree(found.K)
        ends = sorted(float(ravel_pytree(end)[0][0]) for end in family.bounds(problem, plant))
        gains = np.unique([*np.linspace(ends[0], ends[1], 101), best[0]])
        costs = [expected_cost(problem, plant, unravel(best.at[0].set(k)), form) for k in gains]
        lqr_gain, lqr_cost = riccati(problem, plant)
        return Landscape(
            family.name,
            np.asarray(best),
            float(found.cost),
            float(lqr_gain * problem.sign),
            float(lqr_cost),
            float(best_safe(problem, plant)[0]),
            gains,
            np.array(costs),
        )
