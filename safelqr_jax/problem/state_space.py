"""State-space objects of python-control and SciPy, as the fields of a scenario."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError, warn
from safelqr_jax.problem import arrays

_OUTPUT_LIMITS = ("output", "expected_output")
_HELD = 1e-6
"""The relative error in x = A x + B u that still counts as an equilibrium."""


def scenario_fields(system: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The user's fields, with the system's matrices and any holding input that they lack."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("system: expected a state-space object. Convert it with ss() or to_ss().")
    # No time step means continuous time to SciPy, and either kind of time to python-control.
    if system.dt is None and hasattr(system, "isdtime"):
        raise InputError(
            "system: its time base is unspecified. Give dt=True or the time step if it is "
            "discrete; if not, give dt=0 and then sample(dt)."
        )
    if not system.dt:
        raise InputError(
            "system: is in continuous time. Sample it, with sample(dt) or to_discrete(dt)."
        )
    fields = {"A": system.A, "B": system.B, **given}
    for name in _OUTPUT_LIMITS:
        if given.get(name) is not None and "C" not in given:
            if np.any(getattr(system, "D", 0)):
                raise InputError(
                    f"limits.{name}: the system has a D that is not 0, so its output depends on "
                    "the input too. Add the input to the state, or give a C of your own."
                )
            fields["C"] = getattr(system, "C", None)
    if "setpoint" in given and "hold_input" not in given:
        fields["hold_input"] = _holding_input(fields)
    return fields


def _holding_input(fields: Mapping[str, Any]) -> np.ndarray:
    """The least-squares u of x = A x + B u."""
    a, b = (
        np.atleast_2d(arrays.array("plant.A", fields["A"])),
        arrays.columns("plant.B", fields["B"]),
    )
    x = arrays.shaped("plant.setpoint", fields["setpoint"], (len(b),), fill=True)
    if a.shape != (len(b), len(b)):  # the scenario says what is wrong
        return np.zeros(b.shape[1])
    # Rows and columns are brought to like sizes, whatever their units.
    rows = abs(x) + abs(a) @ abs(x)
    rows = np.where(rows > 0, rows, abs(b).max(1) + 1e-300)
    columns = abs(b / rows[:, None]).max(0) + 1e-300
    return np.linalg.lstsq(b / rows[:, None] / columns, (x - a @ x) / rows)[0] / columns


def check_match(system: Any, scenario: Any) -> None:
    """Refuses or warns where the scenario promises less for the system than the user may think."""
    a, b, x, u = scenario.A, scenario.B, scenario.setpoint, scenario.hold_input
    drift = a @ x + b @ u - x
    sizes = abs(x) + abs(a) @ abs(x) + abs(b) @ abs(u)
    for state in np.flatnonzero(abs(drift) > _HELD * sizes + 1e-12 * abs(b).max(1) * abs(u).max())[
        :1
    ]:
        raise InputError(
            f"plant.hold_input: does not hold the setpoint: each step moves state {state + 1} by "
            f"{drift[state]:.4g}. Give a setpoint and a holding input that are an equilibrium."
        )
    outputs = np.atleast_2d(getattr(system, "C", np.eye(len(a))))
    are_states = np.isin(outputs, (0, 1)).all() and (outputs.sum(1) <= 1).all()
    on_states = scenario.position is not None or scenario.expected_position is not None
    if on_states and scenario.C is None and not are_states:
        warn(
            "from_system: position limits the states, but the system's outputs are C x, with a C "
            "that is not the identity. To limit those, give output or expected_output."
        )
