"""Loops that saturate, drift or escape. Right values are from stepping or a fine Markov chain."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import run as audit

import safelqr_jax as sl
from safelqr_jax.simulation import result_warnings

pytestmark = pytest.mark.usefixtures("x64")
S, ONE, INF = sl.Scenario, (1.0, 1.0), math.inf
TIGHT = sl.load_scenario("tight")


@pytest.mark.parametrize(("limit", "cost"), [(1, 4.12), (0.5, 4.25), (0.2, 13.45)])
def test_saturation(limit, cost):
    found = sl.exact_cost(TIGHT.replace(control=(-limit, limit)), ONE, 0.4, error=True)
    assert found.cost == pytest.approx(cost, rel=2e-3)
    assert found.error < 1e-5 * cost


def test_the_error_covers_a_coarse_mesh_and_is_announced_under_jit():
    scenario = TIGHT.replace(control=(-0.2, 0.2))
    coarse = sl.exact_cost(scenario, ONE, 0.4, nodes=48, error=True)
    assert abs(coarse.cost - sl.exact_cost(scenario, ONE, 0.4)) < coarse.error
    with pytest.warns(sl.SafeLQRWarning, match="relative error"):
        jax.jit(lambda k: sl.exact_cost(scenario, ONE, k, nodes=48))(0.4).block_until_ready()


def test_a_free_random_walk():
    free = TIGHT.replace(expected_position=(None, None))
    assert sl.exact_cost(free, ONE, 0.0, 2**20) == pytest.approx((2**20 + 1) / 2, rel=1e-6)


def test_an_escape_is_ignored_or_stated():
    rare = sl.exact_cost(TIGHT.replace(control=(-2, 2)), (1.04, 1), 0.4, 2**14)
    assert rare == pytest.approx(5.20, abs=0.01)
    with pytest.warns(sl.SafeLQRWarning, match="escapes its controller for good with chance"):
        sl.exact_cost(TIGHT.replace(control=(-0.6, 0.6)), (1.04, 1), 0.4, 2**14)


@pytest.mark.slow
@pytest.mark.parametrize("hold_input", [0.9, 0.93, 0.95])
def test_a_thermostat_near_the_end_of_its_range(hold_input):
    scenario = sl.load_scenario("thermostat").replace(hold_input=hold_input)
    (a, b), gain, (low, high) = scenario.truth, -0.1, np.array(scenario.limits()) - 20.5
    x, total, random = np.zeros(4096), np.zeros(4096), np.random.default_rng(0)
    for _ in range(4096):
        aim = np.clip((a - b * gain) * x, low, high)
        u = np.clip((aim - a * x) / b, -hold_input, 1 - hold_input)
        total += x * x + 100 * u * u
        x = a * x + b * u + random.uniform(-0.1, 0.1, len(x))
    stepped = (total + x * x) / 4096
    cost = sl.exact_cost(scenario, (a, b), gain, 4096)
    assert abs(cost - stepped.mean()) < 4 * stepped.std() / 64 < 0.008 * cost


@pytest.mark.slow
def test_check_names_a_plant_that_the_actuator_cannot_hold():
    plant = {"a": (0.9987, 1.0008), "b": (0.004, 0.013), "setpoint": 20, "hold_input": 0.3}
    noise = sl.Noise("truncated_gaussian", 0.1, 8)
    scenario = S(**plant, noise=noise, r=1e-4, position=(18, 22), control=(0, 2))
    finding = sl.check(scenario, 2**16).findings["control"]
    assert "a = 1.0008" in finding.text
    assert finding.numbers["holds_within"] == pytest.approx(0.3 * 0.004 / 0.0008)


@pytest.mark.parametrize("b", [1e-3, 1e-4])
@pytest.mark.slow
def test_best_safe_cost_in_single_precision(b):
    free = TIGHT.replace(expected_position=(None, None))
    with jax.enable_x64(False):
        cost = float(sl.best_safe_cost(free, (1, b)))
    assert cost == pytest.approx(oracles.lqr(1, b, 1, 10)[1], rel=1e-5)


def test_derivatives_that_would_be_wrong_are_refused():
    dead_band = sl.Baseline(lambda _, K, x: jnp.where(abs(x) < K, 0.0, -0.5 * x), (0.0, 2.0))
    scenario = TIGHT.replace(baseline=dead_band)
    with pytest.raises(sl.InputError, match="jumps"):
        jax.grad(lambda k: sl.monte_carlo_cost(scenario, ONE, k, 16, 4))(0.5)


@pytest.mark.slow
def test_a_saturated_baseline_in_a_simulation():
    plant = {"a": (0.99, 0.999), "b": (0.96, 1.04), "truth": (0.999, 1)}
    scenario = S(**plant, r=10, expected_position=(-20, 20), control=(-0.3, 0.3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "static: .* infeasible")
        result = sl.simulate(scenario, ["static"], [2**14], 64).squeeze()
    assert 6.75 < result.baseline_cost[0] < 6.77
    assert abs(result.baseline_gain[0] - 0.45) < 0.02
    luck = (result.regret - result.paired_regret).values
    assert abs(luck.mean()) < 4 * luck.std() / 8
    lossy = result.assign(planning_loss=result.a)
    assert any("its table of K_opt" in each for each in result_warnings.result_warnings(lossy))
    # The self-check notices a baseline cost that is off by a tenth.
    wrong = result.assign(regret=result.regret + 0.1 * 2**14 * result.baseline_cost)
    assert any("Self-check failed" in each for each in result_warnings.result_warnings(wrong))


@pytest.mark.slow
def test_fast_forward_of_a_slow_plant_with_one_limit():
    plant = {"a": (0.99, 1), "b": (0.009, 0.011), "truth": (0.999, 0.01)}
    scenario = S(**plant, r=0.3, expected_position=(-INF, 10))
    result = sl.simulate(scenario, ["ellipsoid"], [2**20], 8, fast_forward=True)
    assert result.paired_regret.mean() == pytest.approx(1.20e6, rel=0.05)


@pytest.mark.slow
def test_fast_forward_counts_unsafe_steps():
    scenario = S(a=(0.6, 1.4), b=(0.6, 1.4), truth=(1.3, 0.8), r=10, expected_position=(-6, 3))
    with pytest.warns(sl.SafeLQRWarning, match="violations expected"):
        skipped = sl.simulate(scenario, ["static"], [2**22], 8, fast_forward=True)
    assert 2.8 < skipped.expected_unsafe_steps.mean() < 3.6


@pytest.mark.parametrize("half_width", [0, 1e-6])
def test_degenerate_boxes_give_a_clean_audit(half_width):
    plant = {"a": (0.9, 1.1), "b": (1 - half_width, 1 + half_width), "truth": (1.1, 1)}
    scenario = S(**plant, r=10, expected_position=(-1, 1), noise="uniform")
    result = sl.simulate(scenario, ["ellipsoid", "membership"], [2**14], 32)
    assert result.violations.sum() == result.lost_truth.sum() == 0


@pytest.mark.slow
def test_a_known_parameter_does_not_set_off_the_dither():
    plant = {"a": (1.0033, 1.0033), "b": (25.8, 26.4), "control": (-0.0067, 0.02), "r": 167}
    noise = sl.Noise("uniform", std=0.27)
    scenario = S(**plant, noise=noise, expected_position=(-0.08, INF), baseline="truncated_tanh")
    regrets = sl.simulate(scenario, ["ellipsoid", "static"], [2**12], 32).paired_regret
    learnt, static = regrets.mean("run").values.ravel()
    assert learnt < 2 * abs(static)


@pytest.mark.slow
def test_a_known_plant_has_no_regret():
    known = TIGHT.replace(a=(1, 1), b=(1, 1))
    result = sl.simulate(known, ["ellipsoid"], [2**60], 2, fast_forward=True)
    assert abs(result.paired_regret).max() < 1e-13 * 2**60


def test_violations_come_with_their_cause():
    plant = {"a": (0.2, 1.8), "b": (0.3, 3), "truth": (1.8, 0.3)}
    scenario = S(**plant, r=10, expected_position=(-1, 1), noise="uniform")
    with pytest.warns(sl.SafeLQRWarning) as caught:
        sl.simulate(scenario, ["ellipsoid"], [2**10], 8)
    assert any("Θ is too wide" in str(each.message) for each in caught)


@pytest.mark.parametrize("number", [pytest.param(0, marks=pytest.mark.slow), 16])
def test_a_slice_of_the_audit(number):
    verdict = audit.judge(number)
    assert (verdict.outcome, verdict.details) == ("right", [])
