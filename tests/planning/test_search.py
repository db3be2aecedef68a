"""The one search for K_opt, in traced code and on the host, and the check that follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optima
import pytest

import safelqr_jax as sl
from safelqr_jax.numerics.pytrees import spread
from safelqr_jax.planning import matrix_optima
from safelqr_jax.planning.base import Method
from safelqr_jax.planning.differences import refine_each
from safelqr_jax.planning.matrix import MatrixPlanner
from safelqr_jax.planning.probes import least_nearby
from safelqr_jax.planning.scalar_optima import searched
from safelqr_jax.planning.search import Trial, quasi_newton, refine
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")
S, INF, ONE, TIGHT = sl.Scenario, np.inf, (1.0, 1.0), sl.load_scenario("tight")
DEAR = sl.MatrixScenario(
    [[-0.6, -0.35], [-0.74, 0.07]], [1, 0.2], R=8000, expected_position=[(-0.96, 1.37), (-INF, INF)]
)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_differences_find_known_minima_inside_and_on_the_cube(size):
    random = np.random.default_rng(size)
    centre, width = random.uniform(-0.1, 1.1, (size, 50)), 10 ** random.uniform(-1.5, 0, (size, 50))
    # Past three parameters the search has no Hessian, and relies on well-scaled coordinates.
    width = width if size <= 3 else 0.5 + width / 2

    def costs(lanes, points):
        z = (points - centre[:, lanes]) / width[:, lanes]
        wall = (points > np.maximum(centre[:, lanes], 0.55) + 0.02).any(0) & (size <= 3)
        return np.where(wall, np.inf, (np.exp(z) - z).sum(0)), 0 * z[0]

    best, _ = refine_each(costs, np.full((size, 50), 0.5), np.full((size, 50), 0.003), (0, 1), 0.1)
    np.testing.assert_allclose(best, np.clip(centre, 0, 1), atol=1e-3 if size <= 3 else 0.02)
    assert (best[centre > 1.02] == 1).all()


def test_gradients_find_the_end_of_rosenbrocks_valley():
    def cost(z):
        return 1 + (1 - z[0]) ** 2 + 100 * (z[1] - z[0] ** 2) ** 2, None

    start = Trial(jnp.array([-1.2, 1.0]), jnp.array(25.2))
    best, _ = refine(cost, start, (-INF, INF), quasi_newton(0.25), 100, 1e-16)
    np.testing.assert_allclose(best.point, 1, atol=1e-6)


def test_probes_leave_a_kink_that_lies_across_the_axes():
    def costs(points):
        return 1 + 5 * abs(points[:, 0] - points[:, 1]) + (points.sum(1) - 1) ** 2

    assert least_nearby(costs, np.zeros(2), 1.0) < 1.5 < costs(np.zeros((1, 2)))[0]


def test_the_baseline_where_the_limits_set_the_cost_is_scipys():
    assert abs(optima.shortfall(DEAR, 0)) < optima.ALLOWED


def test_the_check_sees_a_search_that_stops_short(monkeypatch):
    monkeypatch.setattr(matrix_optima.SampledPlant, "_refined", lambda _, *given: given[:2])
    planner = MatrixPlanner(scaled(DEAR, 2), Method())
    noise = np.random.default_rng(0).normal(size=(260, 2, 1024))
    ours, best = (
        optima.stepped_cost(DEAR, gain, noise)
        for gain in (np.array(planner.gains(2).gain), np.array([[-0.118, -0.04]]))
    )
    assert planner.loss(2) == pytest.approx(ours / best - 1, rel=0.3)
    assert "stopped short" in planner.fault(2)


@pytest.mark.slow
def test_k_opt_finds_the_same_and_warns_if_it_stops_short():
    theta = DEAR.A, DEAR.B
    np.testing.assert_allclose(sl.k_opt(DEAR, theta, None).K, [[-0.118, -0.04]], atol=0.005)
    with pytest.warns(sl.SafeLQRWarning, match="stopped short"):
        sl.k_opt(DEAR, theta, 64, optimizer=optax.sgd(1e-9), steps=2)


@pytest.mark.slow
def test_the_search_passes_through_gains_that_a_coarse_mesh_cannot_cost():
    oven = sl.Scenario(
        a=(0.9985, 1.001), b=(0.0004, 0.005), r=7e-6, position=(-10, 10), control=(-20, 80),
        noise=sl.Noise("truncated_gaussian", 0.45, cutoff=5.0),
    )  # fmt: skip
    theta = 1.00062, 0.00083
    (gain,) = searched(scaled(oven), 1024, spread(theta, 1), np.array([8.5]))
    costs = [sl.exact_cost(oven, theta, gain * each, 1024, nodes=512) for each in (0.98, 1, 1.02)]
    assert np.argmin(costs) == 1


@pytest.mark.slow
def test_k_opt_does_not_feel_rounding():
    scenario = sl.load_scenario("thermostat")
    gains = [
        sl.k_opt(scenario.replace(q=1 + step * 1e-13), (0.98, -0.39), None).K for step in range(4)
    ]
    np.testing.assert_allclose(gains, gains[0], rtol=1e-6)


def test_a_very_slow_plant():
    theta = (0.9999999, 1e-7)
    scenario = S(a=theta[:1] * 2, b=theta[1:] * 2, r=0.25, expected_position=(-1e6, 1e6))
    found = sl.k_opt(scenario, theta, None)
    np.testing.assert_allclose([found.K, found.cost], [1.23607, 3.09017e6], rtol=1e-5)


@pytest.mark.slow
def test_an_affine_class_with_one_limit():
    scenario = TIGHT.replace(expected_position=(-INF, 0.5), baseline="truncated_affine")
    found = sl.k_opt(scenario, ONE, 2**16, exact=True)
    np.testing.assert_allclose([*found.K, found.cost], [0.311, -0.137, 4.626], atol=2e-3)


@pytest.mark.slow
def test_k_opt_differentiates():
    def optimum(r):
        found = sl.k_opt(TIGHT.replace(r=r), ONE, None)
        return jnp.array([found.cost, found.K])

    slopes = jax.jacfwd(optimum)(10.0)
    assert slopes[0] == pytest.approx(0.339, abs=5e-4)
    np.testing.assert_allclose(slopes, (optimum(10.1) - optimum(9.9)) / 0.2, rtol=1e-3)
