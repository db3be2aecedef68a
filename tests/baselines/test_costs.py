"""Costs, K_opt and the best safe controller, against reference values and independent answers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import oracles
import pytest

import safelqr_jax as sl

pytestmark = pytest.mark.usefixtures("x64")
ONE = (1.0, 1.0)
TIGHT = sl.load_scenario("tight")


@pytest.mark.parametrize(
    ("name", "gain", "cost", "best"),
    [
        ("tight", 0.35692, 4.79880, 4.79866),
        ("asymmetric", 0.36083, 3.08911, 3.06525),
        ("loose", 0.61803, 1.61803, 1.61803),
        ("bounded", 0.3919, 4.9948, None),
    ],
)
def test_reference_table(name, gain, cost, best):
    scenario = sl.load_scenario(name)
    assert abs(sl.k_opt(scenario, ONE, 1024, jax.random.key(0)).K - gain) < 0.005
    assert sl.exact_cost(scenario, ONE, gain) == pytest.approx(cost, abs=1e-4)
    if best is not None:
        assert abs(sl.k_opt(scenario, ONE, None).K - gain) < 1e-5
        assert sl.best_safe_cost(scenario, ONE) == pytest.approx(best, abs=2e-5)


def test_reference_gradient_and_curvature():
    slope = jax.grad(lambda gain: sl.exact_cost(TIGHT, ONE, gain))
    assert sl.exact_cost(TIGHT, ONE, 0.5) == pytest.approx(5.02327, abs=1e-5)
    assert slope(0.5) == pytest.approx(3.5691, rel=1e-4)
    difference = (slope(0.5001) - slope(0.4999)) / 2e-4
    np.testing.assert_allclose(jax.jacfwd(slope)(0.5), difference, rtol=1e-5)


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "triangular", "truncated_gaussian"])
def test_finite_horizon_against_a_grid_chain(kind):
    scenario = TIGHT.replace(noise=sl.Noise(kind, 0.5), expected_position=(-1, 0.3))
    wanted = oracles.grid_cost(scenario, (1.1, -0.8), lambda x: 0.4 * x, 5, horizon=7)
    assert sl.exact_cost(scenario, (1.1, -0.8), -0.4, 7) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
def test_actuator_limits_against_a_grid_chain():
    scenario = TIGHT.replace(control=(-1.0, 0.6), expected_position=(-2, 2))
    wanted = oracles.grid_cost(scenario, (0.8, 1.0), lambda x: -0.5 * x, 14)
    assert sl.exact_cost(scenario, (0.8, 1.0), 0.5) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("a", "b", "r"),
    [
        (1, 1, 10),
        (0, 1, 1),
        (-0.9, 1, 3),
        (1.5, 1, 10),
        (1, -2, 3),
        (1, 1, 1e-6),
        (1, 1, 1e6),
        (0.5, 1, 1e6),
        (0.995, 1, 1000),
    ],
)
def test_riccati_without_limits(a, b, r):
    scenario, theta = TIGHT.replace(r=r, expected_position=(None, None)), (float(a), float(b))
    gain, cost = oracles.lqr(a, b, 1, r)
    found = sl.k_opt(scenario, theta, None)
    assert abs(found.K - gain) <= 1e-4 * abs(gain) + 1e-8
    assert found.cost == pytest.approx(cost, rel=1e-7)
    assert sl.best_safe_cost(scenario, theta) == pytest.approx(cost, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "b", "r"), [(-1, 1, 10), (1.5, 1, 1e6), (1, -2, 10), (0.995, 1, 1000), (0.5, 1, 1e6)]
)
def test_edge_plants_with_limits(a, b, r):
    scenario, theta = TIGHT.replace(r=r, expected_position=(-3, 2)), (float(a), float(b))
    found = sl.k_opt(scenario, theta, None)
    ends = sorted([(a - np.sign(a)) / b, a / b])
    _, cost = oracles.least(lambda k: float(sl.exact_cost(scenario, theta, float(k))), ends)
    assert found.cost == pytest.approx(cost, rel=1e-5)
    wanted = oracles.grid_cost(scenario, theta, lambda x: -float(found.K) * x, 11)
    assert found.cost == pytest.approx(wanted, rel=2e-3)
    assert oracles.lqr(a, b, 1, r)[1] <= sl.best_safe_cost(scenario, theta) <= found.cost


def test_slow_plant_with_one_limit():
    scenario = TIGHT.replace(r=1000, expected_position=(-math.inf, 2))
    wanted = oracles.grid_cost(scenario, (0.995, 1), lambda x: -0.0124 * x, 45, points=1801)
    assert sl.exact_cost(scenario, (0.995, 1.0), 0.0124) == pytest.approx(wanted, rel=5e-4)


def test_unsettled_loop_costs_infinity():
    assert sl.exact_cost(TIGHT.replace(expected_position=(None, None)), ONE, 0.0) == math.inf


def test_monte_carlo_agrees_within_its_standard_error():
    means, errors = jax.vmap(
        lambda key: sl.monte_carlo_cost(TIGHT, ONE, 0.5, 150, 64, key, standard_error=True)
    )(jax.random.split(jax.random.key(1), 400))
    assert np.std(means) == pytest.approx(float(errors.mean()), rel=0.12)
    assert abs(np.mean(means) - sl.exact_cost(TIGHT, ONE, 0.5, 150)) < 4 * np.mean(errors) / 20


@pytest.mark.parametrize(
    "cost",
    [sl.exact_cost, lambda *arguments: sl.monte_carlo_cost(*arguments, 200, 16)],
    ids=["exact", "sampled"],
)
@pytest.mark.slow
def test_gradients_in_everything(cost):
    @jax.jit
    def function(p):
        scenario = TIGHT.replace(q=p[0], r=p[1], expected_position=(p[2], p[3]))
        return cost(scenario, (p[4], p[5]), p[6])

    reverse, forward = jax.jit(jax.grad(function)), jax.jit(jax.jacfwd(function))
    for low in (-0.8, -math.inf):
        point = np.array([1.0, 10.0, low, 1.1, 1.02, 0.9, 0.4])
        steps = 1e-7 * np.eye(7)
        differences = [(function(point + h) - function(point - h)) / 2e-7 for h in steps]
        np.testing.assert_allclose(reverse(point), differences, rtol=1e-4, atol=1e-6)
        np.testing.assert_allclose(forward(point), reverse(point), rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_k_opt_batches_and_takes_any_optimizer():
    plants = np.random.default_rng(0).uniform(0.5, 1.5, (4096, 2))
    found = jax.vmap(lambda theta: sl.k_opt(TIGHT, theta, 64, samples=32))(plants)
    assert np.all(found.cost <= found.grid_costs.min(axis=1))
    direct = sl.monte_carlo_cost(TIGHT, plants[7], found.K[7], 64, 32)
    assert found.cost[7] == pytest.approx(float(direct), rel=1e-5)
    for optimizer, slack in ((optax.lbfgs(), 1e-6), (optax.sgd(1e6), 1e-2)):
        other = sl.k_opt(TIGHT, plants[7], 64, samples=32, optimizer=optimizer, steps=9)
        assert other.path.shape == (9,)
        assert other.cost <= min(other.grid_costs.min(), direct * (1 + slack))


def test_best_policy_attains_its_cost_and_is_safe():
    scenario = sl.load_scenario("asymmetric")
    policy, x = sl.best_safe_policy(scenario, ONE), np.linspace(-30, 30, 1201)
    assert np.all(np.abs(x + policy(x) + 0.65) <= 1.35 + 1e-12)
    wanted = oracles.grid_cost(scenario, ONE, lambda x: np.asarray(policy(x)), 10)
    assert policy.cost == pytest.approx(wanted, rel=1e-4)


def test_pure_functions_follow_their_inputs():
    with jax.enable_x64(False):
        cost = sl.exact_cost(TIGHT, (1, 1), 0.5)
    assert cost.dtype == jnp.float32
    assert float(cost) == pytest.approx(5.02327, abs=1e-4)


def test_bad_arguments():
    with pytest.raises(sl.InputError, match="K: truncated_linear takes"):
        sl.exact_cost(TIGHT, ONE, [0.1, 0.2])
    with pytest.raises(sl.InputError, match="theta"):
        sl.exact_cost(TIGHT, (1.0, 0.0), 0.5)
    with pytest.raises(sl.InputError, match="load_scenario"):
        sl.exact_cost("tight", ONE, 0.5)
