"""The shield among Gymnasium's wrappers and vector environments."""

import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers

import safelqr_jax as sl
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.deployment.shield import Shield


def plain():
    return SafeLQREnv("tight", 16, control=(-5, 5))


def drive(env):
    env.reset(seed=0)
    return [env.step(np.ones(1, env.action_space.dtype))[-1] for _ in range(16)]


class Twice(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


CHANGING = [
    wrappers.NormalizeObservation,
    lambda env: wrappers.RescaleAction(env, np.array([-1.0]), np.array([1.0])),
    lambda env: wrappers.DelayObservation(env, 1),
    lambda env: wrappers.TransformAction(env, lambda u: 2 * u, env.action_space),
    lambda env: wrappers.TransformObservation(env, lambda x: x / 2, env.observation_space),
    Twice,
]


@pytest.mark.parametrize("wrap", CHANGING)
def test_a_wrapper_that_changes_steps_must_go_outside(wrap):
    inner = plain()
    with pytest.raises(sl.InputError, match=r"Put the shield first: \w+\(Shield\(env\)\)"):
        drive(Shield(wrap(inner), learner="static"))
    assert getattr(inner, "_violations", 0) == 0
    assert drive(wrap(Shield(plain(), learner="static")))[-1]["violations"] == 0


def test_harmless_wrappers_may_go_inside():
    inside = wrappers.DtypeObservation(wrappers.ClipAction(plain()), np.float32)
    infos = drive(Shield(wrappers.NormalizeReward(inside), learner="static"))
    assert infos[-1]["violations"] == 0
    assert any(info["shielded"] for info in infos)


def test_a_frame_is_rendered():
    env = gymnasium.make(
        "safelqr_jax.gym:SafeLQR-v0", scenario="laplacian", render_mode="rgb_array"
    )
    env.reset(seed=0)
    first = env.render()
    env.step(np.zeros(3))
    assert (first.ndim, first.shape[2], first.dtype) == (3, 3, np.uint8)
    assert (env.render() != first).any()


PROGRAM = """
import functools, gymnasium, numpy as np, safelqr_jax as sl
from safelqr_jax.gym import Shield

def vector():
    shield = functools.partial(Shield, learner="static")
    return gymnasium.make_vec("SafeLQR-v0", 1, "async", {"context": "fork"}, [shield])

envs = vector()
envs.reset(seed=0)
info = envs.step(np.array([[100.0]]))[-1]
print(info["shielded"], info["violation"])
envs.close()
sl.run_keys(0, 1)
try:
    vector().reset()
except sl.InputError as error:
    print(error)
"""


def test_async_vector_environments_step_or_say_why_not():
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, timeout=600
    )
    assert done.stdout.startswith("[ True] [False]"), done.stderr
    assert "'context': 'spawn'" in done.stdout


def test_a_drawn_plant_drifts():
    env = SafeLQREnv(sl.load_scenario("tight").replace(drift=(0.0, 0.5)))
    env.reset(seed=0)
    x, (a, b) = env.step([0.0])[0].item(), env.truth
    assert env.step([1.0])[-1]["expected_position"] == pytest.approx(a * x + b + 0.5)
