"""The largest polytope that a given gain keeps invariant (Kolmanovsky and Gilbert, 1998).

With u = −K x, the condition of `constraints.py` on one face is a linear inequality on y for each
choice of the signals' signs. The construction starts from the stated limits and the actuator's. A
linear program tests each inequality, and one that may fail becomes a new face with inequalities of
its own. It ends when none is left.

`closed_form.py` scales to larger plants, but gives far smaller sets where Θ is wide.
"""

import itertools

import numpy as np

from safelqr_jax.safe_sets.constraints import Constraints, Invariant, with_control
from safelqr_jax.safe_sets.uncertainty import Channels

_MOST_FACES = 160
_SPARE = 1e-3
"""Each step ends this share inside, so that the filter never has a single point to find."""
_COARSENESS = 0.004
"""A new face is moved inwards by this share, so that it stands for its near neighbours."""


def polytope(
    constraints: Constraints, channels: Channels, gain: np.ndarray, programs: int
) -> tuple[Invariant | None, int]:
    """None if it is empty or needs more linear `programs`. Also gives how many are left."""
    faces, bounds, noise = constraints.first_faces(gain)
    bounds = (bounds - noise) * (1 - _SPARE * (noise > 0))
    untested = np.ones(len(bounds), bool)
    while untested.any():
        index = int(np.argmax(untested))
        untested[index], programs = False, programs - 1
        if _is_implied(constraints, faces, bounds, index):
            faces, bounds, untested = (
                np.delete(each, index, 0) for each in (faces, bounds, untested)
            )
            continue
        rows = _after_a_step(constraints.middle, channels, faces[index]) @ with_control(gain)
        ends = bounds[index] * (1 - _SPARE) - constraints.noise_reach(rows)
        if not ends.min() > 0 or len(bounds) > _MOST_FACES or programs < 0:
            return None, programs
        shrinking = 1 - _COARSENESS * (len(rows) > 1)
        # The most broken inequality goes in first, since it often settles the others.
        while len(ends):
            excess, programs = constraints.largest(rows, faces, bounds) / ends, programs - 1
            worst, broken = int(np.argmax(excess)), ~(excess <= 1)
            if broken[worst]:
                length = np.linalg.norm(rows[worst])
                faces = np.vstack([faces, rows[worst] / length])
                bounds = np.r_[bounds, ends[worst] * shrinking / length]
                untested, broken[worst] = np.r_[untested, True], False
            rows, ends = rows[broken], ends[broken]
    for index in reversed(range(len(bounds))):
        if _is_implied(constraints, faces, bounds, index):
            faces, bounds = np.delete(faces, index, 0), np.delete(bounds, index)
    return Invariant.of(faces, bounds, gain), programs


def _after_a_step(middle: np.ndarray, channels: Channels, face: np.ndarray) -> np.ndarray:
    """The face's next value as rows that multiply (x, u), one for each choice of signs."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(channels.S))))
    return face @ middle + signs * (abs(face @ channels.E) @ channels.H) @ channels.S


def _is_implied(constraints: Constraints, faces: np.ndarray, bounds: np.ndarray, at: int) -> bool:
    """Whether the other faces keep y within this one. It is loosened, so that y stays bounded."""
    loosened = np.where(np.arange(len(bounds)) == at, 2 * bounds, bounds)
    return bool(constraints.largest(faces[[at]], faces, loosened)[0] <= bounds[at] * (1 + 1e-12))
