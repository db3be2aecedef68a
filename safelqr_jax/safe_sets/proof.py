"""The proofs that a guarantee rests on. They share no code and no cut-off with the constructions.

From the expected position y, the next reading is x = y + w, with each noise within its tails and
the declared errors within their bounds. For a face f, the filter bounds the next expected position

    f (A x + B u) + Σ over the unknowns d of |f m_d (x, u)|,

where (A, B) is the centre of Θ, and m_d is the most that unknown d adds to it.

One fact proves a claim about a whole polytope, bounded or not (Farkas): c · y ≤ b holds on it just
when some multiples λ ≥ 0 of its faces add up to c, and those of their bounds to at most b. Solvers
only propose such numbers. The sums are checked here. For a polytope that is not bounded, a proof
holds only together with that of `free_states.py`. All is in natural units.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem.matrix_problem import MatrixProblem

_ROUNDING = 1e-10
"""Relative to the terms of a sum."""
_DIRECTIONS = 64
"""Of each random kind, along which the reachable positions are tested."""
_WIDEST = 1e4
"""In sizes of a polytope. Proving a lower bound than the one claimed proves the claim too."""
MOST_PARAMETERS = 6
"""Whose corners are tried one by one. With more, each state is bounded apart."""
FREE_TERMS = 1e5
"""In bounds of a face. `free_states.py` proves that the free states add no larger terms to it."""
_ALONG_RAYS = 1e-14
"""The rounding that is allowed there, since those terms multiply it."""


def is_invariant(problem: MatrixProblem, chance: float, polytope: Pair, gain: np.ndarray) -> bool:
    """Whether the polytope lies within the limits, and u = −gain x keeps it, for all of Θ."""
    step, (low, high) = Step(problem, chance), problem.actuator
    loop = np.vstack([np.eye(len(gain.T)), -gain])
    signals = step.signals @ loop
    caps = np.array([step.size(signal, polytope) for signal in signals])

    def by_caps(row: np.ndarray, bound: float, weights: np.ndarray) -> bool:
        """Of row · x + weights · |signals x| ≤ bound."""
        return implies(
            polytope, row, bound - step.noise(row) - weights @ np.where(weights, caps, 0)
        )

    def by_signs(row: np.ndarray, bound: float, weights: np.ndarray) -> bool:
        """The same, or else with both signs of the largest signal."""
        if (holds := by_caps(row, bound, weights)) or not weights.any():
            return holds
        first = np.argmax(weights * np.where(weights, caps + 1e-300, 0))
        term, rest = weights[first] * signals[first], weights * (np.arange(len(caps)) != first)
        return by_signs(row + term, bound, rest) and by_signs(row - term, bound, rest)

    def is_kept(face: np.ndarray, bound: float) -> bool:
        row, terms = face @ step.centre @ loop, abs(face) @ abs(step.centre) @ abs(loop)
        row = np.where(abs(row) > 16 * np.finfo(float).eps * terms, row, 0)
        bound *= 1 - _ROUNDING * FREE_TERMS  # pays for a residual along a free direction
        if not 0 < len(step.parameters) <= MOST_PARAMETERS:
            return by_signs(row, bound, abs(face) @ step.weights)
        moves = _signs(len(step.parameters)) @ (face @ step.parameters) @ loop
        return by_caps(row, bound, abs(face) @ step.weights) or all(
            by_signs(row + move, bound, abs(face) @ step.weights_of_entries) for move in moves
        )

    controls = zip(np.vstack([-gain, gain]), np.r_[high, -low], strict=True)
    return (
        all(implies(polytope, *limit) for limit in step.limits())
        and all(by_caps(row, end, np.zeros(len(caps))) for row, end in controls if end < np.inf)
        and all(is_kept(*face) for face in zip(*polytope, strict=True))
    )


def is_control_invariant(
    problem: MatrixProblem, chance: float, polytope: Pair, control: Callable[[np.ndarray], Any]
) -> bool:
    """The same for a bounded polytope in a few states, and a control for each of some positions.

    By convexity it is enough that each vertex has a safe control, at each corner of the noise.
    """
    step, corners = Step(problem, chance), _vertices(polytope[0] / polytope[1][:, None])
    return (
        corners is not None
        and all(implies(polytope, *limit) for limit in step.limits())
        and all(
            step.is_safe(x, control(x), polytope, problem.actuator)
            for x in corners + step.noise_corners()[:, None]
        )
    )


def is_safe(problem: MatrixProblem, x: np.ndarray, u: np.ndarray) -> bool:
    """Whether each of these controls keeps the problem's limits from its position."""
    return Step(problem, 0.5).is_safe(x, u, problem.limits, problem.actuator)


