"""How a fit does on blocks of the log that it has not seen, and how far it can be trusted."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from safelqr_jax.logs.regression import Regression

BOX_CONFIDENCE = 0.999
_BLOCKS, _FORETELLING = 5, 3
FALSE_ALARM = 0.003
"""Of each test, on a log that follows the model."""
_DIFFERENT = 0.05
"""The level at which Θ covers each recording's own estimate. Short ones would only widen it."""


class Block(NamedTuple):
    """The errors on these steps of a model that was fitted to all the others."""

    start: int
    stop: int
    rms: float
    mean: float
    largest: float


class Estimate(NamedTuple):
    """`covariances` are of the weights, for independent and for correlated residuals."""

    weights: np.ndarray
    covariances: np.ndarray
    freedom: int

    def errors(self, rows: np.ndarray, confidence: float) -> np.ndarray:
        """Half-widths for each of these combinations of the weights, under each covariance."""
        variances = np.einsum("ij,cjk,ik->ci", rows, self.covariances, rows)
        return np.sqrt(abs(variances)) * special.stdtrit(self.freedom, (1 + confidence) / 2)

    def gaps(self, other: "Estimate") -> np.ndarray:
        """To its weights but the constant, in half-widths of our 95% intervals."""
        each = np.eye(len(self.weights))[:-1]
        return abs(each @ (other.weights - self.weights)) / self.errors(each, 0.95)[0]


