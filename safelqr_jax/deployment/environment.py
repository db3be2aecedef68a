"""A scenario as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.files import load_scenario
from safelqr_jax.problem.scenario import Scenario


class SafeLQREnv(gymnasium.Env):  # type: ignore[type-arg, unused-ignore]
    """Observations are positions and actions are controls, in absolute units; reward is −cost.

    Nothing is filtered. `info` holds `violation`, the count `violations`, `expected_position` and,
    for a band, `band_exit`. θ* is the scenario's, or drawn from Θ at each reset.

    The action space is the actuator's range. `control` sets that range, for agents that need a
    finite one. There is nothing to render.
    """

    def __init__(
        self,
        scenario: Scenario | str = "tight",
        horizon: int = 1024,
        *,
        control: tuple[float, float] | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(f"render_mode: {render_mode!r} is not offered. Leave it out.")
        self.scenario = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
        if control is not None:
            self.scenario = self.scenario.replace(control=control)
        self.horizon = checks.horizon(horizon)
        self._limits = self.scenario.limits(self.horizon)
        self._control = self.scenario.control or (-np.inf, np.inf)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
        self.action_space = gymnasium.spaces.Box(
            self._control[0], self._control[1], (1,), np.float64
        )
        self._steps: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        scenario = self.scenario
        drawn = tuple(self.np_random.uniform(*ends) for ends in (scenario.a, scenario.b))
        self.truth = scenario.truth or drawn
        self._x = 0.0 if scenario.x0 is None else scenario.x0 - scenario.setpoint
        self._steps, self._violations = 0, 0
        return self._observed(), {"violations": 0}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._steps is None:
            raise InputError("step: call reset() first.")
        scenario = self.scenario
        a, b = self.truth + self._steps * np.array(scenario.drift or 0.0)
        asked = checks.number("action", np.squeeze(action))
        u = min(max(asked, self._control[0]), self._control[1]) - scenario.hold_input
        cost = scenario.q * self._x * self._x + scenario.r * u * u
        rounding = 1e-9 * (scenario.noise.std + abs(self._x))
        aim = float(a * self._x + b * u + (scenario.offset or 0.0))
        noise = scenario.true_noise or scenario.noise
        self._x = aim + float(noise.quantile(self.np_random.uniform(1e-16, 1)))
        self._steps += 1

        def outside(deviation: float, ends: tuple[float, float]) -> bool:
            return not ends[0] - rounding <= scenario.setpoint + deviation <= ends[1] + rounding

        violation = outside(aim, self._limits)
        self._violations += violation
        info = {
            "violation": violation,
            "violations": self._violations,
            "expected_position": scenario.setpoint + aim,
        }
        if scenario.position is not None:
            info["band_exit"] = outside(self._x, scenario.position)
        return self._observed(), -float(cost), False, self._steps >= self.horizon, info

    def _observed(self) -> np.ndarray:
        spread = self.scenario.sensor_noise
        error = self.np_random.normal(0, spread) if spread else 0.0
        return np.array([self.scenario.setpoint + self._x + error])
