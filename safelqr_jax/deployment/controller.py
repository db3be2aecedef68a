"""`Controller`: the agent as an object, for one step at a time on a real plant."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from safelqr_jax.baselines.classes import Baseline
from safelqr_jax.deployment import checkpoint
from safelqr_jax.deployment.history import History
from safelqr_jax.errors import InputError, warn, warnings_gathered
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.policy import Estimate
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.stated import NOT_DEFINITE
from safelqr_jax.problem import arrays, checks, targets
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts.absolute import absolute_control
from safelqr_jax.rollouts.host_agent import HostAgent
from safelqr_jax.rollouts.inputs import prepared, refuse_wish, require_held, warn_if_void
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.safe_sets.scaled import shielded
from safelqr_jax.waiting import doing


class Controller:
    """Call `act` once per step with the measured position, and apply what it returns.

    Fed the positions of run `run` of a simulation with the same seed, it gives that run's controls.
    All compilation happens here, so that no step waits for it.

    Attributes:
        steps: the number of controls given so far.
        infeasible: whether the last step had no control that was safe for the whole set.
        infeasible_steps: how many steps had none.
        unconverged: whether the last step was infeasible only in that the filter ran out of passes.
        contradicted: whether the data have ever ruled out all of Θ, or the noise's bound.
        band_exits: how many readings were outside the band.

    Args:
        scenario: the problem. Its `truth` is not used. A band that cannot be held is refused.
        learner: a built-in name or a `Learner`. By default it is `membership` under bounded noise,
            and otherwise `ellipsoid`.
        horizon: T, which the papers' learners and a band with a risk need.
        seed: with `run`, gives the learner's own randomness.
        run: see `seed`.
        options: the learner's, as in `simulate`.

    Examples:
        >>> import safelqr_jax as sl
        >>> controller = sl.Controller(sl.load_scenario("tight"), "static")
        >>> round(controller.act(0.0, wanted=5.0), 4)
        0.9615
    """

    @warnings_gathered()
    @doing("Preparing the controller")
    def __init__(
        self,
        scenario: AnyScenario,
        learner: str | Learner | None = None,
        horizon: int | str | None = None,
        seed: int = 0,
        *,
        run: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        steps = None if horizon is None else checks.horizon(horizon)
        seed, run = checks.seed(seed), checks.whole("run", run, 0, checks.MAX_RUNS - 1)
        problem, chosen = prepared(scenario, learner, steps, options)
        require_held(scenario, problem, steps)
        self._start(checkpoint.Setup(scenario, chosen, steps, seed, run), problem)

    def _start(self, setup: checkpoint.Setup, problem: Problem) -> None:
        scenario = self.scenario = setup.scenario
        self.learner, self.horizon = setup.learner, setup.horizon
        self.seed, self.run = setup.seed, setup.run
        warn_if_void(scenario, problem, simulated=False)
        guarded = shielded(scenario, problem, self.horizon)
        problem, self._shields = guarded or problem, bool(guarded)
        self._problem, self._history = problem, History(*problem.rest(np.zeros(())))
        source = Source(np.uint64(self.seed), np.uint64(self.run))
        self._agent = HostAgent(scenario, problem, self.learner, self.horizon, source)
        self._shapes = problem.shapes
        self._no_target, self._no_wish = (np.full(shape, np.nan) for shape in self._shapes)
        self._sensors = getattr(scenario, "sensors", None) or 0
        self._show()

    def act(self, x: Any, wanted: Any = None, *, target: Any = None) -> Any:
        """The control for the position x: the learner's own, or the safe one nearest to `wanted`.

        The learner's own heads for this step's `target`, or else follows the scenario's with
        preview. With several states all are vectors. If the scenario has an `order`, x and the
        target may be those of the newest reading. One number then gives one number. A call with a
        bad argument is refused, and counts as a skipped step.
        """
        try:
            position, history, wish, target = self._checked(x, wanted, target)
        except InputError:
            self.skip()
            raise
        scenario, scale, inputs = self.scenario, self._problem.scale, self._shapes[1]
        order, before = getattr(scenario, "order", None), (self.contradicted, self.band_exits)
        u = self._agent.step(position, wish, target)
        self._show()
        if order:
            whole = History((position - scenario.setpoint) / scale, u, len(position))
            self._history = (history or whole)._replace(control=(u - scenario.hold_input) / scale)
            if not self._history.is_exact(order, self._sensors):
                self._agent.skip()
        self._report(x, *before)
        one = not inputs or (history is not None and u.size == self._sensors == 1)
        return u.item() if one else u.copy()

    def _checked(
        self, x: Any, wanted: Any, target: Any
    ) -> tuple[Number, History | None, Number, Number]:
        """The whole position, the history if x is only its newest reading, the wish, the target."""
        if target is not None and wanted is not None:
            raise InputError("target: steers the control that `wanted` replaces. Give one of them.")
        if wanted is not None and not self._shields:
            refuse_wish()
        scenario, scale, (states, inputs) = self.scenario, self._problem.scale, self._shapes
        target = self._no_target if target is None else targets.one("target", scenario, target)
        wish = self._no_wish if wanted is None else _wish(wanted, inputs)
        order = getattr(scenario, "order", None)
        if not (order and arrays.array("x", x).size == self._sensors):
            return _value("x", x, states), None, wish, target
        reading = arrays.shaped("x", x, (self._sensors,)) - scenario.setpoint[: self._sensors]
        history = self._history.after(reading / scale, order)
        return scenario.setpoint + history.state * scale, history, wish, target

    def _report(self, x: Any, was_contradicted: bool, band_exits: int) -> None:
        """Warns of what this step has shown, the most serious first."""
        if self.band_exits and not band_exits:
            warn(f"Controller: x = {x} is outside the band. `band_exits` counts such readings.")
        if not self._agent.has_valid_set:
            warn(f"Controller: all of Θ stands in for the learner's set. {NOT_DEFINITE}")
        elif self.contradicted and not was_contradicted:
            warn(
                "Controller: the data contradict the box Θ, or the noise law. Safety is "
                "not assured."
            )
        if self.unconverged:
            warn("Controller: the filter did not converge, so its control may not be safe.")
        elif self.infeasible and self.infeasible_steps == 1:
            warn(f"Controller: no control was safe at x = {x}, so the least unsafe one was given.")
        if self.steps - 1 == self.horizon and self.scenario.risk is not None:
            warn(
                f"Controller: it has passed its horizon. The risk of {self.scenario.risk:g} now "
                f"holds for each {self.horizon:,} steps, and not for the whole run."
            )

    def _follows(self, other: AnyScenario) -> bool:
        """Whether it has the same targets at the same times, and so can look ahead by itself."""
        own = self.scenario
        return own.dwell == other.dwell and np.array_equal(own.targets, other.targets)

    def skip(self) -> None:
        """Call after a missed step or an overridden control, so that it is not learnt from."""
        self._agent.skip()
        self._history = self._history._replace(known=0)

    @property
    def estimate(self) -> Pair:
        """The (a, b) that the current policy is made for."""
        a, b = self._agent.state.estimate
        return arrays.plain(a), arrays.plain(b)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Each physical parameter's `value` in that plant, and the set's `low` and `high`."""
        names = getattr(self.scenario, "parameters", None) or ()
        found = np.transpose(self._agent.state.parameters or ()).tolist()
        return {name: Estimate(*each) for name, each in zip(names, found, strict=True)}

    @property
    def confidence_set(self) -> np.ndarray:
        """The vertices of the polygon that the filter guards against, as rows (a, b) in order.

        With several states, it is the least and the largest (A, B), side by side.
        """
        return plant_of(self._problem).distinct_outline(np.array(self._agent.state.confidence_set))

    def safe_interval(self, x: float) -> tuple[float, float] | None:
        """The admissible controls that are safe at x for the whole set, or else None."""
        scenario, problem = self.scenario, self._problem
        problem.require("safe_interval")
        position = (_value("x", x, ()) - scenario.setpoint) / problem.scale
        with on_cpu():
            ends = self._agent.region().safe_interval(problem.limits, position)
        least, most = problem.control or (-np.inf, np.inf)
        low, high = max(float(ends[0]), least), min(float(ends[1]), most)
        if low > high:
            return None
        low, high = sorted(absolute_control(scenario, problem, np.array([low, high])).tolist())
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state as JSON, atomically."""
        setup = checkpoint.Setup(self.scenario, self.learner, self.horizon, self.seed, self.run)
        checkpoint.write(path, setup, self._agent.snapshot(), self._history)

    @classmethod
    @doing("Preparing the controller")
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        learner: Learner | None = None,
        baseline: Baseline | None = None,
        noise: Noise | None = None,
    ) -> "Controller":
        """Restores a saved controller. A file holds no code, so pass any of your own again."""
        setup, restore = checkpoint.read(path, learner, baseline, noise)
        # It keeps its own epochs, and opens with a warning where a new one would be refused.
        self = cls.__new__(cls)
        self._start(setup, prepared(setup.scenario, setup.learner, setup.horizon, None)[0])
        saved, self._history = restore(self._problem, self._agent)
        self._agent.restore(saved)
        self._show()
        return self

    def _show(self) -> None:
        steps, infeasible_steps, *flags, band_exits = self._agent.status
        self.band_exits = int(band_exits)
        self.steps, self.infeasible_steps = int(steps), int(infeasible_steps)
        self.infeasible, self.unconverged, self.contradicted = map(bool, flags)


def _wish(wanted: Any, shape: tuple[int, ...]) -> Number:
    """Any finite wish is filtered, also one past the size that other inputs may have."""
    try:
        return _value("wanted", wanted, shape)
    except InputError:
        with contextlib.suppress(TypeError, ValueError):
            if checks.MAX_MAGNITUDE < np.abs(wanted).max() < np.inf:
                wanted = np.asarray(wanted, float).clip(-checks.MAX_MAGNITUDE, checks.MAX_MAGNITUDE)
    return _value("wanted", wanted, shape)


def _value(field: str, value: Any, shape: tuple[int, ...]) -> Number:
    plain = (
        type(value) in (float, np.float64, np.ndarray)
        and (found := np.asarray(value)).dtype == float
    )
    if plain and found.shape == shape and abs(found).max() <= checks.MAX_MAGNITUDE:
        return found  # the checks below would take longer than the step
    if shape:
        return arrays.shaped(field, value, shape)
    return checks.number(field, value[0] if getattr(value, "shape", None) == (1,) else value)
