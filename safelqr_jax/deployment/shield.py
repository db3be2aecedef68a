"""A Gymnasium wrapper that stands between any agent and its plant."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np

from safelqr_jax.deployment.controller import Controller
from safelqr_jax.deployment.environment import SafeLQREnv
from safelqr_jax.errors import InputError
from safelqr_jax.learners import registry
from safelqr_jax.learners.interface import Learner
from safelqr_jax.problem import checks
from safelqr_jax.problem.scaled import AnyScenario

_CHANGING = (
    *("NormalizeObservation", "RescaleObservation", "DelayObservation", "MaxAndSkipObservation"),
    *("RescaleAction", "StickyAction", "RepeatAction", "Autoreset"),
)
"""Gymnasium's wrappers that come between the control given and the position that it leads to."""
_forked_from_jax = False


class Shield(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):  # type: ignore[type-arg, unused-ignore]
    """Replaces each action by the nearest one that is safe for all plants not yet ruled out.

    Observations must be the position and actions the control, in the scenario's absolute units.
    So a wrapper that changes either goes outside the shield, which refuses one inside.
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
        if not isinstance(scenario, AnyScenario):
            raise InputError("scenario: the shield must know the box and the limits. Give one.")
        _refuse_wrappers(env, scenario)
        registry.resolve([learner], scenario, options)
        shapes = np.shape(scenario.setpoint), np.shape(scenario.hold_input)
        for name, shape in zip(("observation_space", "action_space"), shapes, strict=True):
            space, size = getattr(env, name), math.prod(shape)
            if not isinstance(space, gymnasium.spaces.Box) or space.shape not in (shape, (size,)):
                raise InputError(f"env: its {name} must be a Box of shape ({size},), not {space}.")
        self._plant = inner if isinstance(inner, SafeLQREnv) else None
        self._arguments, self._options = (scenario, learner, horizon), options
        self._remember = scenario.truth is not None if remember is None else remember
        self._controller: Controller | None = None
        self._position: Any = None

    @property
    def controller(self) -> Controller:
        # Made on first use: a vector environment forks after building one copy, and JAX must not
        # have started by then.
        if self._controller is None:
            if _forked_from_jax:
                raise InputError(
                    "Shield: this process was forked after JAX had started, and would hang. Give "
                    "make_vec vector_kwargs={'context': 'spawn'}, or make it before using JAX."
                )
            self._controller = Controller(*self._arguments, options=self._options)
        return self._controller

    @controller.setter
    def controller(self, controller: Controller) -> None:
        self._controller = controller

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        if self.controller.steps and not self._remember:
            self._controller = None
        self.controller.skip()
        observation, info = self.env.reset(seed=seed, options=options)
        self._observe(observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._position is None:
            raise InputError("step: call reset() first.")
        wanted, controller = np.squeeze(action), self.controller
        u = controller.act(self._position, wanted)
        played = np.full(self.action_space.shape or (), u, self.action_space.dtype)
        with self._applying(u):
            observation, reward, terminated, truncated, info = self.env.step(played)
        self._observe(observation)
        rounding = 1e-12 * (abs(wanted) + abs(controller.scenario.hold_input))
        shielded = bool(np.any(abs(u - wanted) > rounding))
        info = info | {"control": u, "shielded": shielded, "infeasible": controller.infeasible}
        return observation, reward, terminated, truncated, info

    def _observe(self, observation: Any) -> None:
        self._position = None
        if self._plant is not None:
            if not _is_rounded(observation, self._plant._observation):
                raise _wrong_order("a wrapper inside the shield changes the observations")
            observation = self._plant._observation
        self._position = np.squeeze(observation).copy()

    @contextlib.contextmanager
    def _applying(self, u: Any) -> Iterator[None]:
        """Our own environment must take exactly one step, with u. It refuses before it moves."""
        if (plant := self._plant) is None:
            yield
            return
        outer, steps = plant._intercept, 0

        def intercept(control: np.ndarray) -> np.ndarray:
            nonlocal steps
            steps += 1
            if steps > 1 or not _is_rounded(control, u):
                raise _wrong_order("a wrapper inside the shield changes or repeats the actions")
            return outer(np.asarray(u))

        plant._intercept = intercept
        try:
            yield
        finally:
            plant._intercept = outer
        if not steps:
            raise _wrong_order("a wrapper inside the shield drops actions")


def _is_rounded(given: Any, exact: Any) -> bool:
    return bool(np.allclose(np.ravel(given), np.ravel(exact), checks.ROUNDING, 1e-37))


def _refuse_wrappers(env: Any, scenario: AnyScenario) -> None:
    while isinstance(env, gymnasium.Wrapper):
        names = [kind.__name__ for kind in type(env).__mro__ if kind.__name__ in _CHANGING]
        # Another's environment may need this one to take the scenario's own controls.
        space: Any = env.action_space
        converts = (
            names == ["RescaleAction"]
            and scenario.actuator is not None
            and _is_rounded([space.low, space.high], scenario.actuator)
        )
        if names and not converts:
            raise _wrong_order(f"{names[0]} hides the plant's own steps from the shield", names[0])
        env = env.env


def _wrong_order(fault: str, wrapper: str = "Wrapper") -> InputError:
    return InputError(f"env: {fault}. Put the shield first: {wrapper}(Shield(env)).")


def _note_fork() -> None:
    """JAX's threads do not survive a fork, and it has no public way to ask whether they began."""
    global _forked_from_jax
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