class Validation(NamedTuple):
    """`shifts` has a row for each block: how its own weights differ from those of the whole log.

    `other` is an estimate by another method, if Θ must cover that too.
    """

    blocks: tuple[Block, ...]
    estimate: Estimate
    shifts: np.ndarray
    change_chance: float
    other: Estimate | None = None

    def ranges(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far these combinations of the weights may be off: a middle, and a half-width.

        That is wide enough for the estimate from another such log, and for each block's.
        """
        sampling = math.sqrt(2) * self.estimate.errors(rows, BOX_CONFIDENCE).max(0)
        high = np.maximum(sampling, 1.5 * abs(self.shifts @ rows.T).max(0, initial=0))
        low = -high
        if self.other is not None:
            gap = rows @ (self.other.weights - self.estimate.weights)
            error = self.other.errors(rows, BOX_CONFIDENCE).max(0)
            low, high = np.minimum(low, gap - error), np.maximum(high, gap + error)
        return (low + high) / 2, (high - low) / 2


def newey_west(influences: np.ndarray) -> np.ndarray:
    """The covariance of the sum of these rows, from sums over a sliding window."""
    width = math.ceil(math.sqrt(len(influences)))
    sums = np.pad(influences, ((width, width), (0, 0))).cumsum(0)
    windows = sums[width:] - sums[:-width]
    return windows.T @ windows / width


def validate(fit: Regression, recording: np.ndarray) -> Validation:
    """On five equal blocks; or on the recordings, where their plants seem to differ."""
    (columns, back), residuals = fit.whitened(), fit.residuals
    count, size = columns.shape
    correlated = back @ newey_west(columns * residuals[:, None]) @ back.T
    estimate = Estimate(
        fit.weights, np.array([fit.std**2 * back @ back.T, correlated]), fit.freedom
    )
    least = 2 * size + 2
    parts = min(_BLOCKS, count // least)
    edges = np.linspace(0, count, parts + 1).astype(int).tolist() if parts > 1 else []
    found = _on_blocks(fit, estimate, columns, back, edges)
    edges = [0]
    for start in (np.flatnonzero(np.diff(recording)) + 1).tolist():
        if min(start - edges[-1], count - start) >= least:
            edges.append(start)
    own = _on_blocks(fit, estimate, columns, back, [*edges, count] if edges[1:] else [])
    if own.change_chance < _DIFFERENT:
        best = min(found, own, key=lambda each: each.change_chance if len(each.blocks) > 2 else 1)
        chance = min(found.change_chance, own.change_chance)
        return best._replace(shifts=np.vstack([found.shifts, own.shifts]), change_chance=chance)
    return found


def _on_blocks(
    fit: Regression, estimate: Estimate, columns: np.ndarray, back: np.ndarray, edges: list[int]
) -> Validation:
    residuals, (count, size) = fit.residuals, columns.shape
    blocks, shifts, explained, ranks = [], [], 0.0, -size
    for start, stop in itertools.pairwise(edges):
        own, misses = columns[start:stop], residuals[start:stop]
        gram, pull = own.T @ own, own.T @ misses
        unseen = misses + own @ np.linalg.pinv(np.eye(size) - gram, 1e-9) @ pull
        summary = np.sqrt(np.mean(unseen**2)), unseen.mean(), abs(unseen).max()
        blocks.append(Block(start, stop, *map(float, summary)))
        # Where a block shows little, as under a steady input, it keeps the whole log's weights.
        shifts.append(
            back @ np.linalg.solve(gram + 0.1 * (stop - start) / count * np.eye(size), pull)
        )
        explained += pull @ np.linalg.pinv(gram, 1e-9) @ pull
        ranks += int(np.linalg.matrix_rank(gram, rtol=1e-9))
    chance, left = 1.0, max(residuals @ residuals - explained, 1e-300)
    if ranks > 0:  # Chow's test
        rest = fit.freedom - ranks
        chance = float(special.fdtrc(ranks, rest, explained / ranks / left * rest))
    return Validation(tuple(blocks), estimate, np.reshape(shifts, (-1, size)), chance)


def doubts(
    fit: Regression, found: Validation, readings: np.ndarray, *, steady: bool
) -> Iterator[str]:
    """What the residuals say against the model. A `steady` plant only seems to change."""
    count, std, correlation = len(fit.residuals), fit.std, lag_one(fit)
    if std < 1e-9 * readings.std():
        return
    if _is_correlated(fit):
        cause = "sensor noise" if correlation < 0 else "a delay, drift or slower dynamics"
        yield (
            f"The residuals are correlated (lag-one correlation {correlation:.2f}), a sign of "
            f"{cause}. The estimates are then biased and the intervals unreliable. Try a larger "
            "--every."
        )
    if len(found.blocks) < 3:
        yield f"With {count} steps, the log is too short to check the fit on held-out blocks."
        return
    worst = max(found.blocks, key=lambda block: block.rms)
    where = (
        f"on held-out steps {worst.start} to {worst.stop} the error is {worst.rms / std:.2f} "
        "times the fit's"
    )
    loudest = max(np.std(fit.residuals[block.start : block.stop]) for block in found.blocks) / std
    if steady:
        yield (
            f"The fit differs from block to block: {where}. One of high order does not, so the "
            "likely cause is dynamics that this model lacks, or the sensor's errors."
        )
    elif found.change_chance < FALSE_ALARM:
        yield (
            f"The plant changes along the log: {where}. The box covers the change so far, but "
            "not any further drift."
        )
    elif loudest > 1 + max(0.2, 2.5 / math.sqrt(worst.stop - worst.start)):
        yield f"The noise changes its size along the log: {where}."
    step = int(np.argmax(abs(fit.residuals)))
    if (largest := abs(fit.residuals[step]) / std) > -special.ndtri(FALSE_ALARM / 2 / count):
        yield (
            f"The residual at step {step} is {largest:.1f} standard deviations. The noise has "
            "outliers or heavy tails, and a later one may pass its bound."
        )
    if (step_size := resolution(readings)) > std:
        yield (
            f"The sensor is coarse: it moves in steps of {step_size:.3g}, and the residuals' "
            f"standard deviation is {std:.3g}. Much of that is rounding. Try a larger --every."
        )


def resolution(readings: np.ndarray) -> float:
    """The smallest step between two readings."""
    return float(np.diff(np.unique(readings)).min())


def lag_one(fit: Regression) -> float:
    """Pearson's correlation of neighbouring residuals; 0 when there are too few to tell."""
    pairs = np.array([fit.residuals[:-1], fit.residuals[1:]])[:, fit.joined[1:]]
    if pairs.shape[1] < 3 or not pairs.std(axis=1).all():
        return 0.0
    return float(np.corrcoef(pairs)[0, 1])


def predictable(fit: Regression) -> np.ndarray:
    """The part of each residual that the last few foretell. It would bias a learner."""
    count = len(fit.residuals)
    if not _is_correlated(fit):
        return np.zeros(count)
    past = np.zeros((count, _FORETELLING + 1))
    past[:, 0] = fit.residuals
    for age in range(1, _FORETELLING + 1):
        past[1:, age] = past[:-1, age - 1] * fit.joined[1:]
    return past[:, 1:] @ np.linalg.lstsq(past[:, 1:], fit.residuals)[0]


def _is_correlated(fit: Regression) -> bool:
    return abs(lag_one(fit)) > max(3 / math.sqrt(len(fit.residuals)), 0.05)
