"""`fit_log`: a plant from its log, with what speaks against it."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from safelqr_jax.errors import InputError
from safelqr_jax.logs.reading import read_log
from safelqr_jax.logs.regression import Model, Regression, better_model, regress
from safelqr_jax.logs.sampling import Steps, steps_of
from safelqr_jax.logs.scenarios import scenario_of
from safelqr_jax.logs.validation import Block, Validation, doubts, validate
from safelqr_jax.problem import checks
from safelqr_jax.problem.arrays import MAX_STATES
from safelqr_jax.waiting import doing


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted plant x' = a x + b u + c + w.

    Attributes:
        a: a number; or above order 1, a tuple that starts with the newest reading.
        b: the same for the inputs.
        c: the constant.
        std: the noise's standard deviation.
        intervals: 95% intervals by name, as in `estimates`. They assume uncorrelated residuals.
        time_constant: of the slowest pole, in `time_unit`; None unless that is between 0 and 1.
        correlation: of each residual with the next.
        held_out: for each block of the log, the errors of a model fitted to the other blocks.
        better: the (order, delay) that would fit clearly better, or None.
        doubts: what speaks against the model. The scenario carries them.
        warnings: remarks on how the file was read, and then the doubts.
    """

    a: Any
    b: Any
    c: float
    std: float
    intervals: dict[str, tuple[float, float]]
    time_constant: float | None
    time_unit: str
    correlation: float
    warnings: tuple[str, ...]
    residuals: np.ndarray = dataclasses.field(repr=False)
    order: int
    delay: int
    held_out: tuple[Block, ...]
    better: Model | None
    doubts: tuple[str, ...]
    _steps: Steps = dataclasses.field(repr=False)
    _regression: Regression = dataclasses.field(repr=False)
    _validation: Validation = dataclasses.field(repr=False)

    @property
    def estimates(self) -> dict[str, float]:
        """a, b, c and std by name. Above order 1 the names are a1, a2, b1 and so on."""
        return dict(
            zip(self.intervals, [*self._regression.weights.tolist(), self.std], strict=True)
        )

    def equation(self, form: str | None = None) -> str:
        """The model as text: with names, or with its numbers in a format such as "{:+.4g}"."""
        starts = (("x", 0), ("u", self.delay))
        signals = [
            name + f"[−{age}]" * (age > 0)
            for name, start in starts
            for age in range(start, start + self.order)
        ]
        weights = [form.format(v) if form else f"+ {k}" for k, v in self.estimates.items()]
        terms = " ".join(f"{w} {s}" for w, s in zip(weights, [*signals, ""], strict=False))
        return f"x' = {terms.strip('+ ')}"

    def scenario(
        self,
        setpoint: float,
        band: tuple[float, float],
        *,
        control: tuple[float, float] | None = None,
        risk: float | None = None,
        r: float | None = None,
    ) -> Any:
        """The scenario that keeps the position in `band`, with this fit's doubts.

        Args:
            setpoint: the position to hold.
            band: the lowest and the highest position allowed.
            control: the actuator's range.
            risk: takes the noise as Gaussian, with this chance of ever leaving the band.
            r: the cost of a unit of input squared. By default b²: an input that moves the
                position by one unit costs as much as being one unit off.

        Returns:
            A `Scenario`; or with a delay or a higher order, a `MatrixScenario`.
        """
        return scenario_of(
            Model(self.order, self.delay),
            self._regression,
            self._validation,
            list(self.doubts),
            checks.number("setpoint", setpoint),
            r,
            position=band,
            control=control,
            risk=risk,
        )


