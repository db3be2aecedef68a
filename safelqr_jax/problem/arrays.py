"""Validation of vectors and matrices. Each check returns a clean array or names the field."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks

MAX_STATES, MAX_INPUTS, MAX_FACES = 12, 6, 64


def array(field: str, value: Any, *, infinite: bool = False, depth: int = 2) -> np.ndarray:
    """A number, a list of numbers, or a list of equally long lists."""
    checks.untraced(field, value)
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        return np.array(checks.number(field, value, infinite=infinite))
    if not depth or not 0 < len(value) <= MAX_FACES:
        raise InputError(
            f"{field}: expected a number, a list or a list of rows, with 1 to {MAX_FACES} entries "
            f"in each. The limits are {MAX_STATES} states, {MAX_INPUTS} inputs and {MAX_FACES} "
            "faces."
        )
    items = value if isinstance(value, list | tuple) else np.asarray(value)
    rows = [array(field, each, infinite=infinite, depth=depth - 1) for each in items]
    if len({row.shape for row in rows}) > 1:
        raise InputError(f"{field}: its rows differ in length. Make them all equally long.")
    return np.array(rows)


def require_size(of_states: str, of_inputs: str, states: int, inputs: int) -> None:
    """The first two are the fields to name."""
    for field, count, most, what in (
        (of_states, states, MAX_STATES, "states"),
        (of_inputs, inputs, MAX_INPUTS, "inputs"),
    ):
        if count > most:
            raise InputError(
                f"{field}: {count} {what} is past the limit of {most}. Reduce the model."
            )


def shaped(field: str, value: Any, shape: tuple[int, ...], *, fill: bool = False) -> np.ndarray:
    """Of this shape. With `fill`, one number stands for every entry."""
    found = array(field, value)
    if len(shape) == 1 and 1 in found.shape:  # a column or a row
        found = found.ravel()
    if found.shape == shape or (found.size == 1 and (fill or math.prod(shape) == 1)):
        return np.broadcast_to(found.reshape(found.shape if found.size > 1 else ()), shape).copy()
    raise InputError(
        f"{field}: must be {spell(shape)}, to match plant.A and plant.B, but is "
        f"{spell(found.shape)}."
    )


def plain(value: Any) -> Any:
    """As a user gets it: a float, or an array of their own."""
    return np.array(value) if np.ndim(value) else float(value)


def columns(field: str, value: Any) -> np.ndarray:
    """A matrix, where a flat list is one column."""
    found = array(field, value)
    return found if found.ndim == 2 else found.reshape(-1, 1)


def sizes(field: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if (found := shaped(field, value, shape, fill=True)).min() < 0:
        raise InputError(f"{field}: must be 0 or more everywhere, but holds {found.min():g}.")
    return found


def weights(field: str, value: Any, size: int, *, singular: bool) -> np.ndarray:
    """A symmetric matrix from a number, a diagonal or a matrix. It may be `singular` but not 0."""
    if array(field, value).squeeze().ndim < 2:
        value = np.diag(shaped(field, value, (size,), fill=True))
    found = shaped(field, value, (size, size))
    # A diagonal entry that is not positive has no unit of its own, so it is judged strictly.
    units = np.sqrt(np.where(np.diag(found) > 0, np.diag(found), 1e-4 * abs(found).max() or 1))
    relative, rounding = found / np.outer(units, units), size * checks.ROUNDING
    if abs(relative - relative.T).max() > rounding:
        raise InputError(f"{field}: must be symmetric. Make it equal to its transpose.")
    values, vectors = np.linalg.eigh((relative + relative.T) / 2)
    if values[0] < (-rounding if singular else 1e-10) or not found.any():
        kind = "semidefinite and not all 0" if singular else "definite"
        raise InputError(
            f"{field}: must be positive {kind}, but has the eigenvalue "
            f"{np.linalg.eigvalsh(found)[0]:.4g}. Raise its diagonal."
        )
    if values[0] < -1e-10:  # a singular matrix that float32 has rounded
        found = vectors * np.maximum(values, 0) @ vectors.T * np.outer(units, units)
        found[np.diag(relative) <= 0] = found[:, np.diag(relative) <= 0] = 0
    return (found + found.T) / 2


def intervals(
    field: str, value: Any, centre: np.ndarray, source: str, names: Sequence[str] = ()
) -> np.ndarray:
    """A pair around each entry of `centre`, or one pair for them all. None is a free side."""

    def filled(item: Any) -> Any:
        if not isinstance(item, list | tuple) or len(item) != 2:
            return item
        return [
            end if each is None else each for each, end in zip(item, (-np.inf, np.inf), strict=True)
        ]

    nested = isinstance(value, list | tuple) and any(
        np.iterable(each) for each in value[:MAX_FACES]
    )
    found = array(
        field, [filled(each) for each in value] if nested else filled(value), infinite=True
    )
    if found.shape not in ((2,), (len(centre), 2)):
        raise InputError(
            f"{field}: expected {len(centre)} pairs [low, high], but got {spell(found.shape)}. Use "
            "[-inf, inf] where there is no limit."
        )
    found = np.broadcast_to(found, (len(centre), 2)).copy()
    for index, ((low, high), middle) in enumerate(zip(found, centre, strict=True)):
        if not low < middle < high:
            raise InputError(
                f"{field}: {pair_name(index, names)}, [{low:g}, {high:g}], must have {middle:g} "
                f"({source}) strictly inside. Widen it or set {source}."
            )
    return found


def pair_name(index: int, names: Sequence[str]) -> str:
    return f"the pair for {names[index]}" if names else f"pair {index + 1}"


def spell(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return f"a list of {shape[0]}" if shape else "one number"
    return " × ".join(map(str, shape))
