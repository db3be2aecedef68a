"""A controller has safe defaults, notices what breaks its guarantee, and keeps its epochs."""

import json
from pathlib import Path

import numpy as np
import pytest

import safelqr_jax as sl
from safelqr_jax.learners.early_epochs import is_wide
from safelqr_jax.problem import checksums, files
from safelqr_jax.problem.scaled import as_stated
from safelqr_jax.safe_sets.scaled import scaled

THERMOSTAT, TIGHT = sl.load_scenario("thermostat"), sl.load_scenario("tight")
WIDE = TIGHT.replace(a=(0.6, 1.4), expected_position=(-50, 50))


def run(controller, steps, noise, lost=lambda step: False):
    """The thermostat's corner, under noise of this many times its bound."""
    x, random, exits = 0.0, np.random.default_rng(0), 0
    for step in range(steps):
        if lost(step):
            with pytest.raises(sl.InputError, match="x: "):
                controller.act(np.nan)
        else:
            exits += abs(x) > 0.5 + 1e-9
            u = controller.act(THERMOSTAT.setpoint + x) - THERMOSTAT.hold_input
        x = 0.995 * x - 0.3 * u + 0.1 * noise(x, random)
    return exits


def test_bounded_noise_gets_membership_which_holds_the_worst_noise():
    controller = sl.Controller(THERMOSTAT)
    assert (controller.learner.name, sl.Controller(TIGHT).learner.name) == (
        "membership",
        "ellipsoid",
    )
    assert run(controller, 3000, lambda x, _: np.sign(x) or 1) == controller.band_exits == 0
    assert "static and membership safe" in str(sl.check(THERMOSTAT, 100))


@pytest.mark.parametrize("learner", ["ellipsoid", "static", "membership"])
def test_noise_past_its_bound_is_noticed(learner, tmp_path):
    controller = sl.Controller(THERMOSTAT, learner)
    with pytest.warns(sl.SafeLQRWarning) as said:
        exits = run(controller, 1000, lambda _, random: random.uniform(-2, 2))
    assert controller.contradicted and controller.band_exits == exits > 0
    for text in ("outside the band", "contradict"):
        assert sum(text in str(each.message) for each in said) == 1
    controller.save(tmp_path / "saved.json")
    loaded = sl.Controller.load(tmp_path / "saved.json")
    assert (loaded.contradicted, loaded.band_exits) == (True, exits)


@pytest.mark.parametrize("step", [1, 32, 33])
def test_one_impossible_reading_is_enough_also_where_an_epoch_ends(step):
    controller = sl.Controller(THERMOSTAT, "ellipsoid")
    for _ in range(step):
        controller.act(20.5)
    with pytest.warns(sl.SafeLQRWarning, match="contradict"):
        controller.act(20.7)


# A step without a new control may leave the band.
@pytest.mark.filterwarnings("ignore:.*(outside the band|no control was safe)")
def test_a_refused_reading_is_a_skipped_step():
    controller = sl.Controller(THERMOSTAT)
    run(controller, 3000, lambda _, random: random.uniform(-1, 1), lambda step: step % 100 == 99)
    assert not controller.contradicted


def test_a_band_that_cannot_be_held_is_refused_but_may_be_simulated_or_loaded(tmp_path):
    weak = THERMOSTAT.replace(control=(0.55, 0.62))
    for build in (sl.Controller, sl.make_agent):
        with pytest.raises(sl.InputError, match=r"limits: no control .* Widen limits\.control"):
            build(weak)
    with pytest.warns(sl.SafeLQRWarning) as said:
        assert "hold the band" in sl.simulate(weak, ["static"], [64], 2).broken_assumptions
    assert "guarantee is void" in str(said[0].message)
    sl.Controller(THERMOSTAT, "static").save(file := tmp_path / "saved.json")
    content = json.loads(file.read_text())
    del content["checksum"]
    content["scenario"] = files.to_toml(weak)
    file.write_text(json.dumps(checksums.sealed(content)))
    with pytest.warns(sl.SafeLQRWarning, match="guarantee is void"):
        assert 0.55 <= sl.Controller.load(file).act(20.5) <= 0.62


def test_check_says_whether_a_safe_control_exists_without_an_actuator():
    assert sl.check(TIGHT, 1000).findings["control"].holds
    wide = TIGHT.replace(b=(0.4, 1.0), expected_position=(-3, 1))
    assert sl.check(wide, 1000).findings["control"].holds is False


def test_passing_the_horizon_of_a_risk_is_said_once():
    risky = TIGHT.replace(expected_position=None, position=(-6, 6), risk=0.01)
    controller = sl.Controller(risky, "static", 4)
    for _ in range(4):
        controller.act(0.0)
    with pytest.warns(sl.SafeLQRWarning, match="0.01 now holds for each 4 steps"):
        controller.act(0.0)
    controller.act(0.0)


def test_only_a_wide_theta_gets_short_first_epochs():
    matrices = [as_stated(sl.load_scenario(name), None) for name in ("laplacian", "chen")]
    assert list(map(is_wide, [scaled(TIGHT), scaled(WIDE), *matrices])) == [False, True] * 2
    learners = [sl.Ellipsoid(), sl.Ellipsoid(first_epoch=1, name="one")]
    result = sl.simulate(WIDE, learners, [256], 4)
    np.testing.assert_array_equal(*result.total_cost)


def test_a_saved_controller_keeps_its_epochs(tmp_path):
    controller, file = sl.Controller(WIDE), tmp_path / "saved.json"
    controller.save(file)
    assert sl.Controller.load(file, learner=sl.Ellipsoid()).learner.epoch_end(0, None) == 1
    old = json.loads((Path(__file__).parents[1] / "stored/2/controller.json").read_text())
    del old["checksum"]
    file.write_text(json.dumps(checksums.sealed(old | {"scenario": files.to_toml(WIDE)})))
    assert sl.Controller.load(file).learner.epoch_end(0, None) == 32
