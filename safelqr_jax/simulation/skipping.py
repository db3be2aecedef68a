"""The host's side of fast-forward: which epochs to skip, refinement, and the stepped sample."""

import functools
import math

import numpy as np

from safelqr_jax.baselines import accuracy
from safelqr_jax.baselines.chain import Horizon
from safelqr_jax.baselines.gains import evaluate_lane, relaxation_time, tested_gains
from safelqr_jax.learners.planner import Planner, schedule
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Pair, Tree, take
from safelqr_jax.rollouts.fast_forward import Asked, Draws, Rates, policy_rates, skipped_sums
from safelqr_jax.rollouts.ledger import Totals
from safelqr_jax.rollouts.step import Actors, Events
from safelqr_jax.rollouts.stretch import Positions
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.simulation.stepping import Batch, Course, planned, stepped

SKIP_WORK = 100_000
"""A skipped epoch takes about as long as this many steps."""


class BaselineRates:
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


def shortest_skip(problem: Problem, variance: float = 0.0) -> float:
    """Epochs below this length are stepped: a loop must have time to forget its start.

    `variance` is that of `Tested`. It shows when saturation slows the loop.
    """
    return max(4096.0, 512 * max(relaxation_time(problem), min(variance / 4, 2**20)))


def first_skipped(epochs: list[tuple[int, int]], shortest: float) -> int:
    """Positions are unknown after a skip, so all epochs from the first long one are skipped."""
    long = (index for index, (start, end) in enumerate(epochs) if end - start >= shortest)
    return next(long, len(epochs))


def fast_forwarded(batch: Batch, planner: Planner, baseline: BaselineRates) -> tuple[Course, Cell]:
    """The learner's whole course, and the variables by which it checks itself."""
    problem, reference, zero = batch.problem, batch.reference, np.zeros(len(batch.source.run))
    epochs = list(schedule(planner.learner, batch.horizon))
    shortest = shortest_skip(problem, tested_gains(problem, batch.horizon).variance)
    first = first_skipped(epochs, shortest)
    (course,), _ = stepped(batch, [planner], epochs[first - 1][1] if first else 0)
    checks = dict.fromkeys(("skip_error", "sample_cost", "sample_expected", "sample_spread"), zero)
    for index, (start, end) in list(enumerate(epochs))[first:]:
        policy, ledger, steps = planned(batch, planner, course, start), course.ledger, end - start
        asked = Asked(float(steps), index == first, 0.0 if batch.request.decompose else None)
        rates, nodes = accuracy.refined_lanes(
            policy_rates,
            problem,
            asked,
            (reference.truth, policy.lean()),
            least_nodes=baseline.least_nodes,
        )
        if index == first:
            actors = Actors(reference.truth, reference.gain, (policy.lean(),))
            checks |= _sample(batch, actors, rates, start, math.ceil(shortest), ledger.diverged)
        long_run_cost, variance, error = baseline.at(nodes)
        errors = [checks["skip_error"], ~ledger.diverged * rates.accuracy.error, error]
        checks["skip_error"] = np.nanmax(errors, axis=0)
        draws, gap = Draws.of(batch.source, index), rates.cost - long_run_cost
        escapes = Noise().survival(draws.escape) < rates.accuracy.escape
        totals = Totals(
            skipped_sums(rates, reference.truth, asked.steps, draws),
            None,
            Events(*(asked.steps * each for each in rates.events)),
            asked.steps * (reference.cost + gap) + np.sqrt(asked.steps * variance) * draws.cost,
            asked.steps * gap,
            None
            if rates.shadow_cost is None
            else asked.steps * (rates.shadow_cost - long_run_cost),
        )
        points = (ledger.excess + float(t - start) * gap for t in batch.times if start < t <= end)
        course = course._replace(curve=(*course.curve, *points))
        ledger = ledger._replace(diverged=ledger.diverged | escapes)
        span = float(start), asked.steps
        settled = ledger.after(problem, policy, reference.truth, totals, span, zero)
        course = course.after(batch, *settled, planner.warms_up(start))
        batch.progress(SKIP_WORK)
    shadow = zero if batch.request.decompose else None
    return course._replace(ledger=course.ledger.closed(problem, zero, zero, shadow)), checks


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
