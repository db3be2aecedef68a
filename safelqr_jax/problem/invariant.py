"""A robust invariant polytope: one that a fixed gain keeps the plant inside, for all of Θ.

The polytope holds expected positions y. The plant is then at x = y + w, and plays u = −K x. With
the centre (A, B) of Θ and the problem's signals s = S (x, u), a face f · y ≤ b holds again if

    f (A − B K) x + |f| H |s| ≤ b,  for every y of the polytope and every w within its bounds.

`closed_form.py` takes each signal at its largest size, which scales to any plant. Here both signs
of each are tried, which is exact, and far better for a small plant with a wide Θ.

The construction (Kolmanovsky and Gilbert, 1998) starts from the stated limits and the actuator's. A
linear program tests each demand, and one that may fail becomes a new face with demands of its own.
It ends when none is left. `backup_gain.py` chooses K. All is in natural units.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from safelqr_jax.problem.backup_gain import GainSearch
from safelqr_jax.problem.closed_form import ClosedForm
from safelqr_jax.problem.demands import Demands, Invariant, with_control

_MOST_STATES, _MOST_SIGNALS = 6, 5
"""Past these the exact construction is not tried."""
_MOST_FACES, _MOST_PROGRAMS = 160, 700
"""It gives up after so many, which takes a few seconds."""
_CAUTIONS = (1.05, 1.1, 1.3, 2.0)
"""How much the search for K overstates Θ and the noise, in turn."""
_SPARE = 1e-3
"""Each step ends this share inside, so that the filter never has a single point to find."""
_COARSENESS = 0.004
"""A new face is moved inwards by this share, so that it stands for its near neighbours."""


def candidates(demands: Demands) -> Iterator[Invariant]:
    """What each construction finds, the likely largest first. `proof.py` has the last word."""
    if demands.stated[1].min() <= 0:
        return
    constructions = [lambda: ClosedForm(demands).largest(), lambda: _exact(demands)]
    states, signals = len(demands.shape), len(demands.signals)
    if states <= 2 or (states == 3 and signals <= 2):  # the exact one then takes about a second
        constructions.reverse()
    yield from filter(None, (construct() for construct in constructions))


def _exact(demands: Demands) -> Invariant | None:
    if len(demands.shape) > _MOST_STATES or len(demands.signals) > _MOST_SIGNALS:
        return None
    for caution in _CAUTIONS:
        if demands.programs > _MOST_PROGRAMS or (gain := GainSearch(demands).best(caution)) is None:
            break
        if (found := _built(demands, gain)) is not None:
            return found
    return None


def _built(demands: Demands, gain: np.ndarray) -> Invariant | None:
    """None if a demand leaves no room, or the work becomes too much."""
    faces, bounds, noise = demands.first_faces(gain)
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
        rows = _after_a_step(demands, faces[index], gain)
        ends = bounds[index] * (1 - _SPARE) - demands.noise_reach(rows)
        if not ends.min() > 0 or len(bounds) > _MOST_FACES or demands.programs > _MOST_PROGRAMS:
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
    return Invariant.of(faces, bounds, gain)


def _after_a_step(demands: Demands, face: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """The face's next value as rows that multiply x, one for each choice of signs."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=len(demands.signals))))
    margins = signs * (abs(face) @ demands.loads) @ demands.signals
    return (face @ demands.middle + margins) @ with_control(gain)


def _is_implied(demands: Demands, faces: np.ndarray, bounds: np.ndarray, index: int) -> bool:
    """Whether the other faces keep y within this one. It is loosened, so that y stays bounded."""
    loosened = np.where(np.arange(len(bounds)) == index, 2 * bounds, bounds)
    return bool(demands.largest(faces[[index]], faces, loosened)[0] <= bounds[index] * (1 + 1e-12))
