"""The proofs that a guarantee rests on. They share no code and no cut-off with the constructions.

From the expected position y, the next reading is x = y + w, with each noise within its tails and
the declared errors within their bounds. For a face f, the filter bounds the next expected position

    f (A x + B u) + Σ over states j and their unknowns d of |f_j| |m_jd · (x, u)|,

where (A, B) is the centre of Θ, and m_jd is the most that unknown d adds to row j.

One fact proves a claim about a whole polytope, bounded or not (Farkas): c · y ≤ b holds on it just
when some multiples λ ≥ 0 of its faces add up to c, and those of their bounds to at most b. Solvers
only propose such numbers. The sums are checked here. All is in natural units.
"""

import numpy as np

from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem.matrix_problem import MatrixProblem

_ROUNDING = 1e-10
"""Relative to the terms of a sum."""
_DIRECTIONS = 64
"""Of each random kind, along which the reachable positions are tested."""
_WIDEST = 1e4
"""In sizes of a polytope. Proving a lower bound than the one claimed proves the claim too."""
_UNBOUNDED = 1e150
"""Stands for an infinite size, so that 0 times it is 0."""


def is_invariant(problem: MatrixProblem, chance: float, polytope: Pair, gain: np.ndarray) -> bool:
    """Whether the polytope lies within the limits, and u = −gain x keeps it, for all of Θ."""
    assert problem.band is not None
    step, (low, high) = _Step(problem, chance), problem.actuator
    inwards = np.zeros(len(gain.T)) if problem.errors is None else problem.errors.inwards
    loop = np.vstack([np.eye(len(gain.T)), -gain])
    signals = step.signals @ loop
    caps = np.array([step.size(signal, polytope) for signal in signals])

    def holds(row: np.ndarray, bound: float, loads: np.ndarray) -> bool:
        """Of row · x + loads · |signals x| ≤ bound: by the caps, or else by both signs of one."""
        used = np.flatnonzero(loads)
        if implies(polytope, row, bound - step.noise(row) - loads[used] @ caps[used]):
            return True
        if not len(used):
            return False
        first = used[np.argmax(loads[used] * caps[used])]
        term, rest = loads[first] * signals[first], loads * (np.arange(len(loads)) != first)
        return holds(row + term, bound, rest) and holds(row - term, bound, rest)

    def after_a_step(face: np.ndarray) -> np.ndarray:
        row, terms = face @ step.centre @ loop, abs(face) @ abs(step.centre) @ abs(loop)
        return np.where(abs(row) > 16 * np.finfo(float).eps * terms, row, 0)

    within = [(f, b - abs(f) @ inwards) for f, b in zip(*problem.stated, strict=True)]
    for face, bound in zip(*problem.band, strict=True):
        within.append((face, bound - abs(face) @ inwards - step.noise(face, readings=False)))
    controls = zip(np.vstack([-gain, gain]), np.r_[high, -low], strict=True)
    return (
        all(implies(polytope, *limit) for limit in within)
        and all(holds(row, end, np.zeros(len(caps))) for row, end in controls if end < np.inf)
        and all(
            holds(after_a_step(face), bound, abs(face) @ step.loads)
            for face, bound in zip(*polytope, strict=True)
        )
    )


def is_one_step_enough(problem: MatrixProblem, chance: float, vertices: Pair, rays: Pair) -> bool:
    """Whether a safe control always exists. Each pair holds positions x, and a control for each.

    By convexity it does if those controls are safe, and the positions span all that can be reached.
    The second is tested along the axes, the faces and random directions, and so is not proved.
    """
    step, (faces, bounds), (low, high) = _Step(problem, chance), problem.limits, problem.actuator
    # Far out along a ray, the limits and any finite range of the actuator shrink to nothing.
    ends = (np.where(np.isinf(end), end, 0.0) for end in (low, high))
    for (x, u), room, span in ((vertices, bounds, (low, high)), (rays, 0 * bounds, ends)):
        z = np.hstack([x, np.clip(u, *span)])
        margins = abs(z @ step.signals.T) @ (abs(faces) @ step.loads).T
        terms = abs(z) @ (abs(faces) @ abs(step.centre)).T + margins + abs(room)
        if not (z @ (faces @ step.centre).T + margins - room <= _ROUNDING * terms).all():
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


