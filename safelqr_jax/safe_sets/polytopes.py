"""Polytopes {y: faces @ y ≤ bounds} around the origin, on the host."""

import math
from typing import Any, NamedTuple

import numpy as np

_MOST_FACETS = 100_000
"""Qhull takes about a second for this many."""
_MOST_DIMENSIONS = 5
"""In which it is quick for a thousand points."""
_FURTHEST = 1e9
"""A vertex this many times as far as the nearest face counts as a ray."""
_BOX = 1e7
"""A projection leaves out the faces that are so many times as far as the nearest."""
_COARSENESS = 0.01
"""The share by which `between` may move a face inwards."""


class Generators(NamedTuple):
    """A polytope is the convex hull of its vertices, plus any positive multiples of its rays."""

    vertices: np.ndarray
    rays: np.ndarray


def generators(faces: np.ndarray, bounds: np.ndarray) -> Generators | None:
    """From the facets of the polar, the hull of 0 and faces / bounds. None if they are too many."""
    from scipy import linalg, spatial

    units = axis_distances(faces, bounds)
    polar = faces * units / bounds[:, None]
    lines, span = linalg.null_space(polar).T, linalg.orth(polar.T)
    points, rank = np.vstack([polar @ span, np.zeros(span.shape[1])]), span.shape[1]
    if rank == 0:
        return Generators(np.zeros((1, len(units))), np.vstack([lines, -lines]))
    if rank == 1:
        facets = np.array([[1, -points.max()], [-1, points.min()]])
    elif 2 * math.comb(len(points) - (rank + 1) // 2, rank // 2) > _MOST_FACETS:  # McMullen's bound
        return None
    else:
        try:
            facets = spatial.ConvexHull(points).equations
        except spatial.QhullError:
            return None
    facets = facets[np.unique(facets.round(12), axis=0, return_index=True)[1]]
    normals, distances = facets[:, :-1] @ span.T, -facets[:, -1]
    near = distances > 1 / _FURTHEST
    rays = np.vstack([normals[~near], lines, -lines]) * units
    vertices = normals[near] / distances[near, None] * units
    return Generators(vertices, rays / abs(rays).max(1, keepdims=True))


def axis_distances(faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """From the origin to the nearest face along each axis, or 1 where there is none."""
    closeness = abs(faces / bounds[:, None]).max(0)
    return 1 / np.where(closeness > 0, closeness, 1)


def extent(faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The least and the largest value of each coordinate, which may be infinite."""
    units = axis_distances(faces, bounds)
    polar, ends = faces * units / bounds[:, None], np.zeros((len(units), 2))
    for state, side in np.ndindex(ends.shape):
        direction = (2 * side - 1) * np.eye(len(units))[[state]]
        end = extremes(polar, np.ones(len(polar)), direction)[0, state]
        ends[state, side] = (2 * side - 1) * np.inf if np.isnan(end) else end * units[state]
    return ends


def minimisers(costs: np.ndarray, rows: np.ndarray, offsets: np.ndarray, ends: Any) -> np.ndarray:
    """For each row of `costs` and of `offsets`, the best v with rows @ v ≤ offsets.

    `ends` bounds each entry of v. The programs are solved as one, so all are NaN if one fails.
    """
    from scipy import optimize, sparse

    count, size = costs.shape
    if not all(np.isfinite(each).all() for each in (costs, rows, offsets)):
        return np.full(costs.shape, np.nan)
    found = optimize.linprog(
        costs.ravel(),
        sparse.kron(sparse.eye(count), rows, "csr"),
        np.broadcast_to(offsets, (count, len(rows))).ravel(),
        bounds=np.tile(np.broadcast_to(ends, (size, 2)), (count, 1)),
    )
    return found.x.reshape(count, size) if found.success else np.full(costs.shape, np.nan)


def extremes(
    faces: np.ndarray, bounds: np.ndarray, directions: np.ndarray, ends: Any = (-np.inf, np.inf)
) -> np.ndarray:
    """The point of the polytope that lies furthest in each direction."""
    return minimisers(-directions, faces, bounds, ends)


def needed_faces(faces: np.ndarray) -> np.ndarray:
    """The indices of those faces, with the bound 1, that the others do not imply.

    They are the vertices of the polar. Where that has too many facets, only repeats are dropped.
    """
    from scipy import spatial

    distinct = np.sort(np.unique(faces.round(12) + 0.0, True, axis=0)[1])
    if faces.shape[1] == 1:
        return np.unique([faces.argmin(), faces.argmax()])
    if faces.shape[1] > _MOST_DIMENSIONS:
        return distinct
    try:
        vertices = spatial.ConvexHull(np.vstack([faces[distinct], 0 * faces[0]])).vertices
    except spatial.QhullError:
        return distinct
    return distinct[np.sort(vertices[vertices < len(distinct)])]


def is_bounded(faces: np.ndarray) -> bool:
    """Of a polytope in a few dimensions, whose faces have the bound 1."""
    found = generators(faces, np.ones(len(faces)))
    return found is not None and not len(found.rays)


def vertices(faces: np.ndarray) -> np.ndarray:
    """Of one that is."""
    found = generators(faces, np.ones(len(faces)))
    assert found is not None
    return found.vertices


def volume(points: np.ndarray) -> float:
    """Of their convex hull."""
    from scipy import spatial

    sizes = np.ptp(points, axis=0)
    share = spatial.ConvexHull(points / sizes, qhull_options="QJ").volume if len(sizes) > 1 else 1
    return float(share * sizes.prod())


def without_last(faces: np.ndarray) -> list[np.ndarray]:
    """The needed ones of these faces with the bound 1, and the projection along the last axis.

    This is Fourier-Motzkin elimination, of only those pairs of faces that are neighbours.
    """
    from scipy import spatial

    size, sizes = faces.shape[1], abs(faces).max(0, initial=1e-300)
    # The faces of a far box give the polar an inside, as Qhull needs.
    points = np.vstack([faces / sizes, np.eye(size) / _BOX, -np.eye(size) / _BOX])
    hull = spatial.ConvexHull(points, qhull_options="QJ")
    needed = faces[hull.vertices[hull.vertices < len(faces)]]
    first, second = (hull.simplices[:, each].ravel() for each in np.indices((size, size)))
    last = np.r_[faces[:, -1], np.zeros(2 * size)]
    pairs = np.unique((first * len(last) + second)[(last[first] > 0) & (last[second] < 0)])
    above, below = (faces[each] for each in np.divmod(pairs, len(last)))
    share = below[:, -1:] / (below[:, -1:] - above[:, -1:])
    sums = np.vstack([share * above + (1 - share) * below, needed[needed[:, -1] == 0]])
    return [needed, sums[:, :-1]]


def between(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Few faces that go around the points, and lie within these, which have the bound 1.

    A face that is moved inwards stands for its near neighbours too. Those that cut off the worst
    vertices are chosen, until none is left outside.
    """
    sizes, chosen = abs(vertices(faces)).max(0), np.zeros(len(faces), bool)
    box = np.vstack([np.diag(0.5 / sizes), np.diag(-0.5 / sizes)])
    moved = faces / ((1 + (points @ faces.T).max(0)) / 2).clip(1 - _COARSENESS, 1)[:, None]
    for _ in faces:
        excess = vertices(np.vstack([moved[chosen], box])) @ faces.T - 1
        if (worst := excess.max(1)).max() <= 1e-9:
            return pruned(moved[chosen])
        chosen[excess[worst > worst.max() / 2].argmax(1)] = True
    return faces


def pruned(faces: np.ndarray) -> np.ndarray:
    """The `needed_faces`, for states of any sizes."""
    return faces[needed_faces(faces / abs(faces).max(0, initial=1e-300))] if len(faces) else faces
