"""Awkward input is accepted, or gets one message that names the field."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import safelqr_jax as sl
import safelqr_jax.gym

TIGHT = sl.load_scenario("tight")
PLANT = "[plant]\na = [0.9, 1.0]\nb = [0.9, 1.1]\n[limits]\nexpected_position = [-1, 1]\n"


class Laplace(sl.Noise):
    def quantile(self, p):
        return -jnp.sign(p - 0.5) * self.std / np.sqrt(2) * jnp.log(2 * jnp.minimum(p, 1 - p))

    def shape(self, w):
        return jnp.exp(-np.sqrt(2) * abs(w) / self.std)

    def sample(self, key, shape, dtype=float):
        return self.std / np.sqrt(2) * jax.random.laplace(key, shape, dtype)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[learner]\n" + "k." * 2000 + "k = 1", "tables deep"),
        ("[" + '"k" . ' * 100_000 + "k]", "tables deep"),
        ("[sweep]\nruns = 0x" + "f" * 5000, "sweep.runs: the value is far too large"),
        ("[noise]\nbound = 0.1", "noise.kind: is missing, and Gaussian noise has no bound"),
    ],
    ids=["deep", "deeper", "digits", "bound"],
)
def test_files_are_refused_by_name(text, message, tmp_path):
    (tmp_path / "file.toml").write_text(PLANT + text)
    with pytest.raises(sl.InputError, match=message):
        sl.load_scenario(tmp_path / "file.toml")


def test_keys_and_seeds_stand_for_each_other():
    seeds = (3, jax.random.key(3), jax.random.PRNGKey(3))
    first, *others = (sl.simulate(TIGHT, ["large_noise"], [256], 2, seed) for seed in seeds)
    assert all(first.identical(each) for each in others)
    one, other = (sl.monte_carlo_cost(TIGHT, (1, 1), 0.5, 16, 4, key) for key in seeds[:2])
    assert one == other


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    "arguments",
    [
        lambda d: {"scenario": TIGHT, "learners": [sl.Ellipsoid(delta=d)]},
        lambda d: {"scenario": TIGHT, "options": {"delta": d}},
        lambda d: {"scenario": TIGHT.replace(r=d)},
        lambda d: {"scenario": TIGHT, "truth": jnp.ones((2, 2)) + d},
    ],
)
def test_tracing_through_simulate_is_an_error(transform, arguments):
    with pytest.raises(sl.InputError, match="make_rollout"):
        transform(lambda d: sl.simulate(**arguments(d)).regret.values.mean())(0.01)


def test_a_box_with_negative_b_is_refused():
    with pytest.raises(sl.InputError, match="b > 0"):
        sl.Region.box((1, 1), (-1, -1))


def test_gymnasium_arguments():
    env = gymnasium.make("SafeLQR-v0", render_mode=None, control=(-3, 2))
    assert isinstance(env.unwrapped, safelqr_jax.gym.SafeLQREnv)
    assert (env.action_space.low, env.action_space.high) == (-3, 2)


def test_a_noise_subclass_is_one_law_everywhere(x64, tmp_path):
    law = stats.laplace(0, 0.5 / np.sqrt(2))
    scenario = TIGHT.replace(noise=Laplace(std=0.5), a=(1, 1), b=(1, 1))
    np.testing.assert_allclose(scenario.noise.survival(np.array([-1, 3.0])), law.sf([-1, 3]), 1e-6)
    result = sl.simulate(scenario, ["static"], [2**12], 64, trajectories=2).squeeze()
    assert stats.kstest(result.noise.values.ravel(), law.cdf).pvalue > 0.01
    luck = (result.regret - result.paired_regret).values
    assert abs(luck.mean()) < 4 * luck.std() / 8
    with sl.run_sweep(sl.Sweep(scenario, ["static"], [2**12], 64), tmp_path) as swept:
        np.testing.assert_allclose(swept.regret.squeeze(), result.regret)


@pytest.mark.parametrize("kept", [("quantile",), ("shape",), ("sample",)])
def test_half_a_noise_law_is_refused(kept):
    half = type("Half", (sl.Noise,), {name: getattr(Laplace, name) for name in kept})
    with pytest.raises(sl.InputError, match="noise: in Half"):
        half()
