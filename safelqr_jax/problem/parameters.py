"""Physical parameters: each adds θ (A, B) to the plant, for one θ between −1 and 1."""

import inspect
import itertools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.errors import InputError, unknown, warn
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem import arrays, checks

MAX_PARAMETERS = 32
_FIELD = "plant.parameters"
_REPEATS = 1e-6
"""A term that the others give to within this share of its size is taken to repeat them."""
_FITTED, _TESTED = 3072, 768
"""The points at which a model is evaluated, if no two are the same."""
_MOST_WITH_ALL_CORNERS = 12
"""For up to so many parameters, it is evaluated at every corner too."""
_SPARE = 1.05
"""The box is this much wider than what the fit leaves, for what lies between the points."""


class Parameter(NamedTuple):
    """Its term, and the physical values that θ = −1 and θ = 1 stand for."""

    A: Number
    B: Number
    range: Number


class Values(dict[str, float]):
    """θ* by name. With a `model` its `plant` is that model's own, and else the terms give it."""

    def __init__(self, values: Mapping[str, Any], model: Callable[..., Any] | None = None) -> None:
        super().__init__({k: checks.number(f"plant.truth.{k}", v) for k, v in values.items()})
        self.model, self.plant = model, model and tuple(model(**self))

    def __getstate__(self) -> dict[str, Any]:
        """The model stays behind, since it may be a lambda."""
        return {"model": None, "plant": self.plant}

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


class Fit:
    """What `from_model` was given, and the spreads that it added. No comparison sees it."""

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        ranges: Mapping[str, Any] | None = None,
        spreads: Pair = (0.0, 0.0),
    ) -> None:
        self.model, self.ranges, self.spreads = model, dict(ranges or {}), spreads

    def __reduce__(self) -> tuple[type, Pair]:
        """The model stays behind, since it may be a lambda."""
        return Fit, (None, self.ranges)

    def __deepcopy__(self, memo: Any) -> "Fit":
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fit)

    def __hash__(self) -> int:
        return 0


def checked(given: Any, shapes: Pair) -> OrderedDict[str, Parameter] | None:
    """From {name: (A, B)}, or tables with the keys A, B and range. JAX would sort a plain dict."""
    found = OrderedDict(
        (name, _parameter(f"{_FIELD}.{name}", each, shapes)) for name, each in _named(given)
    )
    if found:
        _refuse_repeats(list(found), np.array([np.hstack(each[:2]) for each in found.values()]))
    return found or None


def plant_at(
    parameters: Mapping[str, Parameter], centre: Pair, values: Mapping[str, Any], *, inside: bool
) -> Pair:
    """(A, B) at these physical values. A parameter that is left out is in its range's middle."""
    rows = np.hstack(centre)
    ranges = {name: each.range for name, each in parameters.items()}
    for name, value in physical_values(ranges, values).items():
        a, b, (low, high) = parameters[name]
        if inside and not low <= value <= high:
            raise InputError(
                f"plant.truth.{name}: {value:g} lies outside [{low:g}, {high:g}]. Move it inside, "
                "or set misspecified to break that on purpose."
            )
        rows = rows + np.hstack([a, b]) * (2 * value - low - high) / (high - low)
    return apart(rows)


def physical_values(ranges: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, float]:
    for name in given.keys() - ranges.keys():
        if name in ("A", "B"):
            raise InputError("plant.truth: give both A and B, or else only parameters by name.")
        raise unknown("plant.truth", name, ranges, "parameter")
    return {
        name: checks.number(f"plant.truth.{name}", given.get(name, (low + high) / 2))
        for name, (low, high) in ranges.items()
    }


