"""What planning gives to the learners and to the baseline, for a concrete problem.

Where quadrature gives the cost, the work is in `scalar.py`. Elsewhere it is in `tabulate.py`, and
the long run's K_opt serves every horizon.
"""

import functools
from typing import Any

import jax
import numpy as np

from safelqr_jax.baselines import riccati
from safelqr_jax.errors import InputError
from safelqr_jax.numerics.host import side_by_side
from safelqr_jax.numerics.pytrees import put, spread, take
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.planning import scalar, tabulate
from safelqr_jax.planning.across_plants import Plants
from safelqr_jax.planning.base import (
    DEFAULT,
    LOSS,
    MARGINS,
    Gains,
    Method,
    Reference,
    Table,
    loss_text,
    remembered,
)
from safelqr_jax.planning.descent import STEPS, Optimizer
from safelqr_jax.planning.optimal import is_optimal

_LONGEST_RELAXATION = 2**20
"""A loop that may escape has no finite variance."""


def table(
    problem: Any, horizon: int | None, run: int | None = None, method: Method = DEFAULT
) -> Table:
    """K_opt(·, T), where None is the long run, as accurate as a `run` so long can show."""
    if problem.has_quadrature:
        return scalar.tested(problem, _allowed(problem, method), horizon, run).table(horizon)
    gains, loss, _ = _sampled(problem, method.optimizer)
    return Table(gains, loss, loss_text(loss) if loss > LOSS else None)


def epoch_gains(problem: Any, method: Method, run: int, horizon: int) -> Gains:
    """K_opt(·, T_s), for the many T_s of the epochs of a `run`."""
    if problem.has_quadrature and not is_optimal(problem):
        return scalar.epoch_gains(problem, method, run, horizon)
    return table(problem, None, run, method).gains


def reference(problem: Any, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
    """The baseline of each run. A plant outside Θ gets a search of its own; two get a test."""
    if problem.has_quadrature:
        return scalar.reference(problem, horizon, truth, against_best=against_best)
    gains, loss, _ = _sampled(problem, None)
    controller, stray = Plants.of(problem, gains, truth).controller, ~problem.holds(truth)
    entries = np.concatenate([each.reshape(-1, len(stray)) for each in truth])
    runs = np.flatnonzero(stray)[np.unique(entries[:, stray], True, axis=1)[1]]
    centre = np.concatenate([np.ravel(each) for each in problem.centre])
    furthest = runs[np.argsort(-np.linalg.norm(entries[:, runs].T - centre, axis=1))[:2]]
    for run in runs:
        own, lost = tabulate.outside(problem, gains, take(truth, run), test=run in furthest)
        alike, loss = (entries == entries[:, [run]]).all(0), max(loss, lost)
        put(controller, alike, Plants.of(problem, own, take(truth, [run])).controller)
    return Reference(truth, controller.gain, controller, loss=np.full(len(stray), loss))


@remembered
def margin_shifts(problem: Any, method: Method) -> Tree:
    """How K_opt at the centre of Θ moves when the limits close in by each of `MARGINS`."""
    if problem.has_quadrature:
        found = scalar.for_margins(problem, method)
    else:
        found = side_by_side(functools.partial(_for_margin, problem, method.optimizer), MARGINS)
    return jax.tree.map(lambda *gains: np.stack(gains) - np.asarray(gains[0]), *found)


def relaxation_time(problem: Any, horizon: int | None) -> float:
    """Given a horizon, it allows for a saturating actuator, if quadrature can tell."""
    # A linear loop's cost has a relative variance of about four relaxation times per step.
    known = problem.has_quadrature and horizon is not None
    variance = scalar.tested(problem, DEFAULT, horizon).variance if known else 0
    return max(riccati.relaxation_time(problem), min(variance / 4, _LONGEST_RELAXATION))


@remembered
def _sampled(problem: Any, optimizer: Optimizer) -> tabulate.Tabulated:
    size = None if optimizer is None else _sampled(problem, None).size
    return tabulate.tabulate(problem, optimizer, size)


def _for_margin(problem: Any, optimizer: Optimizer, margin: float) -> Tree:
    """All margins have the same noise, so its error cancels."""
    gains, steps = _sampled(problem, optimizer).gains, STEPS if optimizer else tabulate.FEW_STEPS
    gains = tabulate.tuned(problem.closer(margin), gains, problem.centre, optimizer, steps)
    return take(Plants.of(problem, gains, spread(problem.centre, 1)).controller.gain, 0)


def _allowed(problem: Any, method: Method) -> Method:
    if method != DEFAULT and is_optimal(problem):
        raise InputError(
            f"learner.{'planner' if method.sampled else 'optimizer'}: the class optimal comes from "
            "policy iteration, which neither samples nor searches. Remove the option."
        )
    return method
