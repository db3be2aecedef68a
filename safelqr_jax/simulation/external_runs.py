"""Steps an `External` controller from Python, run by run, on the θ* and the noise of a batch.

A compiled scan draws the noise of some steps and takes the baseline through them. The controller
then follows in NumPy.
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.tracking import coming, looking_ahead
from safelqr_jax.errors import InputError
from safelqr_jax.learners.external import External, accepts
from safelqr_jax.numerics.pytrees import cast, take
from safelqr_jax.numerics.types import Number, Pair, Position, Tree
from safelqr_jax.numerics.xla import jit
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.misspecification import reading, true_step
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.absolute import scaled_control
from safelqr_jax.rollouts.run_state import DIVERGED
from safelqr_jax.rollouts.step import StepRecord
from safelqr_jax.rollouts.totals import Events, Totals
from safelqr_jax.simulation.batch import Batch

_STEPS = 256
"""In one scan."""
_TOLD: dict[str, Callable[[Any, int], Any]] = {
    "target": lambda scenario, time: arrays.plain(scenario.target_at(time)),
    "coming": lambda scenario, time: lambda steps: scenario.target_at(time + np.arange(steps)),
}
"""The arguments that an `act` may ask for."""


class ExternalRuns(NamedTuple):
    """`curve` is the paired regret at `Batch.times`, and `steps` are those of the recorded runs."""

    totals: Totals
    diverged: Number
    contradicted: Number
    curve: list[Number]
    steps: StepRecord | None


class _Paired(NamedTuple):
    """What a step shares with the baseline, and the baseline's cost and next position."""

    noise: Position
    sensor: Position
    cost: Number
    following: Position


def run_external(batch: Batch, external: External) -> ExternalRuns:
    runs = [_one_run(batch, external, lane) for lane in range(len(batch.source.run))]
    recorded = [each.steps for each in runs if each.steps is not None]
    found = _stacked([each._replace(steps=None) for each in runs], -1)
    return found._replace(steps=_stacked(recorded, -1) if recorded else None)


def _one_run(batch: Batch, external: External, lane: int) -> ExternalRuns:
    problem, request, horizon = batch.simulated, batch.request, batch.horizon
    run, truth = int(batch.source.run[lane]), take(batch.reference.truth, lane)
    if not callable(getattr(controller := external.make(run, horizon), "act", None)):
        raise InputError(f"{external.name}: make must return an object with an act(x).")
    asked = _asked_for(external.name, controller, request.scenario)
    _reported(external.name, controller)  # so that a mistake does not wait for the run's end
    record_from = horizon - request.recorded_steps(horizon) * (run < request.trajectories)
    x, rest = problem.start(np.zeros(())), problem.rest(np.zeros(()))[1]
    cost: Number = 0.0
    excess: Number = 0.0
    violations = band_exits = 0
    diverged, curve, steps = False, [], []
    for time, paired in zip(range(horizon), _baseline_steps(batch, lane), strict=False):
        diverged |= not max(problem.size(x), problem.size(paired.following)) < DIVERGED
        u = rest * np.nan
        if not diverged:
            read = request.scenario.setpoint + reading(problem, x, paired.sensor) * problem.scale
            told = {name: _TOLD[name](request.scenario, time) for name in asked}
            field = f"{external.name}.act, at step {time:,} of run {run}"
            u = arrays.shaped(field, controller.act(arrays.plain(read), **told), rest.shape)
            u = scaled_control(request.scenario, problem, u)
        y, w = true_step(problem, truth, time, x, u, paired.noise)
        own = problem.cost(problem.off_target(x, time), u)
        cost, excess = cost + own, excess + (own - paired.cost)
        violations += int(problem.is_unsafe(y))
        band_exits += int(problem.band is not None and problem.leaves_band(y + w))
        if time >= record_from:
            steps.append(StepRecord(x, u, y, w))
        if time + 1 in batch.times:
            curve.append(excess)
        x = y + w
    own, other = (problem.final_cost(problem.off_target(at, horizon)) for at in (x, paired[-1]))
    batch.progress(horizon / len(batch.source.run))
    infeasible, contradicted = _reported(external.name, controller)
    events = Events(0, infeasible, violations, band_exits, 0)
    totals = Totals(None, None, events, excess + (own - other), None, cost + own)
    return ExternalRuns(
        totals, diverged, contradicted, curve, _stacked(steps, 0) if steps else None
    )


def _asked_for(name: str, controller: Any, scenario: Any) -> list[str]:
    """Those of `_TOLD` that its `act` takes. A `Controller` that has these targets needs none."""
    asked = []
    if scenario.targets is not None and not getattr(controller, "_follows", lambda _: 0)(scenario):
        with contextlib.suppress(ValueError):  # a compiled function may have no signature
            asked = [each for each in _TOLD if each in inspect.signature(controller.act).parameters]
    if not accepts(controller.act, 0.0, **dict.fromkeys(asked)):
        raise InputError(
            f"{name}.act: must take the reading x alone; or if the scenario has targets, also "
            "arguments named target or coming. Give its other arguments defaults."
        )
    return asked


def _reported(name: str, controller: Any) -> tuple[int, bool]:
    """Its attributes `infeasible_steps` and `contradicted`, if it has them."""
    count, flag = getattr(controller, "infeasible_steps", 0), getattr(controller, "contradicted", 0)
    if np.ndim(flag) or np.asarray(flag).dtype.kind not in "biuf":
        raise InputError(f"{name}.contradicted: expected true or false, got {flag!r}.")
    return checks.whole(f"{name}.infeasible_steps", count, 0, checks.MAX_HORIZON), bool(flag)


def _baseline_steps(batch: Batch, lane: int) -> Iterator[_Paired]:
    truth, baseline = take((batch.reference.truth, batch.reference.controller), lane)
    source = batch.source._replace(run=batch.source.run[lane])
    x = batch.simulated.start(np.zeros(()))
    for start in range(0, batch.horizon, _STEPS):
        found = _scan(batch.simulated, source, truth, baseline, x, np.uint64(start))
        found = jax.device_get(found)
        yield from map(_Paired, *found)
        x = found.following[-1]


@jit
def _scan(
    problem: Problem, source: streams.Source, truth: Pair, baseline: Tree, x: Position, start: Any
) -> _Paired:
    # With the steps in place of runs, the noise is vectorised, and so rounded as in the fast loop.
    law, times = (
        (problem.misspecification or problem).noise,
        start + np.arange(_STEPS, dtype=np.uint64),
    )
    states, counters = source._replace(run=jnp.full(_STEPS, source.run)).entries(
        problem.shapes[0], times
    )
    draws = streams.noise_at(law, states, counters).T, streams.sensor_error(states, counters).T

    def step(x: Position, given: Tree) -> tuple[Position, _Paired]:
        time, (noise, sensor), (target, previews) = given
        controller, read = looking_ahead(baseline, previews), reading(problem, x, sensor)
        u = plant_of(problem).baseline_move(truth, controller, read, target).u
        following = jnp.add(*true_step(problem, truth, time, x, u, noise))
        cost = problem.cost(problem.off_target(x, time), u)
        return following, _Paired(noise, sensor, cost, following)

    later: Tree = None, []
    if problem.targets is not None:
        later = coming(problem, baseline, start.astype(float), _STEPS)
    return lax.scan(step, x, cast((times, draws, later), float))[1]


def _stacked(trees: list[Tree], axis: int) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *trees)