def fitted_fields(model: Callable[..., Any], given: Any) -> dict[str, Any]:
    """The scenario's fields for the least-squares terms of a model, with the rest as the box."""
    ranges = {name: _range(f"{_FIELD}.{name}", each) for name, each in _named(given)}
    if not ranges:
        raise InputError(f"{_FIELD}: give at least one range, such as {{'mass': (0.08, 0.12)}}.")
    try:
        inspect.signature(model).bind(**ranges)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"model: expected a function that takes {', '.join(ranges)} by name, but {error}."
        ) from None
    random, count = np.random.default_rng(0), len(ranges)
    points, tests = (_points(random, size, count) for size in (_FITTED, _TESTED))
    exhaustive = count <= _MOST_WITH_ALL_CORNERS
    corners = np.array([*itertools.product((-1, 1), repeat=count)]) if exhaustive else points[:1]
    bases = random.uniform(0.3, 1, (4, count)) * random.choice((-1, 1), (4, count))
    # Each parameter is also turned over alone, and halved, to see which entries depend on it.
    alone = [bases * (1 - share * np.eye(count))[:, None] for share in (2, 0.5)]
    parts = points, corners, tests, bases, np.reshape(alone, (-1, count))
    found = _evaluated(model, ranges, np.vstack(parts))
    rows, at_corners, tested, unchanged, changed = np.split(
        found, np.cumsum([*map(len, parts[:-1])])
    )
    # What does not vary stays exactly known, and what is linear leaves no box.
    rounding = 1e-12 * abs(rows).max(0)
    moves = abs(changed.reshape(2, count, *unchanged.shape) - unchanged)
    turned, halved = (moves > rounding).any(2)
    terms = np.linalg.lstsq(points, (rows - rows[0]).reshape(len(rows), -1))[0]
    terms = terms.reshape(-1, *rounding.shape) * turned
    # An effect that is even about the range's middle has no term, and goes into the box.
    even = (abs(terms) <= rounding).all((1, 2)) & halved.any((1, 2))
    terms[even] = 0
    left = np.vstack([rows, at_corners]) - np.tensordot(np.vstack([points, corners]), terms, 1)
    centre, half = (left.max(0) + left.min(0)) / 2, _SPARE * np.ptp(left, axis=0) / 2
    missed = abs(tested - centre - np.tensordot(tests, terms, 1)).max(0)
    mend = "so Θ may miss some of its plants. Narrow the ranges, or add to A_spread and B_spread."
    if (missed > half + rounding).any():
        half = np.maximum(half, _SPARE * missed)
        warn(f"from_model: at fresh points the model left the box that its fit gave, {mend}")
    elif not exhaustive and (half > rounding).any():
        warn(
            f"from_model: the model is not linear, and has too many corners to try them all, {mend}"
        )
    (a, b), (half_a, half_b) = apart(centre), apart(half * (half > rounding))
    named = {
        name: (*apart(term), ranges[name])
        for name, term, in_box in zip(ranges, terms, even, strict=True)
        if not in_box
    }
    return {"A": a, "B": b, "A_spread": half_a, "B_spread": half_b, "parameters": named}


