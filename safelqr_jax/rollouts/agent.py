"""`make_agent`: a learner, or a learning safety shield, inside the user's own loop."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from safelqr_jax.baselines.costs import as_key
from safelqr_jax.compiling import jit
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import MAX_EPOCHS, Knowledge, epoch_end, initial_knowledge, plan
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.pytrees import (
    Flag,
    Number,
    Pair,
    Scalar,
    Struct,
    Tree,
    Values,
    in_any_run,
    pick,
    varying,
)
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.epochs import is_alike, is_steady, unsteady
from safelqr_jax.rollouts.ledger import absolute_control
from safelqr_jax.rollouts.step import Evidence
from safelqr_jax.rollouts.timetable import (
    Timetable,
    one_value,
    prepared,
    require_float64,
    timetable,
    warn_if_void,
)
from safelqr_jax.safety.sums import Sums


class _Inner(Struct):
    """During a warm-up, `policy` only holds the place of the first plan."""

    source: streams.Source
    epoch: Number
    end: Number
    sums: Sums
    warm_up: Policy | None
    policy: Policy
    evidence: Evidence
    last: Pair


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
        contradicted: whether the data have ever ruled out all of Θ.
    """

    steps: Number
    estimate: Pair
    confidence_set: Float[Values, "vertices 2"]
    infeasible: Flag
    infeasible_steps: Number
    unconverged: Flag
    contradicted: Flag
    _inner: _Inner


class Agent(Struct):
    """What `make_agent` returns. It is a pytree, and its methods are pure."""

    scenario: AnyScenario
    learner: Learner
    _timetable: Timetable

    def init(self, key: jax.Array) -> AgentState:
        """The state before the first step. The key gives the learner's own randomness."""
        require_float64("An agent")
        return _init(self, as_key(key))

    def step(
        self, state: AgentState, x: Scalar, wanted: Scalar | None = None
    ) -> tuple[AgentState, Scalar]:
        """Learns from the step that led to the position x, and gives the control to apply.

        With `wanted`, that is the safe control nearest to it; if it is not finite, the learner's
        own. An x that is not finite gives NaN, and is not learnt from. All units are absolute.
        """
        require_float64("An agent")
        position, control = self._timetable.shared.problem.shapes
        given = None if wanted is None else one_value("wanted", wanted, control)
        return _step(self, state, one_value("x", x, position), given)

    def skip(self, state: AgentState) -> AgentState:
        """For after a reset or an overridden control: the next x is not paired with the last."""
        last = jax.tree.map(jnp.zeros_like, state._inner.last)
        return state.replace(_inner=state._inner.replace(last=last))


