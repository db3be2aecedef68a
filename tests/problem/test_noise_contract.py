"""What every noise law must do. Each is checked against SciPy, and its costs against stepping."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import safelqr_jax as sl
from safelqr_jax.problem import files

TIGHT = sl.load_scenario("tight").replace(a=(1, 1), b=(1, 1))
LOG = np.random.default_rng(0).gamma(3, size=40)


class Laplace(sl.Noise):
    def quantile(self, p):
        return -jnp.sign(p - 0.5) * self.std / np.sqrt(2) * jnp.log(2 * jnp.minimum(p, 1 - p))

    def shape(self, w):
        return jnp.exp(-np.sqrt(2) * abs(w) / self.std)

    def sample(self, key, shape, dtype=float):
        return self.std / np.sqrt(2) * jax.random.laplace(key, shape, dtype)


LAWS = {
    "laplace": (sl.Noise("laplace", 0.7), stats.laplace()),
    "student_t": (sl.Noise("student_t", 0.7, df=8), stats.t(8)),
    "two_point": (sl.Noise("two_point", 0.7, chance=0.2), stats.bernoulli(0.2)),
    "empirical": (
        sl.Noise("empirical", 0.7, residuals=LOG),
        stats.rv_discrete(values=(LOG, np.full(40, 1 / 40))),
    ),
    "own": (sl.Noise(law=stats.beta(2, 5).ppf, std=0.7), stats.beta(2, 5)),
    "subclass": (Laplace(std=0.7), stats.laplace()),
}


def scaled(law, values):
    return 0.7 * (values - law.mean()) / law.std()


@pytest.mark.parametrize("name", LAWS)
def test_quantiles_and_the_subgaussian_constant(name):
    ours, theirs = LAWS[name]
    p = np.array([1e-6, 0.01, 0.31, 0.52, 0.83, 0.999])
    with jax.enable_x64(True):
        np.testing.assert_allclose(ours.quantile(p), scaled(theirs, theirs.ppf(p)), atol=1e-5)
    assert ours.is_subgaussian == np.isfinite(theirs.support()).all()
    if ours.is_subgaussian:
        w = scaled(theirs, theirs.ppf((np.arange(40_000) + 0.5) / 40_000))
        slopes = np.linspace(-8, 8, 80)
        needed = np.sqrt(2 * np.log(np.exp(np.outer(slopes, w)).mean(1))) / abs(slopes)
        assert 0.99 * ours.subgaussian < needed.max() <= ours.subgaussian


@pytest.mark.slow
@pytest.mark.parametrize("name", [each for each in LAWS if each != "two_point"])  # as `empirical`
@pytest.mark.filterwarnings("ignore:.*quadrature")
def test_one_law_feeds_rollouts_costs_fast_forward_and_check(name, tmp_path):
    (ours, theirs), steps = LAWS[name], 2**14
    scenario = TIGHT.replace(noise=ours)
    void = pytest.warns(sl.SafeLQRWarning, match="guarantee is void")
    with contextlib.nullcontext() if ours.is_subgaussian else void:
        stepped = sl.simulate(scenario, ["static"], [steps], 64, trajectories=2).squeeze()
        skipped = sl.simulate(scenario, ["static"], [steps], 64, fast_forward=True).squeeze()
        with sl.run_sweep(sl.Sweep(scenario, ["static"], [steps], 64), tmp_path) as swept:
            np.testing.assert_allclose(swept.regret.squeeze(), stepped.regret)
            assert ("broken_assumptions" in sl.summarize(swept)) != ours.is_subgaussian
    w = scaled(theirs, theirs.ppf(np.random.default_rng(0).uniform(size=(steps, 64))))
    assert stats.ks_2samp(stepped.noise.values.ravel().round(4), w[:, 0].round(4)).pvalue > 1e-3
    x, totals, gain = np.zeros(64), np.zeros(64), float(stepped.baseline_gain[0])
    for each in w:
        y = np.clip((1 - gain) * x, -1, 1)
        totals, x = totals + x * x + 10 * (y - x) ** 2, y + each
    gaps = totals - steps * stepped.baseline_cost.values
    for luck in (gaps, stepped.regret.values, skipped.regret.values):
        assert abs(luck.mean()) < 4 * luck.std() / 8
    proved = name == "own"
    assert sl.check(scenario, steps).findings["3"].holds == proved


def test_a_controller_says_that_its_guarantee_is_void():
    with pytest.warns(sl.SafeLQRWarning, match="void: the noise, laplace"):
        sl.make_agent(TIGHT.replace(noise="laplace"), "static")


@pytest.mark.parametrize("name", ["laplace", "student_t", "two_point", "empirical"])
def test_files_hold_the_law(name, tmp_path):
    scenario = TIGHT.replace(noise=LAWS[name][0])
    (tmp_path / "copy.toml").write_text(files.to_toml(scenario))
    assert sl.load_scenario(tmp_path / "copy.toml") == scenario


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (type("Half", (sl.Noise,), {"shape": Laplace.shape}), "noise: in Half"),
        (type("Half", (sl.Noise,), {"sample": Laplace.sample}), "noise: in Half"),
        (lambda: sl.Noise(law=stats.cauchy.ppf), "too heavy a tail"),
        (lambda: sl.Noise(law=lambda p: -p), "rising values"),
        (lambda: sl.Noise(law=stats.norm.ppf, alpha=0.5), "needs at least"),
        (lambda: sl.Noise("empirical", residuals=[1, 1]), "noise.residuals"),
        (lambda: sl.Noise("laplace", df=3), "only student_t"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(sl.InputError, match=message):
        make()
