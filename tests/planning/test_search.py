"""The one search for K_opt, in traced code and on the host, and the check that follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optima
import pytest
import wide_optima

import safelqr_jax as sl
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.numerics.pytrees import spread
from safelqr_jax.planning import across_plants, tables, tabulate
from safelqr_jax.planning.descent import FREE, Basin, Trial, quasi_newton, refine
from safelqr_jax.planning.differences import refine_each
from safelqr_jax.planning.sampled_gains import FEATURES, if_stable
from safelqr_jax.planning.scalar_optima import searched
from safelqr_jax.planning.search import Traced, minimise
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


def test_a_probe_restarts_a_search_that_a_jump_has_trapped():
    class Plane:
        gains = jnp.zeros((1, 2))

        def around(self, node, least):
            return Basin(lambda point: point, self.gains[0], FREE, 0.25)

    def cost(z):
        return jnp.where(z.sum() > 0.3, 1 + ((z - 1) ** 2).sum(), 9.0), None

    found = jax.jit(lambda: minimise(Traced(cost), Plane()))()
    np.testing.assert_allclose(found.found.K, 1, atol=1e-6)
    assert jax.jit(lambda: minimise(Traced(cost), Plane(), steps=8))().shortfall > 0.5


def test_the_baseline_where_the_limits_set_the_cost_is_scipys():
    assert abs(optima.shortfall(DEAR, 0)) < optima.ALLOWED


def test_the_check_sees_a_search_that_stops_short():
    problem = scaled(DEAR, 2)
    gains, loss, _ = tabulate.tabulate(problem, optax.sgd(0.0), (4, 0))
    noise = np.random.default_rng(0).normal(size=(260, 2, 1024))
    ours, best = (
        optima.stepped_cost(DEAR, np.array(gain), noise)
        for gain in (gains.optimum(problem, problem.centre)[0], [[-0.118, -0.04]])
    )
    assert loss == pytest.approx(ours / best - 1, rel=0.3)


def test_an_optimiser_that_searches_a_line_finds_the_same_table():
    problem = scaled(DEAR, 2)
    gains = tabulate.tabulate(problem, optax.lbfgs(), (4, 0)).gains
    np.testing.assert_allclose(
        gains.optimum(problem, problem.centre)[0], [[-0.118, -0.04]], atol=5e-3
    )


def test_a_table_that_the_lqr_beats_is_not_used(monkeypatch):
    def spoilt(first, others, *_, **__):
        return first.table.replace(correction=np.outer([0.05, 0.02], np.arange(FEATURES) == 0))

    monkeypatch.setattr(tabulate, "fitted", spoilt)
    monkeypatch.setattr(tabulate, "_ATTEMPTS", 1)
    assert not tabulate.tabulate(scaled(DEAR, 2)).gains.correction.any()


def test_an_unstable_or_far_slower_gain_gives_way():
    problem, random = scaled(DEAR, 2), np.random.default_rng(0)
    gains, theta = random.normal(size=(400, 1, 2)), problem.centre
    kept = jax.vmap(lambda gain: if_stable(problem, theta, gain, jnp.zeros((1, 2))))(gains)
    ours, theirs = (
        np.log(abs(np.linalg.eigvals(theta[0] - theta[1] @ k)).max(-1)) for k in (gains, 0 * gains)
    )
    np.testing.assert_array_equal(kept.any((1, 2)), ours < np.maximum(theirs, -0.2) / 8)
    assert 50 < np.sum(ours > 0) < 350


def test_each_samples_gradient_is_that_of_differences_also_near_instability():
    problem = scaled(DEAR, 2)
    table, theta = tables.table(problem, None).gains, spread(problem.centre, 64)
    cost = tabulate.priced(problem, table, theta, 0).cost._replace(columns=np.zeros((2, 2)))
    gains, change = np.random.default_rng(0).normal(0, 0.15, (2, 2, 64))
    costs, slopes = cost.with_slopes(gains)
    held = costs < across_plants.DIVERGED
    assert 5 < np.count_nonzero(cost._slowness(gains)[0][held]) < 60
    differences = (cost.costs(gains + 1e-7 * change) - cost.costs(gains - 1e-7 * change)) / 2e-7
    np.testing.assert_allclose((slopes * change).sum(0)[held], differences[held], rtol=1e-3)


@pytest.mark.slow
def test_a_wide_box_has_scipys_gain_at_its_corners():
    assert not list(wide_optima.compared(wide_optima.draw(0), 0))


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "std", "most", "far", "dwell"),
    [((0.98, 0.99), 0.1, 0.5, 10, 5), ((0.999, 1.0), 0.02, 0.03, 5, 20_000)],
    ids=["a far basin", "rare moves"],
)
def test_with_saturated_moves_no_gain_on_a_grid_beats_the_table(a, std, most, far, dwell):
    problem = scaled(
        S(a, (0.9, 1.1), (-30, 30), noise=sl.Noise("uniform", std), control=(-most, most),
          targets=[far, -far], dwell=dwell)
    )  # fmt: skip
    table, theta = tables.table(problem, None), tuple(map(jnp.asarray, problem.centre))
    gains = jnp.r_[table.gains.optimum(problem, theta)[0], jnp.geomspace(0.02, 0.9, 20)]
    sizes, key = Sampling.of(problem, None, 256), jax.random.key(9)
    costs = jax.lax.map(lambda gain: sizes.cost(problem, theta, gain, key), gains)
    assert table.fault is None and costs[0] < 1.002 * costs.min()


@pytest.mark.slow
def test_a_poor_baseline_outside_the_box_is_seen(monkeypatch):
    problem = scaled(DEAR, 2)
    stray = spread((problem.centre[0] * 1.1, problem.centre[1]), 2)
    assert tables.reference(problem, 64, stray).loss.max() < 0.005
    wrong = np.outer([0.2, 0.08], np.arange(FEATURES) == 0)
    monkeypatch.setattr(tabulate, "tuned", lambda _, old, *__, **___: old.replace(correction=wrong))
    assert tables.reference(problem, 64, stray).loss.min() > 0.01


@pytest.mark.slow
def test_a_rollout_refuses_the_derivative_of_a_class_that_jumps():
    rollout = sl.make_rollout(DEAR.replace(R=1, baseline="truncated_linear"), "static", 8)
    with pytest.raises(sl.InputError, match="jumps"):
        jax.grad(lambda b: rollout(jax.random.key(0), (DEAR.A, b)).paired_regret)(DEAR.B)
