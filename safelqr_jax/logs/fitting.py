"""`fit_log`: a plant from its log, with what speaks against it."""

import dataclasses
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from safelqr_jax.errors import InputError
from safelqr_jax.logs import scenarios
from safelqr_jax.logs.advice import advice
from safelqr_jax.logs.identifiability import biased, tied, unchecked
from safelqr_jax.logs.reading import Source
from safelqr_jax.logs.recordings import recorded_steps
from safelqr_jax.logs.regression import Model, any_row, better_model, regress
from safelqr_jax.logs.sampling import Steps
from safelqr_jax.logs.scenarios import Fitted
from safelqr_jax.logs.tables import Columns, numbered
from safelqr_jax.logs.validation import FALSE_ALARM, doubts, lag_one, resolution, validate
from safelqr_jax.problem import checks
from safelqr_jax.problem.arrays import MAX_INPUTS, MAX_STATES
from safelqr_jax.waiting import doing

Names = str | int | Sequence[str | int]
_HIGH_ORDER = 8
_MOST_DOUBTS = 18
"""Of the fit's own. A scenario holds 32, and may add one for each position."""
_UNJUDGED = "Give --setpoint and --band to hear whether that model can hold your band."


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A fitted plant x' = a x + b u + c + w.

    With several positions or inputs, a and b are matrices. `c`, `std`, `correlation` and `held_out`
    then have an entry for each position, and `residuals` a column.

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
        method: of the estimates: "least squares", or "instrumental variables" where feedback or
            sensor noise may bias that.
    """

    a: Any
    b: Any
    c: Any
    std: Any
    intervals: dict[str, tuple[float, float]]
    time_constant: float | None
    time_unit: str
    correlation: Any
    warnings: tuple[str, ...]
    residuals: np.ndarray = dataclasses.field(repr=False)
    order: int
    delay: int
    held_out: tuple[Any, ...]
    better: Model | None
    doubts: tuple[str, ...]
    method: str
    _steps: Steps = dataclasses.field(repr=False)
    _every: int = dataclasses.field(repr=False)
    _fitted: Fitted = dataclasses.field(repr=False)
    _quoted: Fitted = dataclasses.field(repr=False)

    @property
    def estimates(self) -> dict[str, float]:
        """a, b, c and std by name: as a1, a2 above order 1, and as a[1,2] in a matrix."""
        values = [each for fit in self._quoted.fits for each in (*fit.weights.tolist(), fit.std)]
        return dict(zip(self.intervals, values, strict=True))

    def equation(self, form: str | None = None) -> str:
        """The model as text: with names, or with its numbers in a format such as "{:+.4g}"."""
        counts = {"x": self._steps.x.shape[1], "u": self._steps.u.shape[1]}

        def names(letter: str) -> list[str]:
            return [f"{letter}{i + 1 if counts[letter] > 1 else ''}" for i in range(counts[letter])]

        signals = [
            name + f"[−{age}]" * (age > 0)
            for letter, start in (("x", 0), ("u", self.delay))
            for age in range(start, start + self.order)
            for name in names(letter)
        ]
        weights = [form.format(v) if form else f"+ {k}" for k, v in self.estimates.items()]
        lines = []
        for name, own in zip(names("x"), np.reshape(weights, (counts["x"], -1)), strict=True):
            terms = " ".join(f"{w} {s}" for w, s in zip(own, [*signals, ""], strict=False))
            lines.append(f"{name}' = {terms.strip('+ ')}")
        return "\n".join(lines)

    def scenario(
        self,
        setpoint: Any,
        band: Any,
        *,
        control: Any = None,
        risk: float | None = None,
        r: Any = None,
    ) -> Any:
        """The scenario that keeps the position in `band`, with this fit's doubts.

        Args:
            setpoint: the position to hold, or one for each.
            band: the lowest and the highest position allowed, or such a pair for each.
            control: the actuator's range, likewise.
            risk: takes the noise as Gaussian, with this chance of ever leaving the band.
            r: the cost of a unit of input squared. By default b²: an input that moves the
                position by one unit costs as much as being one unit off.

        Returns:
            A `Scenario`; or with a delay, a higher order or several signals, a `MatrixScenario`.
        """
        given = {"setpoint": setpoint, "r": r, "position": band, "control": control, "risk": risk}
        found = list(self.doubts)
        if self.better is not None:
            found[-1] = found[-1].replace(
                _UNJUDGED, advice(self._steps, self._every, self._fitted.model, self.better, given)
            )
        del found[_MOST_DOUBTS:-1]
        return scenarios.scenario_of(self._fitted, found, **given)


@doing("Fitting the log")
def fit_log(
    path: Source | Sequence[Source],
    position: Names,
    input: Names,
    time: str | int | None = None,
    every: int = 1,
    *,
    order: int = 1,
    delay: int = 0,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Fit:
    """Fits a logged plant by least squares, and checks that on held-out blocks and by instruments.

    Args:
        path: a table, a workbook, a long-form export or labelled lines, of up to 256 MiB; or a
            pandas DataFrame. A list of up to 100 of them gives one fit, in which no step spans two.
        position: a column, by name or by number from 1; or a sensor, or a label. A list of them
            gives a plant with several states.
        input: likewise.
        time: one more such name. It reveals gaps, and gives the time constant its unit.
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
    positions, inputs = (
        _fields("position", position, MAX_STATES),
        _fields("input", input, MAX_INPUTS),
    )
    if (states := model.size(len(positions), len(inputs))) > MAX_STATES:
        raise InputError(
            f"delay: {model.flags} needs {states} states, past the limit of {MAX_STATES}. "
            "Take longer steps with --every, and count the delay in those."
        )
    columns = positions | inputs | ({} if time is None else {"time": time})
    steps = recorded_steps(path, columns, every, decimal, encoding, sheet)
    fitted, better = Fitted.of(steps, model), better_model(steps, model)
    found = [*steps.doubts, *_doubts(fitted, steps, list(positions.values()), better is not None)]
    if better is not None:
        found.append(_better_text(model, *better, len(positions), len(inputs)))
    quoted = fitted.to_quote()
    plain = all(map(operator.is_, quoted.fits, fitted.fits))
    (a, b, c), single = quoted.matrices(), len(positions) == len(inputs) == 1
    pole = max(np.linalg.eigvals(quoted.companion()), key=abs)
    decays = 0 < abs(pole) < 1 and pole.real > 0

    def by_age(weights: np.ndarray) -> Any:
        each = weights.ravel().tolist() if single else weights
        return tuple(each) if model.order > 1 else each[0]

    def by_position(values: Any) -> Any:
        return values[0] if single else np.array(values).T

    blocks = tuple(each.blocks for each in fitted.validations)
    return Fit(
        a=by_age(a),
        b=by_age(b),
        c=by_position(c.tolist()),
        std=by_position([fit.std for fit in quoted.fits]),
        intervals=_intervals(quoted),
        time_constant=-(steps.duration or every) / math.log(abs(pole)) if decays else None,
        time_unit=steps.time_unit,
        correlation=by_position(list(map(lag_one, quoted.fits))),
        warnings=(*steps.notes, *found),
        residuals=by_position([fit.residuals for fit in quoted.fits]),
        order=model.order,
        delay=model.delay,
        held_out=blocks[0] if single else blocks,
        better=better and better[0],
        doubts=tuple(found),
        method="least squares" if plain else "instrumental variables",
        _steps=steps,
        _every=every,
        _fitted=fitted,
        _quoted=quoted,
    )