@doing("Fitting the log")
def fit_log(
    path: str | os.PathLike[str],
    position: str | int,
    input: str | int,
    time: str | int | None = None,
    every: int = 1,
    *,
    order: int = 1,
    delay: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fits a logged plant by least squares, and checks the fit on held-out blocks.

    Args:
        path: a table, a workbook, a long-form export or labelled lines, of up to 256 MiB.
        position: a column, by name or by number from 1; or a sensor, or a label.
        input: likewise.
        time: likewise. It reveals gaps, and gives the time constant its unit.
        every: keeps every Nth position, and averages the input between them.
        order: how many past readings, and how many inputs, the next reading depends on.
        delay: the steps before an input begins to act.
        decimal: the decimal mark, if the file leaves it open.
        encoding: the file's, if it is neither Unicode nor Western European.
        sheet: of a workbook. By default it is the one that has the columns.

    Returns:
        A `Fit`, whose method `scenario` leads on to a controller.

    Examples:
        >>> import safelqr_jax as sl
        >>> import numpy as np
        >>> u, x = np.random.default_rng(0).random(100), np.zeros(100)
        >>> for t in range(99):
        ...     x[t + 1] = 0.9 * x[t] + 0.5 * u[t]
        >>> np.savetxt("log.csv", np.c_[x, u], delimiter=",", header="level,pump")
        >>> round(sl.fit_log("log.csv", position="level", input="pump").a, 6)
        0.9
    """
    every = checks.whole("every", every, 1, 10**7)
    model = Model(checks.whole("order", order, 1, 6), checks.whole("delay", delay, 0, 10**7))
    if model.states > MAX_STATES:
        raise InputError(
            f"delay: {model.flags} needs {model.states} states, past the limit of {MAX_STATES}. "
            "Take longer steps with --every, and count the delay in those."
        )
    columns = {"position": position, "input": input} | ({} if time is None else {"time": time})
    log = read_log(Path(path), columns, decimal, encoding, sheet)
    steps = steps_of(log, every)
    fit = regress(steps, model)
    checked, better = validate(fit), better_model(steps, model)
    correlation = _lag_one(fit.residuals, fit.joined)
    found = [*steps.doubts, *doubts(fit, checked, correlation)]
    if better is not None:
        found.append(_advice(model, *better))
    a, b = np.split(fit.weights[:-1], 2)
    pole = max(np.roots([1, *-a]), key=abs)
    decays = abs(pole) < 1 and pole.real > 0
    unit = "s" if log.time_in_seconds else "units of the time column"
    return Fit(
        a=tuple(a.tolist()) if model.order > 1 else a.item(),
        b=tuple(b.tolist()) if model.order > 1 else b.item(),
        c=float(fit.weights[-1]),
        std=fit.std,
        intervals=_intervals(fit, checked, model.order),
        time_constant=-(steps.duration or every) / math.log(abs(pole)) if decays else None,
        time_unit="rows" if log.time is None else unit,
        correlation=correlation,
        warnings=(*steps.notes, *found),
        residuals=fit.residuals,
        order=model.order,
        delay=model.delay,
        held_out=checked.blocks,
        better=better and better[0],
        doubts=tuple(found),
        _steps=steps,
        _regression=fit,
        _validation=checked,
    )


def _advice(model: Model, better: Model, share: float) -> str:
    changes = [f"a delay of {better.delay} step{'s' * (better.delay != 1)}"] * (
        better.delay != model.delay
    )
    changes += [f"order {better.order}"] * (better.order != model.order)
    text = f"A model with {' and '.join(changes)} has {1 - share:.0%} less error. "
    text += f"Fit it with {better.flags}."
    if better.states == MAX_STATES:
        text += " The delay may be longer still: a larger --every would show it."
    return text


def _intervals(fit: Regression, checked: Validation, order: int) -> dict[str, Any]:
    names = [f"{letter}{lag + 1 if order > 1 else ''}" for letter in "ab" for lag in range(order)]
    halves = checked.errors(np.eye(len(fit.weights)), 0.95)[0]
    ends = zip((fit.weights - halves).tolist(), (fit.weights + halves).tolist(), strict=True)
    tails = special.chdtri(fit.freedom, (0.025, 0.975))
    stds = tuple((fit.std * np.sqrt(fit.freedom / tails)).tolist())
    return dict(zip([*names, "c"], ends, strict=True)) | {"std": stds}


def _lag_one(residuals: np.ndarray, joined: np.ndarray) -> float:
    """Pearson's correlation over neighbouring steps; 0 when there are too few to tell."""
    pairs = np.array([residuals[:-1], residuals[1:]])[:, joined[1:]]
    if pairs.shape[1] < 3 or not pairs.std(axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs)[0, 1])
