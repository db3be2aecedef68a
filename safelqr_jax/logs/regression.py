"""Least squares for the next reading on past readings and inputs, and which of them matter."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from safelqr_jax.errors import InputError
from safelqr_jax.logs.sampling import Steps, depths
from safelqr_jax.logs.tables import numbered
from safelqr_jax.problem import checks
from safelqr_jax.problem.arrays import MAX_STATES

_SPARE_STEPS = 5
_HIGHEST_TRIED = 3


class Model(NamedTuple):
    """The next reading depends on `order` readings, and as many inputs from `delay` steps ago."""

    order: int
    delay: int

    @property
    def memory(self) -> int:
        """The age of the oldest input."""
        return self.delay + self.order - 1

    def size(self, positions: int, inputs: int) -> int:
        """The states that it needs."""
        return self.order * positions + self.memory * inputs

    @property
    def states(self) -> int:
        return self.size(1, 1)

    def names(self, positions: int, inputs: int, row: int | str) -> list[str]:
        """Of one position's weights, without the constant."""
        return [
            f"{letter}{age + 1 if self.order > 1 else ''}"
            + f"[{row},{column + 1}]" * (positions * inputs > 1)
            for letter, count in (("a", positions), ("b", inputs))
            for age, column in np.ndindex(self.order, count)
        ]

    @property
    def flags(self) -> str:
        return f"--order {self.order} --delay {self.delay}"


class Regression(NamedTuple):
    """Of one position. The regressors are the readings and then the inputs, newest first.

    `places` says which steps have their whole past, and `joined` which of them follow on from
    the one before. `weights` ends with the constant's.
    """

    places: np.ndarray
    joined: np.ndarray
    regressors: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray

    @property
    def freedom(self) -> int:
        return len(self.residuals) - len(self.weights)

    @property
    def std(self) -> float:
        return math.sqrt(self.residuals @ self.residuals / self.freedom)

    def whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal columns that span the regressors and 1, and the map from their weights."""
        mean, size = self.regressors.mean(0), len(self.weights)
        columns, triangle = np.linalg.qr(np.c_[self.regressors - mean, np.ones(len(self.places))])
        return columns, (np.eye(size) - np.outer(np.eye(size)[-1], [*mean, 0])) @ np.linalg.inv(
            triangle
        )


def regress(steps: Steps, model: Model) -> list[Regression]:
    """One for each position."""
    depth, signals = depths(steps), steps.x.shape[1] + steps.u.shape[1]
    places = np.flatnonzero(depth >= model.memory)
    if len(places) < (needed := signals * model.order + 1 + _SPARE_STEPS):
        raise InputError(
            f"log: only {len(places)} usable steps, and a fit needs {needed}. Record for longer, "
            "or use a smaller --every."
        )
    ages, following = np.arange(model.order), steps.following[places]
    regressors = np.array(
        lagged(steps.x, places, ages) + lagged(steps.u, places, ages + model.delay)
    ).T
    _refuse_flat(regressors, following, steps, model.order)
    mean, spread = regressors.mean(0), regressors.std(0)
    standard = (regressors - mean) / spread
    slopes, _, _, sizes = np.linalg.lstsq(standard, following - following.mean(0))
    if sizes[-1] ** 2 < 1e-10 * len(places):
        cause = "it follows the position exactly, so a cannot be told from b"
        if signals > 2:
            least = np.linalg.svd(np.linalg.qr(standard, mode="r"))[2][-1] / spread
            names = model.names(steps.x.shape[1], steps.u.shape[1], any_row(steps))
            cause = "one signal follows the others exactly, so the log cannot fix "
            cause += combination(least, names, spread)
        raise InputError(
            f"input: {cause}. Record a log with changes of {'the' if signals == 2 else 'each'} "
            "input that the feedback did not ask for"
            + ", or lower --order" * (model.order > 1)
            + "."
        )
    weights = slopes / spread[:, None]
    weights = np.vstack([weights, following.mean(0) - mean @ weights])
    residuals = following - following.mean(0) - standard @ slopes
    shared = places, depth[places] > model.memory, regressors
    return [Regression(*shared, *each) for each in zip(weights.T, residuals.T, strict=True)]


def any_row(steps: Steps) -> str:
    """For what holds of every position's weights."""
    return "i" if steps.x.shape[1] > 1 else "1"