def make_agent(
    scenario: AnyScenario,
    learner: str | Learner = "ellipsoid",
    horizon: int | str | None = None,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Agent:
    """A learner as pure functions, for your own `scan` or environment. Needs float64.

    Args:
        scenario: the problem. Its `truth` is not used.
        learner: a built-in name or a `Learner`, whose numbers may be traced.
        horizon: T, which the papers' learners need. An agent keeps going past it.
        options: the learner's, as in `simulate`.
        seed: as in `make_rollout`.

    Returns:
        An agent with `init(key)`, `step(state, x, wanted=None)` and `skip(state)`.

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

    warn_if_void(scenario, problem, simulated=False)

    def starts() -> Iterator[int]:
        start = 0
        while start < checks.MAX_HORIZON:
            yield start
            start = epoch_end(chosen, start, steps)

    edges = list(itertools.islice(starts(), MAX_EPOCHS))
    return Agent(scenario, chosen, timetable(chosen, problem, steps, checks.seed(seed), edges))


@jit
def _init(agent: Agent, key: jax.Array) -> AgentState:
    learner, table, zero = agent.learner, agent._timetable, jnp.zeros(())
    problem, first = table.shared.problem, table.epoch(0, 0)
    known, warm_up, source = initial_knowledge(learner, problem), None, streams.source_of(key)
    if learner.has_warm_up():
        warm_up = plan(learner, first, known, source, warm_up=True)
        known = known._replace(memory=warm_up.memory)
    policy = plan(learner, first, known, source, warm_up=False)
    if warm_up is not None:
        if not is_steady(known, policy):
            raise unsteady(learner)
        policy = policy.replace(memory=warm_up.memory)
    evidence, none = Evidence.empty(problem, policy.watcher, zero), jnp.zeros((), int)
    last = problem.rest(zero)
    inner = _Inner(source, none, table.edges[1], known.sums, warm_up, policy, evidence, last)
    estimate, outline = _shown(problem, warm_up or policy)
    outline = jnp.pad(
        outline,
        [(0, max(len(policy.region.shown(problem)) - len(outline), 0))]
        + [(0, 0)] * (outline.ndim - 1),
        "edge",
    )
    state = AgentState(none, estimate, outline, none > 0, none, none > 0, none > 0, inner)
    return varying(state, (source, learner))


@jit
def _step(
    agent: Agent, state: AgentState, x: Scalar, wanted: Scalar | None
) -> tuple[AgentState, Scalar]:
    scenario, problem, inner = agent.scenario, agent._timetable.shared.problem, state._inner
    readable = jnp.isfinite(x).all()
    x = jnp.where(readable, (x - scenario.setpoint) / problem.scale, 0.0)
    before, u = pick(readable, inner.last, (0.0, 0.0))
    evidence = inner.evidence.after(inner.policy.watcher, before, u, x)
    state = state.replace(_inner=inner.replace(evidence=evidence))
    due = state.steps == inner.end

    # Reverse mode would otherwise keep a plan's worth of numbers for every step.
    @jax.checkpoint
    def planned(state: AgentState) -> AgentState:
        return pick(due, _next_epoch(agent, state), state)

    state = varying(state, state._inner.evidence.products)
    state = lax.cond(in_any_run(due), planned, lambda state: state, state)
    inner = state._inner
    whole = any(each and each.has_own_law for each in (inner.policy, inner.warm_up))
    draw = streams.draw_at(problem, inner.source, state.steps.astype(np.uint64), whole=whole)
    if wanted is not None:
        wanted = (wanted - scenario.hold_input) * problem.sign / problem.scale

    def decided(policy: Policy) -> Tree:
        if wanted is None:
            return policy.decide(problem, x, draw)
        return policy.shield(problem, x, draw, wanted)

    decision = decided(inner.policy)
    if inner.warm_up is not None:
        decision = pick(inner.epoch == 0, decided(inner.warm_up), decision)
    infeasible = decision.infeasible & readable
    state = state.replace(
        steps=state.steps + 1,
        infeasible=infeasible,
        unconverged=decision.unconverged & readable,
        infeasible_steps=state.infeasible_steps + infeasible,
        _inner=inner.replace(last=pick(readable, (x, decision.u), (0.0, 0.0))),
    )
    return state, jnp.where(readable, absolute_control(scenario, problem, decision.u), jnp.nan)


def _next_epoch(agent: Agent, state: AgentState) -> AgentState:
    table, inner = agent._timetable, state._inner
    products, readings = inner.evidence
    known = Knowledge(inner.sums, (), None).after(inner.policy, products.sums(), readings)
    index = inner.epoch + 1
    epoch = table.epoch(index, state.steps)
    policy = plan(agent.learner, epoch, known, inner.source, warm_up=False)
    if not is_alike(policy, inner.policy):
        raise unsteady(agent.learner)
    estimate, outline = _shown(table.shared.problem, policy)
    inner = inner.replace(
        epoch=index,
        end=inner.end + table.length(index),
        sums=known.sums,
        policy=policy,
        evidence=Evidence.empty(table.shared.problem, policy.watcher, jnp.zeros(())),
    )
    contradicted = state.contradicted | (policy.contradicted > 0)
    return state.replace(
        estimate=estimate, confidence_set=outline, contradicted=contradicted, _inner=inner
    )


def _shown(problem: Problem, policy: Policy) -> tuple[Pair, jax.Array]:
    return problem.mirror(policy.theta), policy.region.shown(problem)
