"""What a learner gathers over some steps, be they a block, an epoch or a whole run.

All of this is elementwise, so it serves one traced run, and many runs in NumPy or on a device.
"""

import operator
from typing import Any, NamedTuple

import jax

from safelqr_jax.numerics.types import Control, Number, PerRun, Position, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.base import Problem


class Events(NamedTuple):
    """What can happen on a step: whether it did, how often, or with what chance."""

    boundary: Number
    """The filter changed the control."""
    infeasible: Number
    violations: Number
    band_exits: Number
    unconverged: Number

    @classmethod
    def none(cls, zero: PerRun) -> "Events":
        return cls(*[zero] * len(cls._fields))


class Totals(NamedTuple):
    """An excess is a cost less the baseline's on the same noise.

    Attributes:
        sums: for least squares. They are plain products until `factored`.
        readings: what the policy's watcher saw, if it has one.
        events: how often each happened.
        excess: the learner's.
        shadow_excess: that of its unfiltered controller, if regret is decomposed.
        cost: the learner's own.
    """

    sums: Any
    readings: Tree
    events: Events
    excess: PerRun
    shadow_excess: Number
    cost: PerRun

    @classmethod
    def of_no_steps(
        cls, problem: Problem, watcher: Watcher | None, zero: PerRun, *, shadow: bool = False
    ) -> "Totals":
        products, readings = plant_of(problem).no_products(zero), watcher and watcher.empty()
        return cls(products, readings, Events.none(zero), zero, zero if shadow else None, zero)

    def then(self, later: "Totals", watcher: Watcher | None) -> "Totals":
        """With the steps that follow. Without a watcher to merge them, the later readings stand."""
        readings = watcher.merge(self.readings, later.readings) if watcher else later.readings
        counts = (each._replace(sums=None, readings=None) for each in (self, later))
        added = jax.tree.map(operator.add, *counts)
        return added._replace(sums=self.sums + later.sums, readings=readings)

    def factored(self) -> "Totals":
        """At an epoch's end: with sums that stay accurate over many epochs."""
        return self._replace(sums=self.sums.sums())


def observed(
    watcher: Watcher | None, so_far: tuple[Any, Tree], x: Position, u: Control, following: Position
) -> tuple[Any, Tree]:
    """The products and readings `so_far`, and one more step. One with x = u = 0 teaches nothing."""
    products, readings = so_far
    readings = watcher and watcher.merge(readings, watcher.read(x, u, following))
    return products + products.of(x, u, following), readings
