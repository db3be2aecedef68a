"""`check`: what can be promised before any learning."""

from safelqr_jax.plants.base import Initial
from safelqr_jax.plants.findings import Check, Finding
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.plants.matrix.assumptions import refused_check
from safelqr_jax.problem import checks
from safelqr_jax.problem.bands import NoInvariantSet
from safelqr_jax.problem.scaled import AnyScenario, scaled
from safelqr_jax.waiting import doing


@doing("Checking the assumptions")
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
        found = plant_of(scaled(scenario, steps)).check(scenario, steps, initial)
    except NoInvariantSet as error:
        found = refused_check(scenario, error)
    if not scenario.doubts:
        return found
    doubt = Finding("The model fits its log", False, " ".join(scenario.doubts), {})
    conclusion = f"The model is in doubt, so nothing is promised. Were it right: {found.conclusion}"
    return Check(found.findings | {"doubts": doubt}, None, conclusion)
