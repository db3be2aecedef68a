"""A controller that is not a `Learner`: any Python object with an `act(x)`."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

from safelqr_jax.errors import InputError
from safelqr_jax.learners.interface import Learner, checked_name


@dataclasses.dataclass(frozen=True)
class External:
    """Stands among the learners of `simulate` for a controller of your own, such as an MPC.

    Its `act(x)` gets each reading and returns the control, in absolute units. Only the actuator's
    range limits that. `simulate` also takes such an object itself, and copies it for each run.
    With targets, `act` may have the arguments `target`, which is the step's, and `coming`:
    `coming(n)` gives the targets of n steps, beginning with this one.

    Attributes:
        make: gives a fresh controller, from the run's number and the horizon.
        name: labels the results.

    Examples:
        >>> import safelqr_jax as sl
        >>> class Deadbeat:
        ...     def act(self, x):
        ...         return -x
        >>> own = sl.External(lambda run, horizon: Deadbeat(), "deadbeat")
        >>> sl.simulate(sl.load_scenario("tight"), [own], [64], runs=2).learner.values.tolist()
        ['deadbeat']
    """

    make: Callable[[int, int], Any]
    name: str = "external"

    def __post_init__(self) -> None:
        checked_name(self.name)
        if not (callable(self.make) and accepts(self.make, 0, 2)):
            raise InputError("make: expected a function such as lambda run, horizon: MyMPC().")


def accepts(function: Callable[..., Any], *given: Any, **named: Any) -> bool:
    """Whether it may be called so. A compiled function may have no signature to say otherwise."""
    try:
        inspect.signature(function).bind(*given, **named)
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def is_external(given: Any) -> bool:
    if issubclass(given if isinstance(given, type) else type(given), Learner):
        return False
    return isinstance(given, External) or callable(getattr(given, "act", None))


def as_external(given: Any) -> External:
    """A class is called for each run, and an object is copied."""
    if isinstance(given, External):
        return given
    kind, name = given if isinstance(given, type) else type(given), getattr(given, "name", None)
    name = name if isinstance(name, str) and name else kind.__name__.lower()

    def make(run: int, horizon: int) -> Any:
        try:
            return kind() if given is kind else copy.deepcopy(given)
        except TypeError as error:
            raise InputError(
                f"learners: each run needs a fresh {name}, but: {error}. Pass "
                f"sl.External(lambda run, horizon: {kind.__name__}(...))."
            ) from None

    return External(make, name)
