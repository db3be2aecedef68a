"""The order in which sets are tried. `proof.py` has the last word on each. All is natural units."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.safe_sets import exact_search, growth, polytopes, proof
from safelqr_jax.safe_sets.closed_form_search import ClosedFormSearch
from safelqr_jax.safe_sets.constraints import Constraints, Invariant
from safelqr_jax.safe_sets.uncertainty import Channels


def first_sets(
    problem: MatrixProblem, chance: float, gain: np.ndarray | None
) -> Iterator[Invariant]:
    """Proved safe sets, beginning with those of the user's gain.

    A saved controller may be anywhere in its release's set, so a new way must come after the rest.
    """
    constraints, parameters = Constraints(problem, chance), problem.unknowns.parameters
    if constraints.stated[1].min() <= 0:
        return
    bounds = [Channels.of_states]
    if parameters is not None and len(parameters) <= proof.MOST_PARAMETERS:
        bounds.append(Channels.of_parameters)
    for bound in bounds[::-1] if gain is not None else ():
        yield from _with_a_gain(constraints, chance, bound(problem), gain)
    yield from _with_a_gain(constraints, chance, Channels.of_states(problem), None)
    for faces in growth.from_the_limits(constraints) if growth.is_small(problem) else ():
        if (proved := _proved(problem, chance, faces)) is not None:
            yield proved
    for bound in bounds[1:]:
        yield from _with_a_gain(constraints, chance, bound(problem), None)


def grown(
    problem: MatrixProblem, chance: float, start: np.ndarray | None, first: Invariant
) -> Invariant:
    """`first` itself if the plant is too large, or the set has no end."""
    faces = first.faces / first.bounds[:, None]
    if not (growth.is_small(problem) and polytopes.is_bounded(faces)):
        return first
    larger = growth.grown(Constraints(problem, chance), faces, start)
    contains = (polytopes.vertices(faces) @ larger.T).max() <= 1 + 1e-6
    found = _proved(problem, chance, larger) if contains and larger is not faces else None
    return first if found is None else found._replace(gain=first.gain)


def none_exists(problem: MatrixProblem, chance: float) -> bool:
    """Whether it is proved that no safe set holds the setpoint."""
    constraints = Constraints(problem, chance)
    if not growth.is_small(problem) or constraints.stated[1].min() <= 0:
        return False
    return proof.has_no_safe_set(problem, chance, growth.outer_bounds(constraints))


def _with_a_gain(
    constraints: Constraints, chance: float, channels: Channels, gain: np.ndarray | None
) -> Iterator[Invariant]:
    problem, states = constraints.problem, len(constraints.shape)
    searches: list[Callable[[], Invariant | None]] = [
        ClosedFormSearch(constraints, channels, gain).largest,
        functools.partial(exact_search.largest, constraints, channels, gain),
    ]
    if states <= 2 or (states == 3 and len(channels.S) <= 2):  # exact then takes about a second
        searches.reverse()
    for found in filter(None, (search() for search in searches)):
        if found.gain is not None and proof.is_invariant(problem, chance, found[:2], found.gain):
            yield found


def _proved(problem: MatrixProblem, chance: float, faces: np.ndarray) -> Invariant | None:
    found, control = Invariant.of(faces, np.ones(len(faces)), None), growth.controls(problem, faces)
    return found if proof.is_control_invariant(problem, chance, found[:2], control) else None
