"""Drives a learner from epoch to epoch, for the simulator and the step-by-step controller alike."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError, warn
from safelqr_jax.learners import memory
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import cast
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning import tables
from safelqr_jax.planning.base import LOSS, Method
from safelqr_jax.planning.sampled_poles import can_sample
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem

MAX_EPOCHS = 10_000


class Knowledge(NamedTuple):
    """What one run carries from an epoch to the next."""

    sums: Any
    """Of all the steps so far."""
    memory: Tree
    """The learner's own."""
    readings: Tree
    """What the last policy's watcher saw."""


class EpochPlanner:
    """The part of planning that all runs share. Use it under float64."""

    def __init__(
        self, learner: Learner, problem: Problem, horizon: int | None, seed: int, *, exact: bool
    ) -> None:
        """`exact` makes quadrature the default of every learner."""
        self.learner, self.problem, self.horizon = learner, problem, horizon
        cost, optimizer, self._for_each_epoch = learner.search_options()
        if cost == "exact":
            problem.require("learner.planner exact")
        by_default = self._for_each_epoch and not exact and can_sample(problem)
        sampled = cost == "monte_carlo" and problem.has_quadrature if cost else by_default
        self._method = Method(optimizer, True, seed, horizon) if sampled else Method(optimizer)
        loss = tables.table(problem, None, horizon, self._method).loss if cost or optimizer else 0
        if loss > LOSS and loss > 2 * tables.table(problem, None, horizon).loss:
            warn(
                f"{learner.name}: with its planner and optimizer, K cost {loss:.1%} more than "
                "another at a test plant. The search stopped short, or its sample was too small."
            )
        self.epoch(0)  # builds the tables once, before any threads ask for them

    def epoch(self, start: int) -> Epoch:
        """The epoch that begins at `start`, still without any run's knowledge."""
        learner, problem, horizon = self.learner, self.problem, self.horizon
        if self._for_each_epoch:
            length = start or epoch_end(learner, 0, horizon)
            gains = tables.epoch_gains(problem, self._method, horizon or 1, length)
        else:
            gains = tables.table(problem, None, horizon, self._method).gains
        return Epoch(
            problem=problem.without_quadrature(),
            start=float(start),
            length=float(epoch_end(learner, start, horizon) - start),
            horizon=None if horizon is None else float(horizon),
            gains=gains,
            margin_shifts=tables.margin_shifts(problem, self._method)
            if learner.uses_margins
            else None,
        )

    def warms_up(self, start: int) -> bool:
        return start == 0 and self.learner.has_warm_up()


def for_compiling(learner: Learner) -> Learner:
    """The same learner, in a form whose name and numbers compile nothing new."""
    bare, kind = copy.copy(learner), type(learner)
    vars(bare)["name"] = kind.name or kind.__name__.lower()
    if kind.__module__.startswith("safelqr_jax."):
        # Only the host reads the static options, and NaN stands for the default δ.
        vars(bare).update({option: getattr(kind, option) for option in kind._static})
        if vars(bare).get("delta", 0) is None:
            vars(bare)["delta"] = math.nan
    return bare


def initial_knowledge(learner: Learner, problem: Problem) -> Knowledge:
    return Knowledge(
        plant_of(problem).no_products(np.zeros(())).sums(),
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


def plan(
    learner: Learner, epoch: Epoch, known: Knowledge, source: Pair, *, warm_up: bool
) -> Policy:
    """The policy of one run for one epoch, with its defaults filled in. `source` is (seed, run)."""
    informed = cast(epoch.replace(sums=known.sums, readings=known.readings), float)
    informed = informed.replace(memory=memory.unpacked(known.memory), key=_key(source, epoch.start))
    policy = learner.warm_up(informed) if warm_up else learner.plan(informed)
    if not isinstance(policy, Policy):
        raise InputError(f"{learner.name}.plan: must return a Policy.")
    return policy.completed(informed.problem)


def plan_runs(warm_up: bool, shared: tuple[Learner, Epoch], runs: tuple[Knowledge, Pair]) -> Policy:
    """`plan`, with runs on the last axis."""
    return jax.vmap(functools.partial(plan, *shared, warm_up=warm_up), -1, -1)(*runs)


def _key(source: Pair, start: Number) -> jax.Array:
    """The tag keeps it apart from whatever a user derives from the run's own key."""
    start = jnp.asarray(start).astype(np.uint64)
    words = (jnp.asarray(each).astype(np.uint32) for each in (*source, start >> 32, start))
    return functools.reduce(jax.random.fold_in, words, jax.random.key(0x5AFE, impl="threefry2x32"))
