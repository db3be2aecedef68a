"""Random streams, batching, parallelism in time, precision and fast-forward."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import safelqr_jax as sl
from safelqr_jax.rollouts import streams
from safelqr_jax.simulation import segments

TIGHT = sl.load_scenario("tight")
PARTS = ["regret_warm_up", "regret_estimation", "regret_randomness", "regret_safety"]


def draws(kind, runs, steps, seed=0):
    """The noise and the coins, as (run, step)."""
    source, law = streams.Source(np.uint64(seed), np.arange(runs, dtype=np.uint64)), sl.Noise(kind)

    def at(time):
        words = streams.bits(source, streams.NOISE, jnp.full(runs, time // 2))
        even, odd = (each.astype(float) for each in streams.noise_pairs(law, words))
        coins = streams.coin_word(source, jnp.full(runs, time - time % 64))
        return jnp.where(time % 2, odd, even), streams.coin(coins, time % 64)

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(at, out_axes=1))(np.arange(steps, dtype=np.uint64)))


def test_philox_gives_the_published_answers():
    keys = np.array([0, 0xFFFFFFFF, 0x13198A2E], np.uint64)
    counters = np.array([0, 2**64 - 1, 0x243F6A8885A308D3], np.uint64)
    answers = [0xFF1DAE596CD10DF2, 0x2C3F628BAB4FD7AD, 0xDD7CE038F62A4C12]
    assert streams.philox(keys, counters).tolist() == answers


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "triangular", "truncated_gaussian"])
def test_noise_has_its_law_and_is_independent(kind):
    (w, coins), law = draws(kind, 1024, 4096), oracles.law(sl.Noise(kind))
    limit = 4.5 / np.sqrt(w.size)
    for power in (1, 2, 3, 4):
        assert abs(np.mean(w**power) - law.moment(power)) < limit * np.std(w**power)
    assert stats.kstest(w[:64].ravel(), law.cdf).pvalue > 1e-3
    assert np.abs(w).max() < law.support()[1]
    for chance in (1e-3, 1e-4, 1e-5):
        beyond = int(np.sum(np.abs(w) > law.isf(chance / 2)))
        assert stats.binomtest(beyond, w.size, chance).pvalue > 1e-4
    others = [np.roll(w, *shift) for shift in ((1, 1), (2, 1), (64, 1), (1, 0), (256, 0))]
    for other in [*others, draws(kind, 1024, 4096, seed=1)[0]]:
        assert abs(np.mean(w * other)) < limit
        assert abs(np.corrcoef(w.ravel() ** 2, other.ravel() ** 2)[0, 1]) < limit
    assert max(abs(np.mean(coins * each)) for each in (1, w, np.roll(coins, 1, 1))) < limit


def test_gaussian_tail_reaches_past_seven(x64):
    smallest = jnp.array([0], np.uint64)
    pair = streams.noise_pairs(sl.Noise(), smallest)
    assert np.hypot(*pair)[0] == pytest.approx(np.sqrt(-2 * np.log(2.0**-41)), rel=1e-6)


def test_a_run_is_the_same_in_any_batch():
    few = sl.simulate(TIGHT, ["large_noise"], [5001], 8)
    many = sl.simulate(TIGHT, ["static", "large_noise"], [100, 5001], 1000)
    same = many.sel(learner="large_noise", horizon=5001).isel(run=slice(8))
    np.testing.assert_array_equal(few.a, same.a)
    np.testing.assert_allclose(few.regret.squeeze(), same.regret, rtol=1e-9)
    assert stats.kstest(many.b, stats.uniform(0.96, 0.08).cdf).pvalue > 1e-3


SLOW = sl.Scenario(a=(0.9999, 1), b=(0.99, 1.01), r=1e6, expected_position=(None, None))


@pytest.mark.parametrize(
    ("scenario", "learner", "horizon"),
    [
        (TIGHT, "large_noise", 200_003),
        pytest.param(sl.load_scenario("bounded"), "membership", 50_000, marks=pytest.mark.slow),
        (SLOW, "static", 2**21),
    ],
    ids=["tight", "membership", "pole 0.999"],
)
def test_time_parallel_agrees_with_sequential(scenario, learner, horizon, monkeypatch):
    outcomes, chunk = [], segments.Segments._chunk

    def watched(self, epoch, positions, cut):
        stretch = chunk(self, epoch, positions, cut)
        outcomes.append((cut.count > 1, stretch is not None))
        return stretch

    monkeypatch.setattr(segments.Segments, "_chunk", watched)
    plain = sl.simulate(scenario, [learner], [horizon], 3, time_parallel=False)
    assert set(outcomes) == {(False, True)}
    split = sl.simulate(scenario, [learner], [horizon], 3)
    assert (True, True) in outcomes
    assert ((True, False) in outcomes) == (scenario is SLOW)
    for name in ("paired_regret", "regret", "boundary_share", "gain"):
        np.testing.assert_allclose(split[name], plain[name], rtol=1e-9)


def test_new_numbers_and_names_compile_nothing(compilations):
    sl.simulate(TIGHT, ["large_noise", "ellipsoid"], [1024], 8)
    compilations.clear()
    other = TIGHT.replace(r=2, a=(0.98, 1.01), expected_position=(-2, 0.7), noise=sl.Noise(std=0.9))
    learners = [sl.LargeNoise(delta=0.1, ridge=2), sl.Ellipsoid(delta=0.01, growth=2, name="bold")]
    sl.simulate(other, learners, [777, 2**16], 300, seed=9)
    assert compilations == []


@pytest.mark.slow
def test_new_numbers_compile_nothing_with_an_actuator_or_matrices(compilations):
    def run(r, slowness, limit, horizon, runs):
        pair = sl.MatrixScenario(
            np.diag([1 - slowness, 0.5]), [[1.0], [0.2]], A_spread=0.001, R=r,
            expected_position=(-limit, limit),
        )  # fmt: skip
        for scenario in (TIGHT.replace(r=r, control=(-r - 20, 25)), pair):
            sl.simulate(scenario, ["static"], [horizon], runs)

    run(8500.0, 0.0105, 19, 64, 2)  # limits that the LQR never meets would need no search
    compilations.clear()
    run(9000.0, 0.01, 20, 999, 70)
    assert compilations == []


class Reckless(sl.Learner):
    """Unfiltered, and unstable in runs whose first steps drifted upwards."""

    def plan(self, epoch):
        gain = jnp.where((epoch.start > 0) & (epoch.sums.drift > 0.5), -1.0, 0.5)
        return sl.Policy((1.0, 1.0), gain, sl.Region.box((0.0, 0.0), (1e-300, 1e-300)))


@pytest.mark.filterwarnings("ignore:reckless. .* violations")
def test_a_diverged_run_is_flagged_and_spoils_nothing(tmp_path):
    with pytest.warns(sl.SafeLQRWarning, match=r"reckless: \d+ runs diverged"):
        result = sl.simulate(TIGHT, [Reckless()], [4096], 64)
    diverged = result.diverged.values
    assert 0 < diverged.sum() < 64
    np.testing.assert_array_equal(np.isfinite(result.paired_regret), ~diverged)
    assert result.paired_regret.mean() == np.inf
    row = sl.summarize(result).iloc[0]
    assert row["diverged"] == diverged.sum()
    assert row["paired_regret"] == np.inf
    assert row["paired_regret_q10"] == pytest.approx(np.quantile(result.paired_regret, 0.1))
    assert "runs diverged" in sl.write_report(result, tmp_path).read_text()


@pytest.mark.filterwarnings("ignore::safelqr_jax.SafeLQRWarning")
def test_rounding_in_a_blown_up_run_is_not_blamed_on_the_confidence_set():
    wide = TIGHT.replace(a=(0.5, 3.0), b=(0.2, 2.0))
    result = sl.simulate(wide, ["large_noise"], [1024, 4096], 256)
    assert result.diverged.sum() > 50
    assert not result.lost_truth.any()
    assert not result.contradicted.any()


def test_parts_add_up_and_the_best_is_a_harder_yardstick():
    scenario = sl.load_scenario("asymmetric").replace(truth=(1, 1))
    result = sl.simulate(scenario, ["general"], [4096], 32, decompose=True, against_best=True)
    np.testing.assert_allclose(sum(result[name] for name in PARTS), result.regret, rtol=1e-9)
    np.testing.assert_allclose(result.regret_warm_up, result.paired_regret_curve.sel(time=256))
    gap = (result.regret_vs_best - result.paired_regret) / 4096
    np.testing.assert_allclose(gap, 3.08911 - 3.06525, atol=2e-5)
    # Planning for the true plant costs nothing but the margin.
    static = sl.simulate(scenario, ["static"], [4096], 32, decompose=True)
    assert abs(static.regret_estimation.mean()) < 0.01 * static.regret_safety.mean()


def test_float32_state_stays_close():
    exact, single = (
        sl.simulate(TIGHT, ["large_noise"], [2**16], 32, precision=precision)
        for precision in ("float64", "float32")
    )
    assert single.violations.sum() == 0
    np.testing.assert_allclose(single.paired_regret, exact.paired_regret, rtol=1e-4)
    assert not np.array_equal(single.paired_regret, exact.paired_regret)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tight", "bounded"])
def test_fast_forward_agrees_with_stepping(name):
    scenario = sl.load_scenario(name).replace(truth=(1.01, 0.99), expected_position=(-1, 1))
    learners = ["general", "large_noise"] * (name == "tight") + ["ellipsoid", "static"]
    stepped, skipped = (
        sl.simulate(
            scenario, learners, [2**18], 128, fast_forward=each, options={"planner": "exact"}
        )
        for each in (False, True)
    )
    for variable, tolerance in (("paired_regret", 0.02), ("regret", 0.03)):
        np.testing.assert_allclose(
            skipped[variable].mean("run"), stepped[variable].mean("run"), tolerance
        )
    spreads = [(each.regret - each.paired_regret).std("run") for each in (skipped, stepped)]
    np.testing.assert_allclose(*spreads, rtol=0.3)
    np.testing.assert_allclose(skipped.radius.mean("run"), stepped.radius.mean("run"), rtol=0.05)
    assert "fast-forward" in skipped.attrs["method"]
    assert skipped.violations.isnull().all()
    assert skipped.lost_truth.sum() == 0
    assert skipped.expected_unsafe_steps.max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "learner", "wanted"),
    [
        ("tight", "large_noise", [5.39e7, 4.43e9, 2.67e12]),
        ("tight", "general", [5.85e7, 5.98e9, 9.28e12]),
        ("loose", "general", [3.85e5, 9.73e7, 3.96e11]),
    ],
)
@pytest.mark.filterwarnings("ignore:Assumption 2")
def test_fast_forward_reference_table(name, learner, wanted):
    scenario = sl.load_scenario(name).replace(truth=(1.01, 0.99))
    result = sl.simulate(scenario, [learner], [2**30, 2**42, 2**60], 32, fast_forward=True)
    np.testing.assert_allclose(result.paired_regret.mean("run")[0], wanted, rtol=0.05)


@pytest.mark.slow
def test_fast_forward_expects_the_violations_that_stepping_counts():
    stepped, skipped = (
        sl.simulate(TIGHT, ["unsafe"], [2**16], 512, fast_forward=each) for each in (False, True)
    )
    np.testing.assert_allclose(skipped.expected_unsafe_steps.mean(), stepped.violations.mean(), 0.1)
    with pytest.raises(sl.InputError, match="membership cannot be fast-forwarded"):
        sl.simulate(sl.load_scenario("bounded"), ["membership"], fast_forward=True)


@pytest.mark.slow
def test_ellipsoid_keeps_the_truth_to_the_end_of_time():
    result = sl.simulate(sl.load_scenario("loose"), ["ellipsoid"], [2**60], 16, fast_forward=True)
    assert result.lost_truth.sum() == result.contradicted.sum() == 0
    assert 0 < result.paired_regret.mean() < 10 * 2**30
