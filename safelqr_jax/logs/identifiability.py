"""What a log cannot tell, in words: the weights that it leaves open, and the experiment to run."""

from collections.abc import Iterator

import numpy as np

from safelqr_jax.logs.instruments import Instrumented
from safelqr_jax.logs.regression import Regression, combination, principal_axes
from safelqr_jax.logs.validation import BOX_CONFIDENCE, Validation

_TIED = 0.01
"""The variance of a combination of standardised regressors, below which they move together."""
_INVOLVED, _MOST_NAMED = 0.2, 4
_OWN_STEPS = "Record a log in which each input takes random steps of its own"
_NEW_SETPOINTS = "Record with the controller off, or with large random steps of its setpoint."


def tied(fit: Regression, found: Validation, names: list[str]) -> Iterator[str]:
    """Regressors that move together, so that the error in their weights outweighs the rest."""
    (variances, axes), spread = principal_axes(fit), fit.regressors.std(0)
    for variance, axis in zip(variances[::-1], axes[::-1], strict=True):
        standard, involved = fit.weights[:-1] * spread, abs(axis) > _INVOLVED
        rest = np.linalg.norm((standard - axis * (axis @ standard))[involved])
        error = found.estimate.errors(np.r_[axis * spread, 0][None], BOX_CONFIDENCE)[0, 0]
        if variance < _TIED and error > rest:
            direction, fixed = axis / spread, ""
            if np.sum(abs(axis) > 0.1 * abs(axis).max()) == involved.sum() == 2:
                across = np.zeros(len(axis))
                across[involved] = direction[involved][::-1] * (1, -1)
                fixed = f" Of those two, it fixes only {combination(across, names, 1 / spread)}."
            yield (
                f"The log cannot fix {combination(direction, names, spread)}, since their signals "
                f"move together.{fixed} {_OWN_STEPS}."
            )


def biased(
    found: Validation, checked: Instrumented, position: int, names: list[str]
) -> Iterator[str]:
    """Where the two methods disagree, and by more than the intervals of least squares."""
    other, each = checked.estimates[position], np.eye(len(names), len(names) + 1)
    gaps = found.estimate.gaps(other)
    if not checked.disagree[position] or gaps.max() < 1:
        return
    errors = other.errors(each, 0.95).max(0)
    shown = np.sort(np.argsort(-gaps)[:_MOST_NAMED])
    values = ", ".join(f"{names[i]} = {other.weights[i]:.4g} ± {errors[i]:.2g}" for i in shown)
    cause = "sensor noise, or dynamics that the model lacks. Try a larger --every."
    if checked.feedback:
        cause = f"sensor noise under feedback. {_NEW_SETPOINTS}"
    yield (
        f"Least squares is biased: instrumental variables give {values}, and Θ covers both. That "
        f"is a sign of {cause}"
    )


def unchecked(fit: Regression, found: Instrumented | None, names: list[str]) -> Iterator[str]:
    """Where the instruments are lacking, or weak."""
    if found is None:
        yield (
            "The log has too few unbroken steps with a changing input to check the fit for sensor "
            "noise and feedback. Record for longer, without gaps."
        )
        return
    if found.unfixed is None:
        return
    what = combination(found.unfixed, names, fit.regressors.std(0))
    if found.feedback:
        yield (
            f"The input follows the reading, as under feedback, and the log cannot fix {what}: "
            f"any sensor noise would bias it unseen. {_NEW_SETPOINTS}"
        )
    else:
        yield (
            f"The log cannot fix {what}: only noise moves the signals that way, and sensor noise "
            f"would bias it unseen. One sine wave, for example, fixes just two weights. "
            f"{_OWN_STEPS}, or fit fewer weights."
        )
