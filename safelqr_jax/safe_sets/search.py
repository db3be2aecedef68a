"""The order in which sets are tried. `proof.py` has the last word on each. All is natural units."""

import functools
from collections.abc import Iterator

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.safe_sets import exact_search, growth, polytopes, proof
from safelqr_jax.safe_sets.closed_form_search import ClosedFormSearch
from safelqr_jax.safe_sets.constraints import Constraints, Invariant
from safelqr_jax.safe_sets.uncertainty import Channels


def first_sets(
    problem: MatrixProblem, chance: float, gain: np.ndarray | None
) -> Iterator[Invariant]:
    """Proved safe sets, for the user's gain if there is one, then for others, then for none."""
    constraints = Constraints(problem, chance)
    if constraints.stated[1].min() <= 0:
        return
    for found in _with_gains(constraints, gain):
        if found.gain is not None and proof.is_invariant(problem, chance, found[:2], found.gain):
            yield found
    if growth.is_small(problem):
        for faces in growth.from_the_limits(constraints):
            if (proved := _proved(problem, chance, faces)) is not None:
                yield proved


def grown(
    problem: MatrixProblem, chance: float, start: np.ndarray | None, first: Invariant
) -> Invariant:
    """`first` itself if the plant is too large, or the set has no end."""
    faces = first.faces / first.bounds[:, None]
    if not (growth.is_small(problem) and polytopes.is_bounded(faces)):
        return first
    larger = growth.grown(Constraints(problem, chance), faces, start)
    found = None if larger is faces else _proved(problem, chance, larger)
    return first if found is None else found._replace(gain=first.gain)


def none_exists(problem: MatrixProblem, chance: float) -> bool:
    """Whether it is proved that no safe set holds the setpoint."""
    constraints = Constraints(problem, chance)
    if not growth.is_small(problem) or constraints.stated[1].min() <= 0:
        return False
    return proof.has_no_safe_set(problem, chance, growth.outer_bounds(constraints))


def _with_gains(constraints: Constraints, given: np.ndarray | None) -> Iterator[Invariant]:
    """A saved controller may be anywhere in its release's set, so the states' bound stays first."""
    problem = constraints.problem
    bounds, parameters = [Channels.of_states], problem.unknowns.parameters
    if parameters is not None and len(parameters) <= proof.MOST_PARAMETERS:
        bounds.append(Channels.of_parameters)
    attempts = [(bound, given) for bound in reversed(bounds) if given is not None]
    for bound, gain in attempts + [(bound, None) for bound in bounds]:
        channels, states = bound(problem), len(problem.q)
        searches = [
            ClosedFormSearch(constraints, channels, gain).largest,
            functools.partial(exact_search.largest, constraints, channels, gain),
        ]
        if states <= 2 or (states == 3 and len(channels.S) <= 2):  # exact takes about a second
            searches.reverse()
        yield from filter(None, (search() for search in searches))


def _proved(problem: MatrixProblem, chance: float, faces: np.ndarray) -> Invariant | None:
    found, control = Invariant.of(faces, np.ones(len(faces)), None), growth.controls(problem, faces)
    return found if proof.is_control_invariant(problem, chance, found[:2], control) else None
