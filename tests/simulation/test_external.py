"""Controllers that are stepped from Python, on the runs of `simulate`."""

import threading

import numpy as np
import pytest

import safelqr_jax as sl

TIGHT = sl.load_scenario("tight")
BROKEN = sl.load_scenario("thermostat").replace(
    sensor_noise=0.01, offset=0.01, drift=(1e-6, 1e-6), x0=20.7
)
TRACKING = sl.load_scenario("lorenzen_tracking")
expected = pytest.mark.filterwarnings("ignore:.*(void|violations|diverged|contradict)")


class Proportional:
    def __init__(self, gain=0.6):
        self.gain, self.steps = gain, 0

    def act(self, x):
        self.steps += 1
        return -self.gain * x


@expected
@pytest.mark.parametrize(
    "scenario", [TIGHT, *(pytest.param(s, marks=pytest.mark.slow) for s in (BROKEN, TRACKING))]
)
def test_a_controller_reproduces_simulate(scenario, tmp_path):
    stepped = sl.External(lambda run, T: sl.Controller(scenario, "ellipsoid", T, 3, run=run))
    options = {"trajectories": 2, "trajectory_steps": 200}
    result = sl.simulate(scenario, [stepped, "ellipsoid"], [100, 300], 3, 3, **options)
    assert result.learner.values.tolist() == ["external", "ellipsoid"]
    for name in "total_cost paired_regret_curve violations position control noise".split():  # noqa: SIM905
        np.testing.assert_allclose(*result[name], 1e-5, 1e-5, err_msg=name)
    assert np.isnan(result.filtered_steps[0]).all() and np.isfinite(result.filtered_steps[1]).all()
    assert "external" in sl.write_report(result, tmp_path).read_text(encoding="utf-8")


def test_an_object_is_copied_and_audited_as_a_plain_loop_would(tmp_path):
    given = Proportional()
    with pytest.warns(sl.SafeLQRWarning, match=r"proportional: \d+ violations in 1 run\.$"):
        result = sl.simulate(TIGHT, [given], [300], 2, trajectories=2)
    one = result.squeeze()
    x, cost, violations = np.zeros(2), 0, 0
    for w in one.noise.values:
        cost += (TIGHT.q + 0.36 * TIGHT.r) * x**2
        aim = (one.a.values - 0.6 * one.b.values) * x
        violations, x = violations + (abs(aim) > 1), aim + w
    np.testing.assert_allclose(one.total_cost, cost + TIGHT.q * x**2, 1e-12)
    assert (one.violations == violations).all() and given.steps == 0
    sl.save_results(result, tmp_path / "result.nc")
    assert sl.write_report(sl.open_results(tmp_path / "result.nc"), tmp_path).exists()


@expected
def test_a_run_that_blows_up_is_marked():
    result = sl.simulate(TIGHT, [Proportional(-5)], [600], 2)
    assert result.diverged.all() and np.isinf(result.paired_regret).all()


def test_a_target_is_passed_to_whoever_takes_one():
    seen = []

    class Listener:
        def act(self, x, target, coming):
            seen.append((target, *coming(3)))
            return -x

    sl.simulate(TIGHT.replace(targets=[0.5, -0.5], dwell=2), [Listener], [5], 1)
    cycle = [0.5, 0.5, -0.5, -0.5] * 2
    assert seen == [(cycle[time], *cycle[time : time + 3]) for time in range(5)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sl.simulate(TIGHT, [Proportional(np.nan)], [8], 1), "act, at step 0 of run 0"),
        (lambda: sl.simulate(TIGHT, [Proportional(np.eye(2))], [8], 1), "must be one number"),
        (lambda: sl.simulate(TIGHT, [Proportional(threading.Lock())], [8], 1), "sl.External"),
        (lambda: sl.simulate(TIGHT, [sl.External(lambda run, T: 1)], [8], 1), "with an act"),
        (lambda: sl.simulate(TIGHT, [Proportional(), Proportional()]), "there twice"),
        (lambda: sl.simulate(TIGHT, [Proportional()], fast_forward=True), "fast_forward: needs"),
        (lambda: sl.simulate(TIGHT, [Proportional()], precision="float32"), "precision: needs"),
        (lambda: sl.run_sweep(sl.Sweep(TIGHT, [Proportional()]), "unused"), "only `simulate`"),
        (lambda: sl.External(Proportional()), "make: expected"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(sl.InputError, match=message):
        call()


def test_a_learner_with_a_method_called_act_stays_a_learner():
    class Helped(sl.Static):
        def act(self, x):
            return -5 * x

    assert sl.simulate(TIGHT, [Helped()], [64], 2).filtered_steps.all()


@pytest.mark.parametrize(
    ("members", "text"),
    [
        ({"act": lambda self: 0.0}, r"own\.act: must take the reading"),
        ({"act": lambda self, x, target: 0.0}, r"own\.act: must take the reading"),
        ({"infeasible_steps": None}, r"own\.infeasible_steps: "),
        ({"infeasible_steps": [1]}, r"own\.infeasible_steps: "),
        ({"contradicted": lambda self: False}, r"own\.contradicted: expected true or false"),
    ],
)
def test_a_controller_of_the_wrong_form_is_refused_by_name(members, text):
    own = type("Own", (), {"act": lambda self, x: -x} | members)
    with pytest.raises(sl.InputError, match=text):
        sl.simulate(sl.load_scenario("tight"), [own()], [64], 1)
    with pytest.raises(sl.InputError, match="make: expected"):
        sl.External(lambda: own())


def test_a_controller_made_for_other_targets_is_told_the_simulated_ones():
    moving = TIGHT.replace(expected_position=(-50, 50), targets=[9, -9], dwell=20, truth=(1, 1))
    other = moving.replace(targets=[-9, 9])
    stepped = sl.External(lambda *_: sl.Controller(other, "static"), "other")
    result = sl.simulate(moving, [stepped], [20], 1, trajectories=1)
    assert result.position.squeeze()[10:20].mean() > 5
