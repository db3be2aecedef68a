"""Braking before a safe set: against NumPy, value iteration and finite differences."""

import braking
import jax
import matrix_oracle as oracle
import numpy as np
import pytest
from jax import numpy as jnp
from value_iteration import SafeProblem

import safelqr_jax as sl
from safelqr_jax.baselines.braking import Braked
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")
CART = sl.load_scenario("cart")
THETA, GAIN = (CART.A, CART.B), np.array([[0.1, 0.3]])


def test_value_iteration_finds_the_lqr_where_no_limit_binds():
    box = np.vstack([np.eye(2), -np.eye(2)]), np.array([8.0, 4, 8, 4])
    safe = SafeProblem(CART, THETA, box)
    assert safe.best(81)[1] == pytest.approx(safe.free_cost, rel=1e-4)


def test_two_inputs_brake_as_a_plain_loop_says():
    scenario = CART.replace(B=[[0, 0], [0.2, 0.1]], B_spread=0, R=[100, 7], control=(-2, 2))
    problem, theta, pair = scaled(scenario), (scenario.A, scenario.B), np.array([0.2, 3.0])
    gain, x = np.vstack([GAIN, GAIN]), np.array([[0.8, -0.6, 0.1, 0.5], [0.2, -0.5, 0, 0.3]])

    def control(x):
        controller = ProjectedGain.of(problem, theta, Braked(jnp.asarray(gain), pair))
        return matrix_move(problem, theta, controller, x / problem.scale).u * problem.scale

    wanted = oracle.wish(scenario, theta, gain, pair)(x)
    assert abs(wanted + gain @ x).max() > 0.05
    np.testing.assert_allclose(jax.jit(jax.vmap(control, 1, 1))(x), wanted, 1e-6, 1e-9)


def test_a_gain_with_braking_is_its_matrix_in_arithmetic():
    gain, x = Braked(jnp.asarray(GAIN), jnp.ones(2)), jnp.array([1.0, 2.0])
    for found in (
        -(-gain @ x),
        (2 * gain - gain / 1) @ x,
        x @ gain.T,
        jnp.dot(gain, x),
        np.eye(1) @ gain @ x,
        abs(gain).ravel()[None] @ x,
        (np.ones((1, 2)) * gain.at[0].mul(1)) @ x,
    ):
        np.testing.assert_allclose(found, [0.7])


@pytest.mark.parametrize(
    ("scenario", "given", "text"),
    [
        (sl.load_scenario("tight"), (0.1, 3), "where a safe set is in use"),
        (CART.replace(baseline="truncated_linear"), (0.1, 3), "for the class projected_linear"),
        (CART, (0.1, 3, 1), "expected the pair"),
        (CART, (-0.1, 3), "must be 0 or more"),
    ],
)
def test_braking_that_cannot_be_honoured_is_refused(scenario, given, text):
    theta, gain = (THETA, GAIN) if np.ndim(scenario.a[0]) else ((1, 1), 0.5)
    with pytest.raises(sl.InputError, match=f"braking: .*{text}"):
        sl.monte_carlo_cost(scenario, theta, gain, braking=given)


@pytest.mark.slow
def test_the_baseline_is_nearly_the_best_safe_controller():
    costs = braking.costs(CART)
    assert costs["grid"] == pytest.approx(costs["best"], rel=0.005)
    assert 0.998 < costs["baseline"] / costs["best"] < 1.005 and costs["LQR"] > 1.4 * costs["best"]


@pytest.mark.slow
def test_k_opt_brakes_and_the_cost_differentiates_in_that():
    found = sl.k_opt(CART, THETA, 256, samples=32)
    assert (found.K.shape, found.grid.shape[1:], found.path.shape[1:]) == ((1, 2),) * 3

    def cost(pair):
        return sl.monte_carlo_cost(CART, THETA, found.K, 256, 32, braking=pair)

    assert cost(found.braking) < 0.9 * cost((0, 3))
    point = 1.2 * found.braking
    differences = [(cost(point + h) - cost(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(cost)(point), differences, 1e-4)


@pytest.mark.slow
def test_a_warm_up_does_not_brake_and_later_epochs_do():
    run = sl.simulate(CART, ["large_noise"], [256], 1).squeeze()
    assert not run.braking[0].any() and (run.braking[1:] > 0.1).all() and not run.violations
