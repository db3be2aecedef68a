"""Awkward input is accepted, or gets one message that names the field."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import safelqr_jax as sl
import safelqr_jax.gym
from safelqr_jax.sweeps.runner import preview

TIGHT = sl.load_scenario("tight")
PLANT = "[plant]\na = [0.9, 1.0]\nb = [0.9, 1.1]\n[limits]\nexpected_position = [-1, 1]\n"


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


def test_a_numpy_boolean_is_a_switch():
    assert sl.Ellipsoid(probing=np.True_).probing is True
    assert jax.tree.structure(sl.Ellipsoid(probing=np.False_)) == jax.tree.structure(
        sl.Ellipsoid(probing=False)
    )


def test_the_weights_of_a_callable_field_differentiate():
    def output(weights):
        learner = sl.General(initial=jax.tree_util.Partial(lambda w, x: w * x, weights))
        assert any(leaf is weights for leaf in jax.tree.leaves(learner))
        return jax.jit(lambda learner: learner.initial(3.0))(learner)

    assert jax.grad(output)(0.5) == 3


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda _: sl.Region.ellipsoid((1, 1), "identity", 1), "V must hold only numbers"),
        (lambda _: sl.Region.ellipsoid((1, 1), [[1, 0], [1]], 1), "V must hold only numbers"),
        (lambda _: sl.Region.ellipsoid((1, "b"), np.eye(2), 1), "centre must hold only numbers"),
        (lambda s: preview(sl.Sweep(s, vary={"cost.r": np.array(1)}), None), "expected a list"),
        (lambda s: s.replace(targets=np.ma.array([1, 2], mask=[0, 1]), dwell=5), "masked"),
        (lambda s: sl.Controller(s, "static").act(np.ma.masked), "x: has masked"),
        (lambda _: sl.MatrixScenario(np.ma.masked_equal(np.eye(2), 0), np.eye(2)), "A: has masked"),
    ],
)
def test_arrays_of_the_wrong_kind_are_refused_by_name(call, text):
    with pytest.raises(sl.InputError, match=text):
        call(sl.load_scenario("tight"))
