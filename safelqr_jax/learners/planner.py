"""Drives a learner from epoch to epoch, for the simulator and the step-by-step controller alike."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines import gains as tables
from safelqr_jax.baselines.sampled_gains import SampledGains, can_sample
from safelqr_jax.errors import InputError
from safelqr_jax.learners import memory
from safelqr_jax.learners.interface import Epoch, Learner
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Number, Pair, Tree, cast
from safelqr_jax.safety.sums import Sums, no_products

MAX_EPOCHS = 10_000


class Knowledge(NamedTuple):
    """What one run carries from an epoch to the next."""

    sums: Sums
    memory: Tree
    readings: Tree

    def after(self, policy: Policy, sums: Sums, readings: Tree) -> "Knowledge":
        """Once an epoch under `policy` has ended."""
        return Knowledge(self.sums + sums, policy.memory, readings)


class Planner:
    """The part of planning that all runs share. Use it under float64."""

    def __init__(
        self, learner: Learner, problem: Problem, horizon: int | None, seed: int, *, exact: bool
    ) -> None:
        """`exact` replaces Monte Carlo by quadrature, whatever the learner asks for."""
        self.learner, self.problem, self.horizon = learner, problem, horizon
        self._sampled = None
        if learner.gain_source() == "monte_carlo" and not exact and can_sample(problem):
            self._sampled = SampledGains(problem, horizon or 1, seed)

    def epoch(self, start: int) -> Epoch:
        """The epoch that begins at `start`, still without any run's knowledge."""
        learner, problem, horizon = self.learner, self.problem, self.horizon
        if learner.gain_source() == "long_run":
            gains = tables.exact_gains(problem, None)
        elif self._sampled is not None:
            gains = self._sampled.at(start or epoch_end(learner, 0, horizon))
        else:
            gains = tables.epoch_gains(problem, start or epoch_end(learner, 0, horizon))
        return Epoch(
            problem=problem.without_quadrature(),
            start=float(start),
            length=float(epoch_end(learner, start, horizon) - start),
            horizon=None if horizon is None else float(horizon),
            gains=gains,
            margin_shifts=tables.margin_shifts(problem) if learner.uses_margins else None,
        )

    def warms_up(self, start: int) -> bool:
        return start == 0 and self.learner.has_warm_up()


def initial_knowledge(learner: Learner, problem: Problem) -> Knowledge:
    return Knowledge(
        no_products(problem, jnp.zeros(())).sums(),
        memory.packed(learner.initial_memory(problem)),
        None,
    )


def epoch_end(learner: Learner, start: int, horizon: int | None) -> int:
    try:
        end = int(learner.epoch_end(start, horizon))
    except jax.errors.ConcretizationTypeError:
        raise InputError(
            f"{learner.name}.epoch_end: reads an option that JAX traces. The epochs must be known "
            "in advance: trace only the other options, with learner.replace(option=value)."
        ) from None
    if end <= start:
        raise InputError(f"{learner.name}.epoch_end: returned {end}. It must be past {start}.")
    return end


def schedule(learner: Learner, horizon: int) -> Iterator[tuple[int, int]]:
    """The start and end of each epoch; the last is cut at the horizon."""
    start = 0
    for _ in range(MAX_EPOCHS):
        end = min(epoch_end(learner, start, horizon), horizon)
        yield start, end
        if end == horizon:
            return
        start = end
    raise InputError(f"{learner.name}: needs over {MAX_EPOCHS:,} epochs. Let them grow faster.")


def plan(learner: Learner, epoch: Epoch, known: Knowledge, who: Pair, *, warm_up: bool) -> Policy:
    """The policy of one run for one epoch, with its defaults filled in. `who` is (seed, run)."""
    informed = cast(epoch.replace(sums=known.sums, readings=known.readings), float)
    informed = informed.replace(memory=memory.unpacked(known.memory), key=_key(who, epoch.start))
    policy = learner.warm_up(informed) if warm_up else learner.plan(informed)
    if not isinstance(policy, Policy):
        raise InputError(f"{learner.name}.plan: must return a Policy.")
    return policy.completed(informed.problem)


def plan_runs(warm_up: bool, shared: tuple[Learner, Epoch], runs: tuple[Knowledge, Pair]) -> Policy:
    """`plan`, with runs on the last axis."""
    return jax.vmap(functools.partial(plan, *shared, warm_up=warm_up), -1, -1)(*runs)


def _key(who: Pair, start: Number) -> jax.Array:
    """The tag keeps it apart from whatever a user derives from the run's own key."""
    start = jnp.asarray(start).astype(np.uint64)
    words = (jnp.asarray(each).astype(np.uint32) for each in (*who, start >> 32, start))
    return functools.reduce(jax.random.fold_in, words, jax.random.key(0x5AFE, impl="threefry2x32"))