def _points(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Corners, middles of edges and faces, and inner points. Each has its mirror images."""
    shape = count // 12, size
    kinds = random.choice((-1, 1), shape), random.choice((-1, 0, 1), shape)
    points = np.vstack([*kinds, random.uniform(-1, 1, shape)])
    signs = random.choice((-1, 1), points.shape)
    return np.unique(np.vstack([points, -points, signs * points, -signs * points]), axis=0)


def _evaluated(model: Callable[..., Any], ranges: Mapping[str, Pair], points: Number) -> Number:
    low, high = np.array(list(ranges.values())).T
    found: list[np.ndarray] = []
    for point in np.clip(low + (high - low) * (points + 1) / 2, low, high):
        values = dict(zip(ranges, point.tolist(), strict=True))
        where = ", ".join(f"{name} = {value:g}" for name, value in values.items())
        try:
            with np.errstate(all="ignore"):
                plant = model(**values)
        except (ArithmeticError, ValueError) as error:
            raise InputError(f"model: fails at {where} ({error}). Narrow the ranges.") from None
        try:
            a, b = (np.array(each, complex) for each in plant)
            a = np.atleast_2d(a)
            rows = np.hstack([a, b.reshape(-1, 1) if b.ndim < 2 else b])
        except (TypeError, ValueError):
            rows = a = np.zeros((0, 1))
        if a.shape != (len(a),) * 2 or rows.shape != (found or [rows])[0].shape:
            raise InputError(
                "model: must return the pair (A, B), where A is square, B has as many rows, and "
                "their shapes never change."
            )
        arrays.require_size("model", "model", len(a), rows.shape[1] - len(a))
        if not np.isfinite(rows).all() or rows.imag.any():
            raise InputError(f"model: is not finite and real at {where}. Narrow the ranges.")
        found.append(rows.real)
    sizes = abs(np.array(found)).max(0)
    return np.array(found) * (sizes > dust(sizes))


def dust(sizes: np.ndarray) -> np.ndarray:
    """What a matrix exponential may leave in an entry that should be 0."""
    return 1e-15 * np.minimum(sizes.max(1, keepdims=True), sizes.max(0, keepdims=True))


def _named(given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise InputError(f"{_FIELD}: expected a table by name, such as [{_FIELD}.mass].")
    if len(given) > MAX_PARAMETERS:
        raise InputError(
            f"{_FIELD}: {len(given)} is past the limit of {MAX_PARAMETERS}. Move the smallest into "
            "A_spread and B_spread."
        )
    for name in given:
        if not (isinstance(name, str) and name.isidentifier() and len(name) <= 40):
            raise InputError(
                f"{_FIELD}: {name!r:.50} is no name. Use up to 40 letters, digits and underscores, "
                "with a letter first."
            )
    return given.items()


def _parameter(field: str, given: Any, shapes: Pair) -> Parameter:
    if isinstance(given, list | tuple) and len(given) in (2, 3):
        given = dict(zip(Parameter._fields, given, strict=False))
    if not isinstance(given, Mapping):
        raise InputError(f"{field}: expected the pair (A, B); in a file, the keys A and B.")
    for key in given.keys() - Parameter._fields:
        raise unknown(f"{field}.{key}", key, Parameter._fields, "key")

    def term(key: str, shape: tuple[int, int]) -> np.ndarray:
        value = 0 if given.get(key) is None else given[key]
        if not (found := arrays.array(f"{field}.{key}", value)).ndim and not found:
            return np.zeros(shape)
        return arrays.shaped(f"{field}.{key}", arrays.columns(f"{field}.{key}", found), shape)

    a, b = term("A", shapes[0]), term("B", shapes[1])
    if not (a.any() or b.any()):
        raise InputError(f"{field}: changes neither A nor B. Give it a term, or remove it.")
    return Parameter(
        a + 0.0, b + 0.0, np.array(_range(f"{field}.range", given.get("range", (-1, 1))))
    )


def _range(field: str, given: Any) -> Pair:
    low, high = checks.interval(field, given)
    if low == high:
        raise InputError(f"{field}: is one value. Widen it, or make it a constant of the plant.")
    return low, high


def _refuse_repeats(names: list[str], terms: np.ndarray) -> None:
    """Entries are brought to like sizes first, so that units do not matter."""
    flat = terms.reshape(len(terms), -1) / (abs(terms).max(0).ravel() + 1e-300)
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    for index in range(1, len(flat)):
        shares = np.linalg.lstsq(flat[:index].T, flat[index])[0]
        if np.linalg.norm(flat[index] - shares @ flat[:index]) < _REPEATS:
            others = " and ".join(names[each] for each in np.flatnonzero(abs(shares) > _REPEATS))
            raise InputError(
                f"{_FIELD}.{names[index]}: its term repeats what {others} can do, so no data could "
                "tell them apart. Merge them into one parameter."
            )
