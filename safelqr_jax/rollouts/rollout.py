"""`make_rollout`: one whole run of a learner, as a pure function."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.costs import as_key, one_plant
from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.jumps import smooth
from safelqr_jax.baselines.monte_carlo import controller_of
from safelqr_jax.errors import InputError, warnings_gathered
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import schedule
from safelqr_jax.numerics.host import on_host
from safelqr_jax.numerics.pytrees import cast, is_traced, spread, take
from safelqr_jax.numerics.types import Flag, Number, Pair, PerRun, Tree
from safelqr_jax.numerics.xla import jit
from safelqr_jax.planning import tables
from safelqr_jax.planning.base import LOSS, Gains, loss_text
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.misspecification import as_simulated
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.quadrature import accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.absolute import in_absolute_units
from safelqr_jax.rollouts.epochs import Setting, Shape, whole_run
from safelqr_jax.rollouts.inputs import prepared, require_float64, validated, warn_if_void
from safelqr_jax.rollouts.run_state import EpochRecord
from safelqr_jax.rollouts.schedule import Schedule
from safelqr_jax.rollouts.step import StepRecord
from safelqr_jax.waiting import doing


class Run(NamedTuple):
    """One run. The fields mean what the dataset's variables of the same names do."""

    regret: PerRun
    paired_regret: PerRun
    violations: Number
    infeasible_steps: Number
    band_exits: Number
    diverged: Flag
    contradicted: Flag
    lost_truth: Flag
    theta: Pair
    baseline_cost: PerRun
    trajectory: StepRecord | None
    epochs: EpochRecord | None
    unconverged_steps: Number


class _Table(NamedTuple):
    """The baseline of any θ*. With a `meshed` problem, its cost comes from quadrature."""

    gains: Gains
    meshed: Problem | None


class Rollout:
    """What `make_rollout` returns. `epoch_starts` holds the first step of each epoch."""

    def __init__(
        self,
        scenario: AnyScenario,
        learner: str | Learner,
        horizon: int,
        seed: int,
        options: Mapping[str, Any] | None,
        recorded: tuple[bool, bool],
    ) -> None:
        self.scenario, self.horizon, self._seed, self._recorded = scenario, horizon, seed, recorded
        self._problem, self.learner = prepared(scenario, learner, horizon, options)
        self._simulated = as_simulated(self._problem, scenario)
        warn_if_void(scenario, self._problem, simulated=True)
        self._tables: dict[Any, Schedule] = {}
        self.epoch_starts = np.array(self._schedule(self.learner)[0].edges[:-1])
        self._fixed = None
        self._gains, _, self._fault, has_cost = on_host(
            lambda: tables.table(self._problem, horizon)
        )
        # Where the table's cost is too rough, each run integrates its own.
        rough = self._simulated.has_expected_cost and not has_cost
        self._meshed = accuracy.generous(self._problem) if rough else None  # type: ignore[arg-type]
        if scenario.truth is None:
            self._require_table()
            return
        truth = spread(self._problem.mirror(scenario.truth), 1)
        found = take(on_host(lambda: tables.reference(self._problem, horizon, truth)), 0)
        self._fixed = found.controller, found.cost
        if found.accuracy is not None:
            on_host(lambda: accuracy.announced(None, "make_rollout", found.accuracy, horizon))
        if found.loss is not None and found.loss > LOSS:
            raise InputError(f"scenario: {loss_text(found.loss)}")

    @doing("Compiling or running the rollout")
    def __call__(
        self, key: jax.Array, theta: Pair | None = None, learner: Learner | None = None
    ) -> Run:
        """The run of `key`, on the plant `theta` and with `learner` if those are given."""
        require_float64("A rollout")
        baseline: Any = _Table(self._gains, self._meshed)
        if theta is not None:
            theta = one_plant(self.scenario, self._problem, theta)
            if not is_traced(theta):
                theta = self.scenario.replace(truth=theta).truth  # refuses one outside Θ
            self._require_table()
        elif self._fixed is not None:
            theta, baseline = self.scenario.truth, self._fixed
        if learner is None:
            learner = self.learner
        else:
            learner = validated(self.scenario, self._problem, learner, self.horizon)
        shape, table = self._schedule(learner)
        given = table, self._simulated, baseline, learner
        run = _run(shape, *given, as_key(key), cast(theta, float))
        if run.trajectory is None:
            return run
        return run._replace(
            trajectory=in_absolute_units(self.scenario, self._problem, run.trajectory)
        )

    def _schedule(self, learner: Learner) -> tuple[Shape, Schedule]:
        starts = [start for start, _ in schedule(learner, self.horizon)]
        known_by = (
            type(learner),
            learner.search_options(),
            learner.epoch_end(starts[-1], self.horizon),
            *starts,
        )
        if known_by not in self._tables:
            made = Schedule.of(learner, self._problem, self.horizon, self._seed, starts)
            self._tables[known_by] = made
        return Shape((*starts, self.horizon), *self._recorded), self._tables[known_by]

    def _require_table(self) -> None:
        """Where the table fails, `simulate` searches at each θ*. Traced code cannot."""
        if self._fault:
            mend = " Fix plant.truth and give no theta, or use simulate."
            raise InputError(f"scenario: {self._fault}{mend * self._problem.has_quadrature}")


