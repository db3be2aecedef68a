"""`make_agent`: a learner, or a learning safety shield, inside the user's own loop.

A step is `learn`, then `begin_epoch` if one is due, then `act`. An agent takes that branch inside
compiled code, and a `HostAgent` on the host.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.costs import as_key
from safelqr_jax.baselines.tracking import Tracking, coming, looking_ahead
from safelqr_jax.errors import warnings_gathered
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import MAX_EPOCHS, Knowledge, epoch_end, initial_knowledge, plan
from safelqr_jax.learners.policy import Estimate, Policy
from safelqr_jax.numerics.batch_last import joined
from safelqr_jax.numerics.host import on_host
from safelqr_jax.numerics.pytrees import Struct, pick
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, Position, Tree
from safelqr_jax.numerics.xla import BRIEF, in_any_run, jit, varying
from safelqr_jax.plants.base import Decision
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem import checks, targets
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.absolute import absolute_control
from safelqr_jax.rollouts.epochs import is_alike, is_steady, unsteady
from safelqr_jax.rollouts.inputs import (
    one_value,
    prepared,
    refuse_wish,
    require_float64,
    require_held,
    warn_if_void,
)
from safelqr_jax.rollouts.schedule import Schedule
from safelqr_jax.rollouts.totals import Totals, observed
from safelqr_jax.safe_sets.scaled import shielded
from safelqr_jax.waiting import doing


class _Inner(Struct):
    """What only the agent reads.

    Attributes:
        source: of the learner's own randomness.
        sums: for least squares, as of the epoch's start.
        policy: the epoch's.
        observations: the products and readings since the epoch's start.
        last: the last position and control, or zeros if that step is not to be learnt from.
        paired: whether the next position follows from those.
        epoch, end: the epoch's index, and the step at which it ends.
        opening: the first epoch's policy, if it has a shape of its own. During that epoch `policy`
            only holds the place of the later ones, since a traced state keeps one shape.
    """

    source: streams.Source
    sums: Any = None
    policy: Any = None
    observations: Any = None
    last: Any = None
    paired: Flag | bool = False
    epoch: Number = None
    end: Number = None
    opening: Policy | None = None


class AgentState(Struct):
    """All that an agent carries from step to step.

    Attributes:
        steps: the number of controls given so far.
        estimate: the (a, b) that the current policy is made for.
        confidence_set: the vertices of the polygon that the filter guards against, as rows (a, b)
            in order. Some may repeat. With several states, the least and the largest (A, B).
        infeasible: whether the last step had no control that was safe for the whole set.
        infeasible_steps: how many steps had none.
        unconverged: whether the last step was infeasible only in that the filter ran out of passes.
        contradicted: whether the data have ever ruled out all of Θ, or the noise's bound.
        band_exits: how many positions were outside the band.
        parameters: if the scenario has any, their `value`, `low` and `high`, in its order.
    """

    steps: Number
    estimate: Any
    confidence_set: Number
    infeasible: Flag
    infeasible_steps: Number
    unconverged: Flag
    contradicted: Flag
    band_exits: Number
    _inner: _Inner
    parameters: Estimate | None = None


class Agent(Struct):
    """What `make_agent` returns. It is a pytree, and its methods are pure."""

    _static: ClassVar[tuple[str, ...]] = ("_sensors",)

    scenario: AnyScenario
    learner: Learner
    _problem: Problem
    _schedule: Any = None
    _sensors: int | None = None
    _shields: bool = True

    @doing("Compiling the agent")
    def init(self, key: jax.Array) -> AgentState:
        """The state before the first step. The key gives the learner's own randomness."""
        require_float64("An agent")
        return _init(self, as_key(key))

    def step(
        self, state: AgentState, x: Any, wanted: Any | None = None, *, target: Any | None = None
    ) -> tuple[AgentState, Control]:
        """Learns from the step that led to the position x, and gives the control to apply.

        With `wanted`, that is the safe control nearest to it; if it is not finite, the learner's
        own. That heads for this step's `target`, or else follows the scenario's with preview. An x
        that is not finite gives NaN, and is not learnt from. All units are absolute.
        """
        require_float64("An agent")
        if wanted is not None and not self._shields:
            refuse_wish()
        position, control = self._problem.shapes
        given = None if wanted is None else one_value("wanted", wanted, control)
        return _step(self, state, one_value("x", x, position), given, self._target(target))

    def _target(self, given: Any) -> Position:
        """NaN stands for none, so that the first one compiles nothing."""
        shape = self._problem.shapes[0]
        if given is None:
            return np.full(shape, np.nan)
        if self._sensors and sum(map(np.size, jax.tree.leaves(given))) == self._sensors:
            newest = one_value("target", given, (self._sensors,))
            return targets.of_readings(self.scenario, newest)
        return one_value("target", given, shape)

    def skip(self, state: AgentState) -> AgentState:
        """For after a reset or an overridden control: the next x is not paired with the last."""
        last, paired = jax.tree.map(
            lambda leaf: leaf.__array_namespace__().zeros_like(leaf),
            (state._inner.last, state._inner.paired),
        )
        return state.replace(_inner=state._inner.replace(last=last, paired=paired))


