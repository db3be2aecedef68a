"""Learners by name, and options applied to them."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.learners.external import is_external
from safelqr_jax.learners.general import General
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.large_noise import LargeNoise
from safelqr_jax.learners.membership import Membership
from safelqr_jax.learners.optimistic import Optimistic
from safelqr_jax.learners.switching import Switching
from safelqr_jax.learners.thompson import Thompson
from safelqr_jax.learners.yardsticks import Static, Unsafe
from safelqr_jax.problem.files import dotted
from safelqr_jax.problem.scaled import AnyScenario

BUILT_IN: dict[str, type[Learner]] = {
    kind.name: kind
    for kind in (
        General,
        LargeNoise,
        Switching,
        Ellipsoid,
        Membership,
        Thompson,
        Optimistic,
        Unsafe,
        Static,
    )
}
_SEARCH = ("planner", "optimizer")
_NO_OPTIONS = ("name", "_wide")


def resolve(
    given: Iterable[str | Learner], scenario: AnyScenario, options: Mapping[str, Any] | None = None
) -> tuple[Learner, ...]:
    """Learner objects with their options set.

    `delta` goes to every learner that has it, `general.delta` to that one alone. The scenario's
    options apply to learners given by name; `options` apply to all, and win.
    """
    asked = [(each, _instance(each)) for each in given]
    stored, passed = dotted(dict(scenario.learner_options)), dotted(options or {})
    known = {name: kind() for name, kind in BUILT_IN.items()}
    known |= {learner.name: learner for _, learner in asked}
    _check_keys([*stored, *passed], known)
    resolved = []
    for source, learner in asked:
        inherited = _select(stored, learner) if isinstance(source, str) else {}
        resolved.append(learner.replace(**inherited | _select(passed, learner)))
        for option in sorted(passed.keys() & {*_SEARCH} - {*_options(learner)}):
            raise InputError(
                f"learner.{option}: {learner.name} has no such option. Subclass Static, which has "
                f"it, or name the learner that it is for, as in ellipsoid.{option}."
            )
    return tuple(resolved)


def for_a_real_loop(scenario: AnyScenario) -> str:
    """The default there. Under bounded noise it has the least regret, and the firmest guarantee."""
    return Membership.name if scenario.noise.bounded else Ellipsoid.name


def require_distinct(names: list[str]) -> None:
    if not names:
        raise InputError(f"learners: none given. Choose from: {', '.join(BUILT_IN)}.")
    if repeated := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"learners: {repeated!r} is there twice. Drop one, or give it a new name.")


def describe(learner: Learner) -> dict[str, Any]:
    """The learner's class and options, as JSON can hold them. A function stands by its name."""

    def plain(value: Any) -> Any:
        if callable(value):
            return f"function {getattr(value, '__qualname__', type(value).__name__)}"
        if hasattr(value, "tolist"):
            return value.tolist()
        if isinstance(value, str | int | float | None):
            return value
        return re.sub(r" at 0x\w+", "", repr(value))  # an address changes with the process

    built_in = BUILT_IN.get(type(learner).name) is type(learner)
    kind = type(learner).name if built_in else type(learner).__qualname__
    return {"kind": kind, **{key: plain(getattr(learner, key)) for key in _options(learner)}}


def migrated(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A description from a sweep's folder or a saved controller of format version 1 or 2.

    Some options were left out at their default. A paper's learner had "monte_carlo" for its
    default, and asking for that added `sampled`. For the others, "exact" was left out too.
    """
    found = dict.fromkeys(("optimizer", "first_epoch")) | dict(stored)
    if found.get("planner") == "monte_carlo" and "ridge" in found and not found.pop("sampled", 0):
        found["planner"] = None
    return found


def own_code(learner: Learner) -> list[Any]:
    """What `describe` cannot tell apart: a user's class, and options that are not plain values."""
    kind = type(learner)
    options = [(key, getattr(learner, key)) for key in _options(learner)]
    opaque = [(key, each) for key, each in options if not isinstance(each, str | Real | None)]
    return opaque if BUILT_IN.get(kind.name) is kind else [kind, *opaque]


def _instance(given: Any) -> Learner:
    if isinstance(given, type) and issubclass(given, Learner):
        return given()
    if isinstance(given, Learner):
        return given
    if is_external(given):
        raise InputError(
            "learner: a controller with act(x) is stepped from Python, which only `simulate` does. "
            "Use that, or write a Learner."
        )
    if not isinstance(given, str) or given not in BUILT_IN:
        raise unknown("learner", given, BUILT_IN, "learner")
    return BUILT_IN[given]()


def _options(learner: Learner) -> list[str]:
    return [each.name for each in dataclasses.fields(learner) if each.name not in _NO_OPTIONS]


def _select(options: Mapping[str, Any], learner: Learner) -> dict[str, Any]:
    return {
        key: options[prefix + key]
        for prefix in ("", f"{learner.name}.")
        for key in _options(learner)
        if prefix + key in options
    }


def _check_keys(keys: Iterable[str], known: Mapping[str, Learner]) -> None:
    for key in keys:
        owner, _, option = key.rpartition(".")
        if owner and owner not in known:
            raise unknown(f"learner.{key}", owner, known, "learner")
        owners = [known[owner]] if owner else known.values()
        allowed = sorted({name for learner in owners for name in _options(learner)})
        if not allowed:
            raise InputError(f"learner.{key}: {owner} has no options. Remove it.")
        if option in ("lambda", "λ"):
            raise InputError(f"learner.{key}: the option for λ is called ridge.")
        if option not in allowed:
            raise unknown(f"learner.{key}", option, allowed, "option")
