"""What planning for known dynamics gives to learners and to the baseline, for any kind of plant."""

import abc
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import relaxation_time
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning.search import Optimizer
from safelqr_jax.problem.base import Problem

MARGINS = (0.0, 0.2, 0.5)
"""Safety margins at which the change of K_opt is tabulated, as shares of the nearer limit."""
LOSS = 0.01
"""How much more than the optimum a planner's K may cost, relatively, without a warning."""


@runtime_checkable
class Gains(Protocol):
    """θ ↦ K_opt(θ) over Θ, for one horizon. It is a pytree, built on the host."""

    def optimum(self, problem: Any, theta: Pair) -> tuple[Tree, Number]:
        """K_opt and its cost per step. Cheap enough for every run's plan."""


class Reference(NamedTuple):
    """The baseline of each run, in scaled units. What a kind of plant cannot give is None.

    Attributes:
        truth: θ*.
        gain: K_opt(θ*, T).
        controller: the same, as `Plant.baseline_move` takes it.
        cost: its expected cost per step.
        accuracy: of that cost.
        spread: a bound on the standard deviation of its total cost.
        planning_loss: what the table that learners plan from adds to the cost per step at θ*.
        best_gap: if asked for, its long-run cost less that of the best safe controller.
        loss: how much more than K_opt its K cost at test plants, relatively.
        gap: for the class `optimal`, how much more than the best it cost per step at test plants.
    """

    truth: Pair
    gain: Tree
    controller: Tree = None
    cost: Number = None
    accuracy: Any = None
    spread: Number = None
    planning_loss: Number = None
    best_gap: Number = None
    loss: Number = None
    gap: Number = None


class Method(NamedTuple):
    """A learner's options for the search. The baseline always has the default.

    Attributes:
        sampled: whether to sample a cost that could be integrated.
        seed, run: of that sample, and the horizon of the run that it is to serve.
    """

    optimizer: Optimizer = None
    sampled: bool = False
    seed: int = 0
    run: int | None = None


class Planner(abc.ABC):
    """K_opt over Θ for one problem. It works on the host in float64, and keeps what it finds."""

    def __init__(self, problem: Any, method: Method, default: Self | None = None) -> None:
        """A planner with a learner's own method is tested against the `default` one."""
        self.problem, self.method, self.default = problem, method, default or self

    @abc.abstractmethod
    def gains(self, horizon: int | None, run: int | None = None) -> Gains:
        """K_opt(·, T), where None is the long run, as accurate as a `run` so long can show."""

    def epoch_gains(self, run: int, horizon: int) -> Gains:
        """K_opt(·, T_s), for the many T_s of the epochs of a `run`."""
        return self.gains(None, run)

    @abc.abstractmethod
    def loss(self, run: int | None) -> float:
        """How much more than the optimum the long run's `gains` cost at test plants, relatively."""

    @abc.abstractmethod
    def fault(self, horizon: int) -> str | None:
        """Why the K of `gains` cannot serve as the baseline, if there is a reason."""

    def has_cost(self, horizon: int) -> bool:
        """Whether the cost of `gains` is accurate enough for `regret`."""
        return False

    @abc.abstractmethod
    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        """The baseline of each run."""

    @abc.abstractmethod
    def margin_shifts(self) -> Tree:
        """How K_opt at the centre of Θ moves when the limits close in by each of `MARGINS`."""

    def relaxation_time(self, horizon: int | None = None) -> float:
        """Given a horizon, it also allows for a saturating actuator, if that is known."""
        return relaxation_time(self.problem)


def within_range(problem: Problem, theta: Pair, gain: Tree) -> Tree:
    """K moved into the class's range for θ."""
    return jax.tree.map(
        lambda k, one, other: jnp.clip(k, jnp.minimum(one, other), jnp.maximum(one, other)),
        gain,
        *family_of(problem).bounds(problem, theta),
    )


def loss_text(loss: float) -> str:
    fault = "diverged" if loss == float("inf") else f"cost {loss:.1%} more than another K"
    return (
        f"The baseline's K {fault} at a test plant, and learners use the same K. If Θ is wide, "
        "narrow it. If not, the search stopped short or met a kink: try a smoother class."
    )