def is_out_of_reach(
    problem: MatrixProblem, chance: float, polytope: Pair, far: Pair, steps: int
) -> bool:
    """Whether no controls that keep y in the polytope take it to a `far` face in so many steps.

    The states that the polytope leaves free grow by at most |x'| = M |x| + c, where M is the
    largest |A|, and c is what the other states, the inputs and the noise add.
    """
    if all(implies(polytope, *limit) for limit in zip(*far, strict=True)):
        return True
    step, (faces, bounds), states = _Step(problem, chance), polytope, len(polytope[0].T)
    eye, noise = np.eye(len(step.centre.T)), np.array([step.noise(face) for face in faces])
    # The pairs (x, u) of a safe step at the centre of Θ. They bound an input that has no range.
    pairs = np.vstack([faces @ eye[:states], faces @ step.centre]), np.r_[bounds + noise, bounds]
    sizes = np.array([max(_largest(row, pairs), _largest(-row, pairs)) for row in eye[states:]])
    sizes = np.minimum(sizes, np.abs(problem.actuator).max(0))
    sizes = np.r_[[step.size(row, polytope) for row in np.eye(states)], sizes].clip(max=_UNBOUNDED)
    free = np.flatnonzero(sizes[:states] == _UNBOUNDED)
    growth = (abs(step.centre) + step.loads @ abs(step.signals))[free]
    sizes[free] = [max(step.noise(row), step.noise(-row)) for row in np.eye(states)[free]]
    power, total = growth[:, free], growth @ sizes
    for _ in range((steps - 1).bit_length()):
        total, power = (each.clip(max=_UNBOUNDED) for each in (total, power))
        total, power = total + power @ total, power @ power
    sizes[free] = total
    return bool((abs(far[0]) @ sizes[:states] <= far[1]).all())


def implies(polytope: Pair, row: np.ndarray, bound: float) -> bool:
    """Whether row · y ≤ bound all over a polytope that has the origin inside."""
    from scipy.optimize import nnls

    if not (bound > 0 and row.any()):
        return bool(bound >= 0 and not row.any())
    faces = polytope[0] / polytope[1][:, None]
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


class _Step:
    """Θ and the noise. Parallel terms m_jd share a signal s, so row j gains loads_j · |s|."""

    def __init__(self, problem: MatrixProblem, chance: float) -> None:
        unknowns, self._problem = problem.unknowns, problem
        self._tails = np.array(problem.noise.tails(chance), float)
        self.centre = unknowns.plant(unknowns.box.middle)
        terms = unknowns.rows * (unknowns.groups.T @ unknowns.box.half)[..., None]
        states, terms = np.nonzero(terms.any(2))[0], terms[terms.any(2)]
        leading = np.take_along_axis(terms, abs(terms).argmax(1)[:, None], 1)
        alike = (terms / leading).round(12) + 0.0
        _, first, which = np.unique(alike, return_index=True, return_inverse=True, axis=0)
        self.signals, self.loads = (
            (terms / leading)[first],
            np.zeros((len(self.centre), len(first))),
        )
        np.add.at(self.loads, (states, which.ravel()), abs(leading[:, 0]))

    def noise(self, row: np.ndarray, *, readings: bool = True) -> float:
        """The most that it adds to row · x; for `readings`, with the declared errors."""
        added = np.outer(row @ self._problem.mixing, self._tails).max(1).sum()
        return float(added + readings * np.sum(abs(row) * self._problem.reading_error))

    def size(self, row: np.ndarray, polytope: Pair) -> float:
        """A proved bound on |row · x|."""
        return max(_largest(each, polytope) + self.noise(each) for each in (row, -row))
