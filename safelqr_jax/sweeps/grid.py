"""A sweep: a scenario, the fields to vary, and the requests that make up its grid."""

import dataclasses
import functools
import itertools
import math
import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pydantic

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.problem import checks, files
from safelqr_jax.problem.noise import PARAMETERS
from safelqr_jax.problem.parameters import Fit, Values
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.simulation.request import (
    DEFAULT_HORIZONS,
    DEFAULT_LEARNERS,
    DEFAULT_RUNS,
    Request,
    make_request,
)

MAX_POINTS = 10_000
MAX_FIELDS = 16
_TRUTH, _RANGE = "plant.truth.", "plant.parameters.{}.range"
_SETTINGS = ("fast_forward", "decompose", "against_best", "history", "precision")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """A grid of simulations. The arguments are those of `simulate`, and:

    Attributes:
        vary: lists of values by field, such as `{"cost.r": [1, 10], "learner.delta": [0.1, 0.01]}`.
            Each field becomes a dimension of the results.

    Examples:
        >>> import safelqr_jax as sl
        >>> tight = sl.load_scenario("tight")
        >>> sweep = sl.Sweep(tight, ["static"], [256], runs=4, vary={"cost.r": [1, 10]})
        >>> sweep.runs
        4
    """

    scenario: AnyScenario
    learners: Sequence[Any] = DEFAULT_LEARNERS
    horizons: Sequence[Any] = DEFAULT_HORIZONS
    runs: int = DEFAULT_RUNS
    seed: int = 0
    vary: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    fast_forward: bool = False
    decompose: bool = False
    against_best: bool = False
    history: bool = True
    precision: str = "float64"


class _SweepTable(files.Table):
    learners: Any = DEFAULT_LEARNERS
    horizons: Any = DEFAULT_HORIZONS
    runs: Any = DEFAULT_RUNS
    seed: Any = 0
    vary: dict[str, Any] = pydantic.Field(default_factory=dict)
    fast_forward: Any = False
    decompose: Any = False
    against_best: Any = False
    history: Any = True
    precision: Any = "float64"


def load_sweep(path: str | os.PathLike[str]) -> Sweep:
    """The sweep in a scenario file that has a `[sweep]` table.

    Args:
        path: the TOML file.

    Returns:
        A `Sweep`.

    Examples:
        >>> import safelqr_jax as sl
        >>> with open("grid.toml", "w") as file:
        ...     print("plant = {a = [0.9, 1], b = [1, 2]}", file=file)
        ...     print("limits.expected_position = [-1, 1]", file=file)
        ...     print("sweep.runs = 8", file=file)
        >>> sl.load_sweep("grid.toml").runs
        8
    """
    tables = files.read_tables(path)
    scenario = files.from_tables(tables)
    if "sweep" not in tables:
        raise InputError(f"sweep: {path} has no [sweep] table. Add one, or use `safelqr run`.")
    table = vars(files.parse_table(_SweepTable, tables["sweep"], "sweep"))
    vary = files.dotted(table["vary"])
    bound = tables.get("noise", {}).get("bound")
    if bound is not None and vary.keys() & {f"noise.{key}" for key in ("kind", *PARAMETERS)}:
        # The file fixes the bound, so the standard deviation has to follow the law.
        vary.setdefault("noise.bound", [bound])
    table["vary"] = vary
    return Sweep(scenario, **table)


def varied_fields(sweep: Sweep) -> dict[str, list[Any]]:
    """The checked values of each varied field, as plain Python."""
    if not isinstance(sweep.vary, Mapping):
        raise InputError('sweep.vary: expected lists by field, such as {"cost.r": [1, 10]}.')
    fields = {}
    for key, given in files.dotted(sweep.vary).items():
        if "." not in key or key.startswith("sweep.") or "/" in key:
            raise InputError(
                f"sweep.vary.{key}: only scenario fields and learner options can vary. Name one "
                'with its table, such as "cost.r" or "learner.delta".'
            )
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(given, list | tuple | range) or not len(given):
            raise InputError(f"sweep.vary.{key}: expected a list of one or more values.")
        fields[key] = given
    points = math.prod(map(len, fields.values()))
    if points > MAX_POINTS or len(fields) > MAX_FIELDS:
        raise InputError(
            f"sweep.vary: {points:,} grid points over {len(fields)} fields is past the limit of "
            f"{MAX_POINTS:,} over {MAX_FIELDS}. Use fewer values, or split the sweep."
        )
    plain = {key: [_plain(value) for value in values] for key, values in fields.items()}
    for key, values in plain.items():
        if len(set(map(repr, values))) < len(values):
            raise InputError(f"sweep.vary.{key}: a value is there twice. Remove one.")
    return plain


