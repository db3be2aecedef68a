"""A scenario as a Gymnasium environment."""

from collections import deque
from typing import Any

import gymnasium
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.files import load_scenario
from safelqr_jax.problem.misspecification import as_simulated, reading, true_step
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts.absolute import scaled_control
from safelqr_jax.safe_sets.scaled import scaled

_DRAWN_STEPS = 256


class SafeLQREnv(gymnasium.Env):  # type: ignore[type-arg, unused-ignore]
    """Observations are positions and actions are controls, in absolute units; reward is −cost.

    Nothing is filtered. `info` holds `violation`, the count `violations`, `expected_position` and,
    for a band, `band_exit`. With targets it also holds the `target` of the coming step, as it does
    after a reset. θ* is the scenario's, or drawn from Θ at each reset.

    The action space is the actuator's range. `control` sets that range, for agents that need a
    finite one.

    Args:
        scenario: a scenario, a built-in name or a file.
        horizon: the steps in an episode.
        control: replaces the actuator's range.
        render_mode: with "rgb_array", `render` draws the latest positions against their limits.

    Examples:
        >>> from safelqr_jax.gym import SafeLQREnv
        >>> env = SafeLQREnv("tight")
        >>> _ = env.reset(seed=0)
        >>> env.step([100.0])[-1]["violation"]
        True
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 30}  # noqa: RUF012

    def __init__(
        self,
        scenario: AnyScenario | str = "tight",
        horizon: int = 1024,
        *,
        control: Any = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode: {render_mode!r} is not offered. Use 'rgb_array'.")
        self.render_mode = render_mode
        self.scenario = scenario if isinstance(scenario, AnyScenario) else load_scenario(scenario)
        if control is not None:
            self.scenario = self.scenario.replace(control=control)
        self.horizon = checks.horizon(horizon)
        self._problem = as_simulated(scaled(self.scenario, self.horizon), self.scenario)
        low, high = self.scenario.actuator or (-np.inf, np.inf)
        states, inputs = (shape or (1,) for shape in self._problem.shapes)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, states, np.float64)
        self.action_space = gymnasium.spaces.Box(low, high, inputs, np.float64)
        self._steps: int | None = None
        self._positions: deque[np.ndarray] = deque(maxlen=_DRAWN_STEPS)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        scenario = self.scenario
        drawn: Any = tuple(self.np_random.uniform(*ends) for ends in (scenario.a, scenario.b))
        self.truth: Any = scenario.truth or self._problem.drawn(drawn, self.np_random.random)
        self._x = self._problem.start(np.zeros(()))
        self._steps, self._violations = 0, 0
        self._positions.clear()
        return self._observed(), {"violations": 0} | self._target()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._steps is None:
            raise InputError("step: call reset() first.")
        scenario, problem, (states, inputs) = self.scenario, self._problem, self._problem.shapes
        control = np.asarray(arrays.shaped("action", action, inputs))
        u, truth = scaled_control(scenario, problem, control), problem.mirror(self.truth)
        cost = problem.cost(problem.off_target(self._x, self._steps), u)
        law = (problem.misspecification or problem).noise
        draws = np.asarray(law.quantile(self.np_random.uniform(1e-16, 1, states)))
        aim, noise = true_step(problem, truth, self._steps, self._x, u, draws)
        self._x = aim + noise
        self._steps += 1
        violation = bool(problem.is_unsafe(aim))
        self._violations += violation
        info = {
            "violation": violation,
            "violations": self._violations,
            "expected_position": scenario.setpoint + aim * problem.scale,
        }
        if problem.band is not None:
            info["band_exit"] = bool(problem.leaves_band(self._x))
        return (
            self._observed(),
            -float(cost),
            False,
            self._steps >= self.horizon,
            info | self._target(),
        )

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if self._steps is None:
            raise InputError("render: call reset() first.")
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        positions, scenario = np.array(self._positions), self.scenario
        pairs = scenario.expected_position if scenario.position is None else scenario.position
        limits = np.broadcast_to(np.inf if pairs is None else pairs, (positions.shape[1], 2))
        figure = Figure((6.4, 1.6 + 0.8 * positions.shape[1]), 80, layout="constrained")
        axes = figure.subplots(positions.shape[1], sharex=True, squeeze=False)[:, 0]
        for state, ax in enumerate(axes):
            ax.plot(np.arange(1 - len(positions), 1) + self._steps, positions[:, state])
            for end in limits[state]:
                if np.isfinite(end):
                    ax.axhline(end, color="#d55e00", linestyle="--")
            ax.set_ylabel(str(scenario.state_labels[state]), parse_math=False)
        axes[-1].set_xlabel("step")
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

    def _target(self) -> dict[str, np.ndarray]:
        if self.scenario.targets is None:
            return {}
        return {"target": np.array(self.scenario.target_at(self._steps), ndmin=1)}

    def _observed(self) -> np.ndarray:
        problem, setpoint = self._problem, self.scenario.setpoint
        noisy = problem.misspecification is not None and problem.misspecification.sensor is not None
        normal = self.np_random.standard_normal(problem.shapes[0]) if noisy else 0.0
        self._positions.append(np.atleast_1d(setpoint + self._x * problem.scale))
        read = reading(problem, self._x, normal)
        return np.atleast_1d(setpoint + read * problem.scale)
