"""Moving targets, beside a plain NumPy loop and the closed form of LQ tracking."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
import tracking_oracle as oracle
from scipy import optimize

import safelqr_jax as sl
from safelqr_jax.gym import SafeLQREnv, Shield
from safelqr_jax.problem import files
from safelqr_jax.reports import tables

slow = pytest.mark.slow
ONE = sl.Scenario(
    a=(0.8, 0.9), b=(-0.6, -0.4), noise=sl.Noise("uniform", 0.1), r=2, setpoint=20, hold_input=3,
    expected_position=(19, 21), targets=[20.9, 19.1, 21.5], dwell=15,
)  # fmt: skip
TWO = sl.MatrixScenario(
    [[0.9, 0.2], [-0.1, 0.8]], [[1, 0.2], [0, 0.5]], A_spread=0.02, B_spread=0.02, noise="uniform",
    noise_bound=[0.1, 0.05], Q=[[2, 0.5], [0.5, 1]], R=[1, 3], setpoint=[5, -2], hold_input=[1, 0],
    expected_position=[(4, 6), (-3, -1)], targets=[[5.9, -2], [4.1, -1.2], [6.5, -2.5]], dwell=15,
)  # fmt: skip
both = pytest.mark.parametrize("scenario", [ONE, TWO], ids=["one", "two"])
TASKS = [name for name in files.BUILT_IN if name.endswith("_tracking")]


def centre(scenario):
    return tuple(np.mean(ends, 0) for ends in (scenario.a, scenario.b))


def unlimited(scenario):
    return scenario.replace(expected_position=(-1e3, 1e3))


def gain_for(scenario):
    gain = 0.8 * oracle.lqr_gain(*oracle.matrices(scenario, centre(scenario))[:4])
    return gain.reshape(np.shape(centre(scenario)[1]))


def covariance(scenario):
    return 0.01 if scenario is ONE else np.diag(scenario.noise_bound**2 / 3)


def nearest_safe(scenario, theta):
    """The baseline's projection, by SciPy."""
    a, b, q, r, _ = oracle.matrices(scenario, theta)
    weight = r + b.T @ oracle.linalg.solve_discrete_are(a, b, q, r) @ b
    root = np.linalg.cholesky(weight).T @ np.linalg.inv(b)

    def safe(x, u):
        y = optimize.lsq_linear(root, root @ (a @ x + b @ u), (-1, 1), "bvls").x
        return np.linalg.solve(b, y - a @ x)

    return safe


@both
def test_a_known_plant_has_no_regret_and_the_cost_of_a_plain_loop(scenario):
    theta = centre(scenario)
    point = {"a": theta[:1] * 2, "b": theta[1:] * 2}
    known = scenario.replace(**point if scenario is ONE else {"A_spread": 0, "B_spread": 0})
    result = sl.simulate(known, ["static"], [201], 2, trajectories=1).squeeze()
    run = result.isel(run=0)
    gain, noise = run.baseline_gain.values.reshape(np.shape(theta[1])), run.noise.values
    path, cost = oracle.stepped(known, theta, gain, noise, nearest_safe(known, theta))
    np.testing.assert_allclose(np.squeeze(path[:-1] + known.setpoint), run.position, atol=1e-7)
    assert run.total_cost == pytest.approx(cost, rel=1e-8)
    np.testing.assert_allclose(result.paired_regret, 0, atol=1e-8 * cost)
    np.testing.assert_array_equal(run.target[[0, 14, 15, 44, 45]], known.targets[[0, 0, 1, 2, 0]])
    at_a_limit = abs(path[1:] - np.reshape(noise, path[1:].shape)).max(1) > 1 - 1e-9
    assert run.filtered_steps == at_a_limit.sum() > 20
    assert "regret" not in result or result.regret.isnull().all()


@both
def test_without_limits_the_cost_is_that_of_lq_tracking(scenario, x64):
    free, theta, gain = unlimited(scenario), centre(scenario), gain_for(scenario)
    exact = oracle.long_run_cost(free, theta, gain, covariance(scenario))
    assert sl.monte_carlo_cost(free, theta, gain, 9000, 64) == pytest.approx(exact, rel=3e-3)


@slow
@both
@pytest.mark.parametrize("dwell", [15, 700])
def test_kopt_is_the_best_gain_for_the_moves(scenario, dwell, x64):
    free, theta = unlimited(scenario).replace(dwell=dwell), centre(scenario)

    def cost(flat):
        gain = np.reshape(flat, np.shape(theta[1]))
        return oracle.long_run_cost(free, theta, gain, covariance(scenario))

    found = sl.k_opt(free, theta, None, samples=32)
    assert found.cost == pytest.approx(cost(found.K), rel=5e-3)
    best = optimize.minimize(cost, np.ravel(found.K), options={"maxiter": 4})
    assert cost(found.K) < 1.002 * best.fun