def has_no_safe_set(problem: MatrixProblem, chance: float, outer: list[np.ndarray]) -> bool:
    """Whether none holds the setpoint, by a list of polytopes whose faces have the bound 1.

    Every safe set lies in the limits. The first polytope must hold all positions from which a
    control reaches those, so every safe set lies in it too, less the noise. And so on.
    """
    step, (low, high) = Step(problem, chance), problem.actuator
    limits = np.array([face / bound for face, bound in step.limits()])
    inputs, target = np.eye(len(step.centre.T))[len(step.centre) :], limits
    actuator = np.vstack([inputs / high[:, None], inputs / low[:, None]])
    for faces in outer:
        pairs = np.vstack([*map(step.at_corners, target), actuator])
        rows = np.hstack([faces, np.zeros((len(faces), len(inputs)))])
        if not all(implies((pairs, np.ones(len(pairs))), row, 1) for row in rows):
            return False
        room = np.array([1 + 2 * _ROUNDING - step.noise(face) for face in faces])
        if (room < 0).any():
            return True
        target = np.vstack([limits, faces / room[:, None]])
    return False


def is_one_step_enough(problem: MatrixProblem, chance: float, vertices: Pair, rays: Pair) -> bool:
    """Whether a safe control always exists. Each pair holds positions x, and a control for each.

    By convexity it does if those controls are safe, and the positions span all that can be reached.
    The second is tested along the axes, the faces and random directions, and so is not proved.
    """
    step, (faces, bounds) = Step(problem, chance), problem.limits
    # Far out along a ray, the limits and any finite range of the actuator shrink to nothing.
    low, high = (np.where(np.isinf(end), end, 0.0) for end in problem.actuator)
    along_rays = step.is_safe(*rays, (faces, 0 * bounds), (low, high), _ALONG_RAYS)
    if not (along_rays and is_safe(problem, *vertices)):
        return False
    random, eye = np.random.default_rng(0), np.eye(len(faces.T))
    # A direction among the faces' own is bounded even where the polytope is not.
    among = random.random((_DIRECTIONS, len(faces))) @ (faces / bounds[:, None])
    directions = np.vstack([eye, -eye, faces, among, random.normal(size=(_DIRECTIONS, len(eye)))])
    return all(
        (rays[0] @ row > _ROUNDING * abs(rays[0]) @ abs(row)).any()
        or implies(problem.limits, row, (vertices[0] @ row).max() - step.noise(row))
        for row in directions
    )


def implies(polytope: Pair, row: np.ndarray, bound: float) -> bool:
    """Whether row · y ≤ bound all over a polytope that has the origin inside."""
    from scipy.optimize import nnls

    if not (bound > 0 and row.any()):
        return bool(bound >= 0 and not row.any())
    faces = polytope[0] / polytope[1][:, None]
    if row[~faces.any(0)].any():  # however faintly, it depends on a state that nothing bounds
        return False
    sizes = np.where(faces.any(0), abs(faces).max(0), 1.0)  # each state has its own scale
    faces, wanted = faces / sizes, row / sizes / (bound * (1 + _ROUNDING))
    # A huge bound is lowered, or the row would be lost in the rounding of the rest.
    wanted /= min(abs(wanted).max() * _WIDEST, 1)
    # The multiples add up to 1, with any rest on a face of zeros.
    system = np.block([[faces.T, np.zeros((len(row), 1))], [np.ones(len(faces) + 1)]])
    multiples = nnls(system, np.r_[wanted, 1], maxiter=100 * len(system.T))[0][:-1]
    exact = abs(multiples @ faces - wanted).max() <= _ROUNDING * abs(wanted).max()
    return bool(exact and multiples.min() >= 0 and multiples.sum() <= 1 + _ROUNDING)


def _largest(row: np.ndarray, polytope: Pair) -> float:
    """A proved bound on row · y, which may be infinite."""
    from scipy.optimize import linprog

    faces = polytope[0] / polytope[1][:, None]
    sizes = np.where(faces.any(0), abs(faces).max(0), 1.0)
    length = abs(row / sizes).max() or 1.0
    found = linprog(-row / sizes / length, faces / sizes, np.ones(len(faces)), bounds=(None, None))
    guess = -found.fun * length * (1 + 1e-7) if found.success else -1.0
    return guess if implies(polytope, row, guess) else np.inf


def _vertices(faces: np.ndarray) -> np.ndarray | None:
    """The ends of the edges, on the lines where faces with the bound 1 meet. None if unbounded."""
    sizes, states = abs(faces).max(0).clip(1e-300), len(faces.T)
    faces, ends = faces / sizes, []
    choices = np.array(list(itertools.combinations(range(len(faces)), states - 1)), int)
    for meeting in np.array_split(faces[choices], len(faces)):
        minors = [np.linalg.det(np.delete(meeting, j, 2)) * (-1) ** j for j in range(states)]
        along = np.stack(minors, 1)
        lengths = np.linalg.norm(along, axis=1)
        crossing = lengths > _ROUNDING * np.linalg.norm(meeting, axis=2).prod(1)
        meeting, along = meeting[crossing], along[crossing] / lengths[crossing, None]
        levels = np.r_[np.ones(states - 1), 0][None, :, None]
        through = np.linalg.solve(np.hstack([meeting, along[:, None]]), levels)[..., 0]
        # All faces are loosened, so that rounding can add a vertex, and cannot lose one.
        slopes, room = along @ faces.T, 1 + 100 * _ROUNDING - through @ faces.T
        with np.errstate(divide="ignore", invalid="ignore"):
            low = np.where(slopes < 0, room / slopes, -np.inf).max(1)
            high = np.where(slopes > 0, room / slopes, np.inf).min(1)
        edge = (low <= high) & ((slopes != 0) | (room >= 0)).all(1)
        ends += [through[edge] + end[edge, None] * along[edge] for end in (low, high)]
    found = np.vstack(ends)
    return found / sizes if len(found) and abs(found).max() < _WIDEST**1.5 else None


