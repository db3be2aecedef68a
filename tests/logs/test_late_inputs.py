"""Plants whose input reaches a limited state only later."""

import itertools
import re

import numpy as np
import pytest
from rigs import Heater

import safelqr_jax as sl

CART = sl.load_scenario("cart")
CORNERS = [
    (CART.A + one * CART.A_spread, CART.B + other * CART.B_spread)
    for one, other in itertools.product((-1, 1), repeat=2)
]


@pytest.mark.slow
def test_a_refusal_names_a_mend_that_works():
    weak = CART.replace(control=(-0.9, 0.9))
    with pytest.raises(sl.InputError, match=r"limits\.position: .*no set") as refusal:
        sl.Controller(weak)
    factor = float(re.search(r"actuator ([\d.]+) times", str(refusal.value))[1])
    mended = weak.replace(control=(-0.9 * factor, 0.9 * factor))
    assert sl.check(mended, 100).findings["control"].holds


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The baseline's K")
@pytest.mark.parametrize("noise", [{}, {"noise_std": [0.003, 0.035], "risk": 0.01}])
def test_the_cart_keeps_its_band_at_the_corners(noise):
    cart = CART.replace(noise="gaussian", noise_bound=None, **noise) if noise else CART
    truth = [np.repeat(each, 256, axis=0) for each in zip(*CORNERS, strict=True)]
    result = sl.simulate(cart, ["ellipsoid", "static"], [4096], truth=truth, trajectories=4)
    assert result.band_exits.sum() == result.infeasible_steps.sum() == result.violations.sum() == 0
    assert abs(result.control).max() <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Controller. the data contradict")
@pytest.mark.parametrize("learner", ["static", "ellipsoid"])
def test_the_worst_noise_cannot_push_the_cart_out(learner):
    for (a, b), period in zip(CORNERS, (10**6, 40, 15, 10**6), strict=True):
        controller, x, furthest = sl.Controller(CART, learner), np.zeros(2), 0.0
        for step in range(1500):
            u = controller.act(x)
            x = a @ x + b @ u + CART.noise_bound * (-1) ** (step // period)
            furthest = max(furthest, abs(x[0]))
            assert abs(u) <= 2
        assert 0.3 < furthest <= 1
        assert controller.infeasible_steps == 0


@pytest.mark.filterwarnings("ignore:The scenario's model", "ignore:Controller. the data")
@pytest.mark.slow
def test_a_delayed_heater_from_its_log_to_a_controller(command, tmp_path):
    Heater(0).log().to_csv(tmp_path / "log.csv")
    fit = "fit", "log.csv", "--position", "temp", "--input", "power"
    limits = "--setpoint", 60, "--band", 58, 62, "--control", 0, 100
    assert "--order" not in command(*fit)[2]
    flags = re.search(r"fit it with (--order 2\s+--delay 2)", command(*fit, *limits)[2])[1].split()
    assert command(*fit, *flags, *limits, "--out", "heater.toml")[0] == 0

    heater, controller = Heater(1), sl.Controller(sl.load_scenario("heater.toml"))
    reading, twin = heater.readings[0], None
    for step in range(10**4):
        u = controller.act(reading)
        if 100 < step < 110:
            assert twin.act(reading) == pytest.approx(u)
        if step == 100:
            controller.save("saved.json")
            twin = sl.Controller.load("saved.json")
        reading = heater.step(u)
        assert 0 <= u <= 100
        assert 58 <= reading <= 62
    assert controller.infeasible_steps == 0
