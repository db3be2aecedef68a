"""A learner's finished course, as the dataset's variables."""

import jax
import numpy as np

from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import schedule
from safelqr_jax.pytrees import Tree
from safelqr_jax.rollouts.ledger import in_absolute_units
from safelqr_jax.rollouts.step import Seen
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.simulation.stepping import Batch, Course


def cell_of(batch: Batch, learner: Learner, course: Course, path: list[Seen]) -> Cell:
    course = batch.engine.fetch(course, len(batch.source.run))
    ledger, reference = course.ledger, batch.reference
    # Infinity, unlike NaN, cannot drop out of a mean unnoticed.
    cell = {k: np.where(ledger.diverged, np.inf, v) for k, v in _regrets(batch, course).items()}
    cell |= {name: getattr(ledger, name) for name in ("diverged", "contradicted", "lost_truth")}
    cell["a"], cell["b"] = batch.problem.mirror(reference.truth)
    cell["baseline_gain"] = _components(reference.gain)
    if reference.cost is None:
        cell["baseline_loss"] = np.asarray(reference.loss)
    else:
        cell["baseline_cost"], cell["baseline_spread"] = reference.cost, reference.spread
        cell["baseline_error"], cell["baseline_escape"] = reference.accuracy
        cell["planning_loss"] = reference.planning_loss
    counts = {"violations": ledger.events.violations, "infeasible_steps": ledger.events.infeasible}
    if batch.problem.is_matrix:
        counts["unconverged_steps"] = ledger.events.unconverged
    if batch.problem.band is not None:
        counts["band_exits"] = ledger.events.band_exits
    if batch.request.fast_forward:
        cell |= counts | {"expected_unsafe_steps": counts["violations"]}
        cell["violations"] = np.full(len(ledger.excess), np.nan)
    else:
        cell |= {name: count.astype(np.int64) for name, count in counts.items()}
    if batch.request.history:
        cell |= _history(batch, learner, course)
    return cell | _trajectories(batch, path) if path else cell


def _regrets(batch: Batch, course: Course) -> Cell:
    ledger, reference, steps = course.ledger, batch.reference, float(batch.horizon)
    if reference.cost is None:
        return {"paired_regret": ledger.excess}
    regret, paired = ledger.cost - steps * reference.cost, ledger.excess
    if not batch.simulated.has_expected_cost:
        regret = regret * np.nan
    regrets = {"regret": regret, "paired_regret": paired}
    if ledger.shadow_excess is not None:
        regrets["regret_warm_up"] = course.warm_up
        regrets["regret_estimation"] = ledger.shadow_excess - course.warm_up
        regrets["regret_randomness"] = regret - paired
        regrets["regret_safety"] = paired - ledger.shadow_excess
    if reference.best_gap is not None:
        regrets["regret_vs_best"] = paired + steps * reference.best_gap
    return regrets


def _history(batch: Batch, learner: Learner, course: Course) -> Cell:
    records = [each._replace(gain=_components(each.gain)) for each in course.epochs]
    starts, ends = np.array(list(schedule(learner, batch.horizon))).T
    curve = np.array([*course.curve, course.ledger.excess])
    return jax.tree.map(lambda *rows: np.array(rows), *records)._asdict() | {
        "epoch_start": starts,
        "epoch_length": ends - starts,
        "paired_regret_curve": np.where(np.isnan(curve), np.inf, curve),
        "time": np.array([*batch.times, batch.horizon]),
    }


def _trajectories(batch: Batch, path: list[Seen]) -> Cell:
    scenario, horizon = batch.request.scenario, batch.horizon
    seen = jax.tree.map(lambda *pieces: np.concatenate(pieces), *path)
    if batch.problem.is_matrix:
        faces, bounds = batch.problem.limits
        lengths = np.linalg.norm(faces, axis=1) + ~faces.any(1)
        faces, bounds = faces / lengths[:, None], bounds / lengths
        cell = {"faces": faces, "bounds": bounds * batch.problem.scale + faces @ scenario.setpoint}
    else:
        cell = {"position_limits": np.array(scenario.limits(horizon))}
    cell["trajectory_time"] = np.arange(horizon - len(seen.noise), horizon)
    return in_absolute_units(scenario, batch.problem, seen)._asdict() | cell


def _components(gain: Tree) -> np.ndarray:
    """K as (component, run)."""
    return np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(gain)])
