"""One learner at one horizon on one batch of runs: plan, then step or skip, epoch after epoch."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable

import jax
import numpy as np

from safelqr_jax.baselines.gains import tested_gains
from safelqr_jax.learners.interface import Learner
from safelqr_jax.learners.planner import Knowledge, Planner, plan_runs, schedule
from safelqr_jax.learners.policy import Policy
from safelqr_jax.learners.sums import Sums
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scaled import scaled
from safelqr_jax.pytrees import Tree, spread, take
from safelqr_jax.simulation import fast_forward
from safelqr_jax.simulation.dataset import Cell, curve_times
from safelqr_jax.simulation.devices import Pool
from safelqr_jax.simulation.kernel import COUNTS, Actors
from safelqr_jax.simulation.recording import replay
from safelqr_jax.simulation.reference import Reference
from safelqr_jax.simulation.request import Request
from safelqr_jax.simulation.segments import Stepper

DIVERGED = 1e7
"""A run has diverged when an epoch's root-mean-square position passes this many noise widths.

Beyond it rounding drowns the noise in the regression sums, so estimates mean nothing.
"""


class Rollout:
    """The host's side of a batch. Arrays have runs on their last axis, in scaled units."""

    def __init__(
        self,
        pool: Pool,
        request: Request,
        planner: Planner,
        reference: Reference,
        baseline_rates: fast_forward.BaselineRates,
        progress: Callable[[float], None],
    ) -> None:
        """`progress` hears of work done, in steps of one run (`work` gives the total)."""
        assert planner.horizon is not None
        self._pool, self._request, self._planner = pool, request, planner
        self._problem, self._horizon, self._reference = planner.problem, planner.horizon, reference
        self._baseline_rates, runs = baseline_rates, len(reference.run)
        self._progress = lambda steps: progress(steps * runs)
        dtype = np.dtype(request.precision).type
        self._stepper = Stepper(
            pool,
            self._problem.without_quadrature(),
            request.seed,
            dtype,
            time_parallel=request.time_parallel,
        )
        self._times = curve_times([self._horizon]) if request.history else []
        self._recorded = np.flatnonzero(reference.run < request.trajectories)
        self._record_from = self._horizon - request.recorded_steps(self._horizon)

        self._positions = np.zeros((3 if request.decompose else 2, runs))
        self._cost = np.zeros(runs)
        self._excess = np.zeros((len(self._positions) - 1, runs))
        self._warm_up = np.zeros(runs)
        self._counts = np.zeros((len(COUNTS), runs), float if request.fast_forward else np.int64)
        self._flags = {name: np.zeros(runs, bool) for name in _FLAGS}
        self._checks = {name: np.zeros(runs) for name in _CHECKS if request.fast_forward}
        self._rows: dict[str, list[np.ndarray]] = defaultdict(list)

    def run(self) -> Cell:
        planner, reference = self._planner, self._reference
        known = spread(planner.initial(), len(reference.run))
        epochs = list(schedule(planner.learner, self._horizon))
        variance = tested_gains(self._problem, self._horizon).variance
        shortest = fast_forward.shortest_skip(self._problem, variance)
        stepped = _stepped_epochs(self._request, shortest, epochs)
        with np.errstate(all="ignore"):
            for index, (start, end) in enumerate(epochs):
                warm_up = planner.warms_up(start)
                plan = functools.partial(
                    plan_runs, planner.learner, planner.epoch(start), warm_up=warm_up
                )
                policy = self._pool.map(plan, known, width=self._pool.plan_width)
                lean = policy.replace(estimate=None, radius=None, contradicted=None, memory=None)
                actors = Actors(reference.run, reference.truth, reference.gain, lean)
                boundary_before = self._counts[0].copy()
                if index >= stepped:
                    sample = math.ceil(shortest) if index == stepped else 0
                    sums, readings = self._skip(actors, index, start, end, sample), None
                else:
                    sums, readings = self._step(actors, start, end)
                known = Knowledge(known.sums + sums, policy.memory, readings)
                self._note_epoch(policy, start, end, self._counts[0] - boundary_before)
                self._flags["diverged"] |= ~(sums.xx < DIVERGED**2 * (end - start))
                self._flags["diverged"] |= ~(abs(self._positions[1]) < DIVERGED)
                if warm_up:
                    # The warm-up has no nominal controller to compare with.
                    self._warm_up = self._excess[0].copy()
                    self._excess[1:], self._positions[2:] = self._warm_up, self._positions[0]
            return self._cell()

    def _step(self, actors: Actors, start: int, end: int) -> tuple[Sums, Tree]:
        problem, total = self._problem.without_quadrature(), None
        marks = {*self._times, self._record_from}
        for stop in [*sorted(mark for mark in marks if start < mark < end), end]:
            if len(self._recorded) and start >= self._record_from:
                few, x = take((actors, self._positions[0]), self._recorded)
                self._rows["trajectory"].append(
                    replay(problem, self._request.seed, few, x, start, stop)
                )
            stretch = self._stepper.advance(actors, self._positions, start, stop, self._progress)
            total = stretch if total is None else total.then(stretch, actors.policy)
            self._positions = stretch.positions
            self._cost += problem.q * stretch.sums[0] + problem.r * stretch.sums[2]
            self._excess += stretch.sums[5:]
            self._counts += stretch.counts
            if stop == self._horizon:
                # The paper's cost ends with q x_T².
                final = problem.q * self._positions**2
                self._cost += final[0]
                self._excess += np.delete(final, 1, axis=0) - final[1]
            if stop in self._times:
                self._rows["paired_regret_curve"].append(self._excess[0].copy())
            start = stop
        assert total is not None
        return Sums.from_products(*total.sums[:5]), total.readings

    def _skip(self, actors: Actors, index: int, start: int, end: int, sample: int) -> Sums:
        """`sample` steps are taken as well, only to be compared with quadrature."""
        request, reference, steps = self._request, self._reference, float(end - start)
        rates, nodes = fast_forward.policy_rates(
            self._problem,
            actors,
            steps,
            self._baseline_rates.least_nodes,
            decompose=request.decompose,
            variance=sample > 0,
        )
        if sample:
            self._compare(actors, rates, start, sample)
        long_run_cost, variance, error = self._baseline_rates.at(nodes)
        sound = ~self._flags["diverged"]
        errors = [self._checks["skip_error"], sound * rates.accuracy.error, error]
        self._checks["skip_error"] = np.nanmax(errors, axis=0)
        normals = fast_forward.draws(request.seed, reference.run, index)
        escapes = Noise().survival(normals[3]) < rates.accuracy.escape
        self._flags["diverged"] |= escapes
        costs = np.array([rates.cost, rates.nominal_cost])[: len(self._excess)]
        gaps = costs - long_run_cost
        self._rows["paired_regret_curve"] += [
            self._excess[0] + float(time - start) * gaps[0]
            for time in self._times
            if start < time <= end
        ]
        self._excess += steps * gaps
        luck = np.sqrt(steps * variance) * normals[2]
        self._cost += steps * (reference.cost + gaps[0]) + luck
        self._counts += steps * rates.events
        self._positions[:] = 0
        self._progress(_SKIP_WORK)
        return fast_forward.skipped_sums(rates, reference.truth, steps, normals)

    def _compare(self, actors: Actors, rates: fast_forward.Rates, start: int, steps: int) -> None:
        """Steps a stretch of the epoch, after an eighth in which the loop forgets its start."""
        positions, settled = self._positions, start + steps // 8
        for first, stop in ((start, settled), (settled, start + steps)):
            stretch = self._stepper.advance(actors, positions, first, stop, lambda _: None)
            positions = stretch.positions
        cost = self._problem.q * stretch.sums[0] + self._problem.r * stretch.sums[2]
        held = np.where((rates.accuracy.escape > 0) | self._flags["diverged"], np.nan, 1.0)
        self._checks["sample_cost"] = held * cost
        self._checks["sample_expected"] = (stop - first) * rates.cost
        self._checks["sample_spread"] = np.sqrt((stop - first) * rates.variance)

    def _note_epoch(self, policy: Policy, start: int, end: int, on_boundary: np.ndarray) -> None:
        covered = policy.region.contains(self._reference.truth)
        sound = ~self._flags["diverged"]  # a set planned after that says nothing about θ* or Θ
        self._flags["lost_truth"] |= sound & ~covered
        self._flags["contradicted"] |= sound & (policy.contradicted > 0)
        if not self._request.history:
            return
        estimate, nominal = map(self._problem.mirror, (policy.estimate, policy.theta))  # type: ignore[arg-type]
        row = {
            "epoch_start": np.int64(start),
            "epoch_length": np.int64(end - start),
            "estimate_a": estimate[0],
            "estimate_b": estimate[1],
            "nominal_a": nominal[0],
            "nominal_b": nominal[1],
            "radius": policy.radius,
            "gain": _components(policy.gain),
            "boundary_share": on_boundary / float(end - start),
            "covered": covered,
        }
        for name, value in row.items():
            self._rows[name].append(value)

    def _cell(self) -> Cell:
        request, reference, horizon = self._request, self._reference, float(self._horizon)
        paired = self._excess[0]
        regrets = {"regret": self._cost - horizon * reference.cost, "paired_regret": paired}
        if request.decompose:
            regrets["regret_warm_up"] = self._warm_up
            regrets["regret_estimation"] = self._excess[1] - self._warm_up
            regrets["regret_randomness"] = regrets["regret"] - paired
            regrets["regret_safety"] = paired - self._excess[1]
        if request.against_best:
            regrets["regret_vs_best"] = paired + horizon * reference.best_gap
        self._flags["diverged"] |= ~np.isfinite(paired)
        # Infinity, unlike NaN, cannot drop out of a mean unnoticed.
        cell = {k: np.where(self._flags["diverged"], np.inf, v) for k, v in regrets.items()}
        cell |= self._flags | self._checks
        cell["baseline_error"], cell["baseline_escape"] = reference.accuracy
        cell["baseline_spread"], cell["planning_loss"] = reference.spread, reference.planning_loss
        cell["a"], cell["b"] = self._problem.mirror(reference.truth)
        cell["baseline_cost"], cell["baseline_gain"] = reference.cost, _components(reference.gain)
        _, cell["infeasible_steps"], cell["violations"], band_exits = self._counts
        if self._problem.band is not None:
            cell["band_exits"] = band_exits
        if request.fast_forward:
            cell["expected_unsafe_steps"] = cell["violations"]
            cell["violations"] = np.full(len(paired), np.nan)
        if pieces := self._rows.pop("trajectory", None):
            cell |= self._trajectories(np.concatenate(pieces, axis=1))
        if request.history:
            cell |= {name: np.array(rows) for name, rows in self._rows.items()}
            curve = cell["paired_regret_curve"]
            cell["paired_regret_curve"] = np.where(np.isnan(curve), np.inf, curve)
            cell["time"] = np.array(self._times)
        return cell

    def _trajectories(self, rows: np.ndarray) -> Cell:
        """In the scenario's absolute units."""
        scenario, problem = self._request.scenario, self._problem
        x, u, y, w = rows * problem.scale
        control = scenario.hold_input + u * problem.sign
        return {
            "trajectory_time": np.arange(self._record_from, self._horizon),
            "position": scenario.setpoint + x,
            "control": np.clip(control, *(scenario.control or (-np.inf, np.inf))),
            "expected_position": scenario.setpoint + y,
            "noise": w,
            "position_limits": np.array(scenario.limits(self._horizon)),
        }


_FLAGS = ("diverged", "contradicted", "lost_truth")
_CHECKS = ("skip_error", "sample_cost", "sample_expected", "sample_spread")
_SKIP_WORK = 100_000
"""A skipped epoch takes about as long as this many steps."""


def work(request: Request, learner: Learner, horizon: int) -> float:
    """One run's share of the progress bar, in steps."""
    epochs = list(schedule(learner, horizon))
    shortest = fast_forward.shortest_skip(scaled(request.scenario, horizon))
    stepped = _stepped_epochs(request, shortest, epochs)
    return sum(end - start for start, end in epochs[:stepped]) + _SKIP_WORK * len(epochs[stepped:])


def _stepped_epochs(request: Request, shortest: float, epochs: list[tuple[int, int]]) -> int:
    """Positions are unknown after a skip, so all epochs from the first long one are skipped."""
    if not request.fast_forward:
        return len(epochs)
    long = (index for index, (start, end) in enumerate(epochs) if end - start >= shortest)
    return next(long, len(epochs))


def _components(gain: Tree) -> np.ndarray:
    """K as (component, run)."""
    return np.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(gain)])
