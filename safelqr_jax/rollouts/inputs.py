"""Checks of what users hand to rollouts, agents and controllers."""

import math
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.errors import InputError, warn
from safelqr_jax.learners import registry
from safelqr_jax.learners.interface import Learner
from safelqr_jax.numerics.host import on_host
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.arrays import spell
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.safe_sets.guarantee import GROWTH, GROWTH_MEND, broken, doubt_text, void_text
from safelqr_jax.safe_sets.scaled import scaled


def prepared(
    scenario: AnyScenario,
    learner: str | Learner | None,
    horizon: int | None,
    options: Mapping[str, Any] | None,
) -> tuple[Problem, Learner]:
    """The scaled problem and the learner, both checked. None is the default for a real loop."""
    if is_traced(scenario):
        raise InputError(
            "scenario: cannot be traced here, since K_opt is tabulated for it once. Trace theta "
            "or the learner's options, or use monte_carlo_cost."
        )
    problem = scaled(scenario, horizon)
    family_of(problem)
    learner = registry.for_a_real_loop(scenario) if learner is None else learner
    return problem, validated(scenario, problem, learner, horizon, options)


def validated(
    scenario: AnyScenario,
    problem: Problem,
    learner: str | Learner,
    horizon: int | None,
    options: Mapping[str, Any] | None = None,
) -> Learner:
    (chosen,) = registry.resolve([learner], scenario, options)
    on_host(lambda: chosen.validate(problem, horizon))
    return chosen.suited_to(problem)


def require_held(scenario: AnyScenario, problem: Problem, horizon: int | None) -> None:
    """A simulation may study a band that cannot be held, but a real plant must not be given one."""
    if problem.caveats:
        cause = on_host(lambda: plant_of(problem).safe_control(scenario, horizon or 2).text)
        raise InputError(
            f"limits: {'; '.join(problem.caveats)}. {cause} To run with no such promise, limit "
            "the expected position or output in place of the band."
        )


def refuse_wish() -> NoReturn:
    raise InputError(f"wanted: cannot be shielded, since {GROWTH} {GROWTH_MEND}")


def warn_if_void(scenario: AnyScenario, problem: Problem, *, simulated: bool) -> None:
    if reasons := broken(scenario, problem, simulated=simulated):
        warn(void_text(reasons), serious=True)
    for doubt in scenario.doubts:
        warn(doubt_text(doubt))


def require_float64(name: str) -> None:
    if not jax.config.values["jax_enable_x64"]:
        raise InputError(
            f'{name} needs float64: first call jax.config.update("jax_enable_x64", True).'
        )


def one_value(field: str, value: Any, shape: tuple[int, ...]) -> jax.Array:
    """One run's position or control."""
    try:
        number = jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{field}: expected {spell(shape)}, got {value!r}.") from None
    if number.size != math.prod(shape):
        raise InputError(
            f"{field}: expected {spell(shape)}, not the shape {number.shape}. Use jax.vmap."
        )
    return number.reshape(shape)
