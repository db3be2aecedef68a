"""Ellipsoids and polygons that a learner states, against SciPy and plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rigs import from_the_manual
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.safe_sets.scaled import scaled

TIGHT = sl.load_scenario("tight")
TWO = sl.MatrixScenario(
    [[0.9, 0.2], [-0.1, 1]],
    np.eye(2),
    A_spread=0.05,
    B_spread=0.05,
    noise_std=[1, 0.5],
    expected_position=(-1, 1),
)
EYE = np.eye(2)


class Stating(sl.Learner):
    """The same set in every epoch."""

    V: np.ndarray = None
    radius: float = 1.0
    shift: float = 0.0

    def plan(self, epoch):
        a, b = centre = epoch.problem.centre
        region = sl.Region.ellipsoid((a + self.shift, b), self.V, self.radius)
        return sl.Policy(centre, 0 * b.T, region)


class Sums(sl.Learner):
    """Shows its sums as the recorded estimate."""

    def plan(self, epoch):
        problem, gram, cross = epoch.problem, epoch.sums.gram, epoch.sums.cross
        states = len(cross)
        shown = gram[states:, :states], cross[:, states:]
        shown = [each.reshape(jnp.shape(problem.a[0])) for each in shown]
        whole = sl.Region.box(problem.a, problem.b)
        radius = jnp.trace(gram) + cross[0, 0]
        gain = epoch.best_gain(problem.centre)
        return sl.Policy(problem.centre, gain, whole, 0.1, estimate=shown, radius=radius)


@pytest.mark.parametrize("scenario", [TIGHT, pytest.param(TWO, marks=pytest.mark.slow)])
def test_the_sums_are_those_of_the_recorded_steps(scenario):
    result = sl.simulate(scenario, [Sums()], [33], 1, trajectories=1).squeeze()
    x, u = (result[name].values.reshape(33, -1) for name in ("position", "control"))
    z, states = np.c_[x, u][:32], x.shape[1]
    gram, cross, last = z.T @ z, x[1:].T @ z, result.isel(epoch=2)
    np.testing.assert_allclose(last.estimate_a, gram[states:, :states].squeeze(), 1e-8)
    np.testing.assert_allclose(last.estimate_b, cross[:, states:].squeeze(), 1e-8)
    np.testing.assert_allclose(last.radius, np.trace(gram) + cross[0, 0], 1e-8)


def test_the_problem_has_each_states_noise_and_each_parameters_term():
    assert scaled(TWO, 8).noise_std.tolist() == [1, 0.5]
    assert scaled(TWO, 8).parameter_terms.shape == (0, 2, 4)
    assert scaled(TIGHT, 8).parameter_terms.shape == (0, 1, 2)
    terms = scaled(sl.load_scenario("lorenzen"), 8).parameter_terms
    np.testing.assert_allclose(terms[2], [[0, 0, 0.04], [0, 0, 0.054]])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_a_polygon_is_the_hull_of_its_points(seed, tied):
    random = np.random.default_rng(seed)
    points = random.uniform([-1, 0.5], [1.5, 2], (6, 2)).round(0 if tied else 9) + [0, 0.1]  # noqa: RUF005
    with jax.enable_x64(True):
        region, x = sl.Region.polygon(points), random.normal()
        ends = (np.array([[-1], [2]]) - points[:, 0] * x) / points[:, 1]
        np.testing.assert_allclose(region.safe_interval((-1, 2), x), [ends[0].max(), ends[1].min()])
        for theta in random.uniform([-1, 0.5], [1.5, 2], (8, 2)):
            mix = optimize.linprog(np.zeros(6), A_eq=np.r_[points.T, [[1] * 6]], b_eq=[*theta, 1])
            assert region.contains(tuple(map(np.array, theta))) == mix.success


@pytest.mark.filterwarnings("ignore:.*Likely cause")
@pytest.mark.parametrize("scenario", [TIGHT, pytest.param(TWO, marks=pytest.mark.slow)])
def test_the_audit_tests_the_ellipsoid_and_the_filter_guards_it(scenario):
    states = np.size(scenario.setpoint)
    turn = np.random.default_rng(0).normal(size=(2 * states, 2 * states))
    V, radius = turn @ turn.T + 0.1 * np.eye(2 * states), np.array([0.05, 0.14])[:states] * states
    radius = radius if states > 1 else 0.006
    result = sl.simulate(scenario, [Stating(V, radius)], [128], 256).squeeze()
    gaps = np.concatenate(
        [
            result[name].values.reshape(states, states, -1) - np.mean(ends, 0)[..., None]
            for name, ends in (("a", scenario.a), ("b", scenario.b))
        ],
        1,
    )
    outside = (np.einsum("jzr,zy,jyr->rj", gaps, V, gaps) ** 0.5 > radius).any(1)
    assert 20 < outside.sum() < 236
    np.testing.assert_array_equal(result.lost_truth, outside)
    assert not result.violations[~outside].any() and result.filtered_steps.all()


@pytest.mark.parametrize("scenario", [TIGHT, pytest.param(TWO, marks=pytest.mark.slow)])
def test_a_shield_stops_where_the_ellipsoids_worst_plant_meets_the_limit(scenario):
    states, random = np.size(scenario.setpoint), np.random.default_rng(0)
    turn = random.normal(size=(2 * states, 2 * states))
    V, radius = turn @ turn.T + np.eye(2 * states), np.array([0.01, 0.02])[:states]
    controller = sl.Controller(scenario, Stating(V, radius))
    centre = np.block([[np.mean(scenario.a, 0), np.mean(scenario.b, 0)]])
    for x, wish in random.normal(size=(20, 2, states)):
        z = np.r_[x, controller.act(x, wanted=50 * np.sign(wish))]
        worst = abs(centre @ z) + radius * (z @ np.linalg.solve(V, z)) ** 0.5
        assert 0.995 < worst.max() < 1 + 1e-9


def test_an_ellipse_that_misses_the_box_gives_way_to_it():
    with pytest.warns(sl.SafeLQRWarning, match="contradict|lost θ"):
        result = sl.simulate(TIGHT, [Stating(EYE, 0.1, 1.0)], [128], 8)
    assert result.contradicted.all() and result.lost_truth.all() and not result.violations.any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sl.Region.ellipsoid((1, 1), -EYE, 1), "positive definite"),
        (lambda: sl.Region.ellipsoid((1, 1), np.eye(3), 1), r"V must have the shape \(2, 2\)"),
        (lambda: sl.Region.ellipsoid((1, 1), EYE, [1, 2]), "radius must have the shape"),
        (lambda: sl.Region.ellipsoid(np.ones((2, 4)), np.eye(4), 1), "centre must be a pair"),
        (lambda: sl.Region.polygon(np.ones((2, 3))), "rows .a, b."),
        (lambda: sl.Region.polygon([(1, 1), (1, -1)]), "b > 0"),
        (lambda: sl.simulate(TIGHT, [Stating(0 * EYE)], [64], 2), "at step 0.*positive definite"),
        (lambda: sl.simulate(TIGHT, [Stating(EYE, -1.0)], [64], 2), "radius at least 0"),
        (lambda: sl.Controller(TIGHT, Stating(np.triu(EYE + 1))), "symmetric"),
    ],
)
def test_a_bad_set_is_named(build, message):
    with pytest.raises(sl.InputError, match=message):
        build()


@pytest.mark.slow
def test_the_manuals_learner_is_near_ours_and_has_a_gradient(x64):
    learner = from_the_manual("LeastSquares")
    result = sl.simulate(sl.load_scenario("laplacian"), [learner, "ellipsoid"], [2**16], 8)
    own, ours = result.paired_regret.mean("run").values.ravel()
    assert own < 1.2 * ours and not (result.violations + result.lost_truth).any()

    # Its first row is known and has no noise, so that its radius is 0.
    cart = sl.load_scenario("cart").replace(noise_bound=[0, 0.15], noise_std=None)
    assert not sl.simulate(cart, [learner], [256], 8).contradicted.any()

    @jax.jit
    def regret(value):
        rollout = sl.make_rollout(cart, learner.replace(log_ridge=value), 512)
        return jax.vmap(rollout)(sl.run_keys(0, 4)).paired_regret.mean()

    difference = (regret(5 + 1e-5) - regret(5 - 1e-5)) / 2e-5
    assert jax.grad(regret)(5.0) == pytest.approx(float(difference), 1e-3) != 0
