"""`Controller`: any learner, one step at a time, in the scenario's absolute units."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import Baseline
from safelqr_jax.compiling import jit
from safelqr_jax.deployment import checkpoint
from safelqr_jax.deployment.history import History
from safelqr_jax.errors import warn
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import Knowledge, Planner, epoch_end, initial_knowledge
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import AnyScenario, require_scalar
from safelqr_jax.pytrees import Number, Pair, spread, take
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.ledger import absolute_control
from safelqr_jax.rollouts.step import Evidence
from safelqr_jax.rollouts.timetable import prepared, warn_if_void
from safelqr_jax.simulation.cores import Cores
from safelqr_jax.tiles import on_cpu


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
        self._problem, self.learner = prepared(scenario, learner, self.horizon, options)
        warn_if_void(scenario, self._problem, simulated=False)
        self.steps = self.infeasible_steps = 0
        self.infeasible = self.unconverged = self.contradicted = False
        self._rest = self._last = self._problem.rest(np.zeros(()))
        self._history = History(*self._rest)
        with on_cpu():
            self._planner = Planner(
                self.learner, self._problem, self.horizon, self.seed, exact=False
            )
            first = initial_knowledge(self.learner, self._problem)
            self._begin(0, first)
            # A dry run of two more epochs meets every shape that planning will see.
            for _ in range(2):
                self._begin(self._end, self._knowledge())
            self._later = self._known
            self._begin(0, first)

    def act(self, x: Any, wanted: Any = None) -> Any:
        """The control for the position x: the learner's own, or the safe one nearest to `wanted`.

        With several states all three are vectors. If the scenario has an `order`, x may be the one
        reading, and the control is then one number. A bad argument changes nothing.
        """
        order, history, asked = getattr(self.scenario, "order", None), None, self._rest[1] + np.nan
        if order and arrays.array("x", x).size == 1:
            reading = arrays.shaped("x", x, ()) - self.scenario.setpoint[0]
            history = self._history.after(reading / self._problem.scale, order)
        position = self._scaled(x) if history is None else history.state
        if wanted is not None:
            asked = _value("wanted", wanted, self._problem.shapes[1]) - self.scenario.hold_input
            asked *= self._problem.sign / self._problem.scale
        was_contradicted = self.contradicted
        with on_cpu():
            u, infeasible, unconverged = self._react(self._last, position, asked)
            if self.steps == self._end:
                self._begin(self.steps, self._knowledge())
                u, infeasible, unconverged = self._react(self._rest, position, asked)
        self._last, self.infeasible, self.unconverged = (position, u), infeasible, unconverged
        if order:
            self._history = (history or History(position, u, len(position)))._replace(control=u)
            self._last = self._last if self._history.is_exact(order) else self._rest
        self.steps += 1
        self.infeasible_steps += infeasible
        if self.contradicted and not was_contradicted:
            warn(
                "Controller: the data contradict the box Θ, or the noise law. Safety is "
                "not assured.",
                2,
            )
        if unconverged:
            warn("Controller: the filter did not converge, so its control may not be safe.", 2)
        elif infeasible and self.infeasible_steps == 1:
            warn(
                f"Controller: no control was safe at x = {x}, so the least unsafe one was given.", 2
            )
        return self._absolute(u) if history is None else self._absolute(u).item()

    def skip(self) -> None:
        """Call after a missed step or an overridden control, so that it is not learnt from."""
        self._last, self._history = self._rest, self._history._replace(known=0)

    @property
    def estimate(self) -> Pair:
        """The (a, b) that the current policy is made for."""
        a, b = self._problem.mirror(self._policy.theta)
        return _plain(a), _plain(b)

    @property
    def confidence_set(self) -> np.ndarray:
        """The vertices of the polygon that the filter guards against, as rows (a, b) in order.

        With several states, it is the least and the largest (A, B), side by side.
        """
        with on_cpu():
            vertices = np.array(self._policy.region.shown(self._problem))
        if self._problem.is_matrix:
            return vertices
        return vertices[np.sort(np.unique(vertices.round(14), axis=0, return_index=True)[1])]

    def safe_interval(self, x: float) -> tuple[float, float] | None:
        """The admissible controls that are safe at x for the whole set, or else None."""
        problem = self._problem
        require_scalar(problem, "safe_interval", "Use act(x, wanted=...).")
        with on_cpu():
            ends = self._policy.region.safe_interval(problem.limits, self._scaled(x))
        least, most = problem.control or (-np.inf, np.inf)
        low, high = max(float(ends[0]), least), min(float(ends[1]), most)
        if low > high:
            return None
        low, high = sorted((self._absolute(low), self._absolute(high)))
        return low, high

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the whole state as JSON, atomically."""
        state = checkpoint.State(
            self.steps,
            self.infeasible_steps,
            self.infeasible,
            self.contradicted,
            tuple(np.asarray(each).tolist() for each in self._last),
            self._start,
            self._known,
            self._running.tolist(),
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
        state = restore(self._known, self._later, self._running.size)
        with on_cpu():
            self._begin(state.epoch_start, state.knowledge)
        self.steps, self.infeasible_steps = state.steps, state.infeasible_steps
        self.infeasible, self.contradicted = state.infeasible, state.contradicted
        self._last, self._history = state.last, state.history
        self._running = np.array(state.running)
        return self

    def _begin(self, start: int, known: Knowledge) -> None:
        planner = self._planner
        epoch, warm_up = planner.epoch(start), planner.warms_up(start)
        who = np.uint64(self.seed), np.uint64(self.run)
        planned = Cores().plan(self.learner, epoch, spread((known, who), 1), warm_up=warm_up)
        policy = self._policy = take(planned, 0)
        self._start, self._end = start, epoch_end(self.learner, start, self.horizon)
        self._known = known
        self.contradicted |= bool(policy.contradicted) and self.steps > 0
        running, self._unpack = ravel_pytree(
            Evidence.empty(self._problem, policy.watcher, np.zeros(()))
        )
        fixed, unpack_fixed = ravel_pytree((self._problem, policy.lean()))
        self._step = functools.partial(_compiled_step(unpack_fixed, self._unpack), fixed)
        self._running = np.asarray(running)
        self._react(self._rest, *self._rest)

    def _react(self, last: Pair, x: Number, wanted: Number) -> tuple[Number, bool, bool]:
        """Learns from the step that led to x, and returns the control and its two statuses."""
        inputs = (self.seed, self.run, self.steps), *last, x, wanted, self._running
        outcome, size = np.asarray(self._step(np.concatenate(inputs, axis=None))), np.size(wanted)
        self._running = outcome[size + 2 :]
        return (
            outcome[:size].reshape(np.shape(wanted)),
            bool(outcome[size]),
            bool(outcome[size + 1]),
        )

    def _knowledge(self) -> Knowledge:
        products, readings = jax.device_get(self._unpack(jnp.asarray(self._running)))
        return jax.device_get(self._known).after(self._policy, products.sums(), readings)

    def _scaled(self, x: Any) -> Number:
        return (
            _value("x", x, self._problem.shapes[0]) - self.scenario.setpoint
        ) / self._problem.scale

    def _absolute(self, u: Number) -> Any:
        return _plain(absolute_control(self.scenario, self._problem, np.asarray(u)))


def _value(field: str, value: Any, shape: tuple[int, ...]) -> Number:
    if shape:
        return arrays.shaped(field, value, shape)
    return checks.number(field, value[0] if getattr(value, "shape", None) == (1,) else value)


def _plain(value: Number) -> Any:
    return np.array(value) if np.ndim(value) else float(value)


@functools.lru_cache(maxsize=64)
def _compiled_step(unpack_fixed: Any, unpack_running: Any) -> Callable[..., jax.Array]:
    """One step on flat vectors: dispatch costs microseconds for each separate array."""

    def step(fixed: jax.Array, inputs: jax.Array) -> jax.Array:
        problem: Problem
        policy: Policy
        problem, policy = unpack_fixed(fixed)
        rest = problem.rest(jnp.zeros(()))
        blank, unpack = ravel_pytree((rest, rest))
        counters, signals, running = jnp.split(inputs, [3, 3 + len(blank)])
        (seed, run, time), ((x, u), (following, wanted)) = (
            counters.astype(np.uint64),
            unpack(signals),
        )
        draw = streams.draw_at(problem, streams.Source(seed, run), time, whole=policy.has_own_law)
        evidence = unpack_running(running).after(policy.watcher, x, u, following)
        decision = policy.shield(problem, following, draw, wanted)
        statuses = jnp.array([decision.infeasible, decision.unconverged], float)
        return ravel_pytree((decision.u, statuses, evidence))[0]

    return jit(step)
