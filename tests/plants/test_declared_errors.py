"""Errors within the declared bounds void nothing, even an adversary's."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import least_excess
from scipy import spatial

import safelqr_jax as sl
from safelqr_jax.problem.files import to_toml
from safelqr_jax.safe_sets.guarantee import broken
from safelqr_jax.safe_sets.scaled import scaled

pytestmark = pytest.mark.usefixtures("x64")
slow = pytest.mark.slow
TIGHT, BOUNDED, CART = map(sl.load_scenario, ("tight", "bounded", "cart"))
PAIR = sl.MatrixScenario(
    [[0.9, 0.2], [-0.1, 1.0]],
    np.eye(2),
    A_spread=0.02,
    B_spread=0.02,
    noise_std=1,
    R=10,
    expected_position=(-1, 1),
)


def against_adversaries(scenario, learner, errors, steps=2**13, declared=True):
    """The furthest expected position, and whether a run was contradicted or had no safe control.

    One kind of adversary pushes outwards. The other looks like a change of the plant.
    """
    model, sensor = errors
    told = scenario.replace(model_error=model, sensor_error=sensor) if declared else scenario
    agent, shape = sl.make_agent(told, learner, steps), np.shape(scenario.setpoint)
    size = getattr(scenario, "noise_bound", None)
    size = scenario.noise.bound if size is None else size

    def run(key, signs):
        a, b = (
            jnp.where(sign > 0, *ends)
            for sign, ends in zip(signs, (scenario.a, scenario.b), strict=False)
        )

        def step(carry, w):
            state, x = carry
            state, u = agent.step(state, x + sensor * signs[2] * jnp.sign(x))
            y = jnp.dot(a, x) + jnp.dot(b, u)
            y += model * jnp.where(signs[3] > 0, jnp.sign(y), -jnp.sign(x))
            return (state, y + w), y

        draws = jax.random.normal(key, (steps, *shape))
        if scenario.noise.bounded:
            draws = jax.random.uniform(key, draws.shape, minval=-1) * jnp.broadcast_to(
                size, draws.shape
            )
        (state, _), y = jax.lax.scan(step, (agent.init(key), jnp.zeros(shape)), draws)
        return abs(y).max(0), state.contradicted | (state.infeasible_steps > 0)

    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=4)))
    furthest, troubled = jax.jit(jax.vmap(run))(sl.run_keys(0, len(signs)), signs)
    return np.max(furthest, 0), bool(troubled.any())


@pytest.mark.parametrize(
    ("scenario", "learner", "errors", "limit"),
    [
        (TIGHT, "ellipsoid", (0.02, 0.01), 1),
        pytest.param(BOUNDED, "membership", (0.02, 0.01), 0.8, marks=slow),
        pytest.param(PAIR, "ellipsoid", (0.02, 0.01), 1, marks=slow),
    ],
)
def test_an_adversary_within_the_bounds_does_no_harm(scenario, learner, errors, limit):
    furthest, troubled = against_adversaries(scenario, learner, errors)
    assert np.all((0.97 * limit < furthest) & (furthest <= limit + 1e-9))
    assert not troubled


@slow
def test_the_same_adversary_does_harm_undeclared():
    assert against_adversaries(TIGHT, "ellipsoid", (0.02, 0.01), declared=False)[0] > 1.01


def test_the_baseline_keeps_limits_that_are_moved_in():
    declared = TIGHT.replace(model_error=0.1, sensor_error=0.05)
    inwards = 0.1 + 1.04 * 0.05
    narrow = TIGHT.replace(expected_position=(inwards - 1, 1 - inwards))
    costs = [float(sl.exact_cost(each, (1.0, 1.0), 0.3)) for each in (declared, narrow)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-12)
    problem = scaled(declared)
    assert problem.is_unsafe(np.array([0.99, 1.01])).tolist() == [False, True]


def test_the_invariant_set_allows_for_them():
    model, sensor = np.array([0.002, 0.01]), np.array([0.004, 0.01])
    problem = scaled(CART.replace(model_error=model, sensor_error=sensor))
    faces, bounds = problem.limits[0], problem.limits[1] * problem.scale
    aims = spatial.HalfspaceIntersection(np.c_[faces, -bounds], np.zeros(2)).intersections
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    found = []
    for (one, _), d, w, v, later in itertools.product(signs, repeat=5):
        a = CART.A + one * CART.A_spread
        # The set holds what the last reading predicted.
        x = aims - a @ (v * sensor) + d * model + w * CART.noise_bound
        readings = x + later * sensor
        assert abs(x[:, 0]).max() <= 1 + 1e-12
        found.append(readings)
    hull = spatial.ConvexHull(np.vstack(found))
    for reading in hull.points[hull.vertices]:
        assert least_excess(CART, faces / bounds[:, None], reading) <= 1e-9


@pytest.mark.parametrize("scenario", [TIGHT, PAIR], ids=["one", "two"])
def test_only_what_passes_the_bounds_voids_the_guarantee(scenario, tmp_path):
    declared = scenario.replace(model_error=0.05, sensor_error=0.02, name="saved")
    within = declared.replace(offset=-0.05, sensor_noise=1, sensor_clip=0.02)
    assert broken(within, scaled(within)) == []
    for change in ({"offset": 0.06}, {"sensor_clip": 0.03}, {"sensor_clip": None}):
        assert len(broken(within.replace(**change), scaled(within))) == 1
    (tmp_path / "saved.toml").write_text(to_toml(within))
    assert sl.load_scenario(tmp_path / "saved.toml") == within
    assert "format_version = 3" in to_toml(declared)
    with pytest.raises(sl.InputError, match=r"plant\.model_error: .* past the setpoint"):
        sl.check(declared.replace(model_error=1), 100)
    with pytest.raises(sl.InputError, match=r"plant\.sensor_error: must be"):
        declared.replace(sensor_error=-1)


def test_check_gives_the_errors():
    found = sl.check(PAIR.replace(model_error=[0.1, 0], sensor_error=[0, 0.01]), 100)
    assert found.findings["errors"].numbers["inwards"] == pytest.approx([0.1022, 0.0102])
    assert "linear" in found.conclusion


@slow
def test_a_simulated_offset_and_sensor_error_cause_no_violation():
    bent = TIGHT.replace(offset=0.1, sensor_noise=1.0, sensor_clip=0.05)
    with warnings.catch_warnings(action="error"):
        declared = bent.replace(model_error=0.1, sensor_error=0.05)
        result = sl.simulate(declared, ["ellipsoid"], [2**14], 32, trajectories=1)
    assert 0.85 < result.expected_position.max() <= 1


def test_figures_draw_the_limits_that_were_stated():
    ax = sl.plots.safe_set(PAIR.replace(model_error=0.1, sensor_error=0.05))
    np.testing.assert_allclose(abs(ax.patches[0].get_xy()), 1)
