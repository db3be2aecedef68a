"""Whether one step can always bring a plant with several states back inside its limits.

A safe step leads to some x = y + w, with y within the limits and w within the noise's bounds. From
x, a control u within the actuator's range is safe if for each face f with the bound b

    f (A x + B u) + (the most that Θ adds to f) ≤ b,

where (A, B) is the centre of Θ, and `uncertainty.py` has the last term. This is convex in
(x, u), so it is enough to find a control at each vertex and along each ray of the set of such x.
Linear programs do that, and `proof.py` checks them. All is in natural units, on the host.
"""

import itertools
from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.safe_sets import proof
from safelqr_jax.safe_sets.polytopes import extent, generators, minimisers
from safelqr_jax.safe_sets.uncertainty import Disturbances, face_terms, is_square, merged

TOLERANCE = 1e-7
"""That of the linear programs."""
_MOST_SUMS = 1024
"""Of a vertex and a corner of the noise. Past this, a polytope around them stands in."""


class Reachable(NamedTuple):
    """The positions that a safe step can lead to. Unless `exact`, it holds some others too."""

    vertices: np.ndarray
    rays: np.ndarray
    exact: bool


class _Controls(NamedTuple):
    """The best at each of some positions, and the most by which any of them passes a limit."""

    u: np.ndarray
    excess: float


def reachable(problem: MatrixProblem, chance: float) -> Reachable:
    """Each noise may pass each of its bounds with this chance."""
    (faces, bounds), added = problem.limits, Disturbances.of(problem, chance)
    (states, count), aims = added.generators.shape, generators(faces, bounds)
    if aims is not None and len(aims.vertices) * 2**count <= _MOST_SUMS:
        signs = np.array(list(itertools.product((-1, 1), repeat=count)))
        corners = added.middle + signs @ added.generators.T
        return Reachable((aims.vertices[:, None] + corners).reshape(-1, states), aims.rays, True)
    if (found := generators(faces, bounds + added.reach(faces))) is not None:
        return Reachable(*found, is_square(faces) and is_square(added.generators))
    axes = np.vstack([-np.eye(states), np.eye(states)])
    ends = abs(extent(faces, bounds)).T.ravel() + added.reach(axes)
    box = generators(axes * np.isfinite(ends)[:, None], np.where(np.isfinite(ends), ends, 1))
    assert box is not None
    return Reachable(*box, False)


def is_enough(problem: MatrixProblem, chance: float, positions: Reachable) -> bool:
    """Whether `proof.py` accepts these positions, with the best control at each."""
    vertices, rays = _best_controls(problem, positions, 1.0)
    given = (positions.vertices, vertices.u), (positions.rays, rays.u)
    return proof.is_one_step_enough(problem, chance, *given)


def has_safe_control(problem: MatrixProblem, x: np.ndarray) -> bool:
    vertices, _ = _best_controls(problem, Reachable(x[None], x[None][:0], True), 1.0)
    return proof.is_safe(problem, x[None], vertices.u)


def shortfall(problem: MatrixProblem, positions: Reachable, share: float = 1.0) -> float:
    """The most by which the best control passes a limit, for a box this share as wide as Θ.

    It is infinite if the excess grows along a ray.
    """
    vertices, rays = _best_controls(problem, positions, share)
    return np.inf if rays.excess > TOLERANCE else vertices.excess


def _best_controls(
    problem: MatrixProblem, positions: Reachable, share: float
) -> tuple[_Controls, _Controls]:
    """At the vertices, and along the rays."""
    bounds, (low, high) = problem.limits[1], problem.actuator
    # Far out along a ray, the limits and any finite range of the actuator shrink to nothing.
    ranges = np.r_[high, -low]
    endless = np.where(np.isinf(ranges), np.inf, 0.0)
    return (
        _solved(problem, positions.vertices, share, bounds, ranges),
        _solved(problem, positions.rays, share, 0 * bounds, endless),
    )


def _solved(
    problem: MatrixProblem, x: np.ndarray, share: float, bounds: np.ndarray, ranges: np.ndarray
) -> _Controls:
    """The unknowns are u, within `ranges`; the size of each signal that u moves; and the excess."""
    if not len(x):
        return _Controls(np.zeros((0, len(problem.r))), -np.inf)
    faces, (a, b) = problem.limits[0], problem.centre
    weights, signals = merged(face_terms(problem, faces))
    (of_x, of_u), margins = np.split(signals, [len(a)], 1), share * weights
    moved, values = of_u.any(1), x @ of_x.T
    sizes, zeros = np.eye(moved.sum()), np.zeros((moved.sum(), 1))
    rows = np.block(
        [
            [faces @ b, margins[:, moved], -np.ones((len(faces), 1))],
            [of_u[moved], -sizes, zeros],
            [-of_u[moved], -sizes, zeros],
        ]
    )
    room = bounds - x @ (faces @ a).T - abs(values[:, ~moved]) @ margins[:, ~moved].T
    offsets = np.hstack([room, -values[:, moved], values[:, moved]])
    high, low = np.split(ranges, 2)
    ends = [*zip(-low, high, strict=True), *[(0, np.inf)] * len(sizes), (-bounds.min(), np.inf)]
    costs = np.tile(np.eye(len(ends))[-1], (len(x), 1))
    found = minimisers(costs, rows, offsets, ends)
    return _Controls(found[:, : len(high)], float(np.nan_to_num(found[:, -1].max(), nan=np.inf)))