@warnings_gathered()
@doing("Preparing the agent")
def make_agent(
    scenario: AnyScenario,
    learner: str | Learner | None = None,
    horizon: int | str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Agent:
    """A learner as pure functions, for your own `scan` or environment. Needs float64.

    Args:
        scenario: the problem. Its `truth` is not used.
        learner: a built-in name or a `Learner`, whose numbers may be traced. By default it is
            `membership` under bounded noise, and otherwise `ellipsoid`.
        horizon: T, which the papers' learners need. An agent keeps going past it.
        options: the learner's, as in `simulate`.
        seed: as in `make_rollout`.

    Returns:
        An agent with `init(key)`, `step(state, x, wanted=None, target=None)` and `skip(state)`.

    Examples:
        >>> import jax
        >>> import safelqr_jax as sl
        >>> agent = sl.make_agent(sl.load_scenario("tight"), "static")
        >>> with jax.enable_x64(True):
        ...     state, u = agent.step(agent.init(jax.random.key(0)), 0.0, wanted=5.0)
        ...     print(f"{u:.4f}")
        0.9615
    """
    steps = None if horizon is None else checks.horizon(horizon)
    problem, chosen = prepared(scenario, learner, steps, options)
    require_held(scenario, problem, steps)
    warn_if_void(scenario, problem, simulated=False)
    guarded = on_host(lambda: shielded(scenario, problem, steps))
    problem = guarded or problem

    def starts() -> Iterator[int]:
        start = 0
        while start < checks.MAX_HORIZON:
            yield start
            start = epoch_end(chosen, start, steps)

    edges = list(itertools.islice(starts(), MAX_EPOCHS))
    schedule = Schedule.of(chosen, problem, steps, checks.seed(seed), edges)
    # As a pair, a truth that was given by name compiles nothing anew.
    plain = scenario.replace(truth=scenario.truth)
    sensors = getattr(scenario, "sensors", None)
    return Agent(plain, chosen, problem.without_quadrature(), schedule, sensors, bool(guarded))


def unplanned(source: streams.Source) -> AgentState:
    """The state before the first epoch begins."""
    none, no = np.zeros((), int), np.zeros((), bool)
    return AgentState(none, None, None, no, none, no, no, none, _Inner(source, paired=no))


def begin_epoch(
    agent: Agent, state: AgentState, epoch: Epoch, known: Knowledge, *, warm_up: bool = False
) -> AgentState:
    """Plans from `known`. The step that led here is in it, and so is not learnt from again."""
    inner = state._inner
    policy, estimate, outline, empty = _planned(agent.learner, epoch, known, inner.source, warm_up)
    inner = inner.replace(sums=known.sums, policy=policy, observations=empty[0], last=empty[1])
    inner = inner.replace(paired=inner.paired & False)
    return state.replace(
        estimate=estimate,
        confidence_set=outline,
        parameters=policy._parameters,
        contradicted=state.contradicted | (policy.contradicted > 0) & (epoch.start > 0),
        _inner=inner,
    )


@functools.partial(jit, static="warm_up", level=BRIEF)
def _planned(
    learner: Learner, epoch: Epoch, known: Knowledge, source: streams.Source, warm_up: bool
) -> tuple[Policy, Pair, Number, Tree]:
    problem, zero = epoch.problem, jnp.zeros(())
    policy = plan(learner, epoch, known, source, warm_up=warm_up)
    policy = policy.replace(_steady=Tracking.of(problem, policy.theta))  # for any target
    none = Totals.of_no_steps(problem, policy.watcher, zero)
    empty = (none.sums, none.readings), problem.rest(zero)
    return policy, problem.mirror(policy.theta), policy.region.outline_for_user(problem), empty


def knowledge(state: AgentState) -> Knowledge:
    """What the next plan may see, if the epoch ends here."""
    inner = state._inner
    products, readings = inner.observations
    return Knowledge(inner.sums + products.sums(), inner.policy.memory, readings)


def learn(agent: Agent, state: AgentState, x: Position) -> AgentState:
    """From the step that led to x, unless x is not finite. It also checks that step."""
    inner, (readable, x) = state._inner, _scaled(agent, x)
    before, u = pick(readable, inner.last, (0.0, 0.0))
    observations = observed(inner.policy.watcher, inner.observations, before, u, x)
    ruled_out = readable & inner.paired & agent._problem.rules_out(before, u, x)
    return state.replace(
        contradicted=state.contradicted | ruled_out, _inner=inner.replace(observations=observations)
    )


def act(
    agent: Agent, state: AgentState, x: Position, wanted: Control | None, target: Position
) -> tuple[AgentState, Control]:
    """The epoch's policy at x, or its filter on `wanted`."""
    scenario, problem, inner = agent.scenario, agent._problem, state._inner
    readable, x = _scaled(agent, x)
    whole = any(each and each.has_own_law for each in (inner.policy, inner.opening))
    draw = streams.draw_at(problem, inner.source, state.steps.astype(np.uint64), whole=whole)
    given, target = _scaled(agent, target)
    policies = inner.policy, inner.opening
    if problem.targets is not None:
        (due,), previews = coming(problem, policies, state.steps.astype(float), 1)
        target = jnp.where(given, target, due)
        # A target that is given has no future, and is taken to stay.
        policies = looking_ahead(policies, [jnp.where(given, 0.0, each[0]) for each in previews])
    draw = draw.replace(target=target)

    def decided(policy: Policy) -> Decision:
        if wanted is None:
            return policy.decide(problem, x, draw)
        scaled_wish = (wanted - scenario.hold_input) * problem.sign / problem.scale
        return policy.shield(problem, x, draw, scaled_wish)

    decision = decided(policies[0])
    if policies[1] is not None:
        decision = pick(inner.epoch == 0, decided(policies[1]), decision)
    infeasible = decision.infeasible & readable
    if problem.band is not None:
        outside = problem.leaves_band(x, problem.sensor_error + problem.rounding)
        state = state.replace(band_exits=state.band_exits + outside)
    state = state.replace(
        steps=state.steps + 1,
        infeasible=infeasible,
        infeasible_steps=state.infeasible_steps + infeasible,
        unconverged=decision.unconverged & readable,
        _inner=inner.replace(last=pick(readable, (x, decision.u), (0.0, 0.0)), paired=readable),
    )
    return state, jnp.where(readable, absolute_control(scenario, problem, decision.u), jnp.nan)


def _scaled(agent: Agent, x: Position) -> tuple[Flag, Position]:
    readable = jnp.isfinite(x).all()
    return readable, jnp.where(readable, (x - agent.scenario.setpoint) / agent._problem.scale, 0.0)


@jit
def _init(agent: Agent, key: jax.Array) -> AgentState:
    learner, schedule, source = agent.learner, agent._schedule, streams.source_of(key)
    first, known = schedule.epoch(0, 0), initial_knowledge(learner, agent._problem)
    state = begin_epoch(agent, unplanned(source), first, known, warm_up=learner.has_warm_up())
    if learner.has_warm_up():
        opening, known = state._inner.policy, known._replace(memory=state._inner.policy.memory)
        later = begin_epoch(agent, state, first, known)
        if not is_steady(known, later._inner.policy):
            raise unsteady(learner)
        policy = later._inner.policy.replace(memory=opening.memory)
        lacking = max(len(later.confidence_set) - len(state.confidence_set), 0)
        outline = joined(state.confidence_set, state.confidence_set[-1:].repeat(lacking, 0))
        inner = later._inner.replace(policy=policy, opening=opening)
        state = state.replace(confidence_set=outline, _inner=inner)
    inner = state._inner.replace(epoch=state.steps, end=schedule.edges[1])
    return varying(state.replace(_inner=inner), (source, learner))


@jit
def _step(
    agent: Agent, state: AgentState, x: Position, wanted: Control | None, target: Position
) -> tuple[AgentState, Control]:
    state = learn(agent, state, x)
    due = state.steps == state._inner.end

    # Reverse mode would otherwise keep a plan's worth of numbers for every step.
    @jax.checkpoint
    def next_epoch(state: AgentState) -> AgentState:
        index, schedule = state._inner.epoch + 1, agent._schedule
        begun = begin_epoch(agent, state, schedule.epoch(index, state.steps), knowledge(state))
        if not is_alike(begun._inner.policy, state._inner.policy):
            raise unsteady(agent.learner)
        inner = begun._inner.replace(epoch=index, end=state._inner.end + schedule.length(index))
        return pick(due, begun.replace(_inner=inner), state)

    state = varying(state, state._inner.observations[0])
    state = lax.cond(in_any_run(due), next_epoch, lambda state: state, state)
    return act(agent, state, x, wanted, target)
