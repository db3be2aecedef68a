"""The gain and the caps for `closed_form.py`.

No linear program is needed to judge them, so a pattern search goes over diagonal LQR weights and
the caps' slacks. It first makes the sums fit the limits, and then makes the polytope reach far
along each axis.
"""

from collections.abc import Callable

import numpy as np

from safelqr_jax.problem.units import lqr_gain
from safelqr_jax.safe_sets import closed_form
from safelqr_jax.safe_sets.constraints import Constraints, Invariant
from safelqr_jax.safe_sets.uncertainty import Channels

_FORGOTTEN, _MOST_STEPS = 1e-4, 2**12
"""The sums end where Φᵏ is so small, in the sizes of the states. A slower loop counts as none."""
_FITTING, _GROWING = 250, 1200
"""The gains that each part of the search may try. A slow loop counts as several."""
_PER_FACE = 0.02
"""The share of its reach that the polytope gives up to halve its faces, over log 2."""


class ClosedFormSearch:
    """A point has the logarithms of the LQR's weights, unless a `gain` is given, and the slacks."""

    def __init__(
        self, constraints: Constraints, channels: Channels, gain: np.ndarray | None = None
    ) -> None:
        self._constraints, self._channels, self._gain = constraints, channels, gain
        problem, (faces, bounds) = constraints.problem, constraints.stated
        closeness = (np.hstack([faces, -faces]) / bounds[:, None]).max(0)
        usual = np.tile(constraints.free_range, 2)
        self._furthest = np.where(closeness > 0, 1 / np.maximum(closeness, 1e-300), usual)
        self._states = self._furthest.reshape(2, -1).min(0)
        effects = (abs(problem.centre[1]) / self._states[:, None]).max(0) + 1e-300
        self._inputs = np.minimum(np.abs(problem.actuator).min(0), 1 / effects)
        self._weights = (len(self._states) + len(self._inputs)) * (gain is None)
        self._work = 0.0

    def fitting(self) -> np.ndarray | None:
        """Weights whose sums fit the limits, if the search finds any."""
        inputs = 1.0 * (np.arange(self._weights) >= len(self._states))
        start = min((size * inputs for size in np.arange(-12, 13, 2.0)), key=self._share_taken)
        found = self._descended(self._share_taken, start, _FITTING, [inputs], enough=0.9)
        return found if self._share_taken(found) < 1 else None

    def largest(self) -> Invariant | None:
        if (weights := self.fitting()) is None:
            return None
        places = np.arange(self._weights + len(self._channels.S))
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

    def _share_taken(self, weights: np.ndarray) -> float:
        """The largest share of a limit that the sums take. Without any caps, more than all else."""
        sums = self._sums(weights)
        if isinstance(sums, float):
            return 1e3 + np.log(sums)
        taken = sums.noise[-1] + sums.sizes[-1] @ sums.H @ sums.caps(0.0)
        worst = (taken[: len(sums.bounds)] / sums.bounds).max()
        return float(worst if worst < 1 else 1 + np.log(worst))

    def _smallness(self, point: np.ndarray) -> float:
        """Minus the mean logarithm of the reach along the axes, and a little for the faces."""
        sums = self._sums(point)
        if isinstance(sums, float) or (faces := sums.faces(self._caps(sums, point))) is None:
            return np.inf
        closeness = np.r_[faces.max((0, 1)), (-faces).max((0, 1))]
        count = np.count_nonzero(abs(faces) @ self._states > 1)
        reach = np.log(np.maximum(closeness * self._furthest, 1))
        return float(np.mean(reach + reach**2) + _PER_FACE * np.log(count + 1))

    def _built(self, point: np.ndarray) -> Invariant | None:
        for end in (_FORGOTTEN, _FORGOTTEN**2, _FORGOTTEN**4):
            if isinstance(sums := self._sums(point, end), float):
                return None
            if found := closed_form.polytope(self._constraints, sums, self._caps(sums, point)):
                return found
        return None

    def _sums(self, point: np.ndarray, end: float = _FORGOTTEN) -> closed_form.Sums | float:
        """Or if there are no caps, a number above 1 that says how far from that."""
        constraints, gain, self._work = self._constraints, self._gain, self._work + 1
        if gain is None:
            q, r = np.split(np.exp(np.clip(point[: self._weights], -30, 30)), [len(self._states)])
            weights = np.diag(q / self._states**2), np.diag(r / self._inputs**2)
            gain = lqr_gain(constraints.problem, *weights)
        pole = abs(np.linalg.eigvals(closed_form.closed_loop(constraints, gain))).max()
        if min(float(pole), 1.0) ** _MOST_STEPS > _FORGOTTEN**2:
            return float(1e100 * pole)
        sums = closed_form.sums(constraints, self._channels, gain, self._states, end)
        self._work += sums.ahead.size / 5e4
        radius = abs(np.linalg.eigvals(sums.feedback)).max(initial=0)
        return sums if radius < 1 else float(radius)

    def _caps(self, sums: closed_form.Sums, point: np.ndarray) -> np.ndarray:
        usual = abs(self._channels.S) @ np.r_[self._states, self._inputs]
        return sums.caps(usual * np.exp(np.minimum(point[self._weights :], 30)))
