"""What every learner must do, and what is particular to each of ours."""

import json

import numpy as np
import oracles
import pytest

import safelqr_jax as sl
from safelqr_jax.learners import registry

BOUNDED = sl.load_scenario("bounded").replace(expected_position=(-1.1, 0.9))
TIGHT = sl.load_scenario("tight")


class Cautious(sl.Learner):
    """A user's learner: ridge regression for the gain, and all of Θ for safety."""

    weight: float = 100.0

    def plan(self, epoch):
        problem = epoch.problem
        theta = (sl.Sums.prior(problem.centre, (self.weight, self.weight)) + epoch.sums).estimate
        return sl.Policy(theta, epoch.best_gain(theta), sl.Region.box(problem.a, problem.b))


VARIANTS = ("membership", "optimistic", "switching", "thompson")


@pytest.mark.parametrize(
    "learner",
    [
        *(
            pytest.param(name, marks=[pytest.mark.slow] * (name in VARIANTS))
            for name in registry.BUILT_IN
        ),
        Cautious(weight=50.0),
    ],
    ids=str,
)
def test_contract(learner, tmp_path):
    """The audit is true, and `Controller` replays a run, also across a save and a restore."""
    horizon, own = 700, None if isinstance(learner, str) else learner
    result = sl.simulate(BOUNDED, [learner], [horizon], 16, seed=3, trajectories=16).squeeze()
    expected = result.a.values * result.position.values + result.b.values * result.control.values
    outside = ((expected < -1.1 - 1e-8) | (expected > 0.9 + 1e-8)).sum(axis=0)
    np.testing.assert_array_equal(result.violations, outside)
    assert outside.any() == (learner == "unsafe")

    controller = sl.Controller(BOUNDED, learner, horizon, seed=3, run=5)
    controls = []
    for step, x in enumerate(result.position.values[:, 5]):
        if step in (9, 300):
            controller.save(tmp_path / "state.json")
            controller = sl.Controller.load(tmp_path / "state.json", learner=own)
        controls.append(controller.act(x))
    np.testing.assert_allclose(controls, result.control[:, 5], atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    "kind",
    [
        "gaussian",
        "uniform",
        pytest.param("triangular", marks=pytest.mark.slow),
        pytest.param("truncated_gaussian", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*contradict", "ignore:.*a confidence set failed")
def test_guarantee_where_it_could_fail(kind):
    scenario = TIGHT.replace(noise=kind)
    corners = np.repeat([(a, b) for a in scenario.a for b in scenario.b], 128, axis=0)
    learners = ["ellipsoid", "unsafe", *(["membership"] if scenario.noise.bounded else [])]
    result = sl.simulate(scenario, learners, [2**14], truth=corners, options={"delta": 0.1})
    lost = result.lost_truth.values.reshape(len(learners), 4, 128).mean(axis=2)
    assert np.all(np.delete(lost, 1, axis=0) <= 0.1)
    assert lost[0].any()
    assert not result.violations.where(~result.lost_truth, 0).any()
    assert (result.violations.sel(learner="unsafe") > 0).mean() > 0.5
    if kind == "uniform":
        assert not lost[2].any()
    if kind == "truncated_gaussian":
        means = result.paired_regret.mean("run").values[:, 0]
        assert means[2] < 1.03 * means[0]


def test_membership_barely_grows():
    scenario = sl.load_scenario("bounded").replace(truth=(1, 1))
    result = sl.simulate(scenario, ["membership"], [2**20, 2**24], 8)
    early, late = result.paired_regret.mean("run").values[0]
    assert 0 < early < 5000
    assert late < 2 * early
    assert result.violations.sum() == result.lost_truth.sum() == 0
    with pytest.raises(sl.InputError, match="membership needs bounded noise"):
        sl.simulate(TIGHT, ["membership"])


def test_switching_on_each_side():
    learners = ["switching", "large_noise"]
    near = sl.simulate(BOUNDED, learners, [4096], 4)
    np.testing.assert_allclose(*near.paired_regret.values, rtol=1e-9)
    far = sl.simulate(BOUNDED.replace(r=1, expected_position=(-3, 3)), learners, [4096], 1)
    run = far.sel(learner="switching").squeeze()
    gain = oracles.lqr(*np.clip([run.estimate_a[1], run.estimate_b[1]], 0.9, 1.1), 1, 1)[0]
    np.testing.assert_allclose(run.gain[1:], gain)
    np.testing.assert_allclose(run.radius[1:], run.radius[1].item())


def test_options_from_files_calls_and_objects():
    scenario = TIGHT.replace(learner_options={"delta": 0.1, "general.delta": 0.2, "ridge": 2})
    learners = ["general", "ellipsoid", sl.LargeNoise(name="mine"), "static"]
    general, ellipsoid, mine, _ = registry.resolve(learners, scenario, {"ridge": 3})
    assert (general.delta, general.ridge, ellipsoid.delta) == (0.2, 3, 0.1)
    assert (mine.name, mine.delta, mine.ridge) == ("mine", None, 3)
    for options, message in (({"delta": 2}, "learner.delta"), ({"lambda": 1}, "ridge")):
        with pytest.raises(sl.InputError, match=message):
            registry.resolve(["general"], TIGHT, options)


def test_controller_rejects_bad_readings_and_reports_trouble(tmp_path):
    controller, twin = (sl.Controller(TIGHT, "ellipsoid", horizon=None, seed=0) for _ in "ab")
    for x in np.random.default_rng(0).normal(size=40):
        for bad in (np.nan, np.inf, "1", None):
            with pytest.raises(sl.InputError, match="x: "):
                controller.act(bad)
        twin.skip()
        assert controller.act(x) == twin.act(x)
    low, high = controller.safe_interval(2.0)
    corners = controller.confidence_set
    assert oracles.worst_violation(corners, (-1, 1), 2.0, high) == pytest.approx(0, abs=1e-9)
    assert low <= controller.act(2.0) <= high
    assert controller.safe_interval(50.0) is None
    twin.skip()
    with pytest.warns(sl.SafeLQRWarning, match="no control was safe"):
        twin.act(50.0)
    assert (twin.infeasible, twin.infeasible_steps) == (True, 1)

    x, random = 0.0, np.random.default_rng(1)
    with pytest.warns(sl.SafeLQRWarning, match="contradict"):
        for _ in range(2000):
            x = 0.3 * x + 0.5 * controller.act(x) + random.normal()
    assert controller.contradicted

    controller.save(tmp_path / "state.json")
    saved = json.loads((tmp_path / "state.json").read_text())
    saved["state"]["running"].pop()
    for text in (json.dumps(saved), "[1, 2]", "{", ""):
        (tmp_path / "state.json").write_text(text)
        with pytest.raises(sl.InputError, match="damaged"):
            sl.Controller.load(tmp_path / "state.json")


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_gymnasium_shield():
    from safelqr_jax.deployment.environment import SafeLQREnv
    from safelqr_jax.deployment.shield import Shield

    env, random = Shield(SafeLQREnv(TIGHT.replace(truth=(1.04, 0.96)))), np.random.default_rng(0)
    for _ in range(2):
        env.reset(seed=0)
        infos = [env.step(random.normal(size=1))[-1] for _ in range(300)]
        assert infos[-1]["violations"] == 0
        assert 0 < sum(info["shielded"] for info in infos) < 300
    assert env.controller.steps == 600


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_gymnasium_environment():
    import gymnasium
    from gymnasium.utils.env_checker import check_env

    from safelqr_jax.deployment.environment import SafeLQREnv

    check_env(gymnasium.make("SafeLQR-v0", scenario="thermostat").unwrapped)
    environment = SafeLQREnv(TIGHT.replace(truth=(1, 1)), horizon=2)
    check_env(environment, skip_render_check=True)
    environment.reset(seed=0)
    (x,), reward, _, truncated, info = environment.step([1.5])
    assert (reward, truncated, info["violation"]) == (-22.5, False, True)
    *_, truncated, info = environment.step([-x])
    assert (truncated, info["violation"], info["violations"]) == (True, False, 1)


def test_a_short_first_epoch_is_followed_by_slow_growth():
    early, usual = (sl.Ellipsoid(first_epoch=steps) for steps in (3, None))
    result = sl.simulate(sl.load_scenario("tight"), [early, usual.replace(name="usual")], [50], 2)
    starts = [each[np.isfinite(each)].tolist() for each in result.epoch_start.values[:, 0]]
    assert starts == [[*range(0, 34, 3), 37, 41, 46], [0, 32]]
    with pytest.raises(sl.InputError, match=r"learner\.first_epoch"):
        sl.Membership(first_epoch=0)
