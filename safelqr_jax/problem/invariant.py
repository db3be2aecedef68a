"""A polytope that a fixed gain keeps invariant, for all of Θ and within the actuator's limits.

It holds expected positions y. From x = y + w, for any w within the noise's bounds, u = −K x is
admissible and leads back inside. A cheap outer estimate of the set chooses K. Linear programs then
build the set, and their last word on each face is the proof.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.problem.one_step import noise_reach
from safelqr_jax.problem.polytopes import extremes
from safelqr_jax.problem.units import lqr_gain, usual_covariance

MOST_FACES = 160
_SPARE = 1e-3
"""Each step ends this share inside, so that the filter never has a single point to find."""
_COARSENESS = 0.004
"""A new face is moved inwards by this share, so that it stands for its near neighbours."""
_ATTEMPTS = (
    (0, 1.0, 1.05),
    (2, 1.0, 1.1),
    (0, 0.5, 1.05),
    (0, 0.25, 1.05),
    (0, 0.1, 1.05),
    (4, 1.0, 1.3),
    (2, 0.5, 1.5),
    (4, 0.25, 2.0),
)
"""How many signals have both signs tried, the share of the limits to use, and by how much the
search for K overstates the noise and Θ. One or two signals in all are always signed."""
_CORNERS, _DIRECTIONS, _DOUBLINGS = 8, 128, 7
_FAR, _CAP = 1e7, 4.0
"""A free direction counts as `_CAP` times as long as the way to the nearest stated limit."""
_AHEAD = np.r_[0:12, 12 : 2**_DOUBLINGS : 6]


class Invariant(NamedTuple):
    faces: np.ndarray
    bounds: np.ndarray
    gain: np.ndarray


def invariant_set(problem: Any, chance: float) -> Invariant | None:
    """For a problem in its natural units. Each noise may pass each bound with this chance."""
    signals = int(problem.box()[1].any(0).sum())
    outer = _Search(problem, chance, signals, 1.0)
    if outer.stated[1].min() <= 0 or outer.score(outer.best_gain(1.0), 1.0) <= 0:
        return None
    for signed, share, caution in _ATTEMPTS:
        search = _Search(problem, chance, signals if signals <= 2 else signed, share)
        gain = search.best_gain(caution)
        if search.score(gain, 1.0) > 0 and (found := search.built(gain)) is not None:
            return found
    return None


class _Search:
    """Θ adds Σ half-width × |signal| to a step, where a signal is a state or an input.

    For `signed` signals both signs are tried, which is exact but multiplies the faces. The others
    count as noise, at their largest size.
    """

    def __init__(self, problem: Any, chance: float, signed: int, share: float) -> None:
        self.problem, self.tails = problem, np.array(problem.noise.tails(chance), float)
        self.middle, self.half = problem.box()
        (faces, bounds), (sides, ends) = problem.limits, problem.band
        self.stated = np.vstack([faces, sides]), share * np.r_[bounds, ends - self.push(sides)]
        self.shape = np.linalg.cholesky(usual_covariance(problem))
        self.units = np.linalg.norm(self.shape, axis=1)
        random = np.random.default_rng(0)
        rays = random.normal(size=(len(self.shape), _DIRECTIONS))
        self.rays = self.shape @ (rays / np.linalg.norm(rays, axis=0))
        self.nearest = 1 / ((self.stated[0] / self.stated[1][:, None]) @ self.rays).max()
        self._split_signals(signed)
        self.walls = np.maximum((abs(self.rays) / self.box[:, 1:]).max(0), 1 / _CAP / self.nearest)
        signs = random.choice((-1.0, 1.0), (_CORNERS // 2, *self.half.shape))
        signs[0], signs[1] = 1, np.where(np.arange(signs.shape[2]) < len(self.half), 1, -1)
        self.corners = np.vstack([signs, -signs]) * self.half

    def _split_signals(self, signed: int) -> None:
        """Sets `box`, which y keeps to anyway, and moves some of `half` into `lump`."""
        states, eye = len(self.half), np.eye(len(self.half))
        self.box = np.tile((-_FAR, _FAR), (states, 1)) * self.units[:, None]
        if self.stated[1].min() <= 0:
            return
        noise = np.maximum(self.push(eye), self.push(-eye))
        stated = self._most(*self.stated, np.vstack([eye, -eye])).reshape(2, -1).max(0)
        inputs = np.minimum(np.abs(self.problem.actuator).max(0), _FAR * self.units.max())
        stated = sizes = np.where(np.isnan(stated), self.box[:, 1], stated)
        for _ in range(states):  # a past reading or input inherits its limits
            reached = (abs(self.middle) + self.half) @ np.r_[sizes + noise, inputs]
            sizes = np.minimum(stated, reached)
        self.box = np.outer(np.minimum(reached + 1e-9 * self.units, self.box[:, 1]), (-1, 1))
        sizes = np.r_[sizes + noise, inputs]
        order = np.argsort(-(self.half / self.units[:, None]).max(0) * sizes)
        lumped = np.isin(np.arange(len(sizes)), order[signed:]) & self.half.any(0)
        # A signal that has no limit of its own is given one.
        self.caps = np.where(lumped & (sizes > _FAR**0.5 * self.units.max()), _CAP, np.inf)
        self.lumped, self.sizes = self.half * lumped, sizes
        self.half = self.half * ~lumped

    def push(self, rows: np.ndarray) -> np.ndarray:
        """The most that one step's noise adds to each row."""
        return noise_reach(self.problem, rows, self.tails)

    def limits(self, gain: np.ndarray) -> tuple[np.ndarray, ...]:
        """The first faces, their bounds, what noise takes off those, and the lump of Θ."""
        (faces, bounds), (low, high) = self.stated, self.problem.actuator
        signals = np.vstack([np.eye(gain.shape[1]), -gain])
        caps = self.caps * self.nearest * (np.linalg.norm(signals @ self.shape, axis=1) + 1e-300)
        rows = np.vstack([faces, -gain, gain, signals, -signals])
        ends, lump = (
            np.r_[bounds, high, -low, caps, caps],
            self.lumped @ np.minimum(self.sizes, caps),
        )
        taken = self.push(rows) * (np.arange(len(rows)) >= len(faces))
        used = np.isfinite(ends) & rows.any(1)
        return rows[used], ends[used], taken[used], lump

    def score(self, gain: np.ndarray, caution: float) -> float:
        """The mean squared radius of the set for some fixed corners of Θ, or below 0 if none."""
        power = (self.middle + caution * self.corners) @ np.vstack([np.eye(gain.shape[1]), -gain])
        if (pole := abs(np.linalg.eigvals(power)).max()) >= 1:
            return float(-1e3 * pole)
        rows, ends, taken, lump = self.limits(gain)
        ahead = np.broadcast_to(rows, (_CORNERS, 1, *rows.shape))
        for _ in range(_DOUBLINGS):
            ahead, power = np.hstack([ahead, ahead @ power[:, None]]), power @ power
        pushes = self.push(ahead)
        pushes[:, 0] = taken
        pushes[:, 1:] += abs(ahead[:, :-1]) @ lump
        room = ends - caution * pushes.cumsum(1)
        if (least := (room / ends).min()) <= 0:
            return float(-np.log1p(-least))
        scaled = (ahead[:, _AHEAD] / room[:, _AHEAD, :, None]).reshape(-1, rows.shape[1])
        closeness = np.maximum((scaled @ self.rays).max(0), self.walls) * self.nearest
        return float(np.mean(closeness**-2))

    @functools.cached_property
    def starts(self) -> list[np.ndarray]:
        """LQR gains for costs that measure the distance to the limits."""
        sides = self.stated[0] / self.stated[1][:, None]
        near, usual = sides.T @ sides, np.linalg.inv(self.shape @ self.shape.T)
        usual *= np.trace(self.shape.T @ near @ self.shape) / len(usual)
        # An input that its actuator keeps weak is priced as if it were strong, so it is used less.
        b = self.problem.centre[1]
        b = b * abs(b).max() / (abs(b).max(0) + 1e-300)
        effort = np.diag(np.diag(b.T @ usual @ b) + ~b.any(0))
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

    def built(self, gain: np.ndarray) -> Invariant | None:
        """Each face must hold after a step. Where it may not, that demand becomes a new face."""
        faces, bounds, taken, lump = self.limits(gain)
        bounds, waiting = (bounds - taken) * (1 - _SPARE * (taken > 0)), np.ones(len(bounds), bool)
        signals, signed = np.vstack([np.eye(gain.shape[1]), -gain]), self.half.any(0)
        signs = np.array(list(itertools.product((-1.0, 1.0), repeat=signed.sum())))
        while waiting.any():
            index = int(np.argmax(waiting))
            face, bound, waiting[index] = faces[index], bounds[index], False
            doubts = signs * (abs(face) @ self.half)[signed] @ signals[signed]
            rows = face @ self.middle @ signals + doubts
            ends = bound * (1 - _SPARE) - abs(face) @ lump - self.push(rows)
            if self._is_implied(faces, bounds, index):
                faces, bounds, waiting = (np.delete(v, index, 0) for v in (faces, bounds, waiting))
                continue
            if not ends.min() > 0 or len(bounds) > MOST_FACES:
                return None
            while len(ends):
                excess = self._most(faces, bounds, rows) / ends
                worst, broken = int(np.argmax(excess)), ~(excess <= 1)
                if broken[worst]:
                    size = np.linalg.norm(rows[worst])
                    faces = np.vstack([faces, rows[worst] / size])
                    bounds = np.r_[
                        bounds, ends[worst] * (1 - _COARSENESS * (len(signs) > 1)) / size
                    ]
                    waiting, broken[worst] = np.r_[waiting, True], False
                rows, ends = rows[broken], ends[broken]
        for index in reversed(range(len(bounds))):
            if self._is_implied(faces, bounds, index):
                faces, bounds = np.delete(faces, index, 0), np.delete(bounds, index)
        lengths = np.linalg.norm(faces, axis=1)
        return Invariant(faces / lengths[:, None], bounds / lengths, gain)

    def _is_implied(self, faces: np.ndarray, bounds: np.ndarray, index: int) -> bool:
        loosened = np.where(np.arange(len(bounds)) == index, 2 * bounds, bounds)
        return bool(self._most(faces, loosened, faces[[index]])[0] <= bounds[index] * (1 + 1e-12))

    def _most(self, faces: Any, bounds: Any, rows: np.ndarray) -> np.ndarray:
        """Of each row over the polytope, solved in units in which all is of like size."""
        aims = rows * self.units
        lengths = np.linalg.norm(aims, axis=1, keepdims=True) + 1e-300
        sides = faces * self.units
        widths = np.linalg.norm(sides, axis=1)
        return (
            extremes(
                sides / widths[:, None],
                bounds / widths,
                aims / lengths,
                self.box / self.units[:, None],
            )
            * aims
        ).sum(1)
