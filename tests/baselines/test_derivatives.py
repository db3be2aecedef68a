"""Derivatives of costs and of K_opt, against finite differences on common noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import safelqr_jax as sl

pytestmark = pytest.mark.usefixtures("x64")
TIGHT, ONE = sl.load_scenario("tight"), (1.0, 1.0)
PAIR = sl.MatrixScenario([[0.9, 0.2], [-0.1, 1]], np.eye(2), R=10, expected_position=(-1, 1))
SINGLE = sl.MatrixScenario(
    [[0.8, 0.3], [0, 0.5]], [1, 0.2], R=10, expected_position=[(-1, 1), (None, None)]
)


def differences(function, point, h):
    steps = h * np.eye(len(point))
    return np.transpose([(function(point + e) - function(point - e)) / (2 * h) for e in steps])


def test_a_direct_gradient_is_that_of_traced_code():
    tight = sl.load_scenario("tight")

    def cost(gain, b, r):
        return sl.exact_cost(tight.replace(r=r), (1.0, b), gain)

    point = np.array([0.4, 0.98, 7.0])
    differences = optimize.approx_fprime(point, lambda z: float(cost(*z)), 1e-7)
    np.testing.assert_allclose(jax.grad(cost, (0, 1, 2))(*point), differences, 1e-4)


@pytest.mark.parametrize("transformed", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))])
@pytest.mark.slow
def test_a_matrix_cost_in_its_weights_limits_and_noise(transformed):
    def cost(p):
        scenario = PAIR.replace(
            Q=jnp.array([[p[0], p[1]], [p[1], 1]]),
            R=[p[2], 4],
            expected_position=[(-np.inf, p[3]), (-1, 1)],
            control=(-p[4], np.inf),
            noise_covariance=jnp.array([[p[5], p[6]], [p[6], 1]]),
        )
        return sl.monte_carlo_cost(scenario, (PAIR.A, PAIR.B), 0.3 * np.eye(2), 128, 16)

    point = np.array([1.5, 0.2, 10, 0.8, 1.5, 1.2, 0])
    # Some steps have no safe control. How those weigh their faces is held fixed, a 0.1% effect.
    np.testing.assert_allclose(transformed(cost)(point), differences(cost, point, 1e-6), 1e-2)


def test_a_band_that_one_step_holds_differentiates_and_a_safe_set_is_refused():
    def cost(p, scenario=SINGLE):
        fields = {"position": [(-p[0], 3), (-np.inf, np.inf)], "noise_bound": [p[1], 0]}
        banded = scenario.replace(**fields, expected_position=None, noise="uniform")
        return sl.monte_carlo_cost(banded, (SINGLE.A, SINGLE.B), [[0.1, 0.1]], 64, 8)

    point = np.array([2.0, 1.5])
    np.testing.assert_allclose(jax.grad(cost)(point), differences(cost, point, 1e-6), 1e-3)
    with pytest.raises(sl.InputError, match="expected_position"):
        jax.jit(cost)(point)
    cart = sl.load_scenario("cart")
    with pytest.raises(sl.InputError, match="expected_position"):
        jax.grad(lambda r: sl.monte_carlo_cost(cart.replace(R=r), (cart.A, cart.B), cart.B.T))(1.0)
    with pytest.raises(sl.InputError, match="A: cannot be traced"):
        jax.grad(lambda a: cart.replace(A=a).A.sum())(cart.A)


def test_the_sampled_hessian_counts_the_kinks():
    exact = differences(lambda k: jax.grad(sl.exact_cost, 2)(TIGHT, ONE, k[0]), np.r_[0.4], 1e-3)
    assert jax.hessian(sl.monte_carlo_cost, 2)(TIGHT, ONE, 0.4) == pytest.approx(exact[0], rel=0.05)


@pytest.mark.slow
def test_the_hessian_with_matrices():
    def cost(k):
        return sl.monte_carlo_cost(SINGLE, (SINGLE.A, SINGLE.B), k[None], 512)

    point = np.array([0.2, 0.15])
    wanted = differences(lambda k: differences(cost, k, 0.01), point, 0.01)
    np.testing.assert_allclose(jax.hessian(cost)(point), wanted, rtol=0.05)


@pytest.mark.slow
def test_k_opt_with_matrices():
    own = sl.Baseline(lambda _, K, x: -K @ x, (np.zeros((1, 2)), np.full((1, 2), np.inf)))
    band = [(-6, 6), (None, None)]
    banded = SINGLE.replace(expected_position=None, position=band, risk=0.01, baseline=own)

    def optimum(p):
        a = jnp.array([[p[0], 0.3], [0, 0.5]])
        found = sl.k_opt(banded.replace(Q=[p[1], 1], R=10 * p[2]), (a, SINGLE.B), 512)
        return jnp.append(found.K, found.cost)

    point = np.array([0.8, 1.0, 1.0])
    slopes, wanted = jax.jacfwd(optimum)(point), differences(optimum, point, 0.02)
    np.testing.assert_allclose(slopes[:2], wanted[:2], rtol=0.1, atol=2e-3)
    np.testing.assert_allclose(slopes[2], wanted[2], rtol=0.01)


def test_no_nan_comes_unwarned():
    free = TIGHT.replace(expected_position=(None, None))
    with pytest.warns(sl.SafeLQRWarning, match="NaN"):
        assert np.isnan(jax.grad(sl.monte_carlo_cost, 2)(free, ONE, -5.0))


def test_one_sample_has_a_gradient_beside_its_unknown_error():
    def mean(k, **asked):
        return jax.tree.leaves(sl.monte_carlo_cost(TIGHT, ONE, k, 16, 1, **asked))[0]

    assert jax.grad(mean)(0.5, standard_error=True) == pytest.approx(float(jax.grad(mean)(0.5)))
