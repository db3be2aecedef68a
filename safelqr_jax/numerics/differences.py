"""Many minimisations over the unit cube at once, from values alone. It is NumPy, on the host.

Each round fits a quadratic to the values around a point z, at the distance h, and moves to its
least point within a trust region:

    z ← argmin over |z' − z| ≤ radius of  g · (z' − z) + (z' − z)' H (z' − z) / 2

A lane ends when that step is shorter than h, which leaves an error of the order of h², or when the
values are too uncertain to show a further gain. The radius grows after a gain, and else shrinks.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safelqr_jax.numerics.pytrees import put, take
from safelqr_jax.numerics.types import Pair, Tree

_ROUNDS, _SWEEPS = 40, 200
_SMALLEST = 1e-3
"""Of h, as a share of its first value. It shrinks only at a kink, or beside an infinite value."""


class Trial(NamedTuple):
    """Points and their values. Lanes are on the last axis."""

    point: np.ndarray
    value: np.ndarray
    doubt: np.ndarray
    """Differences of the value below this mean nothing."""
    note: Tree


def minimise(
    tried: Callable[[np.ndarray, np.ndarray], Trial],
    start: np.ndarray,
    spacing: np.ndarray,
    radius: float,
) -> Trial:
    """From `start`, with h = `spacing`, where `tried(lanes, points)` has a point for each lane.

    Returns the minimisers, with the other fields of the best point that was tried.
    """
    size, count = start.shape
    point, radii, going = start.copy(), np.full(count, radius), np.arange(count)
    offsets, best = _stencil(size), None
    for _ in range(_ROUNDS):
        h, reach = np.minimum(spacing[:, going], radii[going] / 2), radii[going]
        centre = np.clip(point[:, going], h, 1 - h)
        probes = np.clip(centre[:, None] + offsets[:, :, None] * h[:, None], 0, 1)
        trial = tried(np.tile(going, offsets.shape[1]), probes.reshape(size, -1))
        values = trial.value.reshape(-1, len(going))
        lowest = take(trial, values.argmin(0) * len(going) + np.arange(len(going)))
        best = best or lowest._replace(value=np.full(count, np.inf))
        better = lowest.value < best.value[going]
        put(best, going[better], take(lowest, better))

        usable = better & np.isfinite(values).all(0)
        bounds = np.maximum(-centre, -reach) / h, np.minimum(1 - centre, reach) / h
        step, gain = _least_point(offsets, np.where(usable, values, 0), *bounds)
        moved = np.clip(centre + step * h, 0, 1).round(14)  # so that an end is met exactly
        point[:, going] = np.where(usable, moved, best.point[:, going])
        radii[going] = np.where(better, np.minimum(2 * reach, 4 * radius), reach / 4)
        settled = usable & (abs(step) <= 1 + 1e-9).all(0)
        best.point[:, going[settled]] = moved[:, settled]

        least, doubt = best.value[going], best.doubt[going]
        with np.errstate(invalid="ignore"):
            flat = np.where(usable, gain, lowest.value - least) < doubt
        stuck = flat | np.isinf(least) | (h < _SMALLEST * spacing[:, going]).all(0)
        if not len(going := going[~settled & ~stuck]):
            break
    assert best is not None
    return best


def _stencil(size: int) -> np.ndarray:
    """The centre, and both ways along each axis and each pair of axes, as columns."""
    axes = np.eye(size)
    rays = [*axes, *(one + other for one, other in itertools.combinations(axes, 2))]
    return np.array([np.zeros(size), *rays, *np.negative(rays)]).T


def _least_point(
    offsets: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Pair:
    """Of the quadratic through these values, within bounds, and what it gains on the centre."""
    size = len(offsets)
    terms = np.vstack([offsets, (offsets[:, None] * offsets[None]).reshape(size**2, -1) / 2])
    fit = np.linalg.pinv(terms.T) @ (values - values[0])
    slopes, curvature = fit[:size], fit[size:].reshape(size, size, -1)
    # A coordinate without effect has only rounding for its slope, and must stay where it is.
    rounding = 1e-13 * abs(values[0]) + 1e-300
    step = np.zeros_like(slopes)  # by coordinate descent
    for _, axis in itertools.product(range(1 if size == 1 else _SWEEPS), range(size)):
        slope = slopes[axis] + (curvature[axis] * step).sum(0)
        change = np.where(abs(slope) > rounding, slope, 0) / np.maximum(
            curvature[axis, axis], rounding
        )
        step[axis] = np.clip(step[axis] - change, low[axis], high[axis])
    return step, -((slopes + (curvature * step[None]).sum(1) / 2) * step).sum(0)
