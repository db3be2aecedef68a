"""What a safe set has to meet, and the sizes in which the searches measure one.

A safe set holds expected positions y. The plant is then at x = y + w. With the centre (A, B) of Θ
and the bound of `uncertainty.py`, a face f · y ≤ b holds again after the control u if

    f (A x + B u) + |f E| H |S (x, u)| ≤ b.

The set must lie within the stated limits, and for each of its y and each w within its bounds, some
admissible u must keep all its faces. All is in natural units.
"""

from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.units import usual_covariance
from safelqr_jax.safe_sets.polytopes import axis_distances, extremes
from safelqr_jax.safe_sets.uncertainty import Disturbances

_FAR = 1e7
"""In usual sizes of a state. Linear programs stop here, so that they always have an end."""
CAP = 4.0
"""A direction without a limit counts as this many times as long as the way to the nearest one."""
_DIRECTIONS = 128
"""Along which the size of a polytope is measured."""


class Invariant(NamedTuple):
    """A safe set, and the K for which u = −K x keeps it, if it was built for one."""

    faces: np.ndarray
    bounds: np.ndarray
    gain: np.ndarray | None

    @classmethod
    def of(cls, faces: np.ndarray, bounds: np.ndarray, gain: np.ndarray | None) -> "Invariant":
        lengths = np.linalg.norm(faces, axis=1)
        return cls(faces / lengths[:, None], bounds / lengths, gain)


class Constraints:
    """For a problem with a band. A noise may pass a bound with this `chance`.

    Attributes:
        stated: the faces and bounds on y that the limits and the band set.
        noise_reach: the most that one step's noise and declared errors add to each of some rows.
        middle: the centre of Θ.
        shape: the Cholesky factor of the LQR's covariance, which says how far a state usually goes.
        directions: columns, spread evenly over the ellipsoid of `shape`.
        nearest: the least multiple of one of those that meets a stated limit.
        free_range: how far each state is taken to go where it has no limit.
    """

    def __init__(self, problem: MatrixProblem, chance: float) -> None:
        assert problem.band is not None
        self.problem, self.noise_reach = problem, Disturbances.of(problem, chance).reach
        self.middle = problem.box()[0]
        (faces, bounds), (sides, ends) = problem.limits, problem.band
        ends = ends - self.noise_reach(sides)
        if problem.errors is not None:  # the band is on the position, not on its reading
            ends += abs(sides) @ problem.sensor_error
        faces, bounds = np.vstack([faces, sides]), np.r_[bounds, ends]
        order = np.argsort(bounds, kind="stable")
        kept = np.sort(order[np.unique(faces[order].round(12) + 0.0, True, axis=0)[1]])
        self.stated = faces[kept], bounds[kept]
        self.shape = np.linalg.cholesky(usual_covariance(problem))
        stds = np.linalg.norm(self.shape, axis=1)
        self.random = np.random.default_rng(0)
        normals = self.random.normal(size=(len(self.shape), _DIRECTIONS))
        self.directions = self.shape @ (normals / np.linalg.norm(normals, axis=0))
        self.nearest = 1 / ((self.stated[0] / self.stated[1][:, None]) @ self.directions).max()
        self.free_range = CAP * self.nearest * stds
        # A state without noise hardly moves under the LQR, but may be pushed to its limits.
        distances = axis_distances(self.stated[0], abs(self.stated[1]) + 1e-300)
        self._units = np.maximum(stds, np.maximum(distances / 100, 1))

    def first_faces(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stated limits and the actuator's as faces, their bounds, and the noise's share."""
        (faces, bounds), (low, high) = self.stated, self.problem.actuator
        rows, ends = np.vstack([faces, -gain, gain]), np.r_[bounds, high, -low]
        # The stated faces bound y. The others bound x = y + w.
        noise = self.noise_reach(rows) * (np.arange(len(rows)) >= len(faces))
        used = np.isfinite(ends) & rows.any(1)
        return rows[used], ends[used], noise[used]

    def largest(self, rows: np.ndarray, faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Of each row over the polytope, solved in units in which all is of like size."""
        aims, sides = rows * self._units, faces * self._units
        lengths = np.linalg.norm(aims, axis=1, keepdims=True) + 1e-300
        widths = np.linalg.norm(sides, axis=1)
        points = extremes(sides / widths[:, None], bounds / widths, aims / lengths, (-_FAR, _FAR))
        return (points * aims).sum(1)

    def sizes(self, faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The largest |y| over the polytope."""
        axes = np.eye(len(self.shape))
        return np.array([self.largest(np.array([e, -e]), faces, bounds).max() for e in axes])


def with_control(gain: np.ndarray) -> np.ndarray:
    """From x to (x, u)."""
    return np.vstack([np.eye(gain.shape[1]), -gain])