def _fields(kind: str, given: Any, most: int) -> Columns:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not 1 <= len(names) <= most:
        raise InputError(f"{kind}: give from 1 to {most}, not {len(names)}.")
    return {numbered(kind, index): name for index, name in enumerate(names)}


def _doubts(fitted: Fitted, steps: Steps, positions: list[str | int], lacking: bool) -> list[str]:
    """Those that concern the whole log come first. A model is `lacking` if another fits better."""
    (model, fits, validations, checked), counts = fitted, (len(positions), steps.u.shape[1])
    names = model.names(*counts, any_row(steps))
    unfixed = [*unchecked(fits[0], checked, names)]
    unfixed += [text for pair in zip(fits, validations, strict=True) for text in tied(*pair, names)]
    found = unfixed[:1]
    for index, (name, fit) in enumerate(zip(positions, fits, strict=True)):
        validation, weights = validations[index], model.names(*counts, index + 1)
        own = [*biased(validation, checked, index, weights)] if checked else []
        changes = validation.change_chance < FALSE_ALARM
        suspect = lacking or resolution(fitted.readings(index)) > fit.std
        steady = changes and suspect and _is_steady(steps, model, index)
        own += doubts(fit, validation, fitted.readings(index), steady=steady)
        found += [f"{str(name)[:60]!r}: " * (len(positions) > 1) + each for each in own]
    return found


def _is_steady(steps: Steps, model: Model, position: int) -> bool:
    """Whether the blocks agree under a model of high order, which has little bias."""
    try:
        fit = regress(steps, Model(_HIGH_ORDER + model.delay, 0))[position]
    except InputError:
        return False
    found = validate(fit, steps.recording[fit.places])
    return len(found.blocks) > 2 and found.change_chance > FALSE_ALARM


def _better_text(model: Model, better: Model, share: float, positions: int, inputs: int) -> str:
    changes = [f"a delay of {better.delay} step{'s' * (better.delay != 1)}"] * (
        better.delay != model.delay
    )
    changes += [f"order {better.order}"] * (better.order != model.order)
    text = f"A model with {' and '.join(changes)} has {1 - share:.0%} less error. {_UNJUDGED}"
    if better.size(positions, inputs) + inputs > MAX_STATES:
        text += " The delay may be longer still: a larger --every would show it."
    return text


def _intervals(fitted: Fitted) -> dict[str, Any]:
    b, found = fitted.matrices()[1], dict[str, Any]()
    several = b[0].size > 1
    for row, (fit, checked) in enumerate(zip(fitted.fits, fitted.validations, strict=True), 1):
        names = fitted.model.names(b.shape[1], b.shape[2], row)
        estimates = [checked.estimate]
        if (other := fitted.instrumented) is not None and other.suspect[row - 1]:
            estimates.append(other.estimates[row - 1])  # a vague one still bounds the bias
        bounds = [
            each.weights + side * each.errors(np.eye(len(fit.weights)), 0.95)[0]
            for each in estimates
            for side in (-1, 1)
        ]
        ends = zip(np.min(bounds, 0).tolist(), np.max(bounds, 0).tolist(), strict=True)
        tails, own = special.chdtri(fit.freedom, (0.025, 0.975)), f"[{row}]" * several
        stds = tuple((fit.std * np.sqrt(fit.freedom / tails)).tolist())
        found |= dict(zip([*names, f"c{own}"], ends, strict=True)) | {f"std{own}": stds}
    return found
