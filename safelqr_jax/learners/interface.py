"""The interface of a learner: a schedule of epochs, and a plan made at the start of each."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.pytrees import Struct, is_traced
from safelqr_jax.numerics.types import Tree
from safelqr_jax.planning.descent import Optimizer, check_optimizer
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem.base import Problem

PLANNERS = ("monte_carlo", "exact")


class SearchOptions(NamedTuple):
    """With `for_each_epoch`, K_opt is that of the epoch's length, and not of the long run."""

    planner: str | None = None
    optimizer: Optimizer = None
    for_each_epoch: bool = False

    def check(self) -> None:
        if self.planner not in (None, *PLANNERS):
            raise unknown("learner.planner", self.planner, PLANNERS)
        check_optimizer("learner.optimizer", self.optimizer)


def checked_name(label: object) -> str:
    if not isinstance(label, str) or not label.isprintable() or not 0 < len(label) <= 200:
        raise InputError("name: expected one line of text, of at most 200 characters.")
    return label


class Learner(Struct):
    """Subclass this and write `plan`. Annotated class attributes become options.

    `plan` is a pure JAX function of one run, which the simulator compiles and batches. It never
    sees θ*. `name` labels the results.

    Examples:
        >>> import safelqr_jax as sl
        >>> class Fixed(sl.Learner):
        ...     gain: float = 0.5
        ...
        ...     def plan(self, epoch):
        ...         problem = epoch.problem
        ...         return sl.Policy(problem.centre, self.gain, sl.Region.box(problem.a, problem.b))
        >>> round(sl.Controller(sl.load_scenario("tight"), Fixed(gain=0.4)).act(1.0), 6)
        -0.4
    """

    name: str = dataclasses.field(default="", kw_only=True)

    uses_margins: ClassVar[bool] = False
    """Whether `plan` calls `Epoch.for_margin`."""
    least_squares_only: ClassVar[bool] = True
    """False for a learner whose policies have a watcher, which rules out fast-forward."""

    def __post_init__(self) -> None:
        kind = type(self)
        vars(self)["name"] = checked_name(self.name or kind.name or kind.__name__.lower())
        for option, value in vars(self).items():
            # JAX would trace a switch that came out of an array, and no `if` could read it.
            if getattr(value, "shape", None) == () and value.dtype == bool and not is_traced(value):
                vars(self)[option] = bool(value)

    def plan(self, epoch: Epoch) -> Policy:
        """The policy for the coming epoch."""
        raise NotImplementedError(f"{type(self).__name__} must define plan(self, epoch)")

    def epoch_end(self, start: int, horizon: int | None) -> int:
        """When the epoch that begins at `start` ends. By default epochs double, from 16 steps."""
        return max(16, 2 * start)

    def initial_memory(self, problem: Problem) -> Tree:
        return ()

    def suited_to(self, problem: Problem) -> Self:
        """With the defaults that depend on the problem filled in."""
        return self

    def validate(self, problem: Problem, horizon: int | None) -> None:
        """Raises `InputError`, or warns, when the learner does not suit the problem."""

    def has_warm_up(self) -> bool:
        """Whether the first epoch comes from `warm_up` instead of `plan`."""
        return False

    def warm_up(self, epoch: Epoch) -> Policy:
        raise NotImplementedError

    def search_options(self) -> SearchOptions:
        return SearchOptions()


class Planning(Learner):
    """A learner whose options say how K_opt is found.

    Attributes:
        planner: whether K_opt minimises the `monte_carlo` or the `exact` cost.
        optimizer: an optax optimiser, to refine the grid's best point.
    """

    _static: ClassVar[tuple[str, ...]] = ("planner", "optimizer")

    planner: str | None = dataclasses.field(default=None, kw_only=True)
    optimizer: Optimizer = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.search_options().check()

    def search_options(self) -> SearchOptions:
        return SearchOptions(self.planner, self.optimizer)
