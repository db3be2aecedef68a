"""How far safe controls can take the states that a polytope leaves free. It is part of the proof.

Some mixes s of z = (x, u) are bounded: those of x that the polytope bounds, the same mixes of the
next expected position, and the inputs that have a range. If those fix the control, then
z = P ξ + P_s s, where ξ is the rest of x. With the centre M of Θ, and L x = ξ,

    ξ' = Z ξ + L M P_s s + L (the noise, and what Θ adds),    Z = L M P.

For limited outputs, Z is the zero dynamics. So |ξ| is at most Σ |Zᵏ| times the size of the rest.
What Θ adds grows with |z|, and a small-gain argument closes that loop. All is in natural units.
"""

import numpy as np

from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem.matrix_problem import FAR, MatrixProblem
from safelqr_jax.safe_sets.proof import FREE_TERMS, Step, implies

_UNBOUNDED = 1e150
"""Stands for an infinite size, so that 0 times it is 0."""
_LARGEST = 1e24
"""Of a state that no limit depends on. Its square, summed over any run, is still a float."""
_INDEPENDENT = 1e-7
"""The least part of a row that the rows before it must leave."""
_EXACT_TERMS = 10
"""2^10 terms of Σ |Zᵏ| are summed, and the rest are bounded."""


def stay_harmless(
    problem: MatrixProblem, chance: float, polytope: Pair, far: Pair, steps: int
) -> bool:
    """Whether no controls that keep y in the polytope can do harm within so many steps.

    It is harm to reach a `far` face, or for a free state to grow until its rounding, or what a
    proof takes for rounding, could break a limit.
    """
    step, (faces, bounds) = Step(problem, chance), polytope
    # A face that depends faintly on a state may bound it, but too far out for the filter to feel.
    states, widest = len(step.centre), 2 * FAR * problem.nearest_limit
    with np.errstate(over="ignore", invalid="ignore"):
        sizes, free = _sizes(step, polytope, np.abs(problem.actuator).max(0), widest, steps)
        free[:states] = np.where(sizes > widest, sizes, free)[:states]
        terms = abs(faces) @ (free[:states] + abs(step.centre) @ free)
    if not (sizes[:states].max() <= _LARGEST and (terms <= FREE_TERMS * bounds).all()):
        return False
    ahead = (abs(step.centre) + step.weights @ abs(step.signals)) @ sizes.clip(max=_UNBOUNDED)
    return all(
        abs(face) @ np.minimum(sizes[:states], ahead) <= bound or implies(polytope, face, bound)
        for face, bound in zip(*far, strict=True)
    )


def _sizes(step: Step, polytope: Pair, ranges: np.ndarray, widest: float, steps: int) -> Pair:
    """A bound on |z|, and the part of it that is due to ξ."""
    (states, size), eye = step.centre.shape, np.eye(len(step.centre.T))
    mixes, ends = np.zeros((0, states)), np.zeros(0)
    for row in np.vstack([np.eye(states), polytope[0]]):
        if _adds_to(mixes, row) and (end := step.size(row, polytope)) <= widest:
            mixes, ends = np.vstack([mixes, row]), np.r_[ends, end]
    if len(mixes) == states:
        return np.r_[abs(np.linalg.inv(mixes)) @ ends, ranges], np.zeros(size)
    rest = np.eye(states)[_completing(mixes, np.eye(states))]

    # An input that has no effect counts as 0.
    used = (abs(step.centre) + step.weights @ abs(step.signals))[:, states:].any(0)
    ranges = np.where(used, ranges, 0)
    limited = states + np.flatnonzero(ranges < np.inf)
    ahead = _completing(eye[limited, states:], mixes @ step.centre[:, states:])
    rows = np.vstack([np.vstack([rest, mixes]) @ eye[:states], eye[limited]])
    rows = np.vstack([rows, mixes[ahead] @ step.centre])
    if len(rows) < size:  # an input can move a free state by any amount
        return np.full(size, np.inf), np.full(size, np.inf)
    of_free, of_bounded = np.hsplit(np.linalg.inv(rows), [len(rest)])

    # Each bound is a constant, in its first column, plus multiples of the sizes of Θ's signals.
    bounded = np.zeros((size - len(rest), 1 + len(step.signals)))
    bounded[:, 0] = np.r_[ends, ranges[ranges < np.inf], ends[ahead]]
    bounded[len(bounded) - len(ahead) :, 1:] = abs(mixes[ahead]) @ step.weights
    noise = [max(step.noise(row), step.noise(-row)) for row in rest]
    added = abs(rest @ step.centre @ of_bounded) @ bounded + np.c_[noise, rest @ step.weights]
    free = _sum_of_powers(rest @ step.centre @ of_free, (steps - 1).bit_length()) @ added
    signals = abs(step.signals @ of_free) @ free + abs(step.signals @ of_bounded) @ bounded
    found = np.r_[1, _sum_of_powers(signals[:, 1:], 512) @ signals[:, 0]].clip(max=_UNBOUNDED)
    due_to_free = abs(of_free) @ free @ found
    return due_to_free + abs(of_bounded) @ bounded @ found, due_to_free


def _sum_of_powers(matrix: np.ndarray, doublings: int) -> np.ndarray:
    """A bound on Σ |matrixᵏ| over k < 2^doublings."""
    powers, power = np.eye(len(matrix))[None], matrix.clip(-_UNBOUNDED, _UNBOUNDED)
    for index in range(doublings):
        if index >= _EXACT_TERMS:
            powers, later = abs(powers).sum(0, keepdims=True), abs(power)
        else:
            later = power
        powers = np.vstack([powers, later @ powers]).clip(-_UNBOUNDED, _UNBOUNDED)
        power = (power @ power).clip(-_UNBOUNDED, _UNBOUNDED)
        if abs(power).max(initial=0) == _UNBOUNDED:
            power = abs(power)  # clipped terms must not cancel
    return abs(powers).sum(0).clip(max=_UNBOUNDED)


def _left(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The length of the part of each of the others that lies outside the span of the rows."""
    basis = np.linalg.qr(rows.T)[0]
    return np.linalg.norm(others - others @ basis @ basis.T, axis=-1)


def _adds_to(rows: np.ndarray, row: np.ndarray) -> bool:
    return bool(_left(rows, row) > _INDEPENDENT * np.linalg.norm(row))


def _completing(rows: np.ndarray, others: np.ndarray) -> list[int]:
    """The indices of those others that widen the span of the rows, the most useful first."""
    chosen: list[int] = []
    while len(others) and len(rows) < len(rows.T):
        best = int(np.argmax(_left(rows, others)))
        if not _adds_to(rows, others[best]):
            break
        rows, chosen = np.vstack([rows, others[best]]), [*chosen, best]
    return chosen
