"""From a scenario to its scaled problem, with a safe set as its limits where a band needs one."""

import functools
from typing import cast

import jax
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.base_scenario import DEPARTURES
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.scaled import AnyScenario, as_stated, scaled_scalars
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.problem.targets import Targets
from safelqr_jax.problem.tracing import through_a_safe_set
from safelqr_jax.safe_sets import bands, feasible
from safelqr_jax.waiting import doing


def scaled(scenario: AnyScenario, horizon: int | None = None) -> Problem:
    """The scenario in the paper's units. The horizon matters only to a band with a risk."""
    if isinstance(scenario, Scenario):
        return scaled_scalars(scenario, horizon)
    if not isinstance(scenario, MatrixScenario):
        raise InputError(
            f"scenario: expected a Scenario, got {scenario!r}. Get one from load_scenario()."
        )
    if scenario.targets is not None:  # the limits and the safe set do not depend on them
        fixed = scaled(scenario.replace(targets=None, dwell=None), horizon)
        return fixed.replace(targets=Targets.of(scenario, fixed))
    if is_traced(scenario):
        return _traced_matrices(scenario, horizon)
    # Without what a learner cannot know, so that more scenarios share an invariant polytope.
    plain = scenario.replace(
        truth=None, learner_options=(), name="", sensor_clip=None, **dict.fromkeys(DEPARTURES)
    )
    horizon = None if scenario.noise.bounded else horizon
    if scenario.x0 is None:
        return _scaled_matrices(plain, horizon)
    return _with_start(plain, horizon, tuple(scenario.x0 - scenario.setpoint))


def shielded(scenario: AnyScenario, problem: Problem, horizon: int | None) -> Problem | None:
    """For a filter that takes any wish. None if one could make a free state grow to break a limit.

    A band's limits allow for that already.
    """
    if not isinstance(problem, MatrixProblem) or problem.band is not None:
        return problem
    with jax.ensure_compile_time_eval():
        chance = bands.tail_chance(cast(MatrixScenario, scenario), horizon)
        if found := bands.for_any_wish(problem, chance, horizon):
            return found
        # Where one step is not enough anyway, steps are flagged as infeasible.
        return None if bands.one_step_holds(problem.within_reach().natural(), chance) else problem


@functools.lru_cache(maxsize=1024)
def _scaled_matrices(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    with jax.ensure_compile_time_eval():
        return bands.with_band_held(scenario, horizon)


@functools.lru_cache(maxsize=1024)
def _with_start(
    scenario: MatrixScenario, horizon: int | None, offset: tuple[float, ...]
) -> MatrixProblem:
    """The set grows further only if that serves the start, since more faces slow every step."""
    problem = _scaled_matrices(scenario, horizon)
    x = np.array(offset) / problem.scale
    with jax.ensure_compile_time_eval():
        if not problem.has_safe_set or problem.leaves_band(x) or feasible.serves(problem, x):
            return problem
        with doing("growing the safe set towards x0"):
            larger = bands.enlarged(scenario, horizon, problem, x)
        return larger if feasible.serves(larger, x) else problem


def _traced_matrices(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    plain = scenario.untraced()
    if plain.band() is not None and cast(MatrixProblem, scaled(plain, horizon)).has_safe_set:
        raise through_a_safe_set()
    return as_stated(scenario, horizon)
