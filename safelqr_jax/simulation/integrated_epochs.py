"""Fast-forward by quadrature, with its refinement and the stepped sample that checks it."""

import functools
import math
from typing import Any

import jax
import numpy as np

from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Flag, Pair, Tree
from safelqr_jax.numerics.xla import FULL
from safelqr_jax.planning.scalar_optima import evaluate_lane
from safelqr_jax.problem.noise import Noise
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.rollouts.stationary import Asked, Draws, Rates, policy_rates, skipped_sums
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.totals import Events, Totals
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.fast_forward import Skipped, SkippedEpoch, Skipper
from safelqr_jax.simulation.sampled_epochs import SampledEpochs

_ROUNDING = 1e-13
"""Of the gap between two integrated costs, relative to either."""


class IntegratedEpochs(Skipper):
    check_names = ("skip_error", "sample_cost", "sample_expected", "sample_spread")

    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._problem: Any = batch.problem
        self._baseline = _BaselineRates(batch.problem, batch.reference.truth, batch.reference.gain)

    @functools.cached_property
    def _sampler(self) -> SampledEpochs:
        return SampledEpochs(self.batch)

    def _skipped(self, epoch: SkippedEpoch) -> Skipped:
        index, start, steps, policy, state, _ = epoch
        batch, reference, is_first = self.batch, self.batch.reference, index == self.first
        rates, nodes = accuracy.refined_lanes(
            policy_rates,
            self._problem,
            Asked(steps, is_first, 0.0 if batch.request.decompose else None),
            (reference.truth, policy),
            least_nodes=self._baseline.least_nodes,
            levels=(FULL, FULL),
        )
        if is_first:
            self._check_by_stepping(policy, rates, start, state.diverged)
        long_run_cost, variance, error = self._baseline.at(nodes)
        error = np.fmax(~state.diverged * rates.accuracy.error, error)
        self.checks["skip_error"] = np.fmax(self.checks["skip_error"], error)
        draws, gap = Draws.of(batch.source, index), rates.cost - long_run_cost
        shadow_cost = rates.shadow_cost
        paired = steps * reference.cost + np.sqrt(steps * variance) * draws.cost
        totals = Totals(
            sums=skipped_sums(self._problem, rates, reference.truth, steps, draws),
            readings=None,
            events=Events(*(steps * each for each in rates.events)),
            excess=steps * gap,
            shadow_excess=None if shadow_cost is None else steps * (shadow_cost - long_run_cost),
            cost=paired + steps * gap,
        )
        # A gap between two close loops is like a derivative of the cost, and has half its digits.
        error = abs(gap) * (self.relaxation + steps * error**0.5) + _ROUNDING * steps * rates.cost
        found = Skipped(totals, Noise().survival(draws.escape) < rates.accuracy.escape, error)
        if not (failed := np.isnan(rates.cost) & ~state.diverged).any():
            return found
        # A failure of quadrature is no escape.
        totals, *rest = self._sampler.of(epoch)
        sampled = Skipped(totals._replace(cost=paired + totals.excess), *rest)
        return jax.tree.map(functools.partial(np.where, failed), sampled, found)

    def _check_by_stepping(self, policy: Policy, rates: Rates, start: int, diverged: Flag) -> None:
        """A sample of the epoch, after an eighth in which the loop forgets its start."""
        reference, length = self.batch.reference, math.ceil(self.shortest)
        constants = EpochConstants(reference.truth, reference.controller, (policy,))
        times, counted = (start, start + length // 8, start + length), length - length // 8
        (sample,), _ = self.sample(self.batch.stepper(), constants, times)
        held = np.where((rates.accuracy.escape > 0) | diverged, np.nan, 1.0)
        self.checks |= {
            "sample_cost": held * sample.cost,
            "sample_expected": counted * rates.cost,
            "sample_spread": np.sqrt(counted * rates.variance),
        }


class _BaselineRates:
    """The baseline's long-run cost and variance per step, at any resolution.

    A learner is compared with it on the learner's own resolution, so that their errors cancel as
    the two loops come to agree.
    """

    def __init__(self, problem: Any, truth: Pair, gain: Tree) -> None:
        self._problem, self._lanes = problem, (truth, gain)
        self._known: dict[int, np.ndarray] = {}

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Cost, variance and relative error, as (3, run), with a resolution for each run."""
        rates = np.zeros((3, len(nodes)))
        for each in np.unique(nodes).tolist():
            known = self._known.setdefault(each, np.full((3, len(nodes)), -1.0))
            if len(new := np.flatnonzero((nodes == each) & (known[2] < 0))):
                problem, shared = (
                    self._problem.replace(nodes=each),
                    (Horizon.of(None, either=True), np.True_),
                )
                found = accuracy.each_lane(evaluate_lane, problem, shared, take(self._lanes, new))
                known[:, new] = found.cost, found.variance, found.accuracy.error
            rates[:, nodes == each] = known[:, nodes == each]
        return rates

    @functools.cached_property
    def least_nodes(self) -> np.ndarray:
        """The coarsest resolution at which each run's baseline meets the tolerance."""
        problem, nodes = self._problem, np.full(len(self._lanes[0][0]), self._problem.nodes)
        while problem.nodes < accuracy.FINEST:
            problem = accuracy.finer(problem)
            nodes[self.at(nodes)[2] > accuracy.TOLERANCE] = problem.nodes
        return nodes
