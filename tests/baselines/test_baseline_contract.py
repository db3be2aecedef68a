"""What every baseline class must do, a user's own included."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from jax.flatten_util import ravel_pytree

import safelqr_jax as sl
from safelqr_jax.baselines import classes
from safelqr_jax.baselines.costs import prepare

ONE = (1.0, 1.0)
OWN = sl.Baseline(
    lambda theta, K, x: -(K["linear"] * x + K["soft"] * jnp.tanh(x)) / theta[1],
    gain_range=({"linear": 0.1, "soft": -0.5}, {"linear": 1.0, "soft": 0.5}),
    name="own",
)


@pytest.fixture(
    params=[
        "truncated_linear",
        OWN,
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in classes.BUILT_IN
            if name not in ("truncated_linear", "optimal")
        ),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def scenario(request):
    return sl.load_scenario("asymmetric").replace(baseline=request.param)


def test_known_dynamics(scenario, x64):
    found = sl.k_opt(scenario, ONE, None)
    assert sl.best_safe_cost(scenario.replace(baseline="truncated_linear"), ONE) <= found.cost
    assert found.cost <= found.grid_costs.min()

    problem, theta, gain = prepare(scenario, ONE, None, found.K)
    move = jax.jit(jax.vmap(lambda x: classes.baseline_move(problem, theta, gain, x).u))
    x = np.linspace(-50, 50, 1201)
    assert np.all(np.abs(x + move(x) + 0.65) <= 1.35 + 1e-12)
    assert found.cost == pytest.approx(oracles.grid_cost(scenario, ONE, move, 10), rel=1e-4)

    flat, unravel = ravel_pytree(found.K)
    sampled = jax.jit(lambda k: sl.monte_carlo_cost(scenario, ONE, unravel(k), 128, 16))
    point = flat - 0.05
    differences = [
        (sampled(point + h) - sampled(point - h)) / 2e-7 for h in 1e-7 * np.eye(len(flat))
    ]
    np.testing.assert_allclose(jax.grad(sampled)(point), differences, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_learning_against_the_class(scenario):
    result = sl.simulate(scenario, ["large_noise"], [2**12], 64).squeeze()
    assert result.violations.sum() == 0
    luck = (result.regret - result.paired_regret).values
    assert abs(luck.mean()) < 4 * luck.std() / 8
    # A filtered learner may beat a weak class, but not the best safe controller.
    cost = result.baseline_cost.mean() + result.paired_regret.mean() / 2**12
    assert 3.0 < cost < result.baseline_cost.mean() + 0.5


@pytest.mark.slow
def test_a_users_linear_class_gives_the_built_in_numbers():
    scenario = sl.load_scenario("tight").replace(b=(-2.08, -1.92), noise=sl.Noise(std=0.5))
    scenario = scenario.replace(expected_position=(-0.5, 0.5), r=40)
    linear = sl.Baseline(lambda _, K, x: -K * x, lambda t: ((t[0] - 1) / t[1], t[0] / t[1]))
    ours, theirs = (
        sl.simulate(each, ["large_noise"], [2**12], 8, options={"planner": "exact"})
        for each in (scenario, scenario.replace(baseline=linear))
    )
    np.testing.assert_allclose(theirs.baseline_cost, ours.baseline_cost, rtol=1e-6)
    # For a user's class, the effect of a short epoch on K_opt is found at the centre of Θ alone.
    assert abs(theirs.gain - ours.gain).where(ours.epoch_start > 0).max() < 1e-3
    np.testing.assert_allclose(theirs.gain[0, 0, -1], ours.gain[0, 0, -1], atol=2e-5)
    np.testing.assert_allclose(theirs.paired_regret, ours.paired_regret, rtol=2e-3)


@pytest.mark.slow
def test_safe_linear_is_safe_without_truncation(x64):
    gaussian = sl.load_scenario("tight").replace(baseline="safe_linear")
    assert float(sl.k_opt(gaussian, (0.9, 1.2), None).K) == pytest.approx(0.9 / 1.2)
    bounded = sl.load_scenario("bounded").replace(baseline="safe_linear")
    pole = 1 - sl.k_opt(bounded, ONE, None).K
    assert pole * np.sqrt(3) / (1 - pole) == pytest.approx(0.8, rel=1e-6)
