"""An invariant polytope in closed form, for a gain and a plant of any size.

Give each signal a cap, |S z| ≤ c. Then Θ acts like one more noise. With the closed loop
Φ = A − B K, take each row r · y ≤ b of the stated limits, the actuator's and the caps:

    r Φᵏ y ≤ b − Σ over j < k of (|r Φʲ E| H c + the most that the noise adds to r Φʲ⁺¹)

for k = 0, 1, … This is invariant, and from some k on its faces are implied. The caps must leave
room for their own sums, c > M c + m, where M = Σ |S Φʲ E| H and m is the noise's part. That needs
M's spectral radius below 1, and then c = (I − M)⁻¹ (m + any positive slack).
"""

from typing import NamedTuple

import numpy as np

from safelqr_jax.safe_sets.constraints import Constraints, Invariant, with_control
from safelqr_jax.safe_sets.polytopes import needed_faces
from safelqr_jax.safe_sets.uncertainty import Channels

_SPARE = 1e-4
"""Each step ends this share inside, so that the filter never has a single point to find."""


class Sums(NamedTuple):
    """For one gain. The rows after those that have `bounds` are the caps, above and then below.

    Attributes:
        ahead: r Φᵏ, as (k, row, state).
        noise: what the noise has taken off each bound by then.
        sizes: Σ over j < k of |r Φʲ E|.
    """

    gain: np.ndarray
    bounds: np.ndarray
    ahead: np.ndarray
    noise: np.ndarray
    sizes: np.ndarray
    H: np.ndarray

    @property
    def feedback(self) -> np.ndarray:
        """M."""
        return self.sizes[-1, len(self.bounds) :][: self.H.shape[1]] @ self.H

    def caps(self, slack: np.ndarray | float) -> np.ndarray:
        from_noise = self.noise[-1, len(self.bounds) :].reshape(2, -1).max(0)
        return np.linalg.solve(np.eye(len(from_noise)) - self.feedback, from_noise + slack)

    def faces(self, caps: np.ndarray) -> np.ndarray | None:
        """With the bound 1, as (k, row, state). None if a bound is used up."""
        room = np.r_[self.bounds, caps, caps] - self.noise - self.sizes @ (self.H @ caps)
        return self.ahead / room[..., None] if room.min() > 0 else None


def closed_loop(constraints: Constraints, gain: np.ndarray) -> np.ndarray:
    return constraints.middle @ with_control(gain) / (1 - _SPARE)


def sums(
    constraints: Constraints, channels: Channels, gain: np.ndarray, units: np.ndarray, end: float
) -> Sums:
    """For a stable loop, until Φᵏ is below `end`, with the states measured in these `units`."""
    power, signals = closed_loop(constraints, gain), channels.S @ with_control(gain)
    faces, bounds, first = constraints.first_faces(gain)
    ahead = np.vstack([faces, signals, -signals])
    rows, first = len(ahead), np.r_[first, constraints.noise_reach(ahead[len(faces) :])]
    while (abs(power) @ units / units).max() > end or len(ahead) < 4 * rows:
        ahead, power = np.vstack([ahead, ahead @ power]), power @ power
    noise = np.r_[first, constraints.noise_reach(ahead[rows:])].reshape(-1, rows).cumsum(0)
    pushed = abs(ahead @ channels.E).reshape(len(noise), rows, -1)
    sizes = (pushed.cumsum(0) - pushed) / (1 - _SPARE)
    return Sums(gain, bounds, ahead.reshape(len(noise), rows, -1), noise, sizes, channels.H)


def polytope(constraints: Constraints, found: Sums, caps: np.ndarray) -> Invariant | None:
    """None unless all the faces of the last k are implied. Then so are all later ones."""
    if (ahead := found.faces(caps)) is None:
        return None
    faces = ahead[abs(ahead) @ constraints.sizes(*constraints.stated) >= 1 - 1e-6]
    sizes = constraints.sizes(faces, np.ones(len(faces))) * (1 + 1e-6)
    if not (abs(ahead[-1]) @ sizes).max() < 1:
        return None
    faces = faces[abs(faces) @ sizes >= 1]
    faces = faces[needed_faces(faces * sizes)]
    return Invariant.of(faces, np.ones(len(faces)), found.gain)
