"""Least squares for x' = a x + b u + c from a log, and the scenario that follows from it."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from safelqr_jax.errors import InputError
from safelqr_jax.logs.reading import read_log
from safelqr_jax.logs.sampling import Steps, steps_of
from safelqr_jax.problem import checks
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scenario import Scenario

FEWEST_STEPS = 8
BOX_CONFIDENCE = 0.999


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted plant.

    Attributes:
        std: the noise's standard deviation.
        intervals: 95% intervals for a, b, c and std. They assume uncorrelated residuals.
        time_constant: −step / log a, in `time_unit`; None unless 0 < a < 1.
        correlation: of each residual with the next.
        warnings: what makes the fit doubtful.
    """

    a: float
    b: float
    c: float
    std: float
    intervals: dict[str, tuple[float, float]]
    time_constant: float | None
    time_unit: str
    correlation: float
    warnings: tuple[str, ...]
    residuals: np.ndarray = dataclasses.field(repr=False)
    _steps: Steps = dataclasses.field(repr=False)

    def scenario(
        self,
        setpoint: float,
        band: tuple[float, float],
        *,
        control: tuple[float, float] | None = None,
        risk: float | None = None,
        r: float | None = None,
    ) -> Scenario:
        """A scenario that keeps the position in `band`. The holding input is treated as known.

        Θ is made of the 99.9% intervals. The noise is a truncated Gaussian that ends a fifth past
        the largest residual, or Gaussian when `risk` is given. q is 1, and r is b² by default: an
        input that moves the position by one unit costs as much as being one unit off.
        """
        setpoint = checks.number("setpoint", setpoint)
        freedom = len(self.residuals) - 3
        widen = special.stdtrit(freedom, (1 + BOX_CONFIDENCE) / 2) / special.stdtrit(freedom, 0.975)
        a, b = (
            tuple(mid + widen * (end - mid) for end in self.intervals[name])
            for name, mid in (("a", self.a), ("b", self.b))
        )
        if b[0] <= 0 <= b[1]:
            raise InputError(
                f"input: the log leaves even the sign of b open ({b[0]:.3g} to {b[1]:.3g}). "
                "Record for longer, or with larger changes of the input."
            )
        if self.std < 1e-9 * np.std(self._steps.x):
            raise InputError("position: the log has no noise, and a scenario needs some. Add it.")
        cutoff = float(np.clip(1.2 * np.abs(self.residuals).max() / self.std, 3, 8))
        bounded = Noise("truncated_gaussian", self.std, cutoff)
        return Scenario(
            a=a,
            b=b,
            noise=bounded if risk is None else Noise("gaussian", self.std),
            r=self.b**2 if r is None else r,
            position=band,
            risk=risk,
            control=control,
            setpoint=setpoint,
            hold_input=((1 - self.a) * setpoint - self.c) / self.b,
            name="fitted",
        )


def fit_log(
    path: str | os.PathLike[str],
    position: str | int,
    input: str | int,
    time: str | int | None = None,
    every: int = 1,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fit:
    """Fits a logged plant. Columns go by name, or by number from 1.

    `every` keeps every Nth position and averages the input between them. `decimal` and `encoding`
    are needed only when the file leaves them open.
    """
    every = checks.whole("every", every, 1, 10**7)
    columns = {"position": position, "input": input} | ({} if time is None else {"time": time})
    log = read_log(Path(path), columns, decimal, encoding)
    steps = steps_of(log, every)
    estimates, errors, residuals = _least_squares(steps)
    freedom = len(residuals) - 3
    std = math.sqrt(residuals @ residuals / freedom)
    errors = errors * std * special.stdtrit(freedom, 0.975)
    intervals: dict[str, Any] = {
        name: (float(mid - half), float(mid + half))
        for name, mid, half in zip("abc", estimates, errors, strict=True)
    }
    intervals["std"] = tuple(
        std * math.sqrt(freedom / special.chdtri(freedom, tail)) for tail in (0.025, 0.975)
    )
    correlation = _lag_one(residuals, steps.joined)
    notes = list(steps.warnings)
    if abs(correlation) > max(3 / math.sqrt(len(residuals)), 0.05):
        cause = "sensor noise" if correlation < 0 else "a delay, drift or slower dynamics"
        notes.append(
            f"The residuals are correlated (lag-one correlation {correlation:.2f}), a sign of "
            f"{cause}. The estimates are then biased and the intervals unreliable. Try a larger "
            "--every."
        )
    a, b, c = map(float, estimates)
    time_constant = -(steps.duration or every) / math.log(a) if 0 < a < 1 else None
    unit = "rows" if time is None else "s" if log.time_in_seconds else "units of the time column"
    return Fit(
        a, b, c, std, intervals, time_constant, unit, correlation, tuple(notes), residuals, steps
    )


def _lag_one(residuals: np.ndarray, joined: np.ndarray) -> float:
    """Pearson's correlation over neighbouring steps; 0 when there are too few to tell."""
    pairs = np.array([residuals[:-1], residuals[1:]])[:, joined[1:]]
    if pairs.shape[1] < 3 or not pairs.std(axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs)[0, 1])


def _least_squares(steps: Steps) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(a, b, c), their standard errors per unit of noise, and the residuals."""
    if len(steps.x) < FEWEST_STEPS:
        raise InputError(
            f"log: only {len(steps.x)} usable steps, and a fit needs {FEWEST_STEPS}. Record for "
            "longer, or use a smaller --every."
        )
    regressors = np.array([steps.x, steps.u])
    if np.abs([*regressors, steps.following]).max() > checks.MAX_MAGNITUDE:
        raise InputError("log: holds a number above 1e30. Empty the cells of failed readings.")
    still = np.ptp(regressors, axis=1) <= 1e-12 * np.abs(regressors).max(axis=1)
    if still[1]:
        raise InputError(
            "input: it never varies, so b cannot be told from the offset c. Record a log in which "
            "the input changes."
        )
    if still[0]:
        raise InputError("position: it never varies. Check the column and the sensor.")
    mean, spread = regressors.mean(axis=1), regressors.std(axis=1)
    standard = (regressors.T - mean) / spread
    gram = standard.T @ standard
    if 1 - abs(gram[0, 1]) / len(standard) < 1e-10:
        raise InputError(
            "input: it follows the position exactly, so a cannot be told from b. Record a log "
            "with changes of the input that the feedback did not ask for."
        )
    level = steps.following.mean()
    slopes = np.linalg.solve(gram, standard.T @ (steps.following - level))
    covariance = np.linalg.inv(gram) / np.outer(spread, spread)
    variances = [*np.diag(covariance), 1 / len(standard) + mean @ covariance @ mean]
    estimates = np.array([*(slopes / spread), level - mean @ (slopes / spread)])
    return estimates, np.sqrt(variances), steps.following - level - standard @ slopes