def combination(direction: np.ndarray, names: list[str], spread: np.ndarray) -> str:
    """Such as `a1 − 0.5 a2`, without the terms that matter little at these regressors' spread."""
    sizes = abs(direction * spread)
    kept = np.sort(np.argsort(-sizes)[: min(np.sum(sizes > 0.1 * sizes.max()), 6)])
    terms = (
        f"{'−' if factor < 0 else '+'} {f'{abs(factor):.2g} '.removeprefix('1 ')}{names[index]}"
        for index, factor in zip(kept, direction[kept] / direction[kept[0]], strict=True)
    )
    return " ".join(terms).removeprefix("+ ")


def principal_axes(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Of the standardised regressors: their variances, largest first, and a row for each axis."""
    variances, axes = np.linalg.eigh(np.corrcoef(fit.regressors.T))
    return variances[::-1], axes.T[::-1]


def lagged(values: np.ndarray, places: np.ndarray, ages: np.ndarray) -> list[np.ndarray]:
    """A row for each signal at each age."""
    return [signal[places - age] for age in ages for signal in values.T]


def standardised(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """These as columns of variance 1, their triangular factor, their means and their spreads.

    A regression among the columns is the same among those of the factor, which are far shorter.
    """
    data = np.array(rows)
    mean, spread = data.mean(1), data.std(1) + 1e-300
    data -= mean[:, None]
    data /= spread[:, None]
    return data.T, linalg.qr(data.T, mode="raw", check_finite=False)[1], mean, spread


def _refuse_flat(regressors: np.ndarray, following: np.ndarray, steps: Steps, order: int) -> None:
    if max(abs(regressors).max(), abs(following).max()) > checks.MAX_MAGNITUDE:
        raise InputError("log: holds a number above 1e30. Empty the cells of failed readings.")
    flat = np.ptp(regressors, axis=0) <= 1e-12 * abs(regressors).max(0)
    positions, inputs = (
        np.flatnonzero(each.reshape(order, -1).any(0))
        for each in np.split(flat, [order * steps.x.shape[1]])
    )
    for index in inputs:
        field, dropped = numbered("input", index), steps.dropped_inputs[:, index]
        if len(others := dropped[abs(dropped - steps.u[0, index]) > 0]):
            raise InputError(
                f"{field}: its only other value, {others[0]:g}, was dropped, since the next row "
                "repeats that row's time. Record some steps before the change too, or leave --time "
                "out."
            )
        raise InputError(
            f"{field}: it never varies, so b cannot be told from the offset c. Record a log in "
            "which the input changes."
        )
    for index in positions:
        raise InputError(
            f"{numbered('position', index)}: it never varies. Check the column and the sensor."
        )


def better_model(steps: Steps, model: Model) -> tuple[Model, float] | None:
    """A model that is clearly better by Schwarz's criterion, and its share of the error.

    All are judged on the same steps. The lowest order that gets nearly all of the gain wins.
    """
    depth = depths(steps)
    memory = max(min(MAX_STATES - 1, len(depth) // 6, int(np.median(depth))), model.memory)
    places, ages = np.flatnonzero(depth >= memory), np.arange(memory + 1)
    highest, count = max(_HIGHEST_TRIED, model.order), len(places)
    if count < 10 * (steps.x.shape[1] + steps.u.shape[1]):
        return None
    positions, inputs = steps.x.shape[1], steps.u.shape[1]
    past = lagged(steps.u, places, ages) + lagged(steps.x, places, ages[:highest])
    triangle = standardised([*past, *steps.following[places].T])[1]

    def error(each: Model) -> float:
        """With several positions, the geometric mean of theirs."""
        on_u = np.arange(each.delay * inputs, (each.memory + 1) * inputs)
        on_x = (memory + 1) * inputs + np.arange(each.order * positions)
        used, wanted = triangle[:, np.r_[on_u, on_x]], triangle[:, -positions:]
        misses = wanted - used @ np.linalg.lstsq(used, wanted)[0]
        return math.exp(np.log(np.sqrt((misses**2).sum(0) / count) + 1e-9).mean())

    def criterion(each: Model) -> float:
        weights = (positions + inputs) * each.order
        return positions * (2 * count * math.log(errors[each]) + weights * math.log(count))

    models = (Model(order, delay) for order in range(1, highest + 1) for delay in range(memory + 1))
    errors = {
        m: error(m)
        for m in models
        if m.memory <= memory and m.size(positions, inputs) <= MAX_STATES
    }
    least = errors[min(errors, key=criterion)]
    enough = max(1.02 * least, math.sqrt(0.95 * least**2 + 0.05 * errors[model] ** 2))
    best = min((m for m in errors if errors[m] <= enough), key=lambda m: (m.order, errors[m]))
    share = errors[best] / errors[model]
    return (best, share) if criterion(model) - criterion(best) > 10 and share < 0.98 else None
