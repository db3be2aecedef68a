"""What an invariant polytope has to meet, for any gain. `invariant.py` has the equations."""

import itertools

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.one_step import noise_reach
from safelqr_jax.problem.polytopes import extremes
from safelqr_jax.problem.units import usual_covariance

_FAR = 1e7
"""In standard deviations of the LQR. Linear programs stop here, so that they always have an end."""
CAP = 4.0
"""A direction without a limit counts as this many times as long as the way to the nearest one."""
_DIRECTIONS = 128
"""Along which the size of a polytope is measured."""


class Demands:
    """For a problem in natural units, with some `signed` signals and a `share` of its limits.

    Attributes:
        stated: the faces and bounds on y that the limits and the band set.
        middle, signed_half: the centre of Θ, and its half-widths for the signed signals.
        shape: the Cholesky factor of the LQR's covariance, which says how far a state usually goes.
        directions: columns, spread evenly over the ellipsoid of `shape`.
        nearest: the least multiple of one of those that meets a stated limit.
        reach: how large each entry of y can be anyway.
    """

    def __init__(self, problem: MatrixProblem, chance: float, signed: int, share: float) -> None:
        assert problem.band is not None
        self.problem, self._tails = problem, np.array(problem.noise.tails(chance), float)
        self.middle, self.signed_half = problem.box()
        (faces, bounds), (sides, ends) = problem.limits, problem.band
        self.stated = (
            np.vstack([faces, sides]),
            share * np.r_[bounds, ends - self.noise_reach(sides)],
        )
        self.shape = np.linalg.cholesky(usual_covariance(problem))
        self._stds = np.linalg.norm(self.shape, axis=1)
        self.random = np.random.default_rng(0)
        normals = self.random.normal(size=(len(self.shape), _DIRECTIONS))
        self.directions = self.shape @ (normals / np.linalg.norm(normals, axis=0))
        self.nearest = 1 / ((self.stated[0] / self.stated[1][:, None]) @ self.directions).max()
        self.reach = _FAR * self._stds
        if self.stated[1].min() > 0:
            self._choose_signed(signed)

    def _choose_signed(self, count: int) -> None:
        """The signals through which Θ can move a step the most."""
        half, states = self.signed_half, len(self.shape)
        eye = np.eye(states)
        noise = np.maximum(self.noise_reach(eye), self.noise_reach(-eye))
        allowed = self.largest(np.vstack([eye, -eye]), *self.stated).reshape(2, -1).max(0)
        allowed = sizes = np.where(np.isnan(allowed), self.reach, allowed)
        inputs = np.minimum(np.abs(self.problem.actuator).max(0), _FAR * self._stds.max())
        for _ in range(states):  # a past reading or input inherits its limits
            reached = (abs(self.middle) + half) @ np.r_[sizes + noise, inputs]
            sizes = np.minimum(allowed, reached)
        self.reach = np.minimum(reached + 1e-9 * self._stds, self.reach)
        self._sizes = np.r_[sizes + noise, inputs]
        by_effect = np.argsort(-(half / self._stds[:, None]).max(0) * self._sizes)
        unsigned = np.isin(np.arange(len(self._sizes)), by_effect[count:]) & half.any(0)
        # To count as noise, a signal that has no limit of its own must be given one.
        unlimited = self._sizes > _FAR**0.5 * self._stds.max()
        self._caps = np.where(unsigned & unlimited, CAP, np.inf)
        self._unsigned_half, self.signed_half = half * unsigned, half * ~unsigned

    def noise_reach(self, rows: np.ndarray) -> np.ndarray:
        """The most that one step's noise adds to each row."""
        return noise_reach(self.problem, rows, self._tails)

    def first_faces(self, gain: np.ndarray) -> tuple[np.ndarray, ...]:
        """The stated limits, the actuator's and the signals' caps, as faces.

        Returns those, their bounds, what the noise takes off each bound, and the most that the
        unsigned signals add to each state.
        """
        (faces, bounds), (low, high) = self.stated, self.problem.actuator
        signals = signals_of(gain)
        caps = self._caps * self.nearest * (np.linalg.norm(signals @ self.shape, axis=1) + 1e-300)
        rows = np.vstack([faces, -gain, gain, signals, -signals])
        ends = np.r_[bounds, high, -low, caps, caps]
        # The stated faces bound y. The others bound x = y + w.
        noise = self.noise_reach(rows) * (np.arange(len(rows)) >= len(faces))
        used = np.isfinite(ends) & rows.any(1)
        unsigned = self._unsigned_half @ np.minimum(self._sizes, caps)
        return rows[used], ends[used], noise[used], unsigned

    def after_a_step(self, face: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The face's next value as rows that multiply x, one for each choice of signs."""
        signals, signed = signals_of(gain), self.signed_half.any(0)
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=signed.sum())))
        margins = signs * (abs(face) @ self.signed_half)[signed] @ signals[signed]
        return face @ self.middle @ signals + margins

    def largest(self, rows: np.ndarray, faces: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Of each row over the polytope, solved in units in which all is of like size."""
        aims, sides = rows * self._stds, faces * self._stds
        lengths = np.linalg.norm(aims, axis=1, keepdims=True) + 1e-300
        widths = np.linalg.norm(sides, axis=1)
        box = np.outer(self.reach / self._stds, (-1, 1))
        points = extremes(sides / widths[:, None], bounds / widths, aims / lengths, box)
        return (points * aims).sum(1)


def signals_of(gain: np.ndarray) -> np.ndarray:
    """From x to (x, u)."""
    return np.vstack([np.eye(gain.shape[1]), -gain])
