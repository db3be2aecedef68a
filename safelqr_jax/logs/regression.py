"""Least squares for the next reading on past readings and inputs, and which of them matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.logs.sampling import Steps, depths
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

    @property
    def states(self) -> int:
        return self.order + self.memory

    @property
    def flags(self) -> str:
        return f"--order {self.order} --delay {self.delay}"


class Regression(NamedTuple):
    """`places` says which steps have their whole past, and `joined` which of them follow on from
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


def regress(steps: Steps, model: Model) -> Regression:
    depth = depths(steps)
    places = np.flatnonzero(depth >= model.memory)
    if len(places) < (needed := 2 * model.order + 1 + _SPARE_STEPS):
        raise InputError(
            f"log: only {len(places)} usable steps, and a fit needs {needed}. Record for longer, "
            "or use a smaller --every."
        )
    lags = places[:, None] - np.arange(model.order)
    regressors, following = (
        np.c_[steps.x[lags], steps.u[lags - model.delay]],
        steps.following[places],
    )
    _refuse_flat(regressors, following, steps)
    mean, spread = regressors.mean(0), regressors.std(0)
    standard = (regressors - mean) / spread
    slopes, _, _, sizes = np.linalg.lstsq(standard, following - following.mean())
    if sizes[-1] ** 2 < 1e-10 * len(places):
        raise InputError(
            "input: it follows the position exactly, so a cannot be told from b. Record a log "
            "with changes of the input that the feedback did not ask for"
            + ", or lower --order" * (model.order > 1)
            + "."
        )
    weights = np.append(slopes / spread, following.mean() - mean @ (slopes / spread))
    residuals = following - following.mean() - standard @ slopes
    return Regression(places, depth[places] > model.memory, regressors, weights, residuals)


def _refuse_flat(regressors: np.ndarray, following: np.ndarray, steps: Steps) -> None:
    if max(abs(regressors).max(), abs(following).max()) > checks.MAX_MAGNITUDE:
        raise InputError("log: holds a number above 1e30. Empty the cells of failed readings.")
    position, control = np.split(np.ptp(regressors, axis=0) <= 1e-12 * abs(regressors).max(0), 2)
    others = steps.dropped_inputs[abs(steps.dropped_inputs - regressors[0, -1]) > 0]
    if control.any() and len(others):
        raise InputError(
            f"input: its only other value, {others[0]:g}, was dropped, since the next row repeats "
            "that row's time. Record some steps before the change too, or leave --time out."
        )
    if control.any():
        raise InputError(
            "input: it never varies, so b cannot be told from the offset c. Record a log in which "
            "the input changes."
        )
    if position.any():
        raise InputError("position: it never varies. Check the column and the sensor.")


def better_model(steps: Steps, model: Model) -> tuple[Model, float] | None:
    """A model that is clearly better by Schwarz's criterion, and its share of the error.

    All are judged on the same steps. The lowest order that gets nearly all of the gain wins.
    """
    depth = depths(steps)
    memory = max(min(MAX_STATES - 1, len(depth) // 6, int(np.median(depth))), model.memory)
    lags = np.flatnonzero(depth >= memory)[:, None] - np.arange(memory + 1)
    highest, count = max(_HIGHEST_TRIED, model.order), len(lags)
    if count < 20:
        return None
    data = np.c_[steps.u[lags], steps.x[lags[:, :highest]], steps.following[lags[:, 0]]]
    data -= data.mean(0)
    triangle: Any = np.linalg.qr(data / (data.std(0) + 1e-300), mode="r")

    def error(each: Model) -> float:
        lags = np.arange(each.order)
        used = triangle[:, np.r_[each.delay + lags, memory + 1 + lags]]
        misses = triangle[:, -1] - used @ np.linalg.lstsq(used, triangle[:, -1])[0]
        return math.sqrt(misses @ misses / count) + 1e-9

    def criterion(each: Model) -> float:
        return 2 * count * math.log(errors[each]) + 2 * each.order * math.log(count)

    models = (Model(order, delay) for order in range(1, highest + 1) for delay in range(memory + 1))
    errors = {m: error(m) for m in models if m.memory <= memory and m.states <= MAX_STATES}
    least = errors[min(errors, key=criterion)]
    enough = max(1.02 * least, math.sqrt(0.95 * least**2 + 0.05 * errors[model] ** 2))
    best = min((m for m in errors if errors[m] <= enough), key=lambda m: (m.order, errors[m]))
    share = errors[best] / errors[model]
    return (best, share) if criterion(model) - criterion(best) > 10 and share < 0.98 else None
