"""All that the epochs of a run share, built once on the host so that a traced loop can index it."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.errors import InputError, warn
from safelqr_jax.learners import registry
from safelqr_jax.learners.interface import Epoch, Learner
from safelqr_jax.learners.planner import Planner, epoch_end
from safelqr_jax.problem.arrays import spell
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.reality import broken, doubt_text, void_text
from safelqr_jax.problem.scaled import AnyScenario, scaled
from safelqr_jax.pytrees import Number, Values, is_traced
from safelqr_jax.tiles import on_cpu

T = TypeVar("T")


class Timetable(NamedTuple):
    """`edges` are the epochs' starts and the last one's end, which is not cut at the horizon."""

    edges: Int[Values, " edges"]
    table: Int[Values, " epochs"]
    """Which of the stacked tables of K_opt each epoch uses."""
    shared: Epoch

    @classmethod
    def of(cls, planner: Planner, starts: list[int]) -> "Timetable":
        """Epochs past the horizon keep the last table of K_opt."""
        within = [start for start in starts if start < (planner.horizon or np.inf)]
        epochs = [planner.epoch(start) for start in within]
        tables = {id(epoch.gains): epoch.gains for epoch in epochs}
        places = {key: place for place, key in enumerate(tables)}
        table = [places[id(epoch.gains)] for epoch in epochs]
        end = min(epoch_end(planner.learner, starts[-1], planner.horizon), 2**63 - 1)
        return cls(
            np.array([*starts, end]),
            np.pad(table, (0, len(starts) - len(within)), "edge"),
            epochs[0].replace(gains=jax.tree.map(lambda *each: np.stack(each), *tables.values())),
        )

    def epoch(self, index: Number, start: Number) -> Epoch:
        """Past the last epoch, that one repeats."""
        index = jnp.minimum(index, len(self.table) - 1)
        gains = jax.tree.map(
            lambda leaf: leaf[self.table[index] * (len(leaf) > 1)], self.shared.gains
        )
        return self.shared.replace(start=start, length=self.length(index), gains=gains)

    def length(self, index: Number) -> Number:
        return jnp.diff(self.edges)[jnp.minimum(index, len(self.table) - 1)]


def prepared(
    scenario: AnyScenario,
    learner: str | Learner,
    horizon: int | None,
    options: Mapping[str, Any] | None,
) -> tuple[Problem, Learner]:
    """The scaled problem and the learner, both checked."""
    if is_traced(scenario):
        raise InputError(
            "scenario: cannot be traced here, since K_opt is tabulated for it once. Trace theta "
            "or the learner's options, or use exact_cost."
        )
    problem = scaled(scenario, horizon)
    family_of(problem)
    (chosen,) = registry.resolve([learner], scenario, options)
    on_host(lambda: chosen.validate(problem, horizon))
    return problem, chosen


def warn_if_void(scenario: AnyScenario, problem: Problem, *, simulated: bool) -> None:
    if reasons := broken(scenario, simulated=simulated) + problem.caveats:
        warn(void_text(reasons), 3)
    for doubt in scenario.doubts:
        warn(doubt_text(doubt), 3)


def timetable(
    learner: Learner, problem: Problem, horizon: int | None, seed: int, starts: list[int]
) -> Timetable:
    return on_host(
        lambda: Timetable.of(Planner(learner, problem, horizon, seed, exact=False), starts)
    )


def on_host(build: Callable[[], T]) -> T:
    """`build()` on the CPU in float64, on a thread that no `jit` around the caller traces."""

    def precisely() -> T:
        with on_cpu():
            return build()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(precisely).result()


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
