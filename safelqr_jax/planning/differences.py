"""The search's refinement on the host, for many plants at once, with its gradient by differences.

    J(z + h d) ≈ J + h g · d + h² d'H d / 2,    fitted over a few directions d

It asks only for costs, so the program that fills a table serves its search too, and no derivative
is compiled. Past three parameters H is left to BFGS. Lanes are on the last axis.
"""

import itertools
from collections.abc import Callable

import numpy as np

from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import put, spread, take
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.planning.descent import STEPS, Descent, Trial, advance, begin, quasi_newton

Costs = Callable[[np.ndarray, np.ndarray], Pair]
"""From lanes and a point for each, the costs, and the difference in them that means nothing."""
_TOLERANCE = 1e-4
"""Relative. The step that would gain this much is still taken, and leaves about its square."""
_RISE, _TRIES = 1e-3, 4
"""If the curvature raises the cost by a larger share over h, the fit is redone with a smaller h."""


@np.errstate(all="ignore")
def refine_each(
    costs: Costs,
    start: np.ndarray,
    spacing: np.ndarray,
    bounds: Pair,
    cell: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Each lane's best point and its cost. `spacing` is h, for each coordinate and lane."""
    lanes, untried = np.arange(start.shape[1]), Trial(start[:, 0], np.float64(np.inf))
    descent = spread(begin(quasi_newton(cell), untried), len(lanes))
    descent.point[:] = descent.best.point[:] = start
    for step in range(STEPS):
        trial, doubt = _measured(costs, lanes, descent.point[:, lanes], spacing[:, lanes], bounds)
        if len(start) > 3:
            bend = np.nan if step else _along_gradient(costs, lanes, trial, 8 * spacing.max(0))
            trial = trial._replace(curvature=np.eye(len(start))[..., None] * bend + 0 * doubt)
        given = take(descent, lanes), trial, np.maximum(doubt, _TOLERANCE)
        put(descent, lanes, cpu_map(_advance, bounds, given, Tiling(None, 256), cell))
        if not len(lanes := np.flatnonzero(~descent.converged & np.isfinite(descent.best.cost))):
            break
    return np.where(descent.converged, descent.point, descent.best.point), descent.best.cost


def _along_gradient(costs: Costs, lanes: np.ndarray, trial: Trial, h: np.ndarray) -> np.ndarray:
    """The curvature there, which BFGS starts from."""
    move = h * np.nan_to_num(trial.gradient / (np.linalg.norm(trial.gradient, axis=0) + 1e-300))
    both = costs(np.tile(lanes, 2), np.hstack([trial.point + move, trial.point - move]))[0]
    return (both.reshape(2, -1).sum(0) - 2 * trial.cost) / h**2


def _advance(cell: float, bounds: Pair, lane: tuple[Descent, Trial, Number]) -> Descent:
    return advance(quasi_newton(cell), bounds, lane[2], *lane[:2])


def _measured(
    costs: Costs,
    lanes: np.ndarray,
    points: np.ndarray,
    h: np.ndarray,
    bounds: Pair,
    tries: int = _TRIES,
) -> tuple[Trial, np.ndarray]:
    """The trials, and the relative doubt in their costs."""
    size, (offsets, fit) = len(points), _stencil(len(points))
    centre = np.clip(points, bounds[0] + h, bounds[1] - h)
    probes = np.clip(centre[:, None] + offsets[:, :, None] * h[:, None], *bounds)
    found = costs(np.tile(lanes, offsets.shape[1]), probes.reshape(size, -1))
    values, doubt = (np.reshape(each, (-1, len(lanes))) for each in found)
    terms, shift = fit @ (values - values[0]), (points - centre) / h
    # A coordinate without effect has only rounding for its slope, and must stay where it is.
    terms[abs(terms) < 1e-13 * values[0]] = 0
    slopes, bends = terms[:size], terms[size:].reshape(size, size, -1)
    moved = slopes + (bends * shift[None]).sum(1)
    cost = values[0] + np.nan_to_num((slopes + moved) * shift).sum(0) / 2
    trial = Trial(points.copy(), cost, None, moved / h, bends / (h * h[:, None]))
    measured = trial, np.nan_to_num(doubt.max(0) / cost)
    smooth = abs(bends).max((0, 1)) <= _RISE * cost + 20 * doubt.max(0)
    if tries > 1 and len(steep := np.flatnonzero(~smooth & np.isfinite(cost))):
        closer = lanes[steep], points[:, steep], h[:, steep] / 6, bounds, tries - 1
        put(measured, steep, _measured(costs, *closer))
    return measured


def _stencil(size: int) -> Pair:
    """The directions d as columns, the centre first; and the map from their costs to g and H."""
    axes = np.eye(size)
    if size > 3:
        return np.c_[np.zeros(size), axes], np.eye(size + size**2, size + 1, 1)
    rays = [*axes, *(one + other for one, other in itertools.combinations(axes, 2))]
    offsets = np.array([np.zeros(size), *rays, *np.negative(rays)]).T
    terms = np.vstack([offsets, (offsets[:, None] * offsets[None]).reshape(size**2, -1) / 2])
    return offsets, np.linalg.pinv(terms.T)