def _signs(count: int) -> np.ndarray:
    return np.array(list(itertools.product((-1.0, 1.0), repeat=count)))


class Step:
    """Θ, the noise and the limits.

    Attributes:
        parameters, entries: their m_d, and the half-width of each entry.
        signals, weights: parallel rows of the m_d share a signal s, so row j gains weights_j · |s|.
        weights_of_entries: the same without the parameters.
    """

    def __init__(self, problem: MatrixProblem, chance: float) -> None:
        unknowns, self._problem = problem.unknowns, problem
        self._tails = np.array(problem.noise.tails(chance), float)
        self.centre = unknowns.plant(unknowns.box.middle)
        terms = unknowns.rows * (unknowns.groups.T @ unknowns.box.half)[..., None]
        places = np.zeros((0, *unknowns.box.half.shape))
        places = places if unknowns.parameters is None else unknowns.parameters
        owned = unknowns.groups.T @ places
        self.parameters = (owned[..., None] * terms).sum(2)
        self.entries = (abs(terms) * (1 - owned.sum(0))[..., None]).sum(1)
        used = terms.any(2)
        states, terms = np.nonzero(used)[0], terms[used]
        leading = np.take_along_axis(terms, abs(terms).argmax(1)[:, None], 1)
        alike = (terms / leading).round(12) + 0.0
        _, first, which = np.unique(alike, return_index=True, return_inverse=True, axis=0)
        self.signals, sizes = (terms / leading)[first], abs(leading[:, 0])
        self.weights, self.weights_of_entries = np.zeros((2, len(self.centre), len(first)))
        np.add.at(self.weights, (states, which.ravel()), sizes)
        np.add.at(
            self.weights_of_entries, (states, which.ravel()), sizes * (1 - owned.sum(0)[used])
        )

    def limits(self) -> list[tuple[np.ndarray, float]]:
        """On y, so that the true expected position keeps its own, and the position its band."""
        problem = self._problem
        assert problem.band is not None
        inwards = np.zeros(len(self.centre)) if problem.errors is None else problem.errors.inwards
        found = [(f, b - abs(f) @ inwards) for f, b in zip(*problem.stated, strict=True)]
        for face, bound in zip(*problem.band, strict=True):
            found.append((face, bound - abs(face) @ inwards - self.noise(face, readings=False)))
        return found

    def is_safe(
        self,
        x: np.ndarray,
        u: np.ndarray,
        polytope: Pair,
        actuator: Pair,
        rounding: float = _ROUNDING,
    ) -> bool:
        (faces, bounds), z = polytope, np.hstack([x, np.clip(u, *actuator)])
        margins = abs(z) @ (abs(faces) @ self.entries).T
        margins += sum(abs(z @ (faces @ term).T) for term in self.parameters)
        sizes = abs(z) @ (abs(faces) @ abs(self.centre)).T + margins + abs(bounds)
        return bool((z @ (faces @ self.centre).T + margins - bounds <= rounding * sizes).all())

    def at_corners(self, face: np.ndarray) -> np.ndarray:
        """face (A, B), for those corners of Θ that can be the worst for it."""
        terms = np.vstack([face @ self.parameters, np.diag(abs(face) @ self.entries)])
        terms = terms[terms.any(1)]
        return face @ self.centre + _signs(len(terms)) @ terms

    def noise_corners(self) -> np.ndarray:
        """With the declared errors."""
        mixing, signs = self._problem.mixing, _signs(len(self.centre))
        noises = np.where(signs < 0, *self._tails) @ mixing.T
        corners = noises[:, None] + signs * self._problem.reading_error
        return np.unique(corners.reshape(-1, len(mixing)), axis=0)

    def noise(self, row: np.ndarray, *, readings: bool = True) -> float:
        """The most that it adds to row · x; for `readings`, with the declared errors."""
        added = np.outer(row @ self._problem.mixing, self._tails).max(1).sum()
        return float(added + readings * np.sum(abs(row) * self._problem.reading_error))

    def size(self, row: np.ndarray, polytope: Pair) -> float:
        """A proved bound on |row · x|."""
        return max(_largest(each, polytope) + self.noise(each) for each in (row, -row))
