"""Fast-forward by quadrature, with its refinement and the stepped sample that checks it."""

import functools

import numpy as np

from safelqr_jax.baselines import accuracy
from safelqr_jax.baselines.chain import Horizon
from safelqr_jax.baselines.gains import evaluate_lane
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.pytrees import Pair, Tree, take
from safelqr_jax.rollouts.fast_forward import Asked, Draws, Rates, policy_rates, skipped_sums
from safelqr_jax.rollouts.ledger import Totals
from safelqr_jax.rollouts.step import Actors, Events
from safelqr_jax.rollouts.stretch import Positions
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.simulation.skipping import Skip, Skipped
from safelqr_jax.simulation.stepping import Batch


class IntegratedEpochs:
    checks = ("skip_error", "sample_cost", "sample_expected", "sample_spread")

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._baseline = _BaselineRates(batch.problem, batch.reference.truth, batch.reference.gain)

    def __call__(self, skip: Skip, policy: Policy, diverged: np.ndarray, checks: Cell) -> Skipped:
        batch, reference, steps = self._batch, self._batch.reference, skip.steps
        rates, nodes = accuracy.refined_lanes(
            policy_rates,
            batch.problem,
            Asked(steps, skip.is_first, 0.0 if batch.request.decompose else None),
            (reference.truth, policy),
            least_nodes=self._baseline.least_nodes,
        )
        if skip.is_first:
            actors = Actors(reference.truth, reference.gain, (policy,))
            checks = checks | _sample(batch, actors, rates, skip.start, skip.shortest, diverged)
        long_run_cost, variance, error = self._baseline.at(nodes)
        errors = [checks["skip_error"], ~diverged * rates.accuracy.error, error]
        draws, gap = Draws.of(batch.source, skip.index), rates.cost - long_run_cost
        totals = Totals(
            skipped_sums(rates, reference.truth, steps, draws),
            None,
            Events(*(steps * each for each in rates.events)),
            steps * (reference.cost + gap) + np.sqrt(steps * variance) * draws.cost,
            steps * gap,
            None if rates.shadow_cost is None else steps * (rates.shadow_cost - long_run_cost),
        )
        escapes = Noise().survival(draws.escape) < rates.accuracy.escape
        return Skipped(totals, escapes, checks | {"skip_error": np.nanmax(errors, axis=0)})


class _BaselineRates:
    """The baseline's long-run cost and variance per step, at any resolution.

    A learner is compared with it on the learner's own resolution, so that their errors cancel as
    the two loops come to agree.
    """

    def __init__(self, problem: Problem, truth: Pair, gain: Tree) -> None:
        self._problem, self._lanes = problem, (truth, gain)
        self._known: dict[int, np.ndarray] = {}

    def at(self, nodes: np.ndarray) -> np.ndarray:
        """Cost, variance and relative error, as (3, run), with a resolution for each run."""
        rates = np.zeros((3, len(nodes)))
        for each in np.unique(nodes).tolist():
            known = self._known.setdefault(each, np.full((3, len(nodes)), -1.0))
            if len(new := np.flatnonzero((nodes == each) & (known[2] < 0))):
                problem, shared = self._problem.replace(nodes=each), (Horizon.of(None), np.True_)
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


def _sample(
    batch: Batch, actors: Actors, rates: Rates, start: int, steps: int, diverged: np.ndarray
) -> Cell:
    """Steps a stretch of the epoch, after an eighth in which the loop forgets its start."""
    advance, settled = batch.stepper(), start + steps // 8
    positions = Positions.all_at(np.zeros(len(diverged)), shadows=batch.request.decompose)
    for first, stop in ((start, settled), (settled, start + steps)):
        positions, (tally,) = advance(actors, positions, first, stop, lambda _: None)
    held = np.where((rates.accuracy.escape > 0) | diverged, np.nan, 1.0)
    return {
        "sample_cost": held * Totals.of(batch.problem, tally).cost,
        "sample_expected": (stop - first) * rates.cost,
        "sample_spread": np.sqrt((stop - first) * rates.variance),
    }