@slow
@both
def test_the_gradient_in_the_gain_and_the_targets_is_that_of_differences(scenario, x64):
    theta, gain = centre(scenario), gain_for(scenario)

    def cost(share):
        moved = scenario.replace(targets=scenario.targets + share[1] * 0.1)
        return sl.monte_carlo_cost(moved, theta, gain * (1 + share[0]), 128, 16)

    differences = [(cost(1e-5 * axis) - cost(-1e-5 * axis)) / 2e-5 for axis in np.eye(2)]
    np.testing.assert_allclose(jax.grad(cost)(np.zeros(2)), differences, rtol=1e-3)


@slow
@both
@pytest.mark.filterwarnings("ignore:Assumption 2")
@pytest.mark.parametrize("learner", ["ellipsoid", "large_noise"])
def test_every_way_of_running_follows_the_same_targets(scenario, learner, x64):
    result = sl.simulate(scenario, [learner], [4096], 2, trajectories=1, decompose=True).squeeze()
    assert result.violations.sum() == 0
    in_order = sl.simulate(scenario, [learner], [4096], 2, time_parallel=False, decompose=True)
    np.testing.assert_allclose(in_order.total_cost.squeeze(), result.total_cost, rtol=1e-8)
    run = sl.make_rollout(scenario, learner, 4096)(sl.run_keys(0, 2)[0])
    assert run.paired_regret == pytest.approx(float(result.paired_regret[0]), rel=1e-5)
    controller = sl.Controller(scenario, learner, 4096)
    played = [controller.act(x) for x in result.position.values[:300]]
    np.testing.assert_allclose(played, result.control[:300], atol=1e-7)


@slow
@both
def test_fast_forward_agrees_with_stepping(scenario):
    stepped, skipped = (
        sl.simulate(scenario, ["static"], [2**17], 8, fast_forward=each) for each in (False, True)
    )
    for name in ("paired_regret", "filtered_steps"):
        assert skipped[name].mean() == pytest.approx(float(stepped[name].mean()), rel=0.05)


@both
def test_a_controller_takes_a_target_at_any_step_and_compiles_nothing(scenario, compilations):
    resting = scenario.replace(targets=None, dwell=None)
    controller, theta = sl.Controller(resting, "static"), centre(scenario)
    a, b, q, r, targets = oracle.matrices(scenario, theta)
    compilations.clear()
    x, near = np.zeros(len(a)), 0.5 * targets[1]
    for target in (100 * targets[0], near):
        for _ in range(150):
            given = (np.squeeze(each + scenario.setpoint) for each in (x, target))
            u = controller.act(next(given), target=next(given)) - scenario.hold_input
            x = a @ x + b @ np.atleast_1d(u)
            assert abs(x).max() <= 1
        assert target is near or x[0] > 0.8
    np.testing.assert_allclose(x, oracle.steady_state(a, b, q, r, near)[0], atol=1e-7)
    assert not compilations
    for bad in ({"target": [1, 2, 3]}, {"target": x * np.nan}, {"target": x, "wanted": u}):
        with pytest.raises(sl.InputError, match=r"^target: "):
            controller.act(scenario.setpoint, **bad)
    assert controller.steps == 300


@slow
def test_with_a_history_the_target_is_that_of_the_newest_reading(x64, compilations):
    lagged = sl.MatrixScenario(
        [[1.2, -0.4], [1, 0]], [0.5, 0], order=2, noise="uniform", noise_bound=[0.01, 0], Q=[1, 0],
        R=1e-3, setpoint=10, position=[(8, 12), (None, None)],
    )  # fmt: skip
    np.testing.assert_array_equal(lagged.replace(targets=[11]).targets, [[11, 11]])
    controller, agent = sl.Controller(lagged, "static"), sl.make_agent(lagged, "static")
    state, x = agent.init(jax.random.key(0)), np.zeros(2)
    agent.step(state, x + 10)
    compilations.clear()
    for _ in range(30):
        state, u = agent.step(state, x + 10, target=11.0)
        assert controller.act(x[0] + 10, target=11) == pytest.approx(float(u[0]), abs=1e-9)
        x = lagged.A @ x + lagged.B @ np.asarray(u)
    np.testing.assert_allclose(x, 1, atol=1e-3)
    assert "jit(_step)" not in compilations


