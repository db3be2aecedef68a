"""The class `optimal`, against the best safe controller and a plain grid."""

import numpy as np
import oracles
import pytest

import safelqr_jax as sl
from safelqr_jax.baselines.classes import Optimal
from safelqr_jax.baselines.costs import prepare
from safelqr_jax.planning.optimal import gaps_to_best
from safelqr_jax.simulation.result_warnings import result_warnings

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]
ASYMMETRIC, ONE = sl.load_scenario("asymmetric"), (1.0, 1.0)
OPTIMAL = ASYMMETRIC.replace(baseline="optimal")


def test_it_is_the_best_safe_controller_and_a_worse_member_shows_its_gap():
    found, best = sl.k_opt(OPTIMAL, ONE, None), sl.best_safe_policy(ASYMMETRIC, ONE)
    problem, theta, gain = prepare(OPTIMAL, ONE, None, found.K)
    x = np.linspace(-2.5, 0.9, 30)
    np.testing.assert_allclose(Optimal().nominal(problem, theta, gain, x), best(x), atol=1e-4)
    worse = np.array(gain) + 0.02 * np.eye(len(gain))[2]
    costs = [
        oracles.grid_cost(
            OPTIMAL, ONE, lambda x, k=k: np.array(Optimal().nominal(problem, theta, k, x)), 10
        )
        for k in (gain, worse)
    ]
    assert costs[0] == pytest.approx(float(found.cost), rel=1e-4)
    gaps = gaps_to_best(problem, (np.ones(2),) * 2, np.c_[gain, worse]).gap
    assert gaps[0] < 1e-9
    assert gaps[1] == pytest.approx(costs[1] - costs[0], rel=0.05)


def test_a_learner_tends_to_it_and_a_gap_that_matters_is_warned_of():
    result = sl.simulate(OPTIMAL.replace(truth=ONE), ["ellipsoid"], [2**14], 64, against_best=True)
    assert float(result.baseline_cost.mean()) == pytest.approx(3.0652, abs=1e-3)
    np.testing.assert_allclose(result.regret_vs_best, result.paired_regret, atol=1e-3)
    assert 0 < result.paired_regret.mean() < 0.1 * 2**14
    assert result.violations.sum() == 0
    rough = result.assign(baseline_gap=result.baseline_gap + 0.02)
    assert "At T = 2^14, the class optimal" in result_warnings(rough)[0]
