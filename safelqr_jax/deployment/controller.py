"""`Controller`: the agent as an object, for one step at a time on a real plant."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import Baseline
from safelqr_jax.deployment import checkpoint
from safelqr_jax.deployment.history import History
from safelqr_jax.errors import warn
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import (
    EpochPlanner,
    Knowledge,
    epoch_end,
    for_compiling,
    initial_knowledge,
)
from safelqr_jax.learners.policy import Estimate
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.packing import Layout, as_vector
from safelqr_jax.numerics.types import Control, Number, Pair, Position, Tree
from safelqr_jax.numerics.xla import LONG, jit
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts import agent
from safelqr_jax.rollouts.absolute import absolute_control
from safelqr_jax.rollouts.agent import AgentState
from safelqr_jax.rollouts.inputs import prepared, warn_if_void
from safelqr_jax.rollouts.streams import Source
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
        contradicted: whether the data have ever ruled out all of Θ.

    Args:
        scenario: the problem. Its `truth` is not used.
        learner: a built-in name or a `Learner`.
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

    @doing("Preparing the controller")
    def __init__(
        self,
        scenario: AnyScenario,
        learner: str | Learner = "ellipsoid",
        horizon: int | str | None = None,
        seed: int = 0,
        *,
        run: int = 0,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.scenario = scenario
        self.horizon = None if horizon is None else checks.horizon(horizon)
        self.seed, self.run = checks.seed(seed), checks.whole("run", run, 0, checks.MAX_RUNS - 1)
        problem, self.learner = prepared(scenario, learner, self.horizon, options)
        warn_if_void(scenario, problem, simulated=False)
        # Without names, which would compile the step anew.
        bare = scenario.replace(
            name="", learner_options=(), doubts=(), truth=None, states=None, inputs=None
        )
        self._problem = problem.without_quadrature()
        self._agent = agent.Agent(bare, for_compiling(self.learner), self._problem)
        self._history = History(*problem.rest(np.zeros(())))
        self._sensors = getattr(scenario, "sensors", None) or 0
        with on_cpu():
            self._planner = EpochPlanner(
                self.learner, problem, self.horizon, self.seed, exact=False
            )
            constants, self._constants_layout = as_vector((bare, self._problem))
            self._constants = jnp.asarray(constants)
            fresh = agent.unplanned(Source(np.uint64(self.seed), np.uint64(self.run)))
            first = jax.device_get(initial_knowledge(self.learner, problem))
            self._begin(fresh, 0, first)
            # A dry run of two more epochs meets every shape that planning will see.
            for _ in range(2):
                self._begin(fresh, self._end, agent.knowledge(self._state))
            self._later = self._known
            self._begin(fresh, 0, first)

    def act(self, x: Any, wanted: Any = None) -> Any:
        """The control for the position x: the learner's own, or the safe one nearest to `wanted`.

        With several states all three are vectors. If the scenario has an `order`, x may be just
        the newest reading. One number then gives one number. A bad argument changes nothing.
        """
        scenario, scale, (states, inputs) = self.scenario, self._problem.scale, self._problem.shapes
        order, history = getattr(scenario, "order", None), None
        if order and arrays.array("x", x).size == self._sensors:
            reading = arrays.shaped("x", x, (self._sensors,)) - scenario.setpoint[: self._sensors]
            history = self._history.after(reading / scale, order)
        position = (
            _value("x", x, states) if history is None else scenario.setpoint + history.state * scale
        )
        wish = (
            np.full(inputs, np.nan)
            if wanted is None
            else _value("wanted", _bounded(wanted), inputs)
        )
        was_contradicted = self.contradicted
        with on_cpu():
            u = self._step(position, wish)
        if order:
            whole = History((position - scenario.setpoint) / scale, u, len(position))
            self._history = (history or whole)._replace(control=(u - scenario.hold_input) / scale)
            if not self._history.is_exact(order, self._sensors):
                self._hold(self._agent.skip(self._state))
        if self.contradicted and not was_contradicted:
            warn(
                "Controller: the data contradict the box Θ, or the noise law. Safety is "
                "not assured."
            )
        if self.unconverged:
            warn("Controller: the filter did not converge, so its control may not be safe.")
        elif self.infeasible and self.infeasible_steps == 1:
            warn(f"Controller: no control was safe at x = {x}, so the least unsafe one was given.")
        return u.item() if history is not None and u.size == self._sensors == 1 else _plain(u)

    def skip(self) -> None:
        """Call after a missed step or an overridden control, so that it is not learnt from."""
        self._hold(self._agent.skip(self._state))
        self._history = self._history._replace(known=0)

    @property
    def estimate(self) -> Pair:
        """The (a, b) that the current policy is made for."""
        a, b = self._state.estimate
        return _plain(a), _plain(b)

    @property
    def parameters(self) -> dict[str, Estimate]:
        """Each physical parameter's `value` in that plant, and the set's `low` and `high`."""
        names = getattr(self.scenario, "parameters", None) or ()
        found = np.transpose(self._state.parameters or ()).tolist()
        return {name: Estimate(*each) for name, each in zip(names, found, strict=True)}

    @property
    def confidence_set(self) -> np.ndarray:
        """The vertices of the polygon that the filter guards against, as rows (a, b) in order.

        With several states, it is the least and the largest (A, B), side by side.
        """
        return plant_of(self._problem).distinct_outline(np.array(self._state.confidence_set))

    def safe_interval(self, x: float) -> tuple[float, float] | None:
        """The admissible controls that are safe at x for the whole set, or else None."""
        scenario, problem = self.scenario, self._problem
        problem.require("safe_interval")
        position = (_value("x", x, ()) - scenario.setpoint) / problem.scale
        with on_cpu():
            ends = self._state._inner.policy.region.safe_interval(problem.limits, position)
        least, most = problem.control or (-np.inf, np.inf)
        low, high = max(float(ends[0]), least), min(float(ends[1]), most)
        if low > high:
            return None
        low, high = sorted(absolute_control(scenario, problem, np.array([low, high])).tolist())
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state as JSON, atomically."""
        inner = self._state._inner
        state = checkpoint.SavedState(
            self.steps,
            self.infeasible_steps,
            self.infeasible,
            self.contradicted,
            tuple(np.asarray(each).tolist() for each in inner.last),
            self._start,
            self._known,
            as_vector(inner.observations)[0].tolist(),
            [np.asarray(each).tolist() for each in self._history],
        )
        setup = checkpoint.Setup(self.scenario, self.learner, self.horizon, self.seed, self.run)
        checkpoint.write(path, setup, state)

    @classmethod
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
        self = cls(setup.scenario, setup.learner, setup.horizon, setup.seed, run=setup.run)
        saved = restore(
            self._problem,
            self._known,
            self._later,
            as_vector(self._state._inner.observations)[1].rows,
        )
        with on_cpu():
            self._begin(self._state, saved.epoch_start, saved.knowledge)
        inner = self._state._inner
        observations = as_vector(inner.observations)[1].unpack(np.array(saved.running))
        state = self._state.replace(
            steps=np.int64(saved.steps),
            infeasible=np.bool_(saved.infeasible),
            infeasible_steps=np.int64(saved.infeasible_steps),
            contradicted=np.bool_(saved.contradicted),
            _inner=inner.replace(last=saved.last, observations=observations),
        )
        self._hold(state)
        self._history = saved.history
        return self

    @property
    def _state(self) -> AgentState:
        """It is kept as one vector, since each separate array costs microseconds on every step."""
        return self._layout.unpack(self._vector)

    def _hold(self, state: AgentState) -> None:
        self._vector, self._layout = as_vector(state)
        self._compiled = _compiled_step(self._constants_layout, self._layout)
        self._changing = as_vector(_changing(self._layout.places()))[0].astype(int)
        self._show(_status(state))

    def _show(self, status: Any) -> None:
        self.steps, self.infeasible_steps = map(int, status[:2])
        self.infeasible, self.unconverged, self.contradicted = map(bool, status[2:])

    def _begin(self, state: AgentState, start: int, known: Knowledge) -> None:
        epoch, warm_up = self._planner.epoch(start), self._planner.warms_up(start)
        self._hold(agent.begin_epoch(self._agent, state, epoch, known, warm_up=warm_up))
        self._start, self._known = start, known
        self._end = epoch_end(self.learner, start, self.horizon)
        self._outputs(*self._problem.rest(np.zeros(())))  # compiles the step, if its shape is new

    def _step(self, x: Position, wanted: Control) -> np.ndarray:
        u, status, vector = self._outputs(x, wanted)
        if self.steps == self._end:
            # That call has learnt from the epoch's last step. The control is the next policy's.
            known = agent.knowledge(self._layout.unpack(vector))
            self._begin(self._state, self.steps, known)
            u, status, vector = self._outputs(x, wanted)
        self._vector = vector
        self._show(status)
        return u

    def _outputs(self, x: Position, wanted: Control) -> tuple[np.ndarray, ...]:
        inputs = np.concatenate([self._vector, x, wanted], axis=None)
        outputs = np.asarray(self._compiled(self._constants, inputs))
        u, changes = outputs[: np.size(wanted)], outputs[np.size(wanted) :]
        vector = self._vector.copy()
        vector[self._changing] = changes
        return u.reshape(np.shape(wanted)), changes[:_STATUSES], vector


