"""The scenario that a fit supports, and no more.

With z for the regressors, and z₀ for their values at the setpoint, a position's equation is

    x' − setpoint = weights · (z − z₀) + (the error at z₀) + noise + (the sensor's rounding)

Θ holds the weights. The terms in brackets are declared errors, and so is any part of the residuals
that earlier ones foretell. The noise covers the rest of every residual, for every plant of Θ.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs.instruments import Instrumented, instrumented
from safelqr_jax.logs.regression import Model, Regression, principal_axes, regress
from safelqr_jax.logs.sampling import Steps
from safelqr_jax.logs.validation import (
    BOX_CONFIDENCE,
    Validation,
    predictable,
    resolution,
    validate,
)
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.matrix_scenario import MatrixScenario, history_rows
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.parameters import MAX_PARAMETERS
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.safe_sets import bands
from safelqr_jax.safe_sets.scaled import scaled

HORIZON = 2**16
"""Over which a band with a risk is judged."""
_FINE = 0.02
"""A sensor's rounding below this share of the noise is not worth declaring."""
_LEAST_NOISE = 0.3
"""The share of the residuals that counts as noise, however much the rounding explains."""


class Fitted(NamedTuple):
    """A model, with a regression and its validation for each position."""

    model: Model
    fits: list[Regression]
    validations: list[Validation]
    instrumented: Instrumented | None

    @classmethod
    def of(cls, steps: Steps, model: Model) -> "Fitted":
        """Under feedback, sensor noise may bias a fit by less than the test of the two can show."""
        fits, checked = regress(steps, model), instrumented(steps, model)
        validations = [validate(fit, steps.recording[fit.places]) for fit in fits]
        if checked is not None:
            covered = checked.disagree | (checked.feedback and checked.unfixed is None)
            for index in np.flatnonzero(covered):
                validations[index] = validations[index]._replace(other=checked.estimates[index])
        return cls(model, fits, validations, checked)

    def to_quote(self) -> "Fitted":
        """With each instrumental estimate that is firm, and outside least squares' intervals."""
        if (checked := self.instrumented) is None or checked.unfixed is not None:
            return self
        fits, validations = list(self.fits), list(self.validations)
        for index in np.flatnonzero(checked.suspect):
            fit, other = fits[index], checked.estimates[index]
            change = other.weights - fit.weights
            if validations[index].estimate.gaps(other).max() < 1:
                continue
            residuals = fit.residuals - fit.regressors @ change[:-1] - change[-1]
            fits[index] = fit._replace(weights=other.weights, residuals=residuals)
            validations[index] = validations[index]._replace(estimate=other)
        return self._replace(fits=fits, validations=validations)

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a and b as (age, position, signal), and c."""
        weights, order = np.array([fit.weights for fit in self.fits]), self.model.order
        a, b = (
            each.reshape(len(weights), order, -1).swapaxes(0, 1)
            for each in np.split(weights[:, :-1], [order * len(weights)], 1)
        )
        return a, b, weights[:, -1]

    def companion(self) -> np.ndarray:
        """From the past readings to the next ones."""
        newest = np.hstack(list(self.matrices()[0]))
        return np.vstack([newest, np.eye(newest.shape[1] - len(newest), newest.shape[1])])

    def readings(self, position: int) -> np.ndarray:
        return self.fits[position].regressors[:, position]


def scenario_of(
    fitted: Fitted, doubts: list[str], setpoint: Any, r: Any, **limits: Any
) -> AnyScenario:
    (model, fits, validations, _), (a, b, _) = fitted, fitted.matrices()
    count, inputs = b.shape[1:]
    if count == 1:
        setpoint = np.array([checks.number("setpoint", np.squeeze(setpoint)[()])])
    setpoint = arrays.shaped("setpoint", setpoint, (count,), fill=True)
    _require_evidence(fitted)
    doubts += _far_setpoints(fitted, setpoint)
    hold_input, model_error = _at_rest(fitted, setpoint)
    rest = np.r_[np.tile(setpoint, model.order), np.tile(hold_input, model.order)]
    by_axes = len(rest) > 2 and count * len(rest) <= MAX_PARAMETERS
    axes = _axes(fits[0]) if by_axes else np.eye(len(rest))
    ranges = [each.ranges(np.c_[axes, 0 * rest]) for each in validations]
    middles, widths = np.swapaxes(ranges, 0, 1)
    directions = np.linalg.inv(axes).T
    shifts = middles @ directions
    centre = np.array([fit.weights[:-1] for fit in fits]) + shifts
    terms = widths[..., None] * directions  # (position, axis, regressor)
    sensor = np.array([resolution(fitted.readings(index)) / 2 for index in range(count)])
    sensor *= sensor > _FINE * np.array([fit.std for fit in fits])
    law, stds, foretold = _noise(
        fitted, shifts, terms, rest, sensor, bounded=limits["risk"] is None
    )
    model_error += foretold
    effort = (b.sum(0) ** 2).sum(0) if r is None else r
    shared: Any = {"name": "fitted", "doubts": doubts, **limits}
    states = model.size(count, inputs)
    if states == inputs == 1:
        ends = (centre.T + np.outer(widths, (-1, 1))).tolist()
        if ends[1][0] <= 0 <= ends[1][1]:
            gain = abs(b.item())
            nearest = min(0.1 * gain, gain - _gain_error(fitted))
            ends[1][int(b.item() < 0)] = math.copysign(nearest, b.item())
            doubts.append("The log leaves the sign of b open. The box was cut short of 0.")
        return Scenario(
            a=ends[0],
            b=ends[1],
            noise=law.replace(std=stds.item()),
            r=np.squeeze(effort)[()],
            setpoint=setpoint.item(),
            hold_input=hold_input.item(),
            model_error=model_error.item(),
            sensor_error=sensor.item() or None,
            **shared,
        )

    # Where each regressor is among the states and inputs.
    ages = np.r_[states : states + inputs, a.size // count : states][model.delay * inputs :]
    places = np.eye(states + inputs)[np.r_[: a.size // count, ages]]
    newest = np.eye(states, count)
    rows = np.vstack([centre @ places, history_rows((states, inputs), model.order, count)])
    if by_axes:
        shared["parameters"] = {
            f"axis{axis + 1}" + f"_of_x{position + 1}" * (count > 1): apart(
                np.outer(newest[:, position], terms[position, axis] @ places)
            )
            for position, axis in np.ndindex(widths.shape)
        }
    else:
        shared["A_spread"], shared["B_spread"] = apart(newest @ widths @ places)
    band = arrays.intervals("band", limits["position"], setpoint, "setpoint")
    shared["position"] = [*band.tolist(), *[(None, None)] * (states - count)]
    past = np.zeros(inputs * model.memory)
    return MatrixScenario(
        *apart(rows),
        noise=law,
        noise_std=newest @ stds,
        Q=newest.sum(1),
        R=effort,
        setpoint=np.r_[np.tile(setpoint, model.order), np.resize(hold_input, len(past))],
        hold_input=hold_input,
        model_error=newest @ model_error,
        sensor_error=np.r_[np.tile(sensor, model.order), past] if sensor.any() else None,
        order=model.order if states > count else None,
        **shared,
    )


def verdict(scenario: AnyScenario) -> tuple[bool, str]:
    """Whether the band can be held for all of Θ. One that could not even run raises InputError."""
    over = f" over {checks.spell(HORIZON)} steps" * (scenario.risk is not None)
    if not scaled(scenario, HORIZON).caveats:
        return True, f"The band can be held{over}, for all of Θ."
    matrices = _as_matrices(scenario) if isinstance(scenario, Scenario) else scenario
    advice = bands.mends(matrices, HORIZON, looking_ahead=matrices is scenario)
    return False, f"The band cannot be promised{over} until learning has narrowed Θ. {advice}"


def is_held(scenario: AnyScenario) -> bool:
    """The same without the reason, and sooner where it is not."""
    if isinstance(scenario, MatrixScenario) and not bands.seems_held(scenario, HORIZON):
        return False
    return not scaled(scenario, HORIZON).caveats


def _as_matrices(scenario: Scenario) -> MatrixScenario:
    same = "noise position control risk setpoint hold_input model_error sensor_error"
    return MatrixScenario(
        np.mean(scenario.a),
        np.mean(scenario.b),
        A_spread=np.ptp(scenario.a) / 2,
        B_spread=np.ptp(scenario.b) / 2,
        R=scenario.r,
        **{name: getattr(scenario, name) for name in same.split()},
    )


def _gain_error(fitted: Fitted) -> float:
    """Of the sum of the weights on the one input."""
    order = fitted.model.order
    total = np.r_[np.zeros(order), np.ones(order), 0]
    return float(fitted.validations[0].estimate.errors(total[None], BOX_CONFIDENCE)[0, 0])


def _require_evidence(fitted: Fitted) -> None:
    gain = fitted.matrices()[1].sum(0)
    if gain.size == 1 and (error := _gain_error(fitted)) >= abs(total := gain.item()):
        raise InputError(
            f"input: the log leaves even the sign of b open ({total - error:.3g} to "
            f"{total + error:.3g}). Record for longer, or with larger changes of the input."
        )
    if any(fit.std < 1e-9 * fitted.readings(i).std() for i, fit in enumerate(fitted.fits)):
        raise InputError("position: the log has no noise, and a scenario needs some. Add it.")


def _far_setpoints(fitted: Fitted, setpoint: np.ndarray) -> list[str]:
    ranges = [(each.min(), each.max()) for each in map(fitted.readings, range(len(setpoint)))]
    return [
        f"The setpoint is far outside the log's range of {low:.4g} to {high:.4g}, and the plant "
        "may not be linear so far."
        for value, (low, high) in zip(setpoint, ranges, strict=True)
        if abs(value - (low + high) / 2) > high - low
    ]


def _at_rest(fitted: Fitted, setpoint: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The holding input nearest to the log's mean, and how far each position may then move."""
    (a, b, c), order = fitted.matrices(), fitted.model.order
    leak, gain = np.eye(len(c)) - a.sum(0), b.sum(0)
    logged, stds = fitted.fits[0].regressors[:, -gain.shape[1] :], [fit.std for fit in fitted.fits]
    mean, spread = logged.mean(0), logged.std(0)
    wanted = (leak @ setpoint - c - gain @ mean) / stds
    hold_input = mean + spread * np.linalg.lstsq((gain * spread) / np.c_[stds], wanted)[0]
    rest = np.r_[np.tile(setpoint, order), np.tile(hold_input, order), 1]
    unsure = np.array([np.abs(each.ranges(rest[None])).sum() for each in fitted.validations])
    missed = abs(leak @ setpoint - c - gain @ hold_input)
    if (missed > unsure).any():
        # The least change, in each reading's own spread. A change of the input is all but free.
        sizes = np.r_[fitted.fits[0].regressors[:, : len(c)].std(0), 1e4 * spread]
        error = (c + gain @ hold_input - leak @ setpoint) / stds
        change = sizes * np.linalg.lstsq(np.c_[leak, -gain] * sizes / np.c_[stds], error)[0]
        held = setpoint + change[: len(c)]
        raise InputError(
            "setpoint: no steady input holds all the positions there. The nearest that can be "
            f"held is {', '.join(f'{each:.5g}' for each in held)}."
        )
    return hold_input, unsure + missed


