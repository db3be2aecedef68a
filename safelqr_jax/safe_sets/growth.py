"""Safe sets that no gain keeps, for up to three states. All is in natural units.

One step back from a polytope Y is

    Pre(Y) = {x: some admissible u takes x into Y, for all of Θ},
    Y' = {y within the stated limits: y + w lies in Pre(Y), for every w}.

The pairs (x, u) that reach Y have one face for each face of Y and each choice of its terms' signs.
Pre(Y) is their projection. Y is a safe set just when Y' contains it, and then any polytope between
the two is one too. So from a safe set, the steps grow towards the largest, and each is an answer.
From the stated limits they shrink towards it, and each contains every safe set.

Polytopes here are faces with the bound 1.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.safe_sets import polytopes
from safelqr_jax.safe_sets.constraints import Constraints
from safelqr_jax.safe_sets.uncertainty import face_terms

_MOST_STATES, _MOST_SIZE, _MOST_TERMS = 3, 5, 8
"""The size counts states and inputs. Past these, one projection takes Qhull too long."""
_SPARE = 1e-4
"""Each step ends this share inside, so that the filter never has a single point to find."""
_FACES, _LEAST_GAIN = 128, 3e-4
"""Growth ends past so many faces, or when a round adds only this share of the volume."""
_ROUNDS = {1: 300, 2: 300, 3: 100}
"""The most in either direction, by the number of states. They take a few seconds."""
_FEW_FACES = 40
"""With more, a round gives up a little volume for fewer faces."""
_FREE = 10
"""Where there is no limit, a set grows to so many times its first size."""
_CONTRACTIONS = (1e-2, 1e-3)
"""On the way inwards each step must end this share inside, so that the way has an end."""


def is_small(problem: MatrixProblem) -> bool:
    states, size = len(problem.q), len(problem.units)
    terms = face_terms(problem, np.eye(states)).shape[1]
    return states <= _MOST_STATES and size <= _MOST_SIZE and terms <= _MOST_TERMS


def grown(constraints: Constraints, faces: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    """From a bounded safe set. With a `start`, it spends more, and ends once Pre holds that."""
    corners = polytopes.vertices(faces)
    sizes = _FREE * abs(corners if start is None else np.vstack([corners, start])).max(0)
    limits, effort = _boxed(constraints, sizes), 1 if start is None else 4
    most, crowd, before = effort * max(_FACES, len(faces)), _FEW_FACES, None
    for _ in range(effort * _ROUNDS[len(sizes)]):
        served = projections(constraints.problem, faces / (1 - _SPARE))[-1]
        if start is not None and (served @ start).max() <= 1:
            break
        larger = _less_the_noise(constraints, served, limits)
        if larger is not None and len(larger) > crowd:  # simplifying takes longer than a round
            larger = _simplified(corners, larger)
            crowd = min(max(_FEW_FACES, 2 * len(larger)), most)
        if larger is None or len(larger) > most:
            break
        faces, before, corners = larger, corners, polytopes.vertices(larger)
        gain = polytopes.volume(corners) / polytopes.volume(before) - 1
        if gain < _LEAST_GAIN / effort**3:
            break
    return faces if before is None or start is not None else _simplified(before, faces)


def from_the_limits(constraints: Constraints) -> Iterator[np.ndarray]:
    """Safe sets that need no first one."""
    limits = _boxed(constraints, constraints.free_range)
    for contraction in _CONTRACTIONS:
        faces = limits
        for _ in range(_ROUNDS[len(limits.T)]):
            served = projections(constraints.problem, faces / (1 - contraction))[-1]
            target = polytopes.vertices(faces) * (1 - contraction) / (1 - _SPARE)
            smaller = _less_the_noise(constraints, served, limits)
            if smaller is None or len(faces := _simplified(0 * target, smaller)) > _FACES:
                break
            if (target @ faces.T).max() <= 1:
                yield faces
                break


def outer_bounds(constraints: Constraints) -> list[np.ndarray]:
    """Pre of the stated limits, and of each step inwards, until one leaves out the setpoint."""
    limits = constraints.stated[0] / constraints.stated[1][:, None]
    faces: np.ndarray | None = limits
    found: list[np.ndarray] = []
    while faces is not None and len(faces) <= _FACES and len(found) < _ROUNDS[len(limits.T)]:
        served = projections(constraints.problem, faces)[-1]
        # A looser polytope is still a bound, and leaves the proof room for rounding.
        alike = (served / abs(served).max(0, initial=1e-300)).round(3) + 0.0
        found.append(served[np.unique(alike, return_index=True, axis=0)[1]] / (1 + 1e-6))
        faces = _less_the_noise(constraints, found[-1], limits)
    return found


def projections(problem: MatrixProblem, faces: np.ndarray) -> list[np.ndarray]:
    """The pairs (x, u) that reach the polytope, then without each input in turn. Pre is last."""
    terms, (low, high) = face_terms(problem, faces), problem.actuator
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=terms.shape[1])))
    reaching = (faces @ problem.box()[0])[:, None] + signs @ terms
    inputs = np.eye(len(problem.units))[len(problem.q) :]
    found = [np.vstack([*reaching, inputs / high[:, None], inputs / low[:, None]])]
    for _ in inputs:
        found[-1:] = polytopes.without_last(found[-1])
    return [*found[:-1], polytopes.pruned(found[-1])]


def controls(problem: MatrixProblem, faces: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For positions as rows, the middle of each input's safe interval in turn."""
    stages = projections(problem, faces)[-2::-1]

    def at(x: np.ndarray) -> np.ndarray:
        z = x
        for rows in stages:
            slopes, room = rows[:, -1], 1 - z @ rows[:, :-1].T
            low = (room[:, slopes < 0] / slopes[slopes < 0]).max(1, initial=-np.inf)
            high = (room[:, slopes > 0] / slopes[slopes > 0]).min(1, initial=np.inf)
            # Of a long interval, only the part near 0.
            low, high = low.clip(high.clip(max=0) - 1), high.clip(max=low.clip(0) + 1)
            z = np.c_[z, (low + high) / 2]
        return z[:, x.shape[1] :]

    return at


def _less_the_noise(
    constraints: Constraints, served: np.ndarray, limits: np.ndarray
) -> np.ndarray | None:
    """Y' from Pre(Y). None if it has lost the setpoint."""
    if (room := 1 - constraints.noise_reach(served)).min(initial=1) <= 0:
        return None
    return polytopes.pruned(np.vstack([limits, served / room[:, None]]))


def _simplified(inside: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return faces if len(faces) <= _FEW_FACES else polytopes.between(inside, faces)


def _boxed(constraints: Constraints, sizes: np.ndarray) -> np.ndarray:
    """The stated limits, with each side that they leave open closed at these sizes."""
    (faces, bounds), sides = constraints.stated, np.diag(1 / sizes)
    free = np.isinf(polytopes.extent(faces, bounds)).T.ravel()
    return np.vstack([faces / bounds[:, None], np.vstack([-sides, sides])[free]])
