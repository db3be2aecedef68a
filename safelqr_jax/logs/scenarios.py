"""The scenario that a fit supports, and no more."""

from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs.regression import Model, Regression
from safelqr_jax.logs.validation import BOX_CONFIDENCE, Validation
from safelqr_jax.problem.matrix_scenario import MatrixScenario, history_rows
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scenario import Scenario


def scenario_of(
    model: Model,
    fit: Regression,
    found: Validation,
    doubts: list[str],
    setpoint: float,
    r: float | None,
    **limits: Any,
) -> Scenario | MatrixScenario:
    order, readings = model.order, fit.regressors[:, 0]
    (a, b), c, axes = np.split(fit.weights[:-1], 2), fit.weights[-1], np.eye(len(fit.weights))[:-1]
    half, gain = found.half_widths(axes), b.sum()
    error = found.errors(axes[None, order:].sum(1), BOX_CONFIDENCE)[0, 0]
    if error >= abs(gain):
        raise InputError(
            f"input: the log leaves even the sign of b open ({gain - error:.3g} to "
            f"{gain + error:.3g}). Record for longer, or with larger changes of the input."
        )
    if fit.std < 1e-9 * readings.std():
        raise InputError("position: the log has no noise, and a scenario needs some. Add it.")
    hold_input = float(((1 - a.sum()) * setpoint - c) / gain)
    noise = _noise(fit, found, np.repeat([setpoint, hold_input], order), limits["risk"] is None)
    if order == 1 and half[1] >= abs(gain):
        half[1] = max(0.9 * abs(gain), error)
        doubts.append("The blocks of the log leave the sign of b open. The box was cut short of 0.")
    if abs(setpoint - (readings.max() + readings.min()) / 2) > np.ptp(readings):
        doubts.append(
            f"The setpoint is far outside the log's range of {readings.min():.4g} to "
            f"{readings.max():.4g}, and the plant may not be linear so far."
        )
    shared: Any = {"hold_input": hold_input, "name": "fitted", "doubts": doubts, **limits}
    effort = float(gain**2) if r is None else r
    if model.states == 1:
        ends = np.column_stack([fit.weights[:-1] - half, fit.weights[:-1] + half]).tolist()
        return Scenario(*ends, noise=noise, r=effort, setpoint=setpoint, **shared)  # type: ignore[misc]
    states, first = model.states, np.eye(model.states)[0]
    ages = model.delay + np.arange(order)
    used = np.r_[:order, np.where(ages, order + ages - 1, states)]
    rows, spreads = np.zeros((2, states, states + 1))
    rows[0, used], rows[1:], spreads[0, used] = fit.weights[:-1], history_rows(states, order), half
    shared["position"] = [limits["position"], *[(None, None)] * (states - 1)]
    return MatrixScenario(
        rows[:, :-1],
        rows[:, -1:],
        A_spread=spreads[:, :-1],
        B_spread=spreads[:, -1:],
        noise=noise,
        noise_std=noise.std * first,
        Q=first,
        R=effort,
        setpoint=np.repeat([setpoint, hold_input], [order, model.memory]),
        order=order,
        **shared,
    )


def _noise(fit: Regression, found: Validation, rest: np.ndarray, bounded: bool) -> Noise:
    """Covers the log's residuals for every plant in the box, and the error at `rest`.

    A log fixes the sum of a signal's weights far better than each of them. So at a higher order
    the box is taken over the latest value and its differences.
    """
    order = len(rest) // 2
    sums = np.kron(np.eye(2), np.triu(np.ones((order, order))))
    sizes = abs((fit.regressors - rest) @ np.linalg.inv(sums))
    widths = found.half_widths(np.vstack([np.c_[sums, np.zeros(len(rest))], np.append(rest, 1)]))
    worst = abs(fit.residuals) + sizes @ widths[:-1]
    if not bounded:
        return Noise("gaussian", float(np.sqrt(np.mean((worst + widths[-1]) ** 2))))
    bound = max(worst.max(), 1.2 * abs(fit.residuals).max(), 3 * fit.std) + widths[-1]
    std = max(fit.std, bound / 8)
    return Noise("truncated_gaussian", float(std), float(min(bound / std, 8)))
