"""Whether the θ* that a user gives for a `MatrixScenario` lies in Θ."""

from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem import arrays, checks, parameters
from safelqr_jax.problem.base_scenario import listed_plants

_TYPED = 3e-6
"""The relative error in a plant that was written out with six digits."""
_EXACT = 1e-13
"""That of rounding alone."""


def checked_plants(scenario: Any, field: str, given: Any) -> Pair:
    shapes = f"{arrays.spell(scenario.A.shape)} and {arrays.spell(scenario.B.shape)}"
    wrong = InputError(
        f"{field}: expected the pair (A, B), with a first axis for runs and then {shapes}."
    )
    try:
        a, b = (listed_plants(each) for each in given)
    except (TypeError, ValueError):
        raise wrong from None
    if (a.shape[1:], b.shape) != (scenario.A.shape, (len(a), *scenario.B.shape)) or not len(a):
        raise wrong
    if scenario.misspecified:
        if not all((abs(each) <= checks.MAX_MAGNITUDE).all() for each in (a, b)):
            raise InputError(f"{field}: every entry must be finite.")
        return np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1)
    sizes = abs(np.concatenate([scenario.a, scenario.b], 2)).sum(0)
    errors = (_TYPED if scenario.parameters else checks.ROUNDING) * sizes + parameters.dust(sizes)
    for name, plants, (low, high), rounding in zip(
        "AB", (a, b), (scenario.a, scenario.b), apart(errors), strict=True
    ):
        if len(outside := np.argwhere(~((plants >= low - rounding) & (plants <= high + rounding)))):
            run, row, column = outside[0]
            raise InputError(
                f"{field}: {name}[{row}, {column}] = {plants[run, row, column]:g} lies outside "
                f"[{low[row, column]:g}, {high[row, column]:g}]. Move it inside, widen "
                f"{'Θ' if scenario.parameters else f'plant.{name}_spread'}, or set misspecified to "
                "break that on purpose."
            )
    if scenario.parameters:
        a, b = _on_parameters(scenario, field, np.concatenate([a, b], 2), errors)
    return np.moveaxis(a.clip(*scenario.a), 0, -1), np.moveaxis(b.clip(*scenario.b), 0, -1)


def _on_parameters(scenario: Any, field: str, plants: np.ndarray, errors: np.ndarray) -> Pair:
    """The same plants with their rounding taken out, if the parameters can give them."""
    found = np.array(list(map(scenario.unknowns().nearest, plants)))
    for run, row, column in np.argwhere(abs(found - plants) > errors)[:1]:
        name, place = "AB"[int(column >= len(scenario.A))], column - len(scenario.A)
        raise InputError(
            f"{field}: lies outside Θ, since no values of the parameters give it. The nearest "
            f"plant has {name}[{row}, {column if name == 'A' else place}] = "
            f"{found[run, row, column]:g}, not {plants[run, row, column]:g}. Give the "
            "parameters' values by name, or set misspecified to break that on purpose."
        )
    # A plant that needs no mending stays as it is, so that it is the same after any round trip.
    exact = (abs(found - plants) <= _EXACT / _TYPED * errors).all((1, 2), keepdims=True)
    found = np.where(exact, plants, found)
    return found[..., : len(scenario.A)], found[..., len(scenario.A) :]
