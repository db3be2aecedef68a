"""Which other way to fit a log would give a scenario whose band can be held."""

from typing import Any

from safelqr_jax.errors import InputError
from safelqr_jax.logs import scenarios
from safelqr_jax.logs.regression import Model
from safelqr_jax.logs.sampling import Steps, thinned
from safelqr_jax.problem.arrays import MAX_STATES

_LONGER = (2, 4, 8, 12, 16, 24, 32, 48, 64)
_FEWEST_STEPS = 100


def advice(steps: Steps, every: int, model: Model, better: Model, given: dict[str, Any]) -> str:
    """A model that fits better is of no use unless it gives a scenario. `given` is for that."""
    try:
        held, text = scenarios.verdict(_scenario(steps, better, given))
    except InputError as error:
        held, text = False, str(error).partition(" To run with")[0]
    if held:
        return f"It can hold the band, so fit it with {better.flags}."
    if not _is_held(steps, model, given) and (
        flags := _with_longer_steps(steps, every, better, given)
    ):
        return (
            f"But at steps this short, the errors of the readings hide too much. Fit it with "
            f"{flags}, which can hold the band."
        )
    return f"But it would not do as things are ({better.flags}). {text}"


def _with_longer_steps(steps: Steps, every: int, better: Model, given: Any) -> str | None:
    """Over a longer step the plant moves further, and the sensor errs no more."""
    for factor in _LONGER:
        if len((longer := thinned(steps, factor)).x) < _FEWEST_STEPS:
            break
        for order in range(1, min(better.order, 2) + 1):
            model = Model(order, better.delay // factor)
            fits = model.size(steps.x.shape[1], steps.u.shape[1]) <= MAX_STATES
            if fits and _is_held(longer, model, given):
                return f"--every {every * factor} {model.flags}"
    return None


def _is_held(steps: Steps, model: Model, given: dict[str, Any]) -> bool:
    try:
        return scenarios.is_held(_scenario(steps, model, given))
    except InputError:
        return False


def _scenario(steps: Steps, model: Model, given: dict[str, Any]) -> Any:
    return scenarios.scenario_of(scenarios.Fitted.of(steps, model), [], **given)
