"""Scenario files: TOML in, TOML out."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
import pydantic
import tomli_w

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.problem import arrays, checks, labels, matrix_scenario
from safelqr_jax.problem.base_scenario import DEPARTURES
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.noise import PARAMETERS, Noise
from safelqr_jax.problem.parameters import Values
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.problem.scenario import FILE_KEYS, Scenario
from safelqr_jax.problem.text import read_text

FORMAT_VERSION = 4
"""docs/scenarios.md says what each version added. A file has the lowest that can hold it."""
OWN_LAW = "own"
"""The kind of a noise law that is the user's code, and so is in no file."""
MAX_BYTES = 2**22
MAX_DEPTH = 32
_DEEP_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{MAX_DEPTH}}}""")
_NOISE_KEYS = (*PARAMETERS, "kind", "std")
_SHARED = {"noise.std", "noise.bound", "plant.drift"}
_PLANTS = ("truth", "drift")
"""With matrices, these are tables with the keys A and B."""
NOISE_TABLES = ("noise", "true_noise")
BUILT_IN = (
    "tight",
    "asymmetric",
    "loose",
    "bounded",
    "thermostat",
    "laplacian",
    "cart",
    "cart_pole",
    "planar_quadrotor",
    "quadrotor",
    "four_tanks",
    "lorenzen",
    "chen",
    "aircraft_pitch",
    "cart_pole_tracking",
    "planar_quadrotor_tracking",
    "quadrotor_tracking",
    "four_tanks_tracking",
    "lorenzen_tracking",
)


class Table(pydantic.BaseModel):
    """The keys of one table. Values are checked by the objects they go into, as in Python."""

    model_config = pydantic.ConfigDict(extra="forbid", defer_build=True)


class _AnyPlant(Table):
    truth: Any = None
    setpoint: Any = 0.0
    hold_input: Any = 0.0
    misspecified: Any = False
    offset: Any = None
    drift: Any = None
    sensor_noise: Any = None
    sensor_clip: Any = None
    x0: Any = None
    model_error: Any = None
    sensor_error: Any = None
    states: Any = None
    inputs: Any = None


class _Plant(_AnyPlant):
    a: Any
    b: Any


class _Noise(Table):
    kind: str = "gaussian"
    std: Any = None
    bound: Any = None
    cutoff: Any = None
    df: Any = None
    chance: Any = None
    residuals: Any = None


class _AnyCost(Table):
    targets: Any = None
    dwell: Any = None


class _Cost(_AnyCost):
    q: Any = 1.0
    r: Any = 1.0


class _Limits(Table):
    expected_position: Any = None
    position: Any = None
    risk: Any = None
    control: Any = None


class _Baseline(Table):
    kind: Any = None


class _Common(Table):
    format_version: Any = FORMAT_VERSION
    name: str = "custom"
    doubts: Any = ()
    baseline: _Baseline = pydantic.Field(default_factory=_Baseline)
    learner: dict[str, Any] = pydantic.Field(default_factory=dict)
    true_noise: _Noise | None = None
    sweep: dict[str, Any] | None = None

    def fields(self) -> dict[str, Any]:
        named = {} if self.baseline.kind is None else {"baseline": self.baseline.kind}
        options = dotted(self.learner)
        return {"name": self.name, "doubts": self.doubts, "learner_options": options, **named}


class _File(_Common):
    plant: _Plant
    noise: _Noise = pydantic.Field(default_factory=_Noise)
    cost: _Cost = pydantic.Field(default_factory=_Cost)
    limits: _Limits


class _MatrixPlant(_AnyPlant):
    A: Any
    B: Any
    A_spread: Any = 0.0
    B_spread: Any = 0.0
    order: Any = None
    C: Any = None
    parameters: Any = None


class _MatrixNoise(_Noise):
    covariance: Any = None


class _MatrixCost(_AnyCost):
    Q: Any = 1.0
    R: Any = 1.0


class _MatrixLimits(_Limits):
    faces: Any = None
    bounds: Any = None
    expected_output: Any = None
    output: Any = None
    backup_gain: Any = None


class _MatrixFile(_Common):
    plant: _MatrixPlant
    noise: _MatrixNoise = pydantic.Field(default_factory=_MatrixNoise)
    cost: _MatrixCost = pydantic.Field(default_factory=_MatrixCost)
    limits: _MatrixLimits


def load_scenario(source: str | os.PathLike[str]) -> Any:
    """Reads a scenario.

    Args:
        source: a built-in name, or the path of a TOML file.

    Returns:
        A `Scenario`, or a `MatrixScenario` if the file has matrices.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.load_scenario("tight").expected_position
        (-1.0, 1.0)
    """
    return from_tables(read_tables(source))


def built_in_path(name: str) -> Path:
    """The commented file that defines a built-in scenario."""
    if name not in BUILT_IN:
        raise unknown("scenario", name, BUILT_IN, "scenario")
    return Path(__file__).with_name("builtin") / f"{name}.toml"


def read_tables(source: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a scenario or sweep file, named after the file unless it says otherwise."""
    path = Path(source)
    is_name = isinstance(source, str) and path.name == source and not path.suffix
    if is_name and (source in BUILT_IN or not os.path.exists(path)):
        path = built_in_path(path.name)
    text = read_text(path, "scenario", MAX_BYTES)
    # Parsing takes a time that grows as the square of a key's depth.
    if _DEEP_KEY.search(text):
        raise InputError(f"scenario: {path} has a key over {MAX_DEPTH} tables deep. Remove it.")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"scenario: {path} is not valid TOML: {error}. `safelqr scenarios tight` prints a "
            "file to start from."
        ) from None
    for key, value in dotted(tables).items():
        try:
            repr(value)
        except (ValueError, RecursionError):  # no message could quote it
            raise InputError(f"{key}: the value is far too large. Give a smaller one.") from None
    return {"name": path.stem, **tables}