@warnings_gathered()
@doing("Preparing the rollout")
def make_rollout(
    scenario: AnyScenario,
    learner: str | Learner = "ellipsoid",
    horizon: int | str = 1024,
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    trajectory: bool = False,
    epochs: bool = False,
) -> Rollout:
    """One whole run as a pure function, for `jit`, `vmap`, `shard_map` and `grad`. Needs float64.

    Args:
        scenario: the problem. It is checked, and its tables are built, here and once.
        learner: a built-in name or a `Learner`.
        horizon: T.
        options: the learner's, as in `simulate`.
        seed: of the Monte Carlo table of K_opt that the papers' learners plan from. To repeat
            their runs from `simulate`, give its seed here and to `run_keys`.
        trajectory: whether a run returns every step.
        epochs: whether it returns every epoch.

    Returns:
        `rollout(key, theta=None, learner=None)`. The key gives the noise, and θ* unless the
        scenario or `theta` does. `theta` and the numbers in `learner` may be traced.

    Examples:
        >>> import jax
        >>> import safelqr_jax as sl
        >>> rollout = sl.make_rollout(sl.load_scenario("tight"), "static", horizon=256)
        >>> with jax.enable_x64(True):
        ...     print(jax.vmap(rollout)(sl.run_keys(seed=0, runs=4)).violations)
        [0 0 0 0]
    """
    steps = checks.whole("horizon", horizon, 2, streams.MAX_STEPS)
    return Rollout(
        scenario, learner, steps, checks.seed(seed), options, (bool(trajectory), bool(epochs))
    )


@functools.partial(jit, static="shape")
def _run(
    shape: Shape,
    table: Schedule,
    problem: Problem,
    baseline: _Table | tuple[Tree, Number],
    learner: Learner,
    key: jax.Array,
    theta: Pair | None,
) -> Run:
    source = streams.source_of(key)
    truth = streams.drawn_plant(problem, source) if theta is None else problem.mirror(theta)
    known: Number = 1.0
    cost: Number
    if not isinstance(baseline, _Table):
        controller, cost = baseline
    else:
        gain, cost = baseline.gains.optimum(problem, truth)
        if baseline.meshed is not None:
            found = expected_cost(baseline.meshed, truth, gain, Horizon.of(shape.edges[-1]))
            cost = jnp.where(found.accuracy.error <= accuracy.TOLERANCE, found.cost, jnp.nan)
        # A traced θ* cannot be refused, and the tables say nothing outside Θ.
        controller = controller_of(problem, truth, gain)
        known = jnp.where(problem.holds(truth), 1.0, jnp.nan)
    state, steps, epochs = whole_run(
        shape, Setting(table, problem, learner, source, truth, controller)
    )
    cost = cost if problem.has_expected_cost else jnp.nan
    regret, paired = (
        known * jnp.where(state.diverged, jnp.inf, each)
        for each in (state.totals.cost - float(shape.edges[-1]) * cost, state.totals.excess)
    )
    regret = regret if problem.has_expected_cost else _unknown(regret)
    if family_of(problem).smallest:
        paired = smooth(problem, truth, None, paired)
    events = cast(state.totals.events, int)
    return Run(
        regret,
        paired,
        events.violations,
        events.infeasible,
        events.band_exits,
        state.diverged,
        state.contradicted,
        state.lost_truth,
        problem.mirror(truth),
        known * cost,
        steps,
        epochs,
        events.unconverged,
    )


@jax.custom_jvp
def _unknown(regret: PerRun) -> PerRun:
    """A regret that is NaN. Forward mode gives NaN too, and reverse mode refuses if it is used."""
    return regret


@_unknown.defjvp
def _unknown_jvp(primals: Any, tangents: Any) -> Pair:
    def complain() -> None:
        raise InputError(
            "regret: is NaN where the baseline's expected cost is not known, as with several "
            "states or targets, and has no derivative. Differentiate paired_regret instead."
        )

    def backwards(_: Any, weight: PerRun) -> PerRun:
        return accuracy.when(weight != 0, weight, complain)

    return primals[0], lax.custom_linear_solve(
        lambda z: z, tangents[0], lambda _, z: z * jnp.nan, backwards
    )
