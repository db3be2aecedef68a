"""One step: each learner's fixed policy, and the paired baseline, on the same noise.

Everything here takes one run, or many with runs on the last axis of every leaf.
"""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import Move, truncate
from safelqr_jax.baselines.matrix_classes import foreseen
from safelqr_jax.baselines.reference import known_move
from safelqr_jax.learners.policy import Draw, Policy, Watcher
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Counter, Number, Pair, PerRun, Scalar, Tree
from safelqr_jax.safety.sums import Products, no_products
from safelqr_jax.tensors import each_run

_COUNT_BITS = 12
"""Enough to count the steps of a block."""


class Actors(NamedTuple):
    """What stays fixed while no epoch ends."""

    truth: Pair
    baseline: Tree
    policies: tuple[Policy, ...]
    value: Number | None = None
    """P, if costs should carry the control variate `foreseen`."""


class Events(NamedTuple):
    """What can happen on a step: whether it did, how often, or with what chance."""

    boundary: PerRun
    """The filter changed the control."""
    infeasible: PerRun
    violations: PerRun
    band_exits: PerRun
    unconverged: PerRun

    @classmethod
    def none(cls, zero: PerRun) -> "Events":
        return cls(*[zero] * len(cls._fields))

    def added_to(self, word: Counter) -> Counter:
        """All the counts share one word, since XLA gives a fused loop on a CPU one output."""
        for slot, event in enumerate(self):
            word = jnp.where(event, word + np.uint64(1 << _COUNT_BITS * slot), word)
        return word

    @classmethod
    def counted_in(cls, word: Counter) -> "Events":
        counts = (word >> _COUNT_BITS * slot for slot in range(len(cls._fields)))
        return cls(*((count & 2**_COUNT_BITS - 1).astype(np.int32) for count in counts))


class Evidence(NamedTuple):
    """What a learner has seen since its epoch began."""

    products: Products
    readings: Tree

    @classmethod
    def empty(cls, problem: Problem, watcher: Watcher | None, zero: PerRun) -> "Evidence":
        return cls(no_products(problem, zero), None if watcher is None else watcher.empty())

    def after(self, watcher: Watcher | None, x: PerRun, u: PerRun, following: PerRun) -> "Evidence":
        """With one more step. One with x = u = 0 teaches nothing."""
        reading = None if watcher is None else watcher.read(x, u, following)
        return self.merged(watcher, Evidence(self.products.of(x, u, following), reading))

    def merged(self, watcher: Watcher | None, other: "Evidence") -> "Evidence":
        products = self.products + other.products
        return Evidence(products, watcher and watcher.merge(self.readings, other.readings))


class Walker(NamedTuple):
    """One learner, inside a block of steps.

    To decompose regret, a shadow plays its nominal controller without the filter.
    """

    x: PerRun
    evidence: Evidence
    events: Counter
    shadow: PerRun | None
    shadow_cost: PerRun | None
    extra_cost: PerRun | None
    """What the evidence does not show: the effect of sensor noise, or a control variate."""


class State(NamedTuple):
    """Everyone, inside a block of steps."""

    baseline: PerRun
    baseline_cost: PerRun
    learners: tuple[Walker, ...]


class Luck(NamedTuple):
    """All that is drawn for one step. The last two are for broken assumptions."""

    w: PerRun
    draw: Draw
    time: PerRun | None = None
    sensor: Pair | None = None
    """The errors of this reading and of the next, at variance 1."""


class Seen(NamedTuple):
    """One learner's step, for the record."""

    position: PerRun
    control: PerRun
    expected_position: PerRun
    noise: PerRun


def filtered_move(
    problem: Problem, truth: Pair, policy: Policy, x: Scalar, draw: Draw
) -> tuple[Move, Events]:
    """What the policy does to the true plant, and the audit of that."""
    u, changed, infeasible, unconverged = policy.decide(problem, x, draw)
    y = problem.expected(truth, x, u)
    return Move(y, u), Events(changed, infeasible, problem.is_unsafe(y), False, unconverged)


def shadow_move(problem: Problem, truth: Pair, policy: Policy, x: Scalar, draw: Draw) -> Move:
    """The same without the filter, but truncated for the policy's own estimate."""
    u = truncate(problem, policy.theta, problem.saturate(policy.wanted(problem, x, draw)), x).u
    return Move(truth[0] * x + truth[1] * u, u)


@jax.jit
def step(
    problem: Problem, actors: Actors, state: State, luck: Luck
) -> tuple[State, tuple[Seen, ...]]:
    """x' = a x + b u + w, for everyone."""
    reality, draw = problem.reality, luck.draw
    w = problem.disturbance(luck.w if reality is None else luck.w * reality.loudness)
    chex.assert_equal_shape([state.baseline, w])

    def moved(rule: Tree, *arguments: Tree) -> Tree:
        many = w.ndim and not problem.is_matrix  # matrices carry their runs themselves
        return each_run(functools.partial(rule, problem), many)(actors.truth, *arguments)

    def sensed(x: PerRun, later: int = 0) -> PerRun:
        return x if luck.sensor is None else x + reality.sensor * luck.sensor[later]

    def real(move: Move, x: PerRun) -> Move:
        """What the control does, where the model is not the truth."""
        if reality is None:
            return move
        a, b = reality.plant(actors.truth, luck.time)
        return move._replace(y=a * x + b * move.u + reality.offset)

    def walk(policy: Policy, walker: Walker) -> tuple[Walker, Seen]:
        x, evidence, word, shadow, shadow_cost, extra = walker
        move, events = moved(filtered_move, policy, sensed(x), draw)
        if reality is not None:
            move = real(move, x)
            events = events._replace(violations=problem.is_unsafe(move.y))
        following = move.y + w
        if problem.band is not None:
            events = events._replace(band_exits=problem.leaves_band(following))
        if shadow is not None:
            unfiltered = real(moved(shadow_move, policy, sensed(shadow), draw), shadow)
            shadow, shadow_cost = unfiltered.y + w, shadow_cost + problem.cost(shadow, unfiltered.u)
        if luck.sensor is not None:
            extra += problem.final_cost(x) - problem.final_cost(sensed(x))
        if actors.value is not None:
            extra += foreseen(actors.value, x, move.y)
        evidence = evidence.after(policy.watcher, sensed(x), move.u, sensed(following, 1))
        walker = Walker(following, evidence, events.added_to(word), shadow, shadow_cost, extra)
        return walker, Seen(x, move.u, move.y, w)

    learners, seen = zip(*map(walk, actors.policies, state.learners), strict=True)
    x = state.baseline
    paired = real(moved(known_move, actors.baseline, sensed(x)), x)
    cost = state.baseline_cost + problem.cost(x, paired.u)
    if actors.value is not None:
        cost += foreseen(actors.value, x, paired.y)
    return State(paired.y + w, cost, learners), seen