def from_tables(tables: Mapping[str, Any], own: Mapping[str, Noise] | None = None) -> AnyScenario:
    """The scenario that a file's tables describe, with the user's `own` laws by their tables."""
    version = checks.whole("format_version", tables.get("format_version", 1), 1, 2**31)
    if version > FORMAT_VERSION:
        raise InputError(f"format_version: {version} is from a newer release. Upgrade safelqr-jax.")
    own = own or {}
    if _has_matrices(tables):
        return _matrix_scenario(parse_table(_MatrixFile, tables), own)
    file = parse_table(_File, tables)
    noise = _noise(file.noise, own.get("noise"))
    return Scenario(
        **vars(file.plant),
        **vars(file.cost),
        **vars(file.limits),
        noise=noise,
        true_noise=_true_noise(file.true_noise, noise, own) if file.true_noise else None,
        **file.fields(),
    )


def _has_matrices(tables: Mapping[str, Any]) -> bool:
    """Refuses a mixture of the two kinds of keys."""
    keys = [*dotted(tables)]
    scalar, matrix = {*FILE_KEYS.values()}, {*matrix_scenario.FILE_KEYS.values()}
    mine, theirs = (
        [key for key in keys if key in one - other - _SHARED]
        for one, other in ((matrix, scalar), (scalar, matrix))
    )
    if mine and theirs:
        raise InputError(
            f"{theirs[0]}: is for one state, but {mine[0]} is for matrices. Use a, b, q and r "
            "throughout, or A, B, Q and R."
        )
    return bool(mine)


def _matrix_scenario(file: _MatrixFile, own: Mapping[str, Noise]) -> MatrixScenario:
    plant, noise = vars(file.plant), vars(file.noise)
    for name in _PLANTS:
        pair = plant[name]
        if isinstance(pair, Mapping) and not isinstance(pair, Values) and {*pair} == {"A", "B"}:
            plant = plant | {name: (pair["A"], pair["B"])}
    scenario = MatrixScenario(
        **plant,
        **vars(file.cost),
        **vars(file.limits),
        noise=_noise(file.noise.model_copy(update={"std": None, "bound": None}), own.get("noise")),
        **{f"noise_{name}": noise[name] for name in ("std", "bound", "covariance")},
        **file.fields(),
    )
    if file.true_noise is None:
        return scenario
    assumed = scenario.noise.replace(std=scenario.noise_width)
    return scenario.replace(true_noise=_true_noise(file.true_noise, assumed, own))


def to_tables(scenario: AnyScenario) -> dict[str, Any]:
    """The inverse of `from_tables`. The user's own class or law is recorded by a name."""
    laws = {
        f"{table}.{name}": getattr(getattr(scenario, table), name, None)
        for table in NOISE_TABLES
        for name in _NOISE_KEYS
    }
    laws |= {f"{table}.kind": OWN_LAW for table in own_laws(scenario)}
    if isinstance(scenario, MatrixScenario):
        keys, later = matrix_scenario.FILE_KEYS, ("C", "parameters", *DEPARTURES)
        plain = not scenario.misspecified and all(getattr(scenario, n) is None for n in later)
        several = scenario.order and (scenario.sensors, len(scenario.R)) != (1, 1)
        version = 2 if plain and not several else 3
        values = {key: np.array(getattr(scenario, name)).tolist() for name, key in keys.items()}
        if any(values[key] is not None for key in values if key.startswith("noise.")):
            del laws["noise.std"]
        for name in _PLANTS:
            if (pair := getattr(scenario, name)) is not None:
                values[f"plant.{name}"] = {"A": pair[0].tolist(), "B": pair[1].tolist()}
        # Two parameters called A and B would be read back as the pair.
        named = scenario.named_truth
        if named is not None and not named.plant and named.keys() != {"A", "B"}:
            values["plant.truth"] = dict(named)
        for name, parameter in (scenario.parameters or {}).items():
            parts = {key: each.tolist() for key, each in parameter._asdict().items() if each.any()}
            values[f"plant.parameters.{name}"] = parts
    else:
        version = 2 if scenario.doubts else 1
        values = {key: getattr(scenario, name) for name, key in FILE_KEYS.items()}
        values["cost.targets"] = np.array(scenario.targets).tolist()
    if scenario.declares_errors or scenario.sensor_clip is not None:
        version = 3
    if values.get("limits.backup_gain") is not None or scenario.targets is not None:
        version = 4
    for kind in labels.KINDS:
        if named := getattr(scenario, kind):
            version, values[f"plant.{kind}"] = 4, [list(x) if x.unit else x.name for x in named]
    values |= {
        "doubts": scenario.doubts or None,
        "plant.misspecified": scenario.misspecified or None,
        **laws,
        "baseline.kind": getattr(scenario.baseline, "name", scenario.baseline),
        **{f"learner.{key}": value for key, value in scenario.learner_options},
    }
    tables: dict[str, Any] = {"format_version": version, "name": scenario.name}
    for key, value in values.items():
        if value is not None:
            set_key(tables, key, list(value) if isinstance(value, tuple) else value)
    return tables