def _axes(fit: Regression) -> np.ndarray:
    """Rows that give the combinations of the weights which the log fixes independently.

    They are the principal axes of the regressors, each measured by its own spread.
    """
    return principal_axes(fit)[1] * fit.regressors.std(0)


def _noise(
    fitted: Fitted,
    shifts: np.ndarray,
    terms: np.ndarray,
    rest: np.ndarray,
    sensor: np.ndarray,
    *,
    bounded: bool,
) -> tuple[Noise, np.ndarray, np.ndarray]:
    """The law, each position's standard deviation, and what to add to its model error."""
    a, fits = fitted.matrices()[0], fitted.fits
    moves, std = (fits[0].regressors - rest).T, np.array([fit.std for fit in fits])
    residuals = abs(np.array([fit.residuals for fit in fits]) - shifts @ moves)
    worst = residuals + abs(terms @ moves).sum(1)
    foretold, rounding = np.array(list(map(predictable, fits))), sensor + abs(a).sum(0) @ sensor
    declared = np.maximum(rounding, abs(foretold).max(1))
    # The variance that the declared errors account for.
    explained = np.maximum((sensor**2 + (a**2).sum(0) @ sensor**2) / 3, foretold.var(1))
    least = (_LEAST_NOISE * std) ** 2
    if not bounded:
        std = np.sqrt(np.maximum((worst**2).mean(1) - explained, least))
        return Noise(), std, declared - rounding
    std = np.sqrt(np.maximum(std**2 - explained, least))
    bound = np.maximum(np.maximum(worst.max(1), 1.2 * residuals.max(1)) - declared, 3 * std)
    cutoff = min((bound / std).min(), 8)
    return Noise("truncated_gaussian", 1.0, float(cutoff)), bound / cutoff, declared - rounding
