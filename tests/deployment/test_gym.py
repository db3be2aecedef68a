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


class Own(gymnasium.Env):
    """The corner of `bounded`, away from 0, with spaces of float32."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float32)
    action_space = gymnasium.spaces.Box(-9, 9, (1,), np.float32)
    scenario = sl.load_scenario("bounded").replace(
        setpoint=20, expected_position=(19.2, 20.8), control=(-3.1, 3.1)
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.aims = 0.0, []
        return np.float32([20]), {}

    def step(self, action):
        assert action.dtype == np.float32 and abs(action.item()) <= 3.1
        self.aims.append(1.1 * self.x + 1.1 * action.item())
        self.x = self.aims[-1] + self.np_random.uniform(-0.5, 0.5)
        return np.float32([20 + self.x]), 0.0, False, False, {}


class Halving(gymnasium.Wrapper):
    def step(self, action):
        observation, *rest = self.env.step(action)
        return observation / 2, *rest


@pytest.mark.parametrize("wrap", [*CHANGING, Halving])
def test_another_environment_is_watched_too(wrap):
    with pytest.raises(sl.InputError, match="Put the shield first"):
        drive(Shield(wrap(Own()), Own.scenario, "static"))


def test_rounding_to_float32_passes_no_limit():
    env = Shield(plant := Own(), Own.scenario, "static")
    env.reset(seed=0)
    for step in range(300):
        env.step(np.float32([9 * (-1) ** (step // 30)]))
    assert 0.8 - 1e-4 < np.abs(plant.aims).max() <= 0.8
