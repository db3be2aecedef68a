"""`check`: what can be promised before any learning."""

import dataclasses

import numpy as np

from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.plants.base import Initial
from safelqr_jax.plants.findings import Check, Finding
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.matrix.assumptions import refused_check
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.safe_sets.bands import NoInvariantSet
from safelqr_jax.safe_sets.guarantee import broken, void_text
from safelqr_jax.safe_sets.scaled import scaled
from safelqr_jax.waiting import doing


@doing("Checking the assumptions")
@on_cpu()
def check(scenario: AnyScenario, horizon: int | str, *, initial: Initial = None) -> Check:
    """Which of the paper's assumptions hold over all of Θ, and whether a safe control exists.

    Args:
        scenario: the problem.
        horizon: T.
        initial: the warm-up's controller, as a JAX function of x.

    Returns:
        `findings` by key, each with `holds`, `text` and `numbers`; the `theorem` that applies, as
        1, 2 or None; and a `conclusion`. Printing it gives all of that in words.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.check(sl.load_scenario("cart"), 1000).findings["control"].holds
        True
    """
    steps = checks.horizon(horizon)
    try:
        problem = scaled(scenario, steps).replace(targets=None)
        found = plant_of(problem).check(scenario, steps, initial)
        found = _with_learners(problem, found)
        found = _with_departures(scenario, problem, _with_errors(problem, found))
        found = found if scenario.targets is None else _with_targets(scenario, problem, found)
    except NoInvariantSet as error:
        found = refused_check(scenario, error)
    if not scenario.doubts:
        return found
    doubt = Finding("The model fits its log", False, " ".join(scenario.doubts), {})
    conclusion = f"The model is in doubt, so nothing is promised. Were it right: {found.conclusion}"
    return Check(found.findings | {"doubts": doubt}, None, conclusion)


def _with_learners(problem: Problem, found: Check) -> Check:
    """A safe control that exists is played only while the learner's set holds θ*."""
    if not (problem.noise.bounded and (control := found.findings["control"]).holds):
        return found
    option = "" if problem.noise.kind == "uniform" else " with ellipse = false"
    text = (
        f"{control.text} Under the worst noise within its bound, that makes static and membership"
        f"{option} safe. Other learners need independent noise, and are safe with chance 1 − δ."
    )
    control = dataclasses.replace(control, text=text)
    return dataclasses.replace(found, findings=found.findings | {"control": control})


def _with_departures(scenario: AnyScenario, problem: Problem, found: Check) -> Check:
    """The other findings are about the model, and know nothing of the start or the true plant."""
    of_the_model = broken(scenario, problem, simulated=False)
    if not (reasons := [each for each in broken(scenario, problem) if each not in of_the_model]):
        return found
    finding = Finding("The plant and its start keep to the model", False, void_text(reasons), {})
    conclusion = (
        f"Nothing is promised, since {'; '.join(reasons)}. But for that: {found.conclusion}"
    )
    return Check(found.findings | {"broken": finding}, None, conclusion)


def _with_targets(scenario: AnyScenario, problem: Problem, found: Check) -> Check:
    positions = (scenario.targets - scenario.setpoint).T / problem.scale
    beyond = int(problem.replace(stated=problem.limits).is_unsafe(positions).sum())
    text = (
        f"Safety does not depend on them. Targets beyond the limits that the filter keeps: "
        f"{beyond:,} of {len(scenario.targets):,}."
    )
    finding = Finding("Moving targets", True, text, {"beyond": beyond})
    conclusion = f"No rate is proved for moving targets. At rest: {found.conclusion}"
    return Check(found.findings | {"targets": finding}, None, conclusion)


def _with_errors(problem: Problem, found: Check) -> Check:
    if not np.any(problem.reading_error):
        return found
    inwards, reading = (np.multiply(each, problem.scale) for each in problem.errors or ())
    spelt = [", ".join(f"{value:.4g}" for value in each.flat) for each in (inwards, reading)]
    text = (
        f"The limits move in by {spelt[0]}, and the confidence set allows for {spelt[1]} in each "
        "reading. The other findings take that into account."
    )
    numbers = {"inwards": inwards.tolist(), "reading": reading.tolist()}
    errors = Finding("Declared errors", True, text, numbers)
    conclusion = (
        "With declared errors the set cannot shrink to a point, so regret is linear in the end."
    )
    return Check(found.findings | {"errors": errors}, None, conclusion)
