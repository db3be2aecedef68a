"""An invariant polytope in closed form, for plants of any size. `invariant.py` has the setting.

Give each signal a cap, |s| ≤ c. Then Θ adds at most H c to a step, like a noise. With the closed
loop Φ = A − B K, take each row r · y ≤ b of the stated limits, the actuator's and the caps:

    r Φᵏ y ≤ b − Σ over j < k of (|r Φʲ| H c + the most that the noise adds to r Φʲ⁺¹),  k = 0, 1, …

This is invariant, and from some k on its faces are implied. The caps must leave room for their own
sums, c > M c + m, where M = Σ |S Φʲ| H and m is the noise's part. That needs M's spectral radius
below 1, and then c = (I − M)⁻¹ (m + any positive slack).

No linear program is needed to judge a gain, so a pattern search goes over diagonal LQR weights and
the slacks. It first makes the sums fit the limits, and then makes the polytope reach far along
each axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.demands import CAP, Demands, Invariant, with_control
from safelqr_jax.problem.polytopes import needed_faces
from safelqr_jax.problem.units import lqr_gain

_SPARE = 1e-4
"""Each step ends this share inside, so that the filter never has a single point to find."""
_FORGOTTEN, _MOST_STEPS = 1e-4, 2**12
"""The sums end where Φᵏ is so small, in the sizes of the states. A slower loop counts as none."""
_FITTING, _GROWING = 250, 1200
"""The gains that each part of the search may try. A slow loop counts as several."""
_PER_FACE = 0.02
"""The share of its reach that the polytope gives up to halve its faces, over log 2."""


class _Sums(NamedTuple):
    """For one gain. The last rows are the caps, first above and then below; their bounds are 0.

    Attributes:
        ahead: r Φᵏ, as (k, row, state).
        noise: what the noise has taken off each bound by then.
        sizes: Σ over j < k of |r Φʲ|.
        caps: the least caps, (I − M)⁻¹ m.
        growth: (I − M)⁻¹.
    """

    gain: np.ndarray
    bounds: np.ndarray
    ahead: np.ndarray
    noise: np.ndarray
    sizes: np.ndarray
    caps: np.ndarray
    growth: np.ndarray


class ClosedForm:
    """A point of the search has the logarithms of the LQR's weights, and then of the slacks."""

    def __init__(self, demands: Demands) -> None:
        self._demands, problem = demands, demands.problem
        eye, (faces, bounds) = np.eye(len(demands.shape)), demands.stated
        self._axes = np.vstack([eye, -eye])
        usual = np.tile(CAP * demands.nearest * demands.stds, 2)
        closeness = (faces / bounds[:, None] @ self._axes.T).max(0)
        self._furthest = np.where(closeness > 0, 1 / np.maximum(closeness, 1e-300), usual)
        self._states = self._furthest.reshape(2, -1).min(0)
        effects = (abs(problem.centre[1]) / self._states[:, None]).max(0) + 1e-300
        self._inputs = np.minimum(np.abs(problem.actuator).min(0), 1 / effects)
        self._weights = len(eye) + len(self._inputs)
        self._work = 0.0

    def fitting(self) -> np.ndarray | None:
        """Weights whose sums fit the limits, if the search finds any."""
        inputs = 1.0 * (np.arange(self._weights) >= len(self._states))
        start = min((size * inputs for size in np.arange(-12, 13, 2.0)), key=self._load)
        found = self._descended(self._load, start, _FITTING, [inputs], enough=0.9)
        return found if self._load(found) < 1 else None

    def largest(self) -> Invariant | None:
        if (weights := self.fitting()) is None:
            return None
        places = np.arange(self._weights + len(self._demands.signals))
        inputs = 1.0 * (places >= len(self._states)) * (places < self._weights)
        slacks = 1.0 * (places >= self._weights)
        start = np.r_[weights, np.zeros(len(places) - len(weights))]
        start = min((start - size * slacks for size in range(-1, 20)), key=self._smallness)
        best = self._descended(self._smallness, start, _GROWING, [inputs, slacks])
        return self._built(best) or self._built(start)

    def _descended(
        self,
        cost: Callable[[np.ndarray], float],
        point: np.ndarray,
        budget: int,
        together: list[np.ndarray],
        enough: float = -np.inf,
    ) -> np.ndarray:
        """Pattern search (Hooke and Jeeves, 1961). Random directions get it along a ridge."""
        least, step, self._work = cost(point), 2.0, 0.0
        random = np.random.default_rng(0)

        def follow(move: np.ndarray) -> bool:
            nonlocal point, least
            start = point
            while self._work < budget and least > enough:
                if not (value := cost(point + move)) < least - 1e-4:
                    break
                point, least = point + move, value
            return point is not start

        while step > 0.1:
            start, before = point, least
            turned = np.linalg.qr(random.normal(size=(len(point), len(point))))[0]
            for direction in (*together, *np.eye(len(point)), *turned):
                _ = follow(step * direction) or follow(-step * direction)
            follow(point - start)
            step /= 1 if least < before - 0.01 else 2
        return point

    def _load(self, weights: np.ndarray) -> float:
        """The largest share of a limit that the sums take. Without any caps, more than all else."""
        sums = self._sums(weights)
        if isinstance(sums, float):
            return 1e3 + np.log(sums)
        taken = sums.noise[-1] + sums.sizes[-1] @ self._demands.loads @ sums.caps
        worst = (taken[: len(sums.bounds)] / sums.bounds).max()
        return float(worst if worst < 1 else 1 + np.log(worst))

    def _smallness(self, point: np.ndarray) -> float:
        """Minus the mean logarithm of the reach along the axes, and a little for the faces."""
        if (found := self._faces(point)) is None:
            return np.inf
        faces = found[1]
        closeness = np.r_[faces.max((0, 1)), (-faces).max((0, 1))]
        count = np.count_nonzero(abs(faces) @ self._states > 1)
        reach = np.log(np.maximum(closeness * self._furthest, 1))
        return float(np.mean(reach + reach**2) + _PER_FACE * np.log(count + 1))

    def _sums(self, weights: np.ndarray, forgotten: float = _FORGOTTEN) -> _Sums | float:
        """Or if there are no caps, a number above 1 that says how far from that."""
        demands, states = self._demands, self._states
        q, r = np.split(np.exp(np.clip(weights, -30, 30)), [len(states)])
        gain = lqr_gain(demands.problem, np.diag(q / states**2), np.diag(r / self._inputs**2))
        power = demands.middle @ with_control(gain) / (1 - _SPARE)
        self._work += 1
        if (pole := abs(np.linalg.eigvals(power)).max()) ** _MOST_STEPS > _FORGOTTEN**2:
            return float(1e100 * pole)
        faces, bounds, first = demands.first_faces(gain)
        signals = demands.signals @ with_control(gain)
        ahead = np.vstack([faces, signals, -signals])
        rows, first = len(ahead), np.r_[first, demands.noise_reach(ahead[len(faces) :])]
        while (abs(power) @ states / states).max() > forgotten or len(ahead) < 4 * rows:
            ahead, power = np.vstack([ahead, ahead @ power]), power @ power
        self._work += ahead.size / 5e4
        noise = np.r_[first, demands.noise_reach(ahead[rows:])].reshape(-1, rows).cumsum(0)
        ahead = ahead.reshape(-1, rows, len(states))
        sizes = (abs(ahead).cumsum(0) - abs(ahead)) / (1 - _SPARE)
        feedback = sizes[-1, len(faces) :][: len(signals)] @ demands.loads
        if (radius := abs(np.linalg.eigvals(feedback)).max(initial=0)) >= 1:
            return float(radius)
        growth = np.linalg.inv(np.eye(len(signals)) - feedback)
        caps = growth @ noise[-1, len(faces) :].reshape(2, -1).max(0)
        return _Sums(gain, bounds, ahead, noise, sizes, caps, growth)

    def _faces(
        self, point: np.ndarray, forgotten: float = _FORGOTTEN
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The gain, and faces with the bound 1 as (k, row, state). None if a bound is used up."""
        demands, sums = self._demands, self._sums(point[: self._weights], forgotten)
        if isinstance(sums, float):
            return None
        usual = abs(demands.signals) @ np.r_[self._states, self._inputs]
        caps = sums.caps + sums.growth @ (usual * np.exp(np.minimum(point[self._weights :], 30)))
        room = np.r_[sums.bounds, caps, caps] - sums.noise - sums.sizes @ (demands.loads @ caps)
        return (sums.gain, sums.ahead / room[..., None]) if room.min() > 0 else None

    def _built(self, point: np.ndarray) -> Invariant | None:
        """If all the faces of the last k are implied, so are all later ones."""
        demands = self._demands
        allowed = demands.sizes(*demands.stated)
        for forgotten in (_FORGOTTEN, _FORGOTTEN**2, _FORGOTTEN**4):
            if (found := self._faces(point, forgotten)) is None:
                return None
            gain, ahead = found
            faces = ahead[abs(ahead) @ allowed >= 1 - 1e-6]
            sizes = demands.sizes(faces, np.ones(len(faces))) * (1 + 1e-6)
            if (abs(ahead[-1]) @ sizes).max() < 1:
                faces = faces[abs(faces) @ sizes >= 1]
                faces = faces[needed_faces(faces * sizes)]
                return Invariant.of(faces, np.ones(len(faces)), gain)
        return None
