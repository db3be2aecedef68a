"""Whether one step can always bring a plant with several states back inside its limits.

The positions that have a safe control form a convex set. So it is enough to try the extreme ones
among those that a safe step can lead to. Everything here takes a `MatrixProblem`, on the host.
"""

import itertools
from typing import Any

import numpy as np

from safelqr_jax.problem.polytopes import extremes, minimisers
from safelqr_jax.tensors import apart

ROUNDING = 1e-7
_DIRECTIONS = 512


def lqr_gain(problem: Any, q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """At the centre of Θ."""
    from scipy import linalg

    a, b = problem.centre
    value = linalg.solve_discrete_are(a, b, q + 1e-12 * np.trace(q) * np.eye(len(a)), r)
    return np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)


def usual_covariance(problem: Any) -> np.ndarray:
    """Of the position under the scenario's own LQR, with a little in directions that it lacks."""
    from scipy import linalg

    a, b = problem.centre
    loop = a - b @ lqr_gain(problem, problem.q, problem.r)
    spread = linalg.solve_discrete_lyapunov(loop, problem.mixing @ problem.mixing.T)
    return spread + np.diag(1e-4 * np.diag(spread) + 1e-12 * np.trace(spread))


def extreme_positions(problem: Any, chance: float) -> tuple[np.ndarray, bool, bool]:
    """With whether they are all the extreme ones, and whether a free state had to be cut."""
    (faces, bounds), mixing = problem.limits, problem.mixing
    states, (down, up) = len(mixing), map(float, problem.noise.tails(chance))
    square = all((np.count_nonzero(each, axis=1) <= 1).all() for each in (faces, mixing))
    directions = np.array(list(itertools.product((-1.0, 1.0), repeat=states)))
    if not square:
        directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, states))
    aims = extremes(faces, bounds, directions)
    if cut := bool(np.isnan(aims).any()):
        ends = np.outer(np.sqrt(np.diag(usual_covariance(problem))), (down, up))
        for state, side in np.ndindex(ends.shape):
            axis = (2 * side - 1) * np.eye(states)[[state]]
            if np.isfinite(end := extremes(faces, bounds, axis)[0, state]):
                ends[state, side] = end
        aims = extremes(faces, bounds, directions, ends)
    noise = np.where(directions @ mixing > 0, up, down) @ mixing.T
    return np.unique((aims + noise).round(12), axis=0), square and not cut, cut


def shortfall(problem: Any, positions: np.ndarray, share: float) -> float:
    """The most by which the best control passes a limit, for a box this share as wide as Θ."""
    (faces, bounds), (a, b) = problem.limits, problem.centre
    half_a, half_b = apart(share * problem.box()[1])
    # The unknowns are the positive and the negative part of u, and the excess.
    push, doubt = faces @ b, abs(faces) @ half_b
    rows = np.hstack([doubt + push, doubt - push, -np.ones((len(faces), 1))])
    offsets = bounds - positions @ (faces @ a).T - abs(positions) @ (abs(faces) @ half_a).T
    low, high = problem.control or np.outer((-np.inf, np.inf), np.ones(b.shape[1]))
    ends = [*((0, most) for most in (*high, *-low)), (-bounds.min(), np.inf)]
    costs = np.tile(np.eye(len(ends))[-1], (len(positions), 1))
    return float(minimisers(costs, rows, offsets, ends)[:, -1].max())
