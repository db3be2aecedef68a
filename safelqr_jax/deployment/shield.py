"""A Gymnasium wrapper that stands between any agent and its plant."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from safelqr_jax.deployment.controller import Controller
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Learner
from safelqr_jax.problem.scaled import AnyScenario, scaled


class Shield(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):  # type: ignore[type-arg, unused-ignore]
    """Replaces each action by the nearest one that is safe for all plants not yet ruled out.

    Observations must be the position and actions the control, in the scenario's absolute units.
    `info` gains `control`, `shielded` and `infeasible`. `controller` is the `Controller` at work.

    Args:
        env: the environment.
        scenario: what is known about its plant. A `SafeLQREnv` brings its own.
        learner: whose confidence set guards the plant.
        horizon: as for `Controller`. A `SafeLQREnv` lends its own to a band with a risk.
        options: the learner's.
        remember: whether the plant stays the same at a reset, so that what was learnt still holds.
            By default, only if the scenario fixes `truth`.

    Examples:
        >>> from safelqr_jax.gym import SafeLQREnv, Shield
        >>> env = Shield(SafeLQREnv("tight"))
        >>> _ = env.reset(seed=0)
        >>> info = env.step([100.0])[-1]
        >>> info["shielded"], info["violation"]
        (True, False)
    """

    def __init__(
        self,
        env: Any,
        scenario: AnyScenario | None = None,
        learner: str | Learner = "ellipsoid",
        horizon: int | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        remember: bool | None = None,
    ) -> None:
        given = {"scenario": scenario, "learner": learner, "horizon": horizon, "options": options}
        gymnasium.utils.RecordConstructorArgs.__init__(self, **given, remember=remember)  # type: ignore[arg-type]
        gymnasium.Wrapper.__init__(self, env)
        if isinstance(inner := env.unwrapped, SafeLQREnv):
            scenario = scenario or inner.scenario
            horizon = horizon or (inner.horizon if scenario.risk else None)
        if scenario is None:
            raise InputError("scenario: the shield must know the box and the limits. Give one.")
        shapes = scaled(scenario, horizon).shapes
        for name, shape in zip(("observation_space", "action_space"), shapes, strict=True):
            space, size = getattr(env, name), math.prod(shape)
            if not isinstance(space, gymnasium.spaces.Box) or space.shape not in (shape, (size,)):
                raise InputError(f"env: its {name} must be a Box of shape ({size},), not {space}.")
        self._fresh = lambda: Controller(scenario, learner, horizon, options=options)
        self._remember = scenario.truth is not None if remember is None else remember
        self.controller, self._observation = self._fresh(), None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if self._remember or not self.controller.steps:
            self.controller.skip()
        else:
            self.controller = self._fresh()
        self._observation, info = self.env.reset(seed=seed, options=options)
        return self._observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._observation is None:
            raise InputError("step: call reset() first.")
        wanted = np.squeeze(action)
        u = self.controller.act(np.squeeze(self._observation), wanted)
        played = np.full(self.action_space.shape or (), u, self.action_space.dtype)
        self._observation, reward, terminated, truncated, info = self.env.step(played)
        shielded = not np.allclose(u, wanted, 1e-12, 1e-12)
        info = info | {"control": u, "shielded": shielded, "infeasible": self.controller.infeasible}
        return self._observation, reward, terminated, truncated, info
