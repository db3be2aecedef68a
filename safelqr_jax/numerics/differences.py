"""Many minimisations over the unit cube at once, from values alone. It is NumPy, on the host.

Each round fits a quadratic to the values around a point z, at the distance h, and moves to its
least point within a trust region:

    z ← argmin over |z' − z| ≤ radius of  g · (z' − z) + (z' − z)' H (z' − z) / 2

A lane ends when that step is under 2 h, which leaves an error of the order of h², or when the
values are too uncertain to show a further gain. The radius grows after a gain, and else shrinks.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safelqr_jax.numerics.pytrees import put, take
from safelqr_jax.numerics.types import Tree

_ROUNDS, _SWEEPS = 40, 200
_RISE = 1e-5
"""How much the curvature should raise a value over the distance h, relatively."""
_SMALLEST = 1e-4
"""Of h, as a share of its first value. It gets there only at a kink, or by an infinite value."""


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
) -> tuple[Trial, np.ndarray]:
    """From `start`, with h = `spacing` or less. `tried(lanes, points)` has a point for each lane.

    Returns the minimisers, with the other fields of the best point tried, and which have converged.
    """
    size, count = start.shape
    offsets, best, converged = _stencil(size), None, np.zeros(count, bool)
    lanes, point, h, reach = np.arange(count), start, spacing, np.full(count, radius)
    for _ in range(_ROUNDS):
        h = np.minimum(h, reach / 2)
        centre = np.clip(point, h, 1 - h)
        probes = np.clip(centre[:, None] + offsets[:, :, None] * h[:, None], 0, 1)
        trial = tried(np.tile(lanes, offsets.shape[1]), probes.reshape(size, -1))
        values = trial.value.reshape(-1, len(lanes))
        lowest = take(trial, values.argmin(0) * len(lanes) + np.arange(len(lanes)))
        best = best or lowest._replace(value=np.full(count, np.inf))
        better = lowest.value < best.value[lanes]
        failed = abs(centre - best.point[:, lanes]).max(0) * ~better
        put(best, lanes[better], take(lowest, better))

        finite, doubt = np.isfinite(values).all(0), trial.doubt.reshape(values.shape).max(0)
        values = np.where(finite, values, 0)
        bounds = np.maximum(-centre, -reach) / h, np.minimum(1 - centre, reach) / h
        step, gain, rise = _least_point(offsets, values, *bounds)
        moved = np.clip(centre + step * h, 0, 1).round(14)  # so that an end is met exactly
        # Where the values rise steeply, a quadratic is a poor fit, so h shrinks.
        steepness = rise / (_RISE * abs(values[0]) + doubt + 1e-300)
        steep = steepness > 10
        trusted = finite & ~steep.any(0) & (lowest.value <= best.value[lanes] + doubt)
        near = trusted & (abs(step) < 1.99).all(0)
        best.point[:, lanes[near]] = moved[:, near]
        converged[lanes] = near | trusted & (gain < doubt) & (reach >= radius)

        point = np.where((better | trusted) & finite, moved, best.point[:, lanes])
        shorter = np.minimum(reach, np.maximum(failed, h.max(0))) / 3
        h = h / np.sqrt(np.where(steep, steepness, np.where(better & ~finite, 16, 1)))
        reach = np.where(better, np.minimum(2 * reach, 4 * radius), shorter)
        stuck = np.isinf(best.value[lanes]) | (h < _SMALLEST * spacing[:, lanes]).all(0)
        lanes, point, h, reach = take((lanes, point, h, reach), ~converged[lanes] & ~stuck)
        if not len(lanes):
            break
    assert best is not None
    return best, converged


def _stencil(size: int) -> np.ndarray:
    """The centre, and both ways along each axis and each pair of axes, as columns."""
    axes = np.eye(size)
    rays = [*axes, *(one + other for one, other in itertools.combinations(axes, 2))]
    return np.array([np.zeros(size), *rays, *np.negative(rays)]).T


def _least_point(
    offsets: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Of the quadratic through these values, within bounds.

    Also returns what it gains on the centre, and the rise that the curvature makes on each axis.
    """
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
    gain = -((slopes + (curvature * step[None]).sum(1) / 2) * step).sum(0)
    return step, gain, abs(np.einsum("iik->ik", curvature)) / 2
