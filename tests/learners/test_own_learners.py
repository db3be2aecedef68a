"""Users' own randomness and control laws, broken assumptions, and classes with many parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rigs import from_the_manual
from scipy import stats

import safelqr_jax as sl
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.problem import files

TIGHT = sl.load_scenario("tight")
broken = pytest.mark.filterwarnings("ignore:.*(void|Likely cause|contradict|no control was safe)")


@pytest.mark.slow
def test_the_manuals_learners_run_everywhere(x64, tmp_path):
    learners = [from_the_manual(name) for name in ("Sampler", "GaussianDither")]
    result = sl.simulate(TIGHT, learners, [300], 4, trajectories=4).isel(horizon=0)
    with sl.run_sweep(sl.Sweep(TIGHT, learners, [300], 4), tmp_path, workers=2) as swept:
        np.testing.assert_allclose(swept.regret[:, 0], result.regret, 1e-6)
    for learner in learners:
        own = result.sel(learner=learner.name)
        runs = jax.vmap(sl.make_rollout(TIGHT, learner, 300))(sl.run_keys(0, 4))
        np.testing.assert_allclose(runs.regret, own.regret, 1e-6)
        controller = sl.Controller(TIGHT, learner, 300, run=3)
        controls = [controller.act(x) for x in own.position.values[:, 3]]
        np.testing.assert_allclose(controls, own.control[:, 3], atol=1e-6)


class Random(sl.Policy):
    shift: float = 0.0

    def control(self, problem, x, draw):
        return -0.5 * x + jnp.where(draw.uniform < 0.25, draw.normal, self.shift)


class Explorer(sl.Learner):
    """ε-greedy, with a key and a count in its memory. `radius` shows the epoch's own draw."""

    def initial_memory(self, problem):
        return {"key": jax.random.key(7), "count": jnp.int32(0)}

    def plan(self, epoch):
        problem, count = epoch.problem, epoch.memory["count"]
        key = jax.random.fold_in(epoch.memory["key"], count)
        return Random(
            problem.centre,
            None,
            sl.Region.box(problem.a, problem.b),
            radius=jax.random.uniform(epoch.key),
            memory={"key": key, "count": count + 1},
            shift=100.0 + jnp.arange(32)[count] + jax.random.uniform(key),
        )


@pytest.mark.slow
def test_draws_keys_and_memory(tmp_path):
    scenario = TIGHT.replace(expected_position=(-900, 900))
    result = sl.simulate(scenario, [Explorer()], [512], 256, trajectories=64).squeeze()
    extra = (result.control + 0.5 * result.position).values
    greedy = extra > 50
    assert stats.binomtest(int(greedy.sum()), greedy.size, 0.75).pvalue > 1e-3
    assert stats.kstest(extra[~greedy], "norm").pvalue > 1e-3
    assert abs(np.corrcoef(extra[~greedy], result.noise.values[~greedy])[0, 1]) < 0.05
    assert np.floor(extra[-1].max()) == 100 + result.sizes["epoch"] - 1
    drawn = result.radius.values
    assert len(np.unique(drawn)) == drawn.size
    assert stats.kstest(drawn.ravel(), "uniform").pvalue > 1e-3
    few = sl.simulate(scenario, [Explorer()], [512], 3).squeeze()
    np.testing.assert_array_equal(few.radius, drawn[:, :3])

    controller, controls = sl.Controller(scenario, Explorer(), run=2), []
    for step, x in enumerate(result.position.values[:, 2]):
        if step == 100:
            controller.save(tmp_path / "state.json")
            controller = sl.Controller.load(tmp_path / "state.json", learner=Explorer())
        controls.append(controller.act(x))
    np.testing.assert_allclose(controls, result.control[:, 2], atol=1e-7)


def test_the_filter_applies_to_an_own_law_and_fast_forward_refuses_its_draws():
    assert sl.simulate(TIGHT, [Explorer()], [512], 64).violations.sum() == 0
    with pytest.raises(sl.InputError, match=r"draw\.normal"):
        sl.simulate(TIGHT, [Explorer()], [2**16], 4, fast_forward=True)


@pytest.mark.slow
def test_optimism_picks_the_cheapest_corner():
    result = sl.simulate(TIGHT, ["optimistic"], [32], 1).squeeze()
    corners = [(a, b) for a in TIGHT.a for b in TIGHT.b]
    cheapest = min(corners, key=lambda theta: sl.k_opt(TIGHT, theta, None).cost)
    np.testing.assert_allclose([result.nominal_a, result.nominal_b], cheapest, 1e-6)


BROKEN = sl.Scenario(
    (0.9, 1.0),
    (-2.1, -1.9),
    (9, 11),
    sl.Noise(std=0.5),
    r=20,
    truth=(0.95, -2),
    setpoint=10,
    true_noise=sl.Noise("uniform", 0.8),
    offset=0.1,
    drift=(1e-4, -2e-4),
    x0=13,
)


