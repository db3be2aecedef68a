"""Least squares for the next reading on past readings and inputs, and which of them matter."""

import math
from typing import Any, NamedTuple

import numpy as np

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
    lags = places[:, None] - np.arange(model.order)
    regressors, following = (
        np.c_[_lagged(steps.x, lags), _lagged(steps.u, lags - model.delay)],
        steps.following[places],
    )
    _refuse_flat(regressors, following, steps, model.order)
    mean, spread = regressors.mean(0), regressors.std(0)
    standard = (regressors - mean) / spread
    slopes, _, _, sizes = np.linalg.lstsq(standard, following - following.mean(0))
    if sizes[-1] ** 2 < 1e-10 * len(places):
        cause = "it follows the position exactly, so a cannot be told from b"
        if signals > 2:
            cause = "one signal follows the others exactly, so their effects cannot be told apart"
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


def _lagged(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return values[lags].reshape(len(lags), -1)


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
    lags = np.flatnonzero(depth >= memory)[:, None] - np.arange(memory + 1)
    highest, count = max(_HIGHEST_TRIED, model.order), len(lags)
    if count < 10 * (steps.x.shape[1] + steps.u.shape[1]):
        return None
    positions, inputs = steps.x.shape[1], steps.u.shape[1]
    data = np.c_[
        _lagged(steps.u, lags), _lagged(steps.x, lags[:, :highest]), steps.following[lags[:, 0]]
    ]
    data -= data.mean(0)
    triangle: Any = np.linalg.qr(data / (data.std(0) + 1e-300), mode="r")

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
