"""One learner's accounts, from epoch to epoch.

All of this is elementwise, so it serves one traced run, and many runs in NumPy or on a device.
"""

import math
import operator
from typing import Any, NamedTuple

from safelqr_jax.learners.planner import Knowledge
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, Tree
from safelqr_jax.rollouts.step import Events, Seen
from safelqr_jax.rollouts.stretch import Tally
from safelqr_jax.safety.matrix_region import MatrixRegion
from safelqr_jax.safety.sums import Sums
from safelqr_jax.tensors import joined, wide

DIVERGED = 1e7
"""A run has diverged when an epoch's root-mean-square position passes this many noise widths.

Beyond it rounding drowns the noise in the regression sums, so estimates mean nothing.
"""


def is_held(problem: Problem, sums: Sums, steps: Number, baseline: PerRun) -> Flag:
    """Whether neither a learner over these steps, nor the baseline after them, has diverged."""
    return (problem.squared_sizes(sums) < DIVERGED**2 * steps) & (problem.size(baseline) < DIVERGED)


class Totals(NamedTuple):
    """One epoch, whether stepped or skipped."""

    sums: Sums
    readings: Tree
    events: Events
    cost: PerRun
    excess: PerRun
    shadow_excess: PerRun | None

    @classmethod
    def of(cls, problem: Problem, tally: Tally) -> "Totals":
        products, readings = tally.evidence
        sums, cost = products.sums(), products.cost(problem)
        return cls(sums, readings, tally.events, cost, tally.excess, tally.shadow_excess)


class EpochRecord(NamedTuple):
    """An epoch, under the names that the dataset gives it."""

    estimate_a: PerRun
    estimate_b: PerRun
    nominal_a: PerRun
    nominal_b: PerRun
    radius: PerRun
    gain: Tree
    boundary_share: PerRun
    covered: Flag
    epoch_violations: PerRun
    epoch_contradicted: PerRun
    margin: PerRun | None = None
    box_margin: PerRun | None = None

    def with_margins(
        self, problem: Problem, policy: Policy, sums: Any, steps: Number
    ) -> "EpochRecord":
        """Apart, since a run without history need not pay for them."""
        half_a, half_b = ((high - low) / 2 for low, high in (problem.a, problem.b))
        if problem.is_matrix:
            whole = MatrixRegion(None, joined(half_a, half_b, axis=1)).margin(sums, steps)
        else:
            squares = (half_a + half_b * abs(sums.slope)) ** 2 * sums.xx + half_b**2 * sums.vv
            whole = (squares / steps) ** 0.5
        own = policy.region.margin(sums, steps)
        return self._replace(margin=own * problem.scale, box_margin=whole * problem.scale)


class Ledger(NamedTuple):
    """All the epochs that have ended."""

    known: Knowledge
    events: Events
    cost: PerRun
    excess: PerRun
    shadow_excess: PerRun | None
    diverged: Flag
    contradicted: Flag
    lost_truth: Flag

    @classmethod
    def opened(cls, known: Knowledge, zero: PerRun, *, shadow: bool = False) -> "Ledger":
        events, no = Events.none(zero), zero != 0
        return cls(known, events, zero, zero, zero if shadow else None, no, no, no)

    def after(
        self,
        problem: Problem,
        policy: Policy,
        truth: Pair,
        totals: Totals,
        span: Pair,
        baseline: PerRun,
    ) -> tuple["Ledger", EpochRecord]:
        """With one more epoch of `span`, (start, steps), which left the baseline at `baseline`."""
        start, steps = span
        sound = ~self.diverged  # a set planned after that says nothing about θ* or Θ
        held = is_held(problem, totals.sums, steps, baseline)
        covered = policy.region.contains(truth)
        if problem.reality is not None:
            # The set is convex, so the two ends of a drift stand for all of it.
            ends = (problem.reality.plant(truth, time) for time in (start, start + steps - 1))
            covered = operator.and_(*map(policy.region.contains, ends))
        ledger = Ledger(
            self.known.after(policy, totals.sums, totals.readings),
            Events(*(a + b for a, b in zip(self.events, totals.events, strict=True))),
            self.cost + totals.cost,
            self.excess + totals.excess,
            None if self.shadow_excess is None else self.shadow_excess + totals.shadow_excess,
            self.diverged | ~held,
            self.contradicted | sound & (policy.contradicted > 0),
            self.lost_truth | sound & ~covered,
        )
        assert policy.estimate is not None
        plants = *problem.mirror(policy.estimate), *problem.mirror(policy.theta)
        share = totals.events.boundary / steps
        audit = covered, totals.events.violations, policy.contradicted
        return ledger, EpochRecord(*plants, policy.radius, policy.gain, share, *audit)

    def closed(
        self, problem: Problem, baseline: PerRun, x: PerRun, shadow: PerRun | None
    ) -> "Ledger":
        """The paper's cost ends with q x_T²."""
        paired = problem.final_cost(baseline)
        excess = self.excess + (problem.final_cost(x) - paired)
        if shadow is not None:
            shadow = self.shadow_excess + (problem.final_cost(shadow) - paired)
        diverged = self.diverged | ~(abs(excess) < math.inf)
        cost = self.cost + problem.final_cost(x)
        return self._replace(cost=cost, excess=excess, shadow_excess=shadow, diverged=diverged)


def in_absolute_units(scenario: AnyScenario, problem: Problem, seen: Seen) -> Seen:
    """Of (step, entry if there are several, run if there are several)."""

    def position(x: Number) -> Number:
        return _along(scenario.setpoint, x, 1) + x * problem.scale

    control = absolute_control(scenario, problem, seen.control, 1)
    return Seen(
        position(seen.position),
        control,
        position(seen.expected_position),
        seen.noise * problem.scale,
    )


def absolute_control(scenario: AnyScenario, problem: Problem, u: Number, axis: int = 0) -> Number:
    """Rounding must not carry it past the actuator's limits. Inputs lie along `axis`."""
    control = _along(scenario.hold_input, u, axis) + u * problem.scale * problem.sign
    return control.clip(
        *(_along(end, u, axis) for end in scenario.actuator or (-math.inf, math.inf))
    )


def _along(vector: Number, like: Number, axis: int) -> Number:
    return wide(vector[(None,) * axis], like.ndim) if getattr(vector, "ndim", 0) else vector
