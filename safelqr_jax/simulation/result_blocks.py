"""One learner's finished runs, as the dataset's variables."""

import jax
import numpy as np

from safelqr_jax.baselines.braking import split
from safelqr_jax.baselines.projected import projections
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import schedule
from safelqr_jax.numerics.types import Flag, PerRun, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.rollouts.absolute import in_absolute_units
from safelqr_jax.rollouts.run_state import EpochRecord
from safelqr_jax.rollouts.step import StepRecord
from safelqr_jax.rollouts.totals import Events, Totals
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.dataset import Block
from safelqr_jax.simulation.external_runs import ExternalRuns
from safelqr_jax.simulation.host_loop import LearnerRuns

_OF_THE_BASELINE = {
    "baseline_cost": "cost",
    "baseline_spread": "spread",
    "planning_loss": "planning_loss",
    "baseline_loss": "loss",
    "baseline_gap": "gap",
}
"""Each variable's field of `Reference`."""


def block_of(batch: Batch, runs: LearnerRuns) -> Block:
    epochs = runs.epochs if batch.request.history else []
    state, warm_up_regret, epochs, curve = batch.device.fetch(
        (runs.state, runs.warm_up_regret, epochs, runs.curve), len(batch.source.run)
    )
    block = _totals(batch, state.totals, state.diverged, curve, warm_up_regret)
    block |= {"contradicted": state.contradicted, "lost_truth": state.lost_truth}
    if batch.request.history:
        block |= _epochs(batch, runs.planner.learner, epochs)
    return block | _trajectories(batch, runs.steps) if runs.steps else block


def external_block(batch: Batch, runs: ExternalRuns) -> Block:
    """It has no epochs, and no set or filter that could be audited."""
    block = _totals(batch, runs.totals, runs.diverged, runs.curve, batch.zero)
    block |= {"contradicted": runs.contradicted, "lost_truth": batch.zero != 0}
    block["filtered_steps"] = batch.zero + np.nan
    return block if runs.steps is None else block | _trajectories(batch, [runs.steps])


def _totals(
    batch: Batch, totals: Totals, diverged: Flag, curve: list[PerRun], warm_up: PerRun
) -> Block:
    # Infinity, unlike NaN, cannot drop out of a mean unnoticed.
    regrets = _regrets(batch, totals, warm_up)
    block = {name: np.where(diverged, np.inf, values) for name, values in regrets.items()}
    if batch.request.history:
        curve = [*curve, totals.excess]
        block["paired_regret_curve"] = np.where(np.isnan(curve), np.inf, curve)
        block["time"] = np.array([*batch.times, batch.horizon])
    return block | {"diverged": diverged} | _baseline(batch) | _counts(batch, totals.events)


def _regrets(batch: Batch, totals: Totals, warm_up: PerRun) -> Block:
    reference, steps, paired = batch.reference, float(batch.horizon), totals.excess
    regret = paired * np.nan
    if batch.simulated.has_expected_cost:
        regret = totals.cost - steps * reference.cost
    regrets = {"paired_regret": paired} | ({} if reference.cost is None else {"regret": regret})
    if not batch.request.fast_forward:  # whose samples carry a control variate
        regrets["total_cost"] = totals.cost
    if totals.shadow_excess is not None:
        regrets["regret_warm_up"] = warm_up
        regrets["regret_estimation"] = totals.shadow_excess - warm_up
        regrets["regret_randomness"] = regret - paired
        regrets["regret_safety"] = paired - totals.shadow_excess
    if reference.best_gap is not None:
        regrets["regret_vs_best"] = paired + steps * reference.best_gap
    return regrets


def _baseline(batch: Batch) -> Block:
    reference = batch.reference
    block = {name: getattr(reference, field) for name, field in _OF_THE_BASELINE.items()}
    block["a"], block["b"] = batch.problem.mirror(reference.truth)
    block["true_parameter"] = plant_of(batch.problem).parameters(reference.truth)
    gain, block["baseline_braking"] = split(reference.gain)
    block["baseline_gain"] = _components(gain)
    block["baseline_error"], block["baseline_escape"] = reference.accuracy or (None, None)
    return {name: values for name, values in block.items() if values is not None}


def _counts(batch: Batch, events: Events) -> Block:
    counts: Block = {"violations": events.violations, "infeasible_steps": events.infeasible}
    counts["filtered_steps"] = events.boundary
    if projections(batch.reference.controller):
        counts["unconverged_steps"] = events.unconverged
    if batch.problem.band is not None:
        counts["band_exits"] = events.band_exits
    if not batch.request.fast_forward:
        return {name: count.astype(np.int64) for name, count in counts.items()}
    return counts | {"expected_unsafe_steps": events.violations, "violations": batch.zero + np.nan}


def _epochs(batch: Batch, learner: Learner, epochs: list[EpochRecord]) -> Block:
    records = [each._replace(gain=_components(each.gain)) for each in epochs]
    starts, ends = np.array(list(schedule(learner, batch.horizon))).T
    stacked = jax.tree.map(lambda *rows: np.array(rows), *records)._asdict()
    return {name: values for name, values in stacked.items() if values is not None} | {
        "epoch_start": starts,
        "epoch_length": ends - starts,
    }


def _trajectories(batch: Batch, pieces: list[StepRecord]) -> Block:
    scenario, horizon = batch.request.scenario, batch.horizon
    steps = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    block = plant_of(batch.problem).recorded_limits(scenario, horizon)
    block["trajectory_time"] = np.arange(horizon - len(steps.noise), horizon)
    if scenario.targets is not None:
        block["target"] = scenario.target_at(block["trajectory_time"])
    return in_absolute_units(scenario, batch.problem, steps)._asdict() | block


def _components(gain: Tree) -> np.ndarray:
    """K as (component, run)."""
    return np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(gain)])
