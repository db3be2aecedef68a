"""The feasible positions: those within the band that have a safe control, for all of Θ.

They are what papers on robust MPC plot. The safe set is smaller by the noise.
"""

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.safe_sets import growth, polytopes
from safelqr_jax.safe_sets.one_step import has_safe_control
from safelqr_jax.safe_sets.uncertainty import face_terms, merged


def serves(problem: MatrixProblem, x: np.ndarray) -> bool:
    """Whether a start is among them. Under declared errors it must be in the safe set itself."""
    if not problem.replace(stated=problem.limits).is_unsafe(x):
        return True
    if problem.errors is not None or problem.leaves_band(x):
        return False
    return has_safe_control(problem.natural(), x / problem.state_units)


def polytope(problem: MatrixProblem) -> np.ndarray | None:
    """Faces with the bound 1, in the user's units from the setpoint. None for a large plant."""
    natural = _natural(problem)
    if not growth.is_small(natural):
        return None
    faces = growth.projections(natural, natural.limits[0] / natural.limits[1][:, None])[-1]
    if natural.band is not None:
        faces = np.vstack([faces, natural.band[0] / natural.band[1][:, None]])
    return polytopes.pruned(faces) / (problem.state_units * problem.scale)


def reach(problem: MatrixProblem) -> np.ndarray:
    """The least and the largest value of each state among them, likewise, for any size."""
    natural = _natural(problem)
    assert natural.band is not None
    (faces, bounds), (sides, ends), (low, high) = natural.limits, natural.band, natural.actuator
    weights, signals = merged(face_terms(natural, faces))
    # The unknowns are x, u, and the size of each signal.
    states, eye = len(problem.q), np.eye(len(natural.units) + len(signals))
    (of_x, of_u), of_sizes = (
        np.split(eye[: len(natural.units)], [states]),
        eye[len(natural.units) :],
    )
    values = signals @ eye[: len(natural.units)]
    rows = np.vstack(
        [
            np.hstack([faces @ natural.box()[0], weights]),
            *(sides @ of_x, of_u, -of_u, values - of_sizes, -values - of_sizes),
        ]
    )
    offsets = np.r_[bounds, ends, high, -low, np.zeros(2 * len(signals))]
    rows, offsets = rows[np.isfinite(offsets)], offsets[np.isfinite(offsets)]
    found = np.array(
        [
            [polytopes.extremes(rows, offsets, side * axis[None])[0] @ axis for side in (-1, 1)]
            for axis in of_x
        ]
    )
    found = np.where(np.isnan(found), [-np.inf, np.inf], found)
    return found * problem.state_units[:, None] * problem.scale


def _natural(problem: MatrixProblem) -> MatrixProblem:
    """Without far limits, but with every face of a safe set."""
    near = problem.within_reach()
    return (near.replace(limits=problem.limits) if problem.has_safe_set else near).natural()
