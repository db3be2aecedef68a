"""Algorithms 2 and 3 against the paper, the reference table, and each documented decision."""

import math

import jax
import numpy as np
import oracles
import pytest

import safelqr_jax as sl
from safelqr_jax.learners.planner import EpochPlanner, schedule
from safelqr_jax.rollouts import streams
from safelqr_jax.safe_sets.scaled import scaled

TIGHT = sl.load_scenario("tight")


@pytest.mark.parametrize(("learner", "exponent"), [("general", 2 / 3), ("large_noise", 1 / 2)])
@pytest.mark.filterwarnings("ignore:.*Θ is too wide")
def test_trajectory_matches_a_numpy_loop(learner, exponent):
    # The box is so wide that some steps are infeasible, until the radius takes over from it.
    scenario = TIGHT.replace(a=(0.95, 1.05), b=(0.6, 1.4), expected_position=(-1.2, 1), r=100)
    horizon = 40_001
    run = sl.simulate(scenario, [learner], [horizon], truth=[(1.01, 0.8)], trajectories=1).squeeze()
    truth, noise = (1.01, 0.8), run.noise.values
    source, times = streams.Source(np.uint64(0), np.uint64(0)), np.arange(horizon, dtype=np.uint64)
    with jax.enable_x64(True):
        coins = np.asarray(streams.coin(streams.coin_word(source, times), np.uint64(0)))

    def nominal_at(s):
        return (run.nominal_a[s].item(), run.nominal_b[s].item()), run.gain[s].item()

    xs, us, radii = oracles.paper_run(scenario, truth, exponent, noise, coins, nominal_at)
    assert radii[-1] < 0.5
    assert run.infeasible_steps > 0
    np.testing.assert_allclose(run.position, xs[:-1], atol=1e-9, rtol=0)
    np.testing.assert_allclose(run.control, us, atol=1e-9, rtol=0)
    np.testing.assert_allclose(run.radius[1:], radii, rtol=1e-9)
    total = oracles.total_cost(scenario, xs, us)
    paired = total - oracles.baseline_total(scenario, truth, run.baseline_gain.item(), noise)
    assert run.paired_regret.item() == pytest.approx(paired, rel=1e-9)
    assert run.regret.item() == pytest.approx(total - horizon * run.baseline_cost.item(), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "general", "large_noise"),
    [
        ("tight", 444_000, 418_000),
        ("asymmetric", 101_400, 77_800),
        ("loose", 4_290, 36_500),
        ("bounded", 1_117_000, 1_106_000),
    ],
)
@pytest.mark.filterwarnings("ignore:Assumption 2")
@pytest.mark.slow
def test_reference_regret_and_our_learners_gain_on_it(name, general, large_noise):
    scenario = sl.load_scenario(name).replace(truth=(1, 1))
    result = sl.simulate(scenario, ["general", "large_noise", "ellipsoid"], [2**20], 64)
    means = result.paired_regret.mean("run").values[:, 0]
    np.testing.assert_allclose(means[:2], [general, large_noise], rtol=0.03)
    assert means[2] < min(means[:2]) / (4 if name == "tight" else 2)
    assert result.violations.sum() == 0


def test_no_violation_in_4096_runs():
    result = sl.simulate(TIGHT, ["general", "large_noise"], [2**16], 4096, history=False)
    assert result.violations.sum() == result.lost_truth.sum() == 0


def box_after(scenario, sums, **options):
    learner = sl.General(planner="exact", **options)
    epoch = EpochPlanner(learner, scaled(scenario), 100, 0, exact=True).epoch(22)
    return learner.confidence_box(epoch.replace(sums=sums))


def test_radius_takes_the_larger_form_of_each_term(x64):
    small = TIGHT.replace(a=(0.2, 0.3), b=(0.3, 0.4))
    box = box_after(small, sl.Sums(9.75, 0.0, 3.75), ridge=0.25, delta=0.1)
    scale = math.sqrt(math.log(40) - math.log(0.25**2) + 2 * math.log(10)) + 0.5 * 0.5
    assert box.radius == pytest.approx(scale * math.sqrt(10 / 40))