def expand(sweep: Sweep) -> list[Request]:
    """One validated request for each grid point, with the last field changing fastest."""
    if not isinstance(sweep.scenario, AnyScenario):
        raise InputError("scenario: expected a Scenario. Get one from load_scenario().")
    fields = varied_fields(sweep)
    fit = getattr(sweep.scenario, "_fit", Fit())
    ranges = {key: name for name in fit.ranges if (key := _RANGE.format(name)) in fields}
    for key in fields.keys() - ranges.keys() if ranges else ():
        if re.match(r"plant\.([AB](_spread)?$|parameters\b)", key):
            raise InputError(
                f"sweep.vary.{key}: comes from the model, which is fitted anew over each range. "
                "Give it to from_model, in a sweep for each value."
            )

    @functools.cache
    def base(*ends: Any) -> dict[str, Any]:
        """The scenario's tables, with any model fitted over these ranges."""
        scenario: Any = sweep.scenario
        if ranges:
            scenario = scenario._refitted(dict(zip(ranges.values(), ends, strict=True)))
        tables = files.to_tables(scenario)
        for table in files.NOISE_TABLES:
            if f"{table}.bound" in fields and f"{table}.std" not in fields:
                tables.get(table, {}).pop("std", None)
        tables["baseline"]["kind"] = scenario.baseline
        return tables

    requests = []
    for values in itertools.product(*fields.values()):
        point = dict(zip(fields, values, strict=True))
        try:
            ends = [checks.interval(key, point[key]) for key in ranges]
            rest = {key: value for key, value in point.items() if key not in ranges}
            requests.append(_request(sweep, base(*ends), rest))
        except InputError as error:
            where = ", ".join(
                f"{key} = {textwrap.shorten(str(value), 200)}" for key, value in point.items()
            )
            text = f"{error} (At the grid point {where}.)" if where else str(error)
            raise InputError(text) from None
    scenarios = [each.scenario for each in requests]
    if len({(np.shape(s.b), *(getattr(s, "parameters", None) or ())) for s in scenarios}) > 1:
        raise InputError(
            "sweep.vary: the parameters' names and the numbers of states and inputs cannot vary. "
            "Split the sweep."
        )
    return requests


def _request(sweep: Sweep, base: dict[str, Any], point: dict[str, Any]) -> Request:
    tables = _copied(base)
    for table, (name, owner) in itertools.product(files.NOISE_TABLES, PARAMETERS.items()):
        if point.get(f"{table}.kind", owner) != owner:
            tables.get(table, {}).pop(name, None)
    options, own = {}, files.own_laws(sweep.scenario)
    for key, value in point.items():
        if key.partition(".")[0] in own and key.partition(".")[2] not in ("std", "bound"):
            raise InputError(f"sweep.vary.{key}: of your own law, only the size can vary.")
        if key.startswith("learner."):
            options[key.removeprefix("learner.")] = value
        else:
            files.set_key(tables, key, value)
    _set_truth(tables, sweep.scenario, point)
    scenario = files.from_tables(tables, own)
    settings = {name: getattr(sweep, name) for name in _SETTINGS}
    return make_request(
        scenario, sweep.learners, sweep.horizons, sweep.runs, sweep.seed, options, **settings
    )


def _copied(tables: Mapping[str, Any]) -> dict[str, Any]:
    """But for the user's class, which JAX knows by its identity."""
    return {key: _copied(each) if type(each) is dict else each for key, each in tables.items()}


def _set_truth(tables: dict[str, Any], scenario: Any, point: dict[str, Any]) -> None:
    """θ* by name at this grid point. What does not vary keeps the value that it was given."""
    names, named = (
        getattr(scenario, "parameters", None) or {},
        getattr(scenario, "named_truth", None),
    )
    varied = {key.removeprefix(_TRUTH): x for key, x in point.items() if key.startswith(_TRUTH)}
    values = {name: x for name, x in varied.items() if name in names or name not in ("A", "B")}
    if varied and not values:  # a matrix of the pair varies
        if named is not None:
            tables["plant"]["truth"] = dict(zip("AB", scenario.truth, strict=True)) | varied
    elif named is not None and named.model:
        for name in values.keys() - named.keys():
            raise unknown("sweep.vary.plant.truth", name, named, "parameter")
        if values:
            tables["plant"]["truth"] = Values(named | values, named.model)
    elif named is not None and not named.plant and "plant.truth" not in point:
        tables["plant"]["truth"] = Values(named | values)
    elif values and scenario.truth is not None and names.keys() - values.keys():
        raise InputError(
            "plant.truth: is a pair (A, B), which gives no values to the parameters that do not "
            "vary. Give it by name, or vary them all."
        )
    elif values:
        tables["plant"]["truth"] = Values(values)


def _plain(value: Any) -> Any:
    """Lists for sequences and floats for numbers, so that 1 and 1.0 are the same point."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return float(value) if type(value) is int and abs(value) < 2**63 else value
