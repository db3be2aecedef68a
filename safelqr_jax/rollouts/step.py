"""One step: each learner's fixed policy, and the paired baseline, on the same noise.

    u = the policy's control at the reading of x, filtered    y = A x + B u    x' = y + w

The simulator knows θ* = (A, B), so it audits y. Everything here takes one run, or many with runs on
the last axis of every leaf.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from safelqr_jax.baselines.riccati import control_variate
from safelqr_jax.learners.policy import Draw, Policy
from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.types import Number, Pair, PerRun, Position, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.rollouts.totals import Events, observed


class EpochConstants(NamedTuple):
    """What stays fixed while no epoch ends."""

    truth: Pair
    baseline: Tree
    """Its controller."""
    policies: tuple[Policy, ...]
    value: Number | None = None
    """The LQR's P, if costs should carry its control variate."""


class LearnerState(NamedTuple):
    """One learner, inside a block of steps.

    Attributes:
        x: its position.
        observations: the products for least squares, and its watcher's readings.
        events: how often each has happened.
        shadow: to decompose regret, the position under its controller without the filter.
        shadow_cost: that one's cost.
        extra_cost: what the products do not show: sensor noise's effect, or a control variate.
            With targets it has the whole cost, since the products would lose its digits.
    """

    x: Position
    observations: tuple[Any, Tree]
    events: Events
    shadow: Position | None
    shadow_cost: Number
    extra_cost: Number


class StepState(NamedTuple):
    """The baseline's position and cost, and every learner, inside a block of steps."""

    baseline: Position
    baseline_cost: PerRun
    learners: tuple[LearnerState, ...]


class StepDraws(NamedTuple):
    """All that is random in one step, and its target. The last two are for broken assumptions."""

    noise: Position
    """Independent, and of variance 1."""
    policy: Draw
    time: PerRun | None = None
    sensor: Pair | None = None
    """The errors of this reading and of the next, at variance 1."""


class StepRecord(NamedTuple):
    """One learner's step, under the names that the dataset gives it."""

    position: Number
    control: Number
    expected_position: Number
    noise: Number


def filtered_move(
    problem: Problem, truth: Pair, policy: Policy, x: Position, draw: Draw
) -> tuple[Move, Events]:
    """What the policy does to the true plant, and the audit of that."""
    u, changed, infeasible, unconverged = policy.decide(problem, x, draw)
    y = problem.expected(truth, x, u)
    return Move(y, u), Events(changed, infeasible, problem.is_unsafe(y), False, unconverged)


def shadow_move(problem: Problem, truth: Pair, policy: Policy, x: Position, draw: Draw) -> Move:
    """The same without the filter, but truncated for the policy's own estimate."""
    u = policy.decide_unfiltered(problem, x, draw)
    return Move(problem.expected(truth, x, u), u)


@jax.jit  # so that a loop which holds it several times traces it once
def step(
    problem: Problem, constants: EpochConstants, state: StepState, draws: StepDraws
) -> tuple[StepState, tuple[StepRecord, ...]]:
    """The next state, and a record for each learner."""
    plant, broken, truth = plant_of(problem), problem.misspecification, constants.truth
    w = problem.disturbance(draws.noise if broken is None else draws.noise * broken.noise_std)
    target = draws.policy.target
    chex.assert_equal_shape([state.baseline, w])

    def for_all_runs(rule: Callable[..., Tree]) -> Callable[..., Tree]:
        return plant.batched(rule) if w.ndim > len(problem.shapes[0]) else rule

    def reading(x: Position, later: int = 0) -> Position:
        return x if draws.sensor is None else broken.misread(x, draws.sensor[later])

    def actual(move: Move, x: Position) -> Move:
        """What the control does, where the model is not the truth."""
        if broken is None:
            return move
        y = problem.expected(broken.plant(truth, draws.time), x, move.u)
        return move._replace(y=y + widened(broken.offset, y.ndim))

    def cost(x: Position, move: Move) -> PerRun:
        plain = problem.cost(x if target is None else x - target, move.u)
        return plain if constants.value is None else plain + variate(x, move)

    def variate(x: Position, move: Move) -> PerRun:
        return control_variate(problem, constants.value, x, move.y)

    def one_learner(policy: Policy, learner: LearnerState) -> tuple[LearnerState, StepRecord]:
        x, observations, counts, shadow, shadow_cost, extra_cost = learner
        filtered = for_all_runs(functools.partial(filtered_move, problem))
        move, events = filtered(truth, policy, reading(x), draws.policy)
        if broken is not None:
            move = actual(move, x)
            events = events._replace(violations=problem.is_unsafe(move.y))
        following = move.y + w
        if problem.band is not None:
            events = events._replace(band_exits=problem.leaves_band(following))
        if shadow is not None:
            unfiltered = for_all_runs(functools.partial(shadow_move, problem))
            its_move = actual(unfiltered(truth, policy, reading(shadow), draws.policy), shadow)
            shadow, shadow_cost = its_move.y + w, shadow_cost + cost(shadow, its_move)
        if target is not None:
            extra_cost += cost(x, move)
        elif draws.sensor is not None:
            extra_cost += problem.final_cost(x) - problem.final_cost(reading(x))
        elif constants.value is not None:
            extra_cost += variate(x, move)
        seen = reading(x), move.u, reading(following, 1)
        observations = observed(policy.watcher, observations, *seen)
        counts = Events(
            *(
                jnp.where(happened, count + 1, count)
                for happened, count in zip(events, counts, strict=True)
            )
        )
        learner = LearnerState(following, observations, counts, shadow, shadow_cost, extra_cost)
        return learner, StepRecord(x, move.u, move.y, w)

    learners, records = zip(*map(one_learner, constants.policies, state.learners), strict=True)
    x = state.baseline
    move = for_all_runs(plant.baseline_move)(truth, constants.baseline, reading(x), target)
    move = actual(move, x)
    return StepState(move.y + w, state.baseline_cost + cost(x, move), learners), records