def own_laws(scenario: AnyScenario) -> dict[str, Noise]:
    """Those that are the user's code, by their tables."""
    laws = {table: getattr(scenario, table) for table in NOISE_TABLES}
    return {table: law for table, law in laws.items() if law and law.is_own}


def to_toml(scenario: AnyScenario) -> str:
    """The text of a file that `load_scenario` reads back as the same scenario."""
    text = tomli_w.dumps(to_tables(scenario))
    # Each list of numbers goes on one line.
    return re.sub(
        r"\[\n((?: +[\w.+-]+,\n)+) *\]", lambda m: f"[{' '.join(m[1].split())[:-1]}]", text
    )


def dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with keys such as `cost.r`."""
    if prefix.count(".") > MAX_DEPTH:
        raise InputError(f"{prefix[:40]}…: is over {MAX_DEPTH} tables deep. Remove it.")
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        flat |= dotted(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def set_key(tables: dict[str, Any], key: str, value: Any) -> None:
    """Sets a dotted key in nested tables."""
    *parents, last = key.split(".")
    for parent in parents:
        tables = tables.setdefault(parent, {})
        if not isinstance(tables, dict):
            raise InputError(f"{key}: {parent} is a value, not a table. Name the whole field.")
    if key == "plant.B":  # names do not carry over to another number of states or inputs
        for kind, count in zip(labels.KINDS, arrays.columns(key, value).shape, strict=True):
            if isinstance(tables.get(kind), list) and len(tables[kind]) != count:
                del tables[kind]
    tables[last] = value


T = TypeVar("T", bound=Table)


def parse_table(model: type[T], table: Mapping[str, Any], *prefix: str) -> T:
    """Validates keys, and turns pydantic's report into one message."""
    try:
        return model.model_validate(table)
    except pydantic.ValidationError as error:
        # A misspelt key also shows up as a missing one; the misspelling is the useful report.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    place = [str(part) for part in fault["loc"]]
    field = ".".join((*prefix, *place))
    if fault["type"] == "extra_forbidden":
        owner: Any = model
        for part in place[:-1]:
            annotation = owner.model_fields[part].annotation
            owner = (get_args(annotation) or (annotation,))[0]
        raise unknown(field, place[-1], owner.model_fields, "key")
    if fault["type"] == "missing":
        raise InputError(f"{field}: is missing. Add it; `safelqr scenarios tight` shows a file.")
    if fault["type"] in ("model_type", "dict_type"):
        raise InputError(f"{field}: must be a table. Write [{field}] on a line above its keys.")
    raise InputError(f"{field}: {fault['msg'].lower()}, got {fault['input']!r}.")


def _true_noise(table: _Noise, assumed: Noise, own: Mapping[str, Noise]) -> Noise:
    """What the table leaves out is as assumed."""
    given = {name: getattr(table, name) for name in table.model_fields_set}
    if given.get("kind", assumed.kind) == assumed.kind:
        given = {name: getattr(assumed, name) for name in ("kind", *PARAMETERS)} | given
    if not given.keys() & {"std", "bound"} and "residuals" not in table.model_fields_set:
        given["std"] = assumed.std
    inherited = assumed if assumed.is_own and "kind" not in table.model_fields_set else None
    try:
        return _noise(_Noise(**given), own.get("true_noise", inherited))
    except InputError as error:
        raise InputError(str(error).replace("noise.", "true_noise.")) from None


def _noise(table: _Noise, own: Noise | None) -> Noise:
    if own is None and table.kind == OWN_LAW:
        raise InputError(
            "noise.kind: was a law of your own, which no file can hold. Write another kind here, "
            "and give the law from Python, with scenario.replace."
        )
    given = {name: getattr(table, name) for name in _NOISE_KEYS}
    noise = Noise(**given) if own is None else own.replace(std=table.std)
    if table.bound is None:
        return noise
    if not noise.bounded:
        cause = f"is {table.kind}" if "kind" in table.model_fields_set else "is missing"
        law = "Gaussian" if noise.is_gaussian else "that"
        raise InputError(
            f"noise.kind: {cause}, and {law} noise has no bound. Write a bounded kind such as "
            'kind = "uniform", or give std in place of bound.'
        )
    if table.std is not None:
        raise InputError("noise.bound: stands in place of noise.std, for bounded noise. Keep one.")
    return noise.replace(std=checks.positive("noise.bound", table.bound) / noise.bound)