_STATUSES = 5


def _changing(state: AgentState) -> Tree:
    """All that `learn` and `act` change. The rest need not come back from the compiled step."""
    return _status(state), state._inner.observations, state._inner.last


def _status(state: AgentState) -> tuple[Any, ...]:
    flags = state.infeasible, state.unconverged, state.contradicted
    return state.steps, state.infeasible_steps, *flags


@functools.lru_cache(maxsize=64)
def _compiled_step(constants_layout: Layout, layout: Layout) -> Callable[..., jax.Array]:
    """From the state, x and the wanted control, to the control and what has changed."""

    def step(constants: jax.Array, inputs: jax.Array) -> jax.Array:
        scenario, problem = constants_layout.unpack(constants)
        stepping = agent.Agent(scenario, Learner(), problem)
        x, wanted = ravel_pytree(problem.rest(jnp.zeros(())))[1](inputs[layout.rows :])
        state = agent.learn(stepping, layout.unpack(inputs[: layout.rows]), x)
        state, u = agent.act(stepping, state, x, wanted)
        leaves = jax.tree.leaves((u, _changing(state)))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves], dtype=float)

    return jit(step, level=LONG)


def _bounded(wanted: Any) -> Any:
    """Any finite wish is filtered, also one past the size that other inputs may have."""
    with contextlib.suppress(TypeError, ValueError):
        size = np.abs(wanted).max()
        if checks.MAX_MAGNITUDE < size < np.inf:
            return np.clip(np.asarray(wanted, float), -checks.MAX_MAGNITUDE, checks.MAX_MAGNITUDE)
    return wanted


def _value(field: str, value: Any, shape: tuple[int, ...]) -> Number:
    if shape:
        return arrays.shaped(field, value, shape)
    return checks.number(field, value[0] if getattr(value, "shape", None) == (1,) else value)


def _plain(value: Number) -> Any:
    return np.array(value) if np.ndim(value) else float(value)
