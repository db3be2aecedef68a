"""A Gymnasium wrapper that stands between any agent and its plant."""

import functools
import math
import os
import sys
from collections.abc import Callable, Mapping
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
from safelqr_jax.safe_sets.rounding import with_rounding

_CHANGING = (
    *("NormalizeObservation", "RescaleObservation", "DelayObservation", "MaxAndSkipObservation"),
    *("RescaleAction", "StickyAction", "RepeatAction", "Autoreset"),
)
"""Gymnasium's wrappers that come between the control given and the position that it leads to."""
_TRANSFORMS = ("TransformObservation", "TransformAction")
"""So do these, though some of their subclasses only reshape, round or clip."""
_forked_from_jax = False


class Shield(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):  # type: ignore[type-arg, unused-ignore]
    """Replaces each action by the nearest one that is safe for all plants not yet ruled out.

    Observations must be the position and actions the control, in the scenario's absolute units.
    So a wrapper that changes either goes outside the shield, which refuses one inside.
    If the environment's spaces hold float32, their rounding is added to the declared errors.
    `info` gains `control`, `shielded` and `infeasible`. `controller` is the `Controller` at work.

    Args:
        env: the environment.
        scenario: what is known about its plant. A `SafeLQREnv` brings its own.
        learner: whose confidence set guards the plant. The default is that of `Controller`.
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
        learner: str | Learner | None = None,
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
        self._plant = _plant_of(env, scenario)
        registry.resolve([learner or registry.for_a_real_loop(scenario)], scenario, options)
        shapes = np.shape(scenario.setpoint), np.shape(scenario.hold_input)
        for name, shape in zip(("observation_space", "action_space"), shapes, strict=True):
            space, size = getattr(env, name), math.prod(shape)
            if not isinstance(space, gymnasium.spaces.Box) or space.shape not in (shape, (size,)):
                raise InputError(f"env: its {name} must be a Box of shape ({size},), not {space}.")
            if not np.issubdtype(getattr(self._plant, name).dtype, np.floating):
                raise InputError(f"env: its {name} must hold floats, not {space.dtype}.")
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
            (scenario, learner, horizon), plant = self._arguments, self._plant
            errors = [_rounding(each) for each in (plant.observation_space, plant.action_space)]
            if any(errors):
                scenario = with_rounding(scenario, horizon, *errors)
            self._controller = Controller(scenario, learner, horizon, options=self._options)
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
        return self._watched("reset", None, lambda: self.env.reset(seed=seed, options=options))

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._position is None:
            raise InputError("step: call reset() first.")
        wanted, controller = np.squeeze(action), self.controller
        u = controller.act(self._position, wanted)
        exact = _as_action(u, self._plant.action_space, controller.scenario)
        played = exact.reshape(self.action_space.shape or ()).astype(self.action_space.dtype)
        *outcome, info = self._watched("step", exact, lambda: self.env.step(played))
        rounding = 1e-12 * (abs(wanted) + abs(controller.scenario.hold_input))
        shielded = bool(np.any(abs(u - wanted) > rounding))
        added = {"control": u, "shielded": shielded, "infeasible": controller.infeasible}
        return *outcome, info | added

    def _watched(self, method: str, action: np.ndarray | None, call: Callable[[], Any]) -> Any:
        """`call()`, which must reach the plant's own `method` once, with this action.

        The wrappers in between may only round. A wrong action is refused before the plant moves.
        """
        plant, seen, self._position = self._plant, list[np.ndarray](), None
        own, patched = getattr(plant, method), method in vars(plant)

        @functools.wraps(own)
        def watching(*given: Any, **named: Any) -> Any:
            if action is not None and (seen or not _is_rounded(given[0], action)):
                raise _wrong_order("a wrapper inside the shield changes or repeats the actions")
            outcome = own(**named) if action is None else own(action)
            seen.append(np.squeeze(outcome[0]).astype(float))
            return outcome

        setattr(plant, method, watching)
        try:
            outcome = call()
        finally:
            setattr(plant, method, own) if patched else delattr(plant, method)
        if not seen:
            raise _wrong_order("a wrapper inside the shield drops actions")
        if not _is_rounded(outcome[0], seen[-1]):
            raise _wrong_order("a wrapper inside the shield changes the observations")
        self._position = seen[-1]
        return outcome


def _is_rounded(given: Any, exact: Any) -> bool:
    given, exact = np.ravel(given), np.ravel(exact)
    return given.shape == exact.shape and np.allclose(given, exact, checks.ROUNDING, 1e-37, True)


def _rounding(space: Any) -> float:
    """Relative, and 0 for float64, which the filter allows for anyway."""
    return float(np.finfo(space.dtype).eps) * (space.dtype.itemsize < 8)


def _as_action(u: Any, space: Any, scenario: AnyScenario) -> np.ndarray:
    """In the space's type, and still within the actuator's range."""
    rounded = np.full(space.shape, u, space.dtype)
    low, high = scenario.actuator or (-np.inf, np.inf)
    inwards = np.nextafter(rounded, np.full(space.shape, scenario.hold_input, space.dtype))
    exact = rounded.astype(float)
    return np.where((exact < low) | (exact > high), inwards, rounded)


def _plant_of(env: Any, scenario: AnyScenario) -> Any:
    """The environment inside the wrappers, which takes the scenario's own controls."""
    plant = env.unwrapped
    while isinstance(env, gymnasium.Wrapper):
        names = [kind.__name__ for kind in type(env).__mro__ if kind.__name__ in _CHANGING]
        names += [type(env).__name__] * (type(env).__name__ in _TRANSFORMS)
        space: Any = env.action_space
        ends = scenario.actuator
        # Another's environment may need this wrapper to take them.
        if names == ["RescaleAction"] and ends and _is_rounded([space.low, space.high], ends):
            plant = env
        elif names:
            raise _wrong_order(f"{names[0]} hides the plant's own steps from the shield", names[0])
        env = env.env
    return plant


def _wrong_order(fault: str, wrapper: str = "Wrapper") -> InputError:
    return InputError(f"env: {fault}. Put the shield first: {wrapper}(Shield(env)).")


def _note_fork() -> None:
    """JAX's threads do not survive a fork, and it has no public way to ask whether they began."""
    global _forked_from_jax
    _forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
