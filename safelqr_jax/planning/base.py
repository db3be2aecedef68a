"""What planning for known dynamics gives to learners and to the baseline, for any kind of plant."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.numerics.packing import as_rows
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning.descent import Optimizer
from safelqr_jax.problem.base import Problem

P = ParamSpec("P")
T = TypeVar("T")
MARGINS = (0.0, 0.2, 0.5)
"""Safety margins at which the change of K_opt is tabulated, as shares of the nearer limit."""
LOSS = 0.01
"""How much more than the optimum a planner's K may cost, relatively, without a warning."""


@runtime_checkable
class Gains(Protocol):
    """θ ↦ K_opt(θ) over Θ, for one horizon. It is a pytree, built on the host."""

    def optimum(self, problem: Any, theta: Pair) -> tuple[Tree, Number]:
        """K_opt and its cost per step. Cheap enough for every run's plan."""


class Table(NamedTuple):
    """K_opt over Θ, and what its test showed.

    Attributes:
        loss: how much more than the optimum its K cost at test plants, relatively.
        fault: why its K cannot serve as the baseline, if there is a reason.
        has_cost: whether its cost is accurate enough for `regret`.
    """

    gains: Gains
    loss: float
    fault: str | None
    has_cost: bool = False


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


DEFAULT = Method()
_caches: list[Any] = []


def remembered(function: Callable[P, T], size: int = 2048) -> Callable[P, T]:
    """Equal arguments share one table, which is found on the host in float64."""
    _caches.append(cached := functools.lru_cache(size)(function))
    return cast(Callable[P, T], cached)


def forget_tables() -> None:
    for each in _caches:
        each.cache_clear()


def distinct(theta: Pair) -> Pair:
    """The first lane of each distinct plant, and each lane's place among those."""
    _, first, index = np.unique(np.concatenate(as_rows(theta, 1)[0]), True, True, axis=1)
    return first, index.ravel()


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
        f"The baseline's K {fault} at a test plant, and learners use the same K. Our largest "
        "search could not follow K_opt over Θ. Narrow Θ, or try a smoother class."
    )