def test_box_is_cut_to_theta_and_a_contradiction_is_flagged(x64):
    wide = box_after(TIGHT, sl.Sums(3.0, 0.0, 3.0))
    assert wide.radius > 1
    assert (wide.a, wide.b, wide.clipped) == (TIGHT.a, TIGHT.b, (0.96, 0.96))
    assert not wide.contradicted
    elsewhere = box_after(TIGHT, sl.Sums.prior((2.0, 1.0), (1e6, 1e6)))
    assert elsewhere.contradicted
    assert (elsewhere.a, elsewhere.b) == (TIGHT.a, TIGHT.b)


def test_any_horizon():
    assert list(schedule(sl.LargeNoise(), 1000))[:2] == [(0, 32), (32, 64)]
    assert list(schedule(sl.General(), 1000)) == [
        (0, 100),
        (100, 200),
        (200, 400),
        (400, 800),
        (800, 1000),
    ]
    shortest = sl.simulate(TIGHT, ["general", "large_noise"], [2, 3], 2)
    assert np.isfinite(shortest.regret).all()


def test_algorithm_3_takes_the_smallest_gain_of_the_box():
    run = sl.simulate(TIGHT, ["general", "large_noise"], [4096], 1).squeeze()
    lattice = np.stack(np.meshgrid(*[np.linspace(0.96, 1.04, 5)] * 2), -1).reshape(-1, 2)
    with jax.enable_x64(True):
        gains = jax.vmap(lambda theta: sl.k_opt(TIGHT, theta, None).K)(lattice)
        theta = run.nominal_a[0, 4].item(), run.nominal_b[0, 4].item()
        own = sl.k_opt(TIGHT, theta, None).K
    assert run.gain[1, 6] == pytest.approx(np.min(np.asarray(gains)), abs=0.005)
    assert run.gain[0, 4] == pytest.approx(float(own), abs=0.005)


def test_the_warm_up_is_filtered_where_assumption_2_fails():
    learner = sl.General(initial=lambda x: -0.5 * x)
    run = sl.simulate(TIGHT, [learner], [512], 1, trajectories=1).squeeze()
    x, u = run.position.values[:64], run.control.values[:64]
    free = np.isclose(abs(u + 0.5 * x), 1 / math.log(512))
    worst = np.array([a * x + b * u for a in TIGHT.a for b in TIGHT.b])
    assert 0 < free.sum() < 64
    np.testing.assert_allclose(abs(worst).max(0)[~free], 1)
    assert run.violations == 0


def test_noise_of_any_size_and_b_of_either_sign():
    other = TIGHT.replace(b=(-1.04, -0.96), noise=sl.Noise(std=3), expected_position=(-3, 3))
    unit, large = (sl.simulate(each, ["large_noise"], [4096], 4) for each in (TIGHT, other))
    np.testing.assert_allclose(large.regret, 9 * unit.regret, rtol=1e-6)
    np.testing.assert_allclose(large.gain, -unit.gain, atol=1e-7)


def test_check_gives_verdicts_with_numbers():
    tight = sl.check(TIGHT, 2**20)
    reach = 1 + oracles.law(TIGHT.noise).isf(2.0**-80)
    room = 1 - max(abs(a - b) * reach + b / math.log(2**20) for a in TIGHT.a for b in TIGHT.b)
    assert tight.findings["2"].numbers["room"] == pytest.approx(room)
    assert tight.theorem == 1
    assert not tight.findings["9"].numbers["only_on_paper"]
    assert 1 < tight.findings["7"].numbers["constant"] < 50

    loose = sl.check(sl.load_scenario("loose"), 2**20).findings
    assert loose["9"].verdict == "holds only on paper"
    assert 0 < loose["9"].numbers["probability"] < 1e-20

    wide = sl.check(TIGHT.replace(a=(0.8, 1.2)), 2**20)
    assert wide.theorem is None
    advice = wide.findings["2"].numbers
    mended = sl.check(TIGHT.replace(a=advice["a"], b=advice["b"]), 2**20).findings["2"]
    assert mended.numbers["room"] == pytest.approx(0, abs=1e-6)
