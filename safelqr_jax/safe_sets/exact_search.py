"""The gain for `exact.py`, judged by an outer estimate of its polytope that is cheap.

For one fixed corner of Θ, with the closed loop Φ = A − B K, a face f · y ≤ b holds for ever if

    f Φᵏ y ≤ b − Σ over j < k of (the most that the noise adds to f Φʲ),  for every k.

That needs no linear program. The estimate takes a few corners, and measures the mean squared radius
of what they leave. Nelder and Mead's search refines the best of some LQR gains.
"""

import numpy as np

from safelqr_jax.problem.units import lqr_gain
from safelqr_jax.safe_sets import exact
from safelqr_jax.safe_sets.constraints import CAP, Constraints, Invariant, with_control
from safelqr_jax.safe_sets.uncertainty import Channels

_MOST_STATES, _MOST_SIGNALS, _PROGRAMS = 6, 5, 700
"""Past the first two the construction is not tried. So many linear programs take a few seconds."""
_CAUTIONS = (1.05, 1.1, 1.3, 2.0)
"""How much the estimate overstates Θ and the noise, in turn."""
_CORNERS = 8
_DOUBLINGS = 7
"""k goes up to 2^7."""
_MEASURED = np.r_[0:12, 12 : 2**_DOUBLINGS : 6]
"""The k whose faces are measured. Late ones differ little from their neighbours."""
_SEARCH = {"maxfev": 400, "xatol": 5e-3, "fatol": 1e-3}
"""The estimate is rough, so a rough optimum will do."""


def largest(
    constraints: Constraints, channels: Channels, gain: np.ndarray | None = None
) -> Invariant | None:
    """For the first gain that has a polytope, or for the given one alone."""
    if len(constraints.shape) > _MOST_STATES or len(channels.S) > _MOST_SIGNALS:
        return None
    if gain is not None:
        return exact.polytope(constraints, channels, gain, _PROGRAMS)[0]
    programs = _PROGRAMS
    for caution in _CAUTIONS:
        if programs < 0 or (gain := _Search(constraints, channels).best(caution)) is None:
            break
        found, programs = exact.polytope(constraints, channels, gain, programs)
        if found is not None:
            return found
    return None


class _Search:
    def __init__(self, constraints: Constraints, channels: Channels) -> None:
        self._constraints, (e, h, s) = constraints, channels
        signs = constraints.random.choice((-1.0, 1.0), (_CORNERS // 2, *h.shape))
        # The corners with the largest A, and the strongest or the weakest B, are always among them.
        signs[0], signs[1] = 1, np.where(s[:, len(e) :].any(1), -1, 1)
        self._corners = e @ (np.vstack([signs, -signs]) * h @ s)

    def best(self, caution: float) -> np.ndarray | None:
        """With the noise and Θ overstated by `caution`. None if even its estimate is empty."""
        from scipy import optimize

        start = max(self._lqr_gains(), key=lambda gain: self._score(gain, caution))
        shape = self._constraints.shape
        sizes, inverse = np.linalg.norm(start @ shape, axis=1, keepdims=True), np.linalg.inv(shape)

        def gain(point: np.ndarray) -> np.ndarray:
            """One unit of `point` changes a control by its usual size."""
            return start + sizes * point.reshape(start.shape) @ inverse

        simplex = 0.2 * np.eye(start.size + 1, start.size, -1)
        found = optimize.minimize(
            lambda point: -self._score(gain(point), caution),
            simplex[0],
            method="Nelder-Mead",
            options={"initial_simplex": simplex, **_SEARCH},
        )
        return gain(found.x) if self._score(gain(found.x), 1.0) > 0 else None

    def _score(self, gain: np.ndarray, caution: float) -> float:
        """The estimate's mean squared radius. If it is empty, how far from that, below 0."""
        constraints = self._constraints
        power = (constraints.middle + caution * self._corners) @ with_control(gain)
        if (pole := abs(np.linalg.eigvals(power)).max()) >= 1:
            return float(-1e3 * pole)
        faces, bounds, noise = constraints.first_faces(gain)
        ahead = np.broadcast_to(faces, (_CORNERS, 1, *faces.shape))  # f Φᵏ, as (corner, k, face)
        for _ in range(_DOUBLINGS):
            ahead, power = np.hstack([ahead, ahead @ power[:, None]]), power @ power
        added = constraints.noise_reach(ahead)
        added[:, 0] = noise
        room = bounds - caution * added.cumsum(1)
        if (least := (room / bounds).min()) <= 0:
            return float(-np.log1p(-least))
        rows = (ahead[:, _MEASURED] / room[:, _MEASURED, :, None]).reshape(-1, faces.shape[1])
        closeness = np.maximum(
            (rows @ constraints.directions).max(0), 1 / CAP / constraints.nearest
        )
        return float(np.mean((closeness * constraints.nearest) ** -2))

    def _lqr_gains(self) -> list[np.ndarray]:
        """For state costs that measure the distance to the limits, and controls cheap to dear."""
        problem, shape = self._constraints.problem, self._constraints.shape
        faces, bounds = self._constraints.stated
        sides = faces / bounds[:, None]
        near, usual = sides.T @ sides, np.linalg.inv(shape @ shape.T)
        usual *= np.trace(shape.T @ near @ shape) / len(usual)
        # An input that its actuator keeps weak is priced as if it were strong, so it is used less.
        b = problem.centre[1]
        b = b * abs(b).max() / (abs(b).max(0) + 1e-300)
        effort = np.diag(np.diag(b.T @ usual @ b) + ~b.any(0))
        return [
            lqr_gain(problem, near + share * usual, weight * effort)
            for share in (1e-6, 0.03, 1)
            for weight in 10.0 ** np.arange(-6, 3.1, 0.5)
        ]
