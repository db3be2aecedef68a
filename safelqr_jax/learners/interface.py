"""The interface of a learner: a schedule of epochs, and a plan made at the start of each."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.gains import MARGINS, Gains, within_range
from safelqr_jax.errors import InputError
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Number, Pair, Struct, Tree, cast, is_traced
from safelqr_jax.safety.sums import Sums

DELTA_WITHOUT_HORIZON = 1e-9


class Epoch(Struct):
    """All that a learner knows at the start of an epoch, for one run, in scaled units.

    Attributes:
        problem: the scenario in scaled units, without θ*.
        sums: the least-squares sums so far.
        start: the number of steps so far.
        length: the epoch's length, before any cut at the horizon.
        horizon: T, or None when it is not known.
        memory: the last policy's `memory`; at first, `Learner.initial_memory`.
        readings: what the last policy's watcher saw, if it had one.
        key: a JAX key of this run and epoch, independent of the noise and of the batch.

    Examples:
        >>> import safelqr_jax as sl
        >>> def plan(epoch):
        ...     box, theta = (epoch.problem.a, epoch.problem.b), epoch.problem.centre
        ...     return sl.Policy(theta, epoch.best_gain(theta), sl.Region.box(*box))
        >>> class Central(sl.Learner):
        ...     plan = staticmethod(plan)
        >>> sl.Controller(sl.load_scenario("tight"), Central()).estimate
        (1.0, 1.0)
    """

    problem: Problem
    start: Number
    length: Number
    horizon: Number | None
    gains: Gains
    margin_shifts: Tree = None
    sums: Sums = Sums()
    memory: Tree = ()
    readings: Tree = None
    key: Any = None

    def best_gain(self, theta: Pair) -> Tree:
        """K_opt(θ), for θ in Θ."""
        return self.gains.optimum(self.problem, cast(tuple(theta), float))[0]

    def best_cost(self, theta: Pair) -> Number:
        """The cost per step of K_opt(θ) on θ, for θ in Θ."""
        return self.gains.optimum(self.problem, cast(tuple(theta), float))[1]

    def for_margin(self, theta: Pair, gain: Tree, margin: Number) -> Tree:
        """Adjusts K_opt(θ) to limits narrowed by `margin`, a share of the nearer one."""
        knots = jnp.array(MARGINS)
        weights = jnp.stack([jnp.interp(margin, knots, row) for row in jnp.eye(len(MARGINS))])
        moved = jax.tree.map(
            lambda k, s: k + jnp.tensordot(weights, s, 1), gain, self.margin_shifts
        )
        return within_range(self.problem, theta, moved)

    def log_confidence(self, delta: Number | None) -> Number:
        """log(1/δ). The default δ is 1/T², or 1e-9 without a horizon."""
        if delta is None and self.horizon is not None:
            return 2 * jnp.log(self.horizon)
        return -jnp.log(DELTA_WITHOUT_HORIZON if delta is None else delta)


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
        label = self.name or type(self).name or type(self).__name__.lower()
        if not isinstance(label, str) or not label.isprintable() or len(label) > 200:
            raise InputError("name: expected one line of text, of at most 200 characters.")
        vars(self)["name"] = label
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

    def validate(self, problem: Problem, horizon: int | None) -> None:
        """Raises `InputError`, or warns, when the learner does not suit the problem."""

    def has_warm_up(self) -> bool:
        """Whether the first epoch comes from `warm_up` instead of `plan`."""
        return False

    def warm_up(self, epoch: Epoch) -> Policy:
        raise NotImplementedError

    def gain_source(self) -> str:
        """K_opt comes from the `long_run` cost, or the `exact` or `monte_carlo` cost at T_s."""
        return "long_run"