@broken
@pytest.mark.parametrize("sensor", [None, pytest.param(0.05, marks=pytest.mark.slow)])
def test_broken_assumptions_against_a_plain_loop(sensor, x64):
    scenario, steps = BROKEN.replace(sensor_noise=sensor), 1000
    result = sl.simulate(scenario, ["static"], [steps], 2, trajectories=2).squeeze()
    x, u, w = result.position.values - 10, result.control.values, result.noise.values
    a, b = (0.95 + 1e-4 * np.arange(steps))[:, None], (-2 - 2e-4 * np.arange(steps))[:, None]
    aims = a * x + b * u + 0.1
    assert (
        np.all(x[0] == 3) and stats.kstest(w[:, 0] / 0.8 / 12**0.5 + 0.5, "uniform").pvalue > 0.01
    )
    np.testing.assert_allclose(x[1:], (aims + w)[:-1], atol=1e-9)
    np.testing.assert_array_equal(result.violations, np.sum(abs(aims) > 1 + 1e-8, axis=0))
    assert result.violations.all() and result.lost_truth.all() and result.regret.isnull().all()

    errors, gain = np.zeros_like(x), float(result.baseline_gain[0])
    if sensor:
        from safelqr_jax.rollouts import streams

        source = streams.Source(np.uint64(0), np.arange(2, dtype=np.uint64))
        times = jnp.arange(steps, dtype=np.uint64)[:, None]
        errors = sensor * np.array(streams.sensor_error(source, times), float)
        free = abs(x) < 0.5
        np.testing.assert_allclose(u[free], (-float(result.gain[0, 0]) * (x + errors))[free], 1e-5)
    y, total = np.full(2, 3.0), 0
    for t in range(steps):
        read = y + errors[t]
        v = (np.clip((0.95 + 2 * gain) * read, -1, 1) - 0.95 * read) / -2
        total, y = total + y * y + 20 * v * v, a[t] * y + b[t] * v + 0.1 + w[t]
    paired = np.sum(x * x + 20 * u * u, axis=0) + (aims + w)[-1] ** 2 - total - y * y
    np.testing.assert_allclose(result.paired_regret, paired, 1e-6)
    if sensor:
        runs = jax.vmap(sl.make_rollout(scenario, "static", steps))(sl.run_keys(0, 2))
        np.testing.assert_allclose(runs.paired_regret, paired, 1e-6)
        np.testing.assert_array_equal(runs.violations, result.violations)


@pytest.mark.slow
def test_a_plant_outside_the_box_is_refused_unless_asked_for():
    plants = [(1.2, 0.8), (1.0, 1.0)]
    with pytest.raises(sl.InputError, match=r"row 0.*misspecified"):
        sl.simulate(TIGHT, truth=plants)
    with pytest.warns(sl.SafeLQRWarning) as caught:
        result = sl.simulate(TIGHT, ["ellipsoid"], [4096], truth=plants, misspecified=True)
    assert "void: θ* may lie outside Θ" in str(caught[0].message)
    costs = [sl.k_opt(TIGHT, theta, 4096, exact=True).cost for theta in plants]
    np.testing.assert_allclose(result.baseline_cost[0], costs, 1e-5)
    assert (result.violations.values.ravel() > 0).tolist() == [True, False]
    assert result.contradicted.values.ravel().tolist() == [True, False]
    assert "assumptions broken" in sl.plots.regret(result).get_title("left")


@broken
def test_breaks_are_swept_saved_and_simulated_by_gymnasium(tmp_path):
    (tmp_path / "copy.toml").write_text(files.to_toml(BROKEN))
    assert sl.load_scenario(tmp_path / "copy.toml") == BROKEN
    vary = {"plant.offset": [0, 0.3], "true_noise.std": [1, 2]}
    with sl.run_sweep(sl.Sweep(TIGHT, ["static"], [256], 4, vary=vary), tmp_path / "out") as swept:
        assert swept.regret.notnull().values.any(axis=(2, 3, 4)).tolist() == [[1, 0], [0, 0]]
        page = sl.write_report(swept, tmp_path / "out").read_text(encoding="utf-8")
    assert "void: the noise follows another law; the plant has an offset" in page
    with pytest.raises(sl.InputError, match="offset: cannot be fast-forwarded"):
        sl.simulate(TIGHT.replace(offset=1), fast_forward=True)
    env = SafeLQREnv(BROKEN)
    assert env.reset(seed=0)[0] == 13
    assert env.step([1.0])[-1]["expected_position"] == pytest.approx(10 + 0.95 * 3 - 2 + 0.1)


@pytest.mark.slow
def test_a_network_learns_as_well_as_the_linear_class():
    def network(theta, K, x):
        return K["out"] @ jnp.tanh(K["in"] * x + K["bias"]) + K["skip"] * x + K["shift"]

    shapes = {"in": 5, "bias": 5, "out": 5, "skip": (), "shift": ()}
    ends = [{name: np.full(shape, end) for name, shape in shapes.items()} for end in (-1.0, 1.0)]
    wide, linear = (
        sl.simulate(scenario, ["ellipsoid"], [1024], 8)
        for scenario in (TIGHT.replace(baseline=sl.Baseline(network, ends)), TIGHT)
    )
    np.testing.assert_allclose(wide.baseline_cost, linear.baseline_cost, 1e-3)
    assert wide.paired_regret.mean() < 1.1 * linear.paired_regret.mean()
