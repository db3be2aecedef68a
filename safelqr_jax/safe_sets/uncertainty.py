"""What one step adds to a face f that no control can foresee. All is in natural units.

With z = (x, u), half-widths D of the entries, and a term M_p for each parameter, Θ adds at most

    |f| D |z| + Σ over p of |f M_p z|,

and some plant of Θ adds just that. The constructions need a bound of a fixed form, |f E| H |S z|.
Each row of S z is a signal, and each column of E is a direction in which signals push the state.
"""

from typing import NamedTuple

import numpy as np

from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem.matrix_problem import MatrixProblem

_MINOR = 0.05
"""Of a parameter's largest singular value. Smaller ones are left to the box of the entries."""


class Disturbances(NamedTuple):
    """All that one step may add to a reading: middle + generators @ v, for any |v| ≤ 1."""

    middle: np.ndarray
    generators: np.ndarray

    @classmethod
    def of(cls, problem: MatrixProblem, chance: float) -> "Disturbances":
        """The declared errors, and noises that may pass each of their bounds with this chance."""
        tails, mixing = np.array(problem.noise.tails(chance), float), problem.mixing
        noise, errors = mixing * np.ptp(tails) / 2, np.eye(len(mixing)) * problem.reading_error
        both = noise + errors if is_square(noise) else np.hstack([noise, errors])
        return cls(mixing.sum(1) * tails.mean(), both[:, both.any(0)])

    def reach(self, faces: np.ndarray) -> np.ndarray:
        """The most that they add to each face."""
        return faces @ self.middle + abs(faces @ self.generators) @ np.ones(len(self.generators.T))


def is_square(rows: np.ndarray) -> bool:
    """Whether each lies along an axis."""
    return bool((np.count_nonzero(rows, axis=1) <= 1).all())


class Channels(NamedTuple):
    """The bound |f E| H |S z|."""

    E: np.ndarray
    H: np.ndarray
    S: np.ndarray

    @classmethod
    def of_states(cls, problem: MatrixProblem) -> "Channels":
        """Each state is bounded apart. That is exact without parameters."""
        eye = np.eye(len(problem.q))
        return cls(eye, *merged(face_terms(problem, eye)))

    @classmethod
    def of_parameters(cls, problem: MatrixProblem) -> "Channels":
        """Each parameter's singular vectors are channels, so one of rank 1 is bounded exactly."""
        entries, parameters = _parts(problem)
        left, values, right = np.linalg.svd(parameters, full_matrices=False)
        major = values > _MINOR * values[:, :1]
        entries = entries + abs(left * (values * ~major)[:, None] @ right).sum(0)
        entries *= entries > 1e-14 * values.max()
        terms = np.zeros((len(entries) + major.sum(), *2 * entries.shape[1:]))
        terms[: len(entries)] = entries[..., None] * np.eye(entries.shape[1])
        terms[len(entries) :, 0] = (values[..., None] * right)[major]
        return cls(np.hstack([np.eye(len(entries)), left.swapaxes(1, 2)[major].T]), *merged(terms))


def face_terms(problem: MatrixProblem, faces: np.ndarray) -> np.ndarray:
    """As (face, term, column). Θ adds to a face at most the sum of its |term · z|."""
    entries, parameters = _parts(problem)
    of_entries = (abs(faces) @ entries)[..., None] * np.eye(entries.shape[1])
    terms = np.hstack([(faces @ parameters).swapaxes(0, 1), of_entries])
    return terms[:, terms.any((0, 2))]


def merged(terms: np.ndarray) -> Pair:
    """H and S with H |S z| = Σ |terms · z|, where parallel terms share a signal of length 1."""
    owners, found = np.nonzero(terms.any(2))[0], terms[terms.any(2)]
    sizes = np.linalg.norm(found, axis=1)
    signals = found / sizes[:, None]
    signals *= np.sign(signals[np.arange(len(found)), (abs(signals) > 1e-9).argmax(1)])[:, None]
    _, first, which = np.unique(signals.round(12) + 0.0, True, True, axis=0)
    weights = np.zeros((len(terms), len(first)))
    np.add.at(weights, (owners, which.ravel()), sizes)
    return weights, signals[first]


def _parts(problem: MatrixProblem) -> Pair:
    """D, and the M_p."""
    unknowns = problem.unknowns
    entries = unknowns.spread(unknowns.box.half)
    return entries, np.zeros((0, *entries.shape)) if unknowns.parameters is None else unknowns.terms
