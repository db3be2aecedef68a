"""An agent that the host steps one position at a time, and that keeps its own state.

Each array costs microseconds in a call to compiled code. So what an epoch fixes is one vector that
stays with JAX, and what a step changes is another. A plan is compiled apart from the step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import (
    EpochPlanner,
    Knowledge,
    epoch_end,
    for_compiling,
    initial_knowledge,
)
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.packing import Layout, as_vector
from safelqr_jax.numerics.types import Control, Position, Tree
from safelqr_jax.numerics.xla import LONG, with_options
from safelqr_jax.plants.stated import NOT_DEFINITE
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts import agent
from safelqr_jax.rollouts.agent import Agent, AgentState
from safelqr_jax.rollouts.streams import Source

STATUS = ("steps", "infeasible_steps", "infeasible", "unconverged", "contradicted", "band_exits")


class Snapshot(NamedTuple):
    """`knowledge` is as of the epoch's start, so that planning again gives the same policy."""

    steps: int
    infeasible_steps: int
    infeasible: bool
    contradicted: bool
    band_exits: int
    last: Any
    paired: bool
    epoch_start: int
    knowledge: Knowledge
    running: list[float]
    """The products and readings since then."""


class HostAgent:
    """It compiles all when it is made. `shapes` holds the first knowledge, and a later one."""

    _changing: np.ndarray
    _layout: Layout

    @on_cpu()
    def __init__(
        self,
        scenario: AnyScenario,
        problem: Problem,
        learner: Learner,
        horizon: Any,
        source: Source,
    ) -> None:
        # Without names, which would compile the step anew.
        bare = scenario.replace(
            name="",
            learner_options=(),
            doubts=(),
            truth=None,
            states=None,
            inputs=None,
            targets=None,
            dwell=None,
        )
        self._agent = Agent(bare, for_compiling(learner), problem.without_quadrature())
        self._planner = EpochPlanner(learner, problem, horizon, int(source.seed), exact=False)
        fresh, first = agent.unplanned(source), jax.device_get(initial_knowledge(learner, problem))
        self._begin(fresh, 0, first)
        # A dry run of two more epochs meets every shape that planning will see.
        for _ in range(2):
            self._begin(fresh, self._end, agent.knowledge(self.state))
        self.shapes = first, self._known
        self._begin(fresh, 0, first)
        if not self.has_valid_set:
            raise InputError(f"{learner.name}.plan: {NOT_DEFINITE}")

    @property
    def has_valid_set(self) -> bool:
        stated = self._opening._inner.policy._stated
        return stated is None or bool(stated.valid)

    @property
    def state(self) -> AgentState:
        return _changed(self._opening, self._layout.unpack(self._changing))

    @property
    def status(self) -> list[float]:
        """The fields that `STATUS` names."""
        return self._changing[: len(STATUS)].tolist()

    def step(self, x: Position, wanted: Control, target: Position) -> np.ndarray:
        u, changing = self._stepped(x, wanted, target)
        if self._changing[0] == self._end:
            # That call has learnt from the epoch's last step. The control is the next policy's.
            learnt = _changed(self._opening, self._layout.unpack(changing))
            state = self.state.replace(contradicted=learnt.contradicted)
            self._begin(state, self._end, agent.knowledge(learnt))
            u, changing = self._stepped(x, wanted, target)
        self._changing = changing
        return u

    def skip(self) -> None:
        self._changing = as_vector(_changing(self._agent.skip(self.state)))[0]

    def region(self) -> Any:
        return self._opening._inner.policy.region

    def snapshot(self) -> Snapshot:
        state, inner = self.state, self.state._inner
        return Snapshot(
            **{name: getattr(state, name).item() for name in STATUS if name in Snapshot._fields},
            last=tuple(each.tolist() for each in inner.last),
            paired=bool(inner.paired),
            epoch_start=self._start,
            knowledge=self._known,
            running=as_vector(inner.observations)[0].tolist(),
        )

    def restore(self, saved: Snapshot) -> None:
        self._begin(self.state, saved.epoch_start, saved.knowledge)
        status = [getattr(saved, name, False) for name in STATUS]
        self._changing = as_vector((status, np.array(saved.running), saved.last, saved.paired))[0]

    @on_cpu()
    def _begin(self, state: AgentState, start: int, known: Knowledge) -> None:
        planner, epoch = self._planner, self._planner.epoch(start)
        begun = agent.begin_epoch(self._agent, state, epoch, known, warm_up=planner.warms_up(start))
        self._opening, self._start, self._known = jax.device_get(begun), start, known
        self._end = epoch_end(planner.learner, start, planner.horizon)
        fixed, layout = as_vector((self._agent.replace(learner=Learner()), self._opening))
        self._changing, self._layout = as_vector(_changing(self._opening))
        self._fixed, self._compiled = jnp.asarray(fixed), _compiled_step(layout, self._layout)

    def _stepped(
        self, x: Position, wanted: Control, target: Position
    ) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            inputs = np.concatenate([self._changing, x, wanted, target], None)
            found = self._compiled(self._fixed, inputs)
        outputs, size = np.asarray(found), len(self._changing)
        return outputs[size:], outputs[:size]


def _changing(state: AgentState) -> Tree:
    """All that `learn` and `act` change."""
    status = tuple(getattr(state, name) for name in STATUS)
    return status, state._inner.observations, state._inner.last, state._inner.paired


def _changed(state: AgentState, changing: Tree) -> AgentState:
    status, observations, last, paired = changing
    inner = state._inner.replace(observations=observations, last=last, paired=paired)
    return state.replace(**dict(zip(STATUS, status, strict=True)), _inner=inner)


@functools.lru_cache(maxsize=64)
def _compiled_step(fixed: Layout, changing: Layout) -> Callable[..., jax.Array]:
    """From the two vectors, x, the wish and the target, to what has changed and the control."""
    x, u = fixed.unpack(np.zeros(fixed.rows))[0]._problem.rest(np.zeros(()))
    rest = x, u, x

    def step(constants: jax.Array, inputs: jax.Array) -> jax.Array:
        stepping, state = fixed.unpack(constants)
        x, wanted, target = ravel_pytree(rest)[1](inputs[changing.rows :])
        state = agent.learn(stepping, _changed(state, changing.unpack(inputs[: changing.rows])), x)
        state, u = agent.act(stepping, state, x, wanted, target)
        leaves = jax.tree.leaves((_changing(state), u))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves], dtype=float)

    sizes = fixed.rows, changing.rows + len(as_vector(rest)[0])
    compiled = with_options(jax.jit(step).lower(*map(np.zeros, sizes)).compile, LONG)
    return lambda *vectors: compiled(*vectors)  # `deepcopy` shares a function, and fails on that
