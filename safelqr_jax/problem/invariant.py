"""A polytope that a fixed gain keeps invariant, for all of Θ and within the actuator's limits.

It holds expected positions y. From x = y + w, for any w within the noise's bounds, u = −K x is
admissible and leads back inside. A cheap outer estimate of the set chooses K. Linear programs then
build the set, and their last word on each face is the proof.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.problem.one_step import lqr_gain, usual_covariance
from safelqr_jax.problem.polytopes import extremes

MOST_FACES = 160
_SPARE = 1e-3
"""Each step ends this share inside, so that the filter never has a single point to find."""
_ATTEMPTS = ((1.1, 0.004), (1.3, 0.02), (2.0, 0.05))
"""By how much the search for K overstates the noise and Θ, and the share by which a new face is
moved inwards so that it stands for its near neighbours."""
_SIGNED = 6
"""Of the states and inputs with unknown entries, so many have both signs tried."""
_CORNERS, _DIRECTIONS, _DOUBLINGS = 8, 128, 7
_FAR = (-1e7, 1e7)
_AHEAD = np.r_[0:12, 12 : 2**_DOUBLINGS : 6]


class Invariant(NamedTuple):
    faces: np.ndarray
    bounds: np.ndarray
    gain: np.ndarray


def invariant_set(problem: Any, chance: float) -> Invariant | None:
    """For a `MatrixProblem` with a band. Each noise may pass its bounds with twice this chance."""
    search = _Search(problem, chance)
    if search.stated[1].min() <= 0:
        return None
    for caution, coarseness in _ATTEMPTS:
        gain = search.best_gain(caution)
        if search.score(gain, 1.0) <= 0:
            return None
        if (found := search.built(gain, coarseness)) is not None:
            return found
    return None


class _Search:
    def __init__(self, problem: Any, chance: float) -> None:
        self.problem, self.tails = problem, np.array(problem.noise.tails(chance), float)
        self.middle = np.hstack(problem.centre)
        self.half = np.hstack([high - low for low, high in (problem.a, problem.b)]) / 2
        (faces, bounds), (sides, ends) = problem.limits, problem.band
        self.stated = np.vstack([faces, sides]), np.r_[bounds, ends - self.push(sides)]
        self.shape = np.linalg.cholesky(usual_covariance(problem))
        self.units = np.linalg.norm(self.shape, axis=1)
        random = np.random.default_rng(0)
        rays = random.normal(size=(len(self.shape), _DIRECTIONS))
        self.rays = self.shape @ (rays / np.linalg.norm(rays, axis=0))
        signs = random.choice((-1.0, 1.0), (_CORNERS // 2, *self.half.shape))
        signs[0], signs[1] = 1, np.where(np.arange(signs.shape[2]) < len(self.half), 1, -1)
        self.corners = np.vstack([signs, -signs]) * self.half

    def push(self, rows: np.ndarray) -> np.ndarray:
        """The most that one step's noise adds to each row."""
        loads = rows @ self.problem.mixing
        return np.maximum(loads * self.tails[0], loads * self.tails[1]).sum(-1)

    def limits(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stated faces and the actuator's, their bounds, and what noise takes off those."""
        (faces, bounds), control = self.stated, self.problem.control
        low, high = control or np.outer((-np.inf, np.inf), np.ones(len(gain)))
        rows, ends = np.vstack([faces, -gain, gain]), np.r_[bounds, high, -low]
        taken = self.push(rows) * (np.arange(len(rows)) >= len(faces))
        used = np.isfinite(ends) & rows.any(1)
        return rows[used], ends[used], taken[used]

    def score(self, gain: np.ndarray, caution: float) -> float:
        """The mean squared radius of the set for some fixed corners of Θ, or below 0 if none."""
        power = (self.middle + caution * self.corners) @ np.vstack([np.eye(gain.shape[1]), -gain])
        if (pole := abs(np.linalg.eigvals(power)).max()) >= 1:
            return float(-1e3 * pole)
        rows, ends, taken = self.limits(gain)
        ahead = np.broadcast_to(rows, (_CORNERS, 1, *rows.shape))
        for _ in range(_DOUBLINGS):
            ahead, power = np.hstack([ahead, ahead @ power[:, None]]), power @ power
        pushes = self.push(ahead)
        pushes[:, 0] = taken
        room = ends - caution * pushes.cumsum(1)
        if (least := (room / ends).min()) <= 0:
            return float(-np.log1p(-least))
        scaled = (ahead[:, _AHEAD] / room[:, _AHEAD, :, None]).reshape(-1, rows.shape[1])
        # A free direction counts as four times the distance to the nearest stated limit.
        nearest = ((self.stated[0] / self.stated[1][:, None]) @ self.rays).max()
        return float(np.mean(np.maximum((scaled @ self.rays).max(0) / nearest, 0.25) ** -2))

    @functools.cached_property
    def starts(self) -> list[np.ndarray]:
        """LQR gains for costs that measure the distance to the limits."""
        sides = self.stated[0] / self.stated[1][:, None]
        near, usual = sides.T @ sides, np.linalg.inv(self.shape @ self.shape.T)
        usual *= np.trace(self.shape.T @ near @ self.shape) / len(usual)
        b = self.problem.centre[1]
        effort = np.diag(np.diag(b.T @ usual @ b) + 1e-30)
        return [
            lqr_gain(self.problem, near + share * usual, weight * effort)
            for share in (1e-6, 0.03, 1)
            for weight in 10.0 ** np.arange(-6, 3.1, 0.5)
        ]

    def best_gain(self, caution: float) -> np.ndarray:
        from scipy import optimize

        start = max(self.starts, key=lambda gain: self.score(gain, caution))
        sizes = np.linalg.norm(start @ self.shape, axis=1, keepdims=True)
        inverse = np.linalg.inv(self.shape)

        def gain(point: np.ndarray) -> np.ndarray:
            return start + sizes * point.reshape(start.shape) @ inverse

        simplex = 0.2 * np.eye(start.size + 1, start.size, -1)
        found = optimize.minimize(
            lambda point: -self.score(gain(point), caution),
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "maxfev": 400, "xatol": 5e-3, "fatol": 1e-3},
        )
        return gain(found.x)

    def built(self, gain: np.ndarray, coarseness: float) -> Invariant | None:
        """Each face must hold after a step. Where it may not, that demand becomes a new face."""
        faces, bounds, taken = self.limits(gain)
        bounds = (bounds - taken) * np.where(taken > 0, 1 - _SPARE, 1)
        signals = np.vstack([np.eye(gain.shape[1]), -gain])
        # The centre of Θ goes first, and so bounds the signals whose signs are not tried.
        many = np.count_nonzero(self.half.any(0)) > _SIGNED
        for half in (0 * self.half, self.half) if many else (self.half,):
            waiting = np.ones(len(bounds), bool)
            while waiting.any():
                index = int(np.argmax(waiting))
                waiting[index] = False
                face, bound, others = faces[index], bounds[index], np.arange(len(bounds)) != index
                if self._most(faces[others], bounds[others], face[None])[0] <= bound:
                    faces, bounds, waiting = faces[others], bounds[others], waiting[others]
                    continue
                doubts, rest = self._doubts(faces, bounds, abs(face) @ half, signals)
                rows = face @ self.middle @ signals + doubts
                ends = bound * (1 - _SPARE) - rest - self.push(rows)
                if not ends.min() > 0:
                    return None
                while len(ends):
                    excess = self._most(faces, bounds, rows) / ends
                    worst, broken = int(np.argmax(excess)), ~(excess <= 1)
                    if broken[worst]:
                        size = np.linalg.norm(rows[worst])
                        faces = np.vstack([faces, rows[worst] / size])
                        bounds = np.r_[bounds, ends[worst] * (1 - coarseness) / size]
                        waiting, broken[worst] = np.r_[waiting, True], False
                    rows, ends = rows[broken], ends[broken]
                if len(bounds) > MOST_FACES or (bounds / (abs(faces) @ self.units)).min() < 1e-9:
                    return None
        for index in reversed(range(len(bounds))):
            others = np.arange(len(bounds)) != index
            if self._most(faces[others], bounds[others], faces[[index]])[0] <= bounds[index]:
                faces, bounds = faces[others], bounds[others]
        lengths = np.linalg.norm(faces, axis=1)
        return Invariant(faces / lengths[:, None], bounds / lengths, gain)

    def _doubts(
        self, faces: Any, bounds: Any, weights: np.ndarray, signals: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Σ weight |signal| is at most the largest of these rows times x, plus this number."""
        order = np.argsort(-weights * np.linalg.norm(signals @ self.shape, axis=1))
        signed, others = np.split(order[weights[order] > 0], [_SIGNED])
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(signed))))
        rest = 0.0
        if len(others):
            both = np.vstack([signals[others], -signals[others]])
            sizes = self._most(faces, bounds, both) + self.push(both)
            rest = weights[others] @ sizes.reshape(2, -1).max(0)
        return signs * weights[signed] @ signals[signed], rest

    def _most(self, faces: Any, bounds: Any, rows: np.ndarray) -> np.ndarray:
        """Of each row over the polytope, solved in units in which all is of like size."""
        aims = rows * self.units
        lengths = np.linalg.norm(aims, axis=1, keepdims=True) + 1e-300
        sides = faces * self.units
        widths = np.linalg.norm(sides, axis=1)
        return (
            extremes(sides / widths[:, None], bounds / widths, aims / lengths, _FAR) * aims
        ).sum(1)
