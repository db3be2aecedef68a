"""A scenario as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.files import load_scenario
from safelqr_jax.problem.scaled import AnyScenario, scaled
from safelqr_jax.problem.scenario import Scenario


class SafeLQREnv(gymnasium.Env):  # type: ignore[type-arg, unused-ignore]
    """Observations are positions and actions are controls, in absolute units; reward is −cost.

    Nothing is filtered. `info` holds `violation`, the count `violations`, `expected_position` and,
    for a band, `band_exit`. θ* is the scenario's, or drawn from Θ at each reset.

    The action space is the actuator's range. `control` sets that range, for agents that need a
    finite one. There is nothing to render.

    Args:
        scenario: a scenario, a built-in name or a file.
        horizon: the steps in an episode.
        control: replaces the actuator's range.
        render_mode: must be None.

    Examples:
        >>> from safelqr_jax.gym import SafeLQREnv
        >>> env = SafeLQREnv("tight")
        >>> _ = env.reset(seed=0)
        >>> env.step([100.0])[-1]["violation"]
        True
    """

    def __init__(
        self,
        scenario: AnyScenario | str = "tight",
        horizon: int = 1024,
        *,
        control: Any = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode: {render_mode!r} is not offered. Leave it out.")
        self.scenario = scenario if isinstance(scenario, AnyScenario) else load_scenario(scenario)
        if control is not None:
            self.scenario = self.scenario.replace(control=control)
        self.horizon = checks.horizon(horizon)
        self._problem = scaled(self.scenario, self.horizon)
        self._control = self.scenario.actuator or (-np.inf, np.inf)
        states, inputs = (shape or (1,) for shape in self._problem.shapes)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, states, np.float64)
        self.action_space = gymnasium.spaces.Box(
            self._control[0], self._control[1], inputs, np.float64
        )
        self._steps: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        scenario = self.scenario
        drawn = tuple(self.np_random.uniform(*ends) for ends in (scenario.a, scenario.b))
        self.truth: Any = scenario.truth or drawn
        self._x = np.zeros(self._problem.shapes[0])
        if isinstance(scenario, Scenario) and scenario.x0 is not None:
            self._x += scenario.x0 - scenario.setpoint
        self._steps, self._violations = 0, 0
        return self._observed(), {"violations": 0}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._steps is None:
            raise InputError("step: call reset() first.")
        scenario, problem, (states, inputs) = self.scenario, self._problem, self._problem.shapes
        u = np.clip(arrays.shaped("action", action, inputs), *self._control) - scenario.hold_input
        cost = problem.cost(self._x, u) / problem.scale**2
        aim = problem.expected(self.truth, self._x, u)
        if isinstance(scenario, Scenario):
            aim += self._steps * problem.expected(scenario.drift or (0, 0), self._x, u)
            aim += scenario.offset or 0.0
        law = scenario.true_noise or problem.noise.replace(std=problem.scale)
        draws = np.asarray(law.quantile(self.np_random.uniform(1e-16, 1, states)))
        self._x = aim + problem.disturbance(draws)
        self._steps += 1
        violation = bool(problem.is_unsafe(aim / problem.scale))
        self._violations += violation
        info = {
            "violation": violation,
            "violations": self._violations,
            "expected_position": scenario.setpoint + aim,
        }
        if scenario.position is not None:
            info["band_exit"] = bool(problem.leaves_band(self._x / problem.scale))
        return self._observed(), -float(cost), False, self._steps >= self.horizon, info

    def _observed(self) -> np.ndarray:
        spread = getattr(self.scenario, "sensor_noise", None)
        error = self.np_random.normal(0, spread) if spread else 0.0
        return np.atleast_1d(self.scenario.setpoint + self._x + error)
