"""Regret at large T, where a small error in each step would drown it."""

import jax
import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.learners.policy import Policy
from safelqr_jax.plants.matrix.confidence import MatrixConfidence
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.quadrature import accuracy
from safelqr_jax.rollouts.stationary import Asked, policy_rates
from safelqr_jax.safe_sets.scaled import scaled

CRUISE = sl.Scenario(
    a=(0.9, 0.99), b=(0.4, 1), noise=sl.Noise(std=0.3), r=20, expected_position=(-1, 0.4)
)


def test_the_estimate_tends_to_the_plant_though_its_unknowns_overlap(x64):
    """Data tell only the sum of a parameter and an entry, and split it as Θ does not allow."""
    terms = {"load": (np.diag([0.1, 0]), [0.02, 0])}
    scenario = sl.MatrixScenario(
        0.5 * np.eye(2), [1, 1], A_spread=0.04, B_spread=0.1, parameters=terms, control=(-9, 9)
    )
    problem, truth = scaled(scenario), np.array([[0.639, 0.01, 1], [0, 0.5, 0.95]])
    gram = 2.0**40 * np.eye(3)
    belief = jax.jit(MatrixConfidence.within)(
        problem, problem.unknowns.box, MatrixSums(gram, truth @ gram), 9.0, 2**40
    )
    assert (abs(belief.groups.centre - belief.memory.middle) > belief.memory.half + 1e-3).any()
    np.testing.assert_allclose(
        np.hstack(jax.jit(MatrixConfidence.estimate)(belief)), truth, 0, 1e-6
    )


@pytest.mark.slow
def test_quadrature_resolves_a_loop_that_runs_along_its_limit(x64):
    problem, errors = scaled(CRUISE), np.random.default_rng(0).normal(0, 1e-8, (2, 16))

    def policy(a, b):
        return Policy((a, b), 0.17, sl.Region.box((a, a), (b, b))).completed(problem).for_stepping()

    truth = np.full(16, 0.95), np.full(16, 0.8)
    lanes = (
        truth,
        jax.device_get(jax.jit(jax.vmap(policy, out_axes=-1))(*(np.array(truth) + errors))),
    )
    rates = accuracy.each_lane(policy_rates, problem, Asked(2.0**40, False, None), lanes)
    np.testing.assert_allclose(rates.cost, rates.cost.mean(), 1e-5)


@pytest.mark.slow
def test_an_epoch_that_quadrature_fails_on_is_sampled(monkeypatch):
    given, refined = (sl.load_scenario("tight"), ["static"], [2**20], 8), accuracy.refined_lanes

    def failing(compute, *arguments, **options):
        found, nodes = refined(compute, *arguments, **options)
        if compute is policy_rates:
            found.cost[0] = found.xx[0] = np.nan
        return found, nodes

    sound = sl.simulate(*given, fast_forward=True).squeeze()
    monkeypatch.setattr(accuracy, "refined_lanes", failing)
    mended = sl.simulate(*given, fast_forward=True).squeeze()
    assert not mended.diverged.any() and mended.paired_regret[0] != sound.paired_regret[0]
    np.testing.assert_allclose(mended.paired_regret[0], sound.paired_regret[0], 0.15)
    np.testing.assert_array_equal(mended.paired_regret[1:], sound.paired_regret[1:])


@pytest.mark.slow
def test_a_sampled_epoch_has_no_noise_of_first_order():
    """No limit binds, so the regret is that of the dither, √T, and of the estimate's error."""
    scenario = CRUISE.replace(expected_position=(-50, 50), targets=[1.0], truth=(0.95, 0.7))
    result = sl.simulate(scenario, ["ellipsoid"], [2**20, 2**40], 16, fast_forward=True).squeeze()
    stepped = sl.simulate(scenario, ["ellipsoid"], [2**20], 64).paired_regret
    assert result.paired_regret[1].min() > 0
    assert abs(result.paired_regret[0].mean() - stepped.mean()) < 3 * stepped.std() / 8
    assert 0 < sl.summarize(result).slope_low[0] < 0.55
    assert (result.regret_error > 0).all() and (result.regret_error < result.paired_regret)[1].all()
