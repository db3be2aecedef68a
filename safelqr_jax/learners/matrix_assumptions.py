"""For several states: whether a safe control always exists, and why not.

The positions that have a safe control form a convex set. So it is enough to try the extreme ones
among those that a safe step can lead to.
"""

import itertools
from typing import Any

import numpy as np

from safelqr_jax.learners.findings import Check, Finding
from safelqr_jax.problem.polytopes import extremes, minimisers

_DIRECTIONS = 512
_ROUNDING = 1e-7


def matrix_check(problem: Any, horizon: int, risk: float | None) -> Check:
    halves = np.hstack([high - low for low, high in (problem.a, problem.b)]) / 2
    unknown, size = int(np.count_nonzero(halves)), float(2 * halves.max())
    text = f"{unknown} of the {halves.size} entries of (A, B) are unknown, within {size:.4g}."
    box = Finding("Assumption 1 (known box)", True, text, {"size": size, "unknown": unknown})
    chance = (risk or horizon**-2.0) / (2 * horizon * len(halves))
    conclusion = "The paper proves no rate for several states. It expects Õ(T^(2/3))."
    return Check({"1": box, "control": _safe_control(problem, chance)}, None, conclusion)


def _safe_control(problem: Any, chance: float) -> Finding:
    title, (positions, complete, cut) = "A safe control exists", _positions(problem, chance)
    room = -_shortfall(problem, positions, 1.0) * problem.scale
    numbers: dict[str, Any] = {"room": room}
    tried = f"{'all' if complete else 'a sample of'} {len(positions):,} extreme positions"
    tried += ", with states that have no limit cut to the range of the LQR," * cut
    if room >= -_ROUNDING * problem.scale:
        text = f"From {tried} some control is safe for all of Θ at once."
        return Finding(title, True if complete else None, text, numbers)
    numbers["cause"], reason = _cause(problem, positions)
    text = f"From one of {tried} every control may pass a limit by {-room:.4g}. {reason}"
    return Finding(title, False, text, numbers)


def _cause(problem: Any, positions: np.ndarray) -> tuple[str, str]:
    if _shortfall(problem, positions, 0.0) <= _ROUNDING:
        fits, fails = 0.0, 1.0
        for _ in range(7):
            middle = (fits + fails) / 2
            holds = _shortfall(problem, positions, middle) <= _ROUNDING
            fits, fails = (middle, fails) if holds else (fits, middle)
        return "box", (
            f"The centre of Θ can be kept safe, and so can a box {fits:.0%} as wide. Steps may be "
            "infeasible until the learner has narrowed Θ that far."
        )
    if _shortfall(problem.replace(control=None), positions, 0.0) <= _ROUNDING:
        return (
            "actuator",
            "The actuator is too weak, even at the centre of Θ. Widen limits.control.",
        )
    faces = problem.limits[0]
    if len(late := np.flatnonzero(~(faces @ problem.centre[1]).any(1))):
        states = ", ".join(str(each + 1) for each in np.flatnonzero(faces[late[0]]))
        return "late", (
            f"No input moves the limit on state {states} within one step. State that limit as "
            "limits.position, which is held by looking ahead."
        )
    return "inputs", "The inputs cannot move all the limited states at once. Limit fewer of them."


def _positions(problem: Any, chance: float) -> tuple[np.ndarray, bool, bool]:
    """With whether they are all the extreme ones, and whether a free state had to be cut."""
    from scipy import linalg

    (faces, bounds), (a, b), mixing = problem.limits, problem.centre, problem.mixing
    states, (down, up) = len(a), map(float, problem.noise.tails(chance))
    square = all((np.count_nonzero(each, axis=1) <= 1).all() for each in (faces, mixing))
    directions = np.array(list(itertools.product((-1.0, 1.0), repeat=states)))
    if not square:
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, states))
    aims = extremes(faces, bounds, directions)
    if cut := bool(np.isnan(aims).any()):
        q = problem.q + 1e-12 * np.trace(problem.q) * np.eye(states)
        value = linalg.solve_discrete_are(a, b, q, problem.r)
        loop = a - b @ np.linalg.solve(problem.r + b.T @ value @ b, b.T @ value @ a)
        spread = np.sqrt(np.diag(linalg.solve_discrete_lyapunov(loop, mixing @ mixing.T)))
        ends = np.outer(spread, (down, up))
        for state, side in np.ndindex(ends.shape):
            axis = (2 * side - 1) * np.eye(states)[[state]]
            ends[state, side] = np.nan_to_num(
                extremes(faces, bounds, axis)[0, state], nan=ends[state, side]
            )
        aims = extremes(faces, bounds, directions, ends)
    noise = np.where(directions @ mixing > 0, up, down) @ mixing.T
    return np.unique((aims + noise).round(12), axis=0), square and not cut, cut


def _shortfall(problem: Any, positions: np.ndarray, share: float) -> float:
    """The most by which the best control passes a limit, for a box this share as wide as Θ."""
    (faces, bounds), (a, b) = problem.limits, problem.centre
    half_a, half_b = (share * (high - low) / 2 for low, high in (problem.a, problem.b))
    # The unknowns are the positive and the negative part of u, and the excess.
    push, doubt = faces @ b, abs(faces) @ half_b
    rows = np.hstack([doubt + push, doubt - push, -np.ones((len(faces), 1))])
    offsets = bounds - positions @ (faces @ a).T - abs(positions) @ (abs(faces) @ half_a).T
    low, high = problem.control or np.outer((-np.inf, np.inf), np.ones(b.shape[1]))
    ends = [*((0, most) for most in (*high, *-low)), (-bounds.min(), np.inf)]
    costs = np.tile(np.eye(len(ends))[-1], (len(positions), 1))
    return float(minimisers(costs, rows, offsets, ends)[:, -1].max())
