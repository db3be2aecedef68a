"""A robust invariant polytope: one that a fixed gain keeps the plant inside, for all of Θ.

The polytope holds expected positions y. The plant is then at x = y + w, and plays u = −K x. With
the centre (A, B) and the half-widths H of Θ, a face f · y ≤ b holds again after the step if

    f (A − B K) x + |f| H |(x, u)| ≤ b,  for every y of the polytope and every w within its bounds.

Each entry of (x, u) is a signal. Trying both signs of a signal turns this into linear demands on y,
exactly, but doubles their number. So only a few signals are signed, and the rest count as noise, at
their largest size.

The construction (Kolmanovsky and Gilbert, 1998) starts from the stated limits and the actuator's. A
linear program tests each demand, and one that may fail becomes a new face with demands of its own.
When none is left, those tests are the proof. `backup_gain.py` chooses K. All is in natural units.
"""

from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.backup_gain import GainSearch
from safelqr_jax.problem.demands import Demands
from safelqr_jax.problem.matrix_problem import MatrixProblem

MOST_FACES = 160
"""Each costs the filter time on every step."""
_SPARE = 1e-3
"""Each step ends this share inside, so that the filter never has a single point to find."""
_COARSENESS = 0.004
"""A new face is moved inwards by this share, so that it stands for its near neighbours."""


class Attempt(NamedTuple):
    """Signed signals, the share of the limits to use, and the search's overstatement of Θ and w."""

    signed: int
    share: float
    caution: float


_ATTEMPTS = (
    Attempt(0, 1.0, 1.05),
    Attempt(2, 1.0, 1.1),
    # Within smaller limits the signals are smaller, and so is what counts as noise.
    Attempt(0, 0.5, 1.05),
    Attempt(0, 0.25, 1.05),
    Attempt(0, 0.1, 1.05),
    Attempt(4, 1.0, 1.3),
    Attempt(2, 0.5, 1.5),
    Attempt(4, 0.25, 2.0),
)
"""From the cheapest on. One or two uncertain signals in all are always signed."""


class Invariant(NamedTuple):
    faces: np.ndarray
    bounds: np.ndarray
    gain: np.ndarray


def invariant_set(problem: MatrixProblem, chance: float) -> Invariant | None:
    """For a problem with a band. Each noise may pass each of its bounds with this chance."""
    uncertain = int(problem.box()[1].any(0).sum())
    # If even an outer estimate with every signal signed is empty, no attempt can succeed.
    exact = Demands(problem, chance, uncertain, 1.0)
    if exact.stated[1].min() <= 0 or GainSearch(exact).best(1.0) is None:
        return None
    for signed, share, caution in _ATTEMPTS:
        demands = Demands(problem, chance, uncertain if uncertain <= 2 else signed, share)
        gain = GainSearch(demands).best(caution)
        if gain is not None and (found := _built(demands, gain)) is not None:
            return found
    return None


def _built(demands: Demands, gain: np.ndarray) -> Invariant | None:
    """None if a demand leaves no room, or the faces become too many."""
    faces, bounds, noise, unsigned = demands.first_faces(gain)
    bounds = (bounds - noise) * (1 - _SPARE * (noise > 0))
    untested = np.ones(len(bounds), bool)
    while untested.any():
        index = int(np.argmax(untested))
        untested[index] = False
        if _is_implied(demands, faces, bounds, index):
            faces, bounds, untested = (
                np.delete(each, index, 0) for each in (faces, bounds, untested)
            )
            continue
        rows = demands.after_a_step(faces[index], gain)
        ends = (
            bounds[index] * (1 - _SPARE) - abs(faces[index]) @ unsigned - demands.noise_reach(rows)
        )
        if not ends.min() > 0 or len(bounds) > MOST_FACES:
            return None
        shrinking = 1 - _COARSENESS * (len(rows) > 1)
        # The most broken demand goes in first, since it often settles the others.
        while len(ends):
            excess = demands.largest(rows, faces, bounds) / ends
            worst, broken = int(np.argmax(excess)), ~(excess <= 1)
            if broken[worst]:
                length = np.linalg.norm(rows[worst])
                faces = np.vstack([faces, rows[worst] / length])
                bounds = np.r_[bounds, ends[worst] * shrinking / length]
                untested, broken[worst] = np.r_[untested, True], False
            rows, ends = rows[broken], ends[broken]
    for index in reversed(range(len(bounds))):
        if _is_implied(demands, faces, bounds, index):
            faces, bounds = np.delete(faces, index, 0), np.delete(bounds, index)
    lengths = np.linalg.norm(faces, axis=1)
    return Invariant(faces / lengths[:, None], bounds / lengths, gain)


def _is_implied(demands: Demands, faces: np.ndarray, bounds: np.ndarray, index: int) -> bool:
    """Whether the other faces keep y within this one. It is loosened, so that y stays bounded."""
    loosened = np.where(np.arange(len(bounds)) == index, 2 * bounds, bounds)
    return bool(demands.largest(faces[[index]], faces, loosened)[0] <= bounds[index] * (1 + 1e-12))