@both
def test_the_environment_shows_the_coming_target_and_charges_for_the_last(scenario):
    env = SafeLQREnv(scenario)
    x, info = env.reset(seed=0)
    q = oracle.matrices(scenario, centre(scenario))[2]
    for time in range(50):
        np.testing.assert_array_equal(info["target"], np.ravel(scenario.targets[time // 15 % 3]))
        gap = x - info["target"]
        x, reward, _, _, info = env.step(np.ravel(scenario.hold_input))
        assert reward == pytest.approx(-gap @ q @ gap)
    assert "target" in Shield(SafeLQREnv(ONE), learner="static").reset(seed=0)[1]


@both
def test_targets_survive_files_and_leave_the_limits_alone(scenario, tmp_path):
    many = np.random.default_rng(0).normal(size=(10_000, *np.shape(scenario.setpoint)))
    for each in (scenario, scenario.replace(targets=many)):
        (tmp_path / "moves.toml").write_text(files.to_toml(each))
        again = sl.load_scenario(tmp_path / "moves.toml")
        assert (again, hash(again)) == (each, hash(each))
    assert scenario != scenario.replace(dwell=16)
    assert scenario != scenario.replace(targets=scenario.targets[::-1])


def test_the_stored_sample_opens():
    scenario = sl.load_scenario(Path(__file__).parents[1] / "stored/4/targets.toml")
    assert (scenario.targets.tolist(), scenario.dwell) == ([20.9, 19.1, 21.5], 15)


@both
def test_bad_targets_name_the_field(scenario):
    good = scenario.targets[0]
    for change, message in (
        ({"targets": [good, [1, 2, 3]]}, r"cost.targets\[1\]: must be .* but is a list of 3"),
        ({"targets": [good, good * np.nan]}, r"cost.targets\[1\]: NaN"),
        ({"targets": [good, "up"]}, r"cost.targets\[1\]: expected a number"),
        ({"targets": [good] * 10_001}, "cost.targets: expected a list of 1 to 10,000"),
        ({"targets": []}, "cost.targets: expected a list"),
        ({"targets": 1.0}, "cost.targets: expected a list"),
        ({"targets": [good * 1e9]}, "cost.targets: one is over"),
        ({"targets": None}, "cost.dwell: needs cost.targets"),
        ({"dwell": None}, "cost.dwell: is missing"),
        *(({"dwell": each}, "cost.dwell: ") for each in (0, -1, 2.5, True, "long", 2**40)),
    ):
        with pytest.raises(sl.InputError, match=message):
            scenario.replace(**change)


def test_what_needs_quadrature_is_refused_by_name():
    theta = centre(ONE)
    for call, field in (
        (lambda: sl.exact_cost(ONE, theta, -0.5), "quadrature"),
        (lambda: sl.best_safe_cost(ONE, theta), "quadrature"),
        (lambda: sl.k_opt(ONE, theta, exact=True), "quadrature"),
        (lambda: sl.simulate(ONE, ["static"], [64], 2, against_best=True), "against_best"),
        (lambda: sl.Controller(ONE, options={"planner": "exact"}), "learner.planner exact"),
        (lambda: ONE.replace(baseline="optimal"), "baseline.kind"),
        (lambda: ONE.replace(baseline="safe_linear"), "baseline.kind"),
    ):
        with pytest.raises(sl.InputError, match=f"^{field}: .*not for cost.targets"):
            call()


@slow
def test_a_sweep_varies_them_and_the_commands_take_them(command, tmp_path):
    vary = '"cost.dwell" = [15, 30]\n"cost.targets" = [[21.5, 18.5, 20], [20.1, 19.9, 20]]\n'
    sweep = f'[sweep]\nlearners = ["static"]\nhorizons = [256]\nruns = 4\n[sweep.vary]\n{vary}'
    (tmp_path / "moves.toml").write_text(files.to_toml(ONE) + sweep)
    assert command("sweep", "moves.toml", "--out", "grid")[::2] == (0, "")
    with sl.open_results(tmp_path / "grid") as result:
        shares = sl.summarize(result)["filtered_share"]
    assert [each > 0 for each in shares] == [True, False, True, False]
    found = json.loads(command("check", "moves.toml", "--json")[1])
    assert (found["theorem"], found["findings"]["targets"]["numbers"]) == (None, {"beyond": 1})
    assert -1.7 < json.loads(command("kopt", "moves.toml", "--json")[1])["K"] < 0


def test_a_result_says_when_the_filter_never_acted():
    for limit, says in ((1e3, True), (1, False)):
        scenario = sl.load_scenario("tight").replace(expected_position=(-limit, limit))
        result = sl.simulate(scenario, ["static"], [256], 4)
        summary, steps = sl.summarize(result), result.boundary_share * result.epoch_length
        assert summary["filtered_share"][0] == pytest.approx(float(steps.sum()) / 1024)
        assert any("never changed" in each for each in tables.notices(result, summary)) == says


@pytest.mark.parametrize("name", TASKS)
def test_a_task_is_its_plant_with_a_cost_under_which_the_limits_bind(name):
    task, plant = map(sl.load_scenario, (name, name.removesuffix("_tracking")))
    assert task.replace(Q=plant.Q, R=plant.R, targets=None, dwell=None, name=plant.name) == plant
    assert oracle.clipped_lqr_exits(task, 800) > 10


@slow
@pytest.mark.filterwarnings("ignore:Assumption 2")
def test_a_warm_up_is_filtered_on_its_way_back_to_the_setpoint():
    wide = sl.Scenario((1, 1.1), (0.9, 1.1), (-10, 10), sl.Noise(std=0.1))
    controller = sl.Controller(wide, sl.General(initial=lambda x: -0.02 * x), 4096)
    assert 1.1 * 9.9 + 0.9 * controller.act(9.9, target=0.0) <= 10 + 1e-9


def test_a_mean_over_runs_of_which_some_lack_it_is_nan():
    result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], 4)
    older = result[["total_cost", "filtered_steps"]].where(result.run > 1)
    summary = sl.summarize(result.assign(older))
    assert summary[["total_cost", "filtered_share"]].isna().all(axis=None)


@slow
def test_a_regret_that_is_not_known_has_no_derivative(x64):
    rollout, keys = sl.make_rollout(ONE, "static", 32), sl.run_keys(0, 2)

    def mean(b, name):
        return getattr(jax.lax.map(lambda key: rollout(key, (0.85, b)), keys), name).mean()

    differences = (mean(-0.45 + 1e-6, "paired_regret") - mean(-0.45 - 1e-6, "paired_regret")) / 2e-6
    assert jax.grad(mean)(-0.45, "paired_regret") == pytest.approx(float(differences), rel=1e-4)
    with pytest.raises(Exception, match=r"regret: is NaN .* paired_regret instead"):
        jax.block_until_ready(jax.grad(mean)(-0.45, "regret"))
    assert np.isnan(jax.jacfwd(mean)(-0.45, "regret"))


@pytest.mark.parametrize("speeds", [[1, -1], [1, 0], [1]])
def test_a_speed_is_tracked_while_the_position_drifts(speeds, x64):
    """Without a cost on the position, this is the plant of the speed alone."""
    shared = {"expected_position": (-1e4, 1e4), "dwell": 20}
    speed = sl.Scenario((1, 1), (0.1, 0.1), r=0.01, targets=speeds, **shared)
    both = sl.MatrixScenario(
        [[1, 0.1], [0, 1]], [0.005, 0.1], Q=[0, 1], R=0.01, noise_std=0.01,
        targets=[[0, each] for each in speeds], **shared,
    )  # fmt: skip
    quiet = oracle.stepped(speed, (1, 0.1), 4.0, np.zeros((400, 1)))[1]
    expected = quiet / 400 + 1e-4 * (1 + 0.01 * 4**2) / (1 - 0.6**2)
    found = sl.monte_carlo_cost(both, (both.A, both.B), np.array([[0, 4.0]]), 400, 64)
    assert found == pytest.approx(expected, rel=5e-3)


def test_the_preview_of_a_long_list_needs_only_its_next_targets(x64):
    targets = TWO.setpoint + np.random.default_rng(0).normal(size=(300, 2)) * 100
    free = unlimited(TWO).replace(targets=targets, dwell=1, noise_bound=[1e-3, 1e-3])
    theta, gain = centre(free), gain_for(free)
    quiet = oracle.stepped(free, theta, gain, np.zeros((350, 2)))[1]
    assert sl.monte_carlo_cost(free, theta, gain, 350, 8) == pytest.approx(quiet / 350, rel=1e-5)


@both
def test_a_given_target_has_no_preview(scenario):
    free = unlimited(scenario).replace(dwell=1)
    told, looking = (sl.Controller(free, "static") for _ in range(2))
    a, b, q, r, targets = oracle.matrices(free, centre(free))
    ahead = (oracle.feedforward(a, b, q, r, each, 1)[0] for each in (targets[:1], targets))
    found = told.act(free.setpoint, target=free.targets[0]), looking.act(free.setpoint)
    for control, expected in zip(found, ahead, strict=True):
        np.testing.assert_allclose(control - free.hold_input, expected, rtol=1e-6)
