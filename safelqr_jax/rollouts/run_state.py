"""One learner's run from epoch to epoch: its totals, what it remembers, and what went wrong.

All of this is elementwise, so it serves one traced run, and many runs in NumPy or on a device.
"""

import math
from typing import Any, NamedTuple

import jax

from safelqr_jax.baselines.classes import brakes
from safelqr_jax.learners.planner import Knowledge
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.batch_last import joined, magnitude
from safelqr_jax.numerics.types import Flag, Number, Pair, PerRun, Position, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.rollouts.totals import Events, Totals

DIVERGED = 1e7
"""A run has diverged when an epoch's root-mean-square position passes this many noise widths.

Beyond it rounding drowns the noise in the regression sums, so estimates mean nothing.
"""


class EpochRecord(NamedTuple):
    """An epoch, under the names that the dataset gives it."""

    estimate_a: Number
    estimate_b: Number
    nominal_a: Number
    nominal_b: Number
    radius: Number
    gain: Tree
    boundary_share: PerRun
    covered: Flag
    epoch_violations: PerRun
    epoch_contradicted: Number
    braking: Number = None
    margin: PerRun | None = None
    box_margin: PerRun | None = None
    parameter_estimate: Number = None
    parameter_low: Number = None
    parameter_high: Number = None

    def with_margins(
        self, problem: Problem, policy: Policy, sums: Any, steps: Number
    ) -> "EpochRecord":
        """Apart, since a run without history need not pay for them."""
        whole = plant_of(problem).box_margin(sums, steps)
        own = policy.region.margin(sums, steps)
        return self._replace(margin=own * problem.scale, box_margin=whole * problem.scale)


class RunState(NamedTuple):
    """After some whole epochs. The flags mean what the dataset's variables of the same names do."""

    totals: Totals
    memory: Tree
    diverged: Flag
    contradicted: Flag
    lost_truth: Flag

    @classmethod
    def at_start(cls, known: Knowledge, zero: PerRun, *, shadow: bool = False) -> "RunState":
        totals = Totals(known.sums, None, Events.none(zero), zero, zero if shadow else None, zero)
        no = zero != 0
        return cls(totals, known.memory, no, no, no)

    @property
    def known(self) -> Knowledge:
        """All that the next plan may see."""
        return Knowledge(self.totals.sums, self.memory, self.totals.readings)

    def after(
        self,
        problem: Problem,
        policy: Policy,
        truth: Pair,
        epoch: Totals,
        span: Pair,
        baseline: Position,
    ) -> tuple["RunState", EpochRecord]:
        """With one more factored epoch of `span`, (start, steps). It left the baseline there."""
        (start, steps), covered = span, policy.covers(problem, truth)
        if problem.misspecification is not None:
            # The set is convex, so the two ends of a drift stand for all of it.
            first, last = (
                policy.covers(problem, problem.misspecification.plant(truth, time))
                for time in (start, start + steps - 1)
            )
            covered = first & last
        sound = ~self.diverged  # a set planned after that says nothing about θ* or Θ
        state = RunState(
            self.totals.then(epoch, None),
            policy.memory,
            diverged=self.diverged | ~is_held(problem, epoch.sums, steps, baseline),
            contradicted=self.contradicted | sound & (policy.contradicted > 0),
            lost_truth=self.lost_truth | sound & ~covered,
        )
        assert policy.estimate is not None
        estimate, nominal = problem.mirror(policy.estimate), problem.mirror(policy.theta)
        record = EpochRecord(
            estimate_a=estimate[0],
            estimate_b=estimate[1],
            nominal_a=nominal[0],
            nominal_b=nominal[1],
            radius=policy.radius,
            gain=policy.gain,
            braking=policy._braking,
            boundary_share=epoch.events.boundary / steps,
            covered=covered,
            epoch_violations=epoch.events.violations,
            epoch_contradicted=policy.contradicted,
        )
        if policy._braking is None and brakes(problem):  # as in a warm-up
            record = record._replace(braking=joined(*[0.0 * covered[None]] * 2))
        if policy._parameters is not None:
            value, low, high = policy._parameters
            record = record._replace(
                parameter_estimate=value, parameter_low=low, parameter_high=high
            )
        return state, record

    def at_end(
        self,
        problem: Problem,
        baseline: Position,
        x: Position,
        shadow: Position | None,
        time: Number,
    ) -> "RunState":
        """The paper's cost ends with x_T'Q x_T."""
        ends = jax.tree.map(lambda each: problem.off_target(each, time), (baseline, x, shadow))
        (baseline, x, shadow), totals = ends, self.totals
        paired = problem.final_cost(baseline)
        if shadow is not None:
            ended = totals.shadow_excess + (problem.final_cost(shadow) - paired)
            totals = totals._replace(shadow_excess=ended)
        excess = totals.excess + (problem.final_cost(x) - paired)
        totals = totals._replace(excess=excess, cost=totals.cost + problem.final_cost(x))
        return self._replace(
            totals=totals, diverged=self.diverged | ~(magnitude(excess) < math.inf)
        )


def is_held(problem: Problem, sums: Any, steps: Number, baseline: Position) -> Flag:
    """Whether neither a learner over these steps, nor the baseline after them, has diverged."""
    return (problem.squared_sizes(sums) < DIVERGED**2 * steps) & (problem.size(baseline) < DIVERGED)
