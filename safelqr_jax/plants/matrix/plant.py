"""The seam for a plant with several states. `Plant` says what each method is for."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.projected import ProjectedGain, matrix_move, projected_move
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.numerics.batch_last import joined
from safelqr_jax.numerics.cpu_map import Tiling
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position, Tree
from safelqr_jax.numerics.xla import FULL, LONG
from safelqr_jax.plants.base import Decision, Initial, Plant
from safelqr_jax.plants.findings import Check, Finding
from safelqr_jax.plants.matrix.assumptions import matrix_check
from safelqr_jax.plants.matrix.confidence import MatrixConfidence, cut_by
from safelqr_jax.plants.matrix.filter import certified_control
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.plants.matrix.strips import MatrixStrips
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.plants.stated import StatedEllipsoid
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.matrix_problem import MatrixProblem

_CHEAP_CONTROL = 1e6
"""A weight on the states at which the LQR all but aims at the setpoint."""
_UNLIKE_UNITS = 300
"""A ratio of natural units past which one dither and one radius cannot serve all entries."""


class MatrixPlant(Plant):
    problem: MatrixProblem

    confidence, strips, region, sums = MatrixConfidence, MatrixStrips, MatrixRegion, MatrixSums
    plan_tiling, step_tiling = Tiling(16, 128, LONG), Tiling(64, 256, FULL)
    steps_per_second, seconds_to_compile = 1e6, 10.0

    def batched(self, rule: Callable[..., Tree]) -> Callable[..., Tree]:
        """Its loops take the runs themselves, and go on until the last is done."""
        return rule

    def no_products(self, zero: PerRun) -> MatrixSums:
        x, u = self.problem.rest(zero)
        return MatrixSums.of(x, u, x)

    def box_margin(self, sums: MatrixSums, steps: Number) -> PerRun:
        return self._whole.margin(sums, steps)

    @property
    def _whole(self) -> MatrixRegion:
        return MatrixRegion.of(self.problem.unknowns, self.problem.unknowns.box)

    def within_theta(self, region: Any) -> Any:
        region = super().within_theta(region)
        if self.problem.unknowns.parameters is None or region.terms is not None:
            return region
        return self._whole.replace(second=region)

    def cut_by(self, ellipsoid: StatedEllipsoid) -> tuple[MatrixRegion, Flag]:
        return cut_by(self._whole, ellipsoid)

    def covers(self, region: Any, theta: Pair) -> Flag:
        if region.source is None:
            return region.contains(theta) & (region.terms is None or self.problem.holds(theta))
        return region.source.holds(self.problem.unknowns, joined(*theta, axis=1))

    def parameters(self, theta: Pair) -> Number:
        unknowns = self.problem.unknowns
        if unknowns.parameters is None:
            return None
        return unknowns.physical(unknowns.values(joined(*theta, axis=1)))

    def parameter_ranges(self, region: Any) -> Pair | None:
        unknowns = self.problem.unknowns
        if unknowns.parameters is None:
            return None
        if region.source is not None:
            half, middle = region.source.box
        else:
            # What the box of entries says, and what the unknowns that overlap can hide.
            low, high = region.ends()
            middle = unknowns.values((low + high) / 2)
            half = unknowns.read((high - low) / 2, abs(unknowns.readout))
            half += unknowns.hidden()
        low, high = (jnp.clip(middle + side * half, -1, 1) for side in (-1, 1))
        return unknowns.physical(low), unknowns.physical(high)

    def prepare_filter(self, region: Any, theta: Pair) -> Tree:
        return ProjectedGain.of(self.problem, theta, None).projection

    def filter(
        self,
        region: Any,
        prepared: Tree,
        x: Position,
        wanted: Control,
        shielding: Flag | bool = False,
    ) -> Decision:
        problem = self.problem
        target, played = wanted, problem.saturate(wanted)
        if family_of(problem).smallest:  # as in `projected_move`
            wanted, target = pick(shielding, (wanted, wanted), (played, jnp.zeros_like(wanted)))
        given = region, prepared, x, wanted, target, shielding
        u, certified, converged = certified_control(problem, *given)
        return Decision(u, (u != played).any(0), ~certified, ~converged)

    def truncate(self, theta: Pair, prepared: Tree, x: Position, wanted: Control) -> Control:
        return projected_move(self.problem, theta, prepared, x, wanted).u

    def baseline_move(
        self, theta: Pair, controller: Tree, x: Position, target: Position | None
    ) -> Move:
        return matrix_move(self.problem, theta, controller, x, target)

    def initial_gain(self) -> Number:
        return lqr(self.problem, self.problem.centre, _CHEAP_CONTROL).gain

    def safe_control(self, scenario: Any, horizon: int) -> Finding:
        return matrix_check(self.problem, scenario, horizon).findings["control"]

    def check(self, scenario: Any, horizon: int, initial: Initial) -> Check:
        return matrix_check(self.problem, scenario, horizon)

    def warm_up_fault(self) -> str | None:
        ratio = float(np.max(self.problem.units) / np.min(self.problem.units))
        if ratio <= _UNLIKE_UNITS:
            return None
        return (
            "The paper's algorithms have one dither, ridge and radius for all states and inputs, "
            f"but their usual sizes differ over {_UNLIKE_UNITS}-fold, so they will learn badly. "
            "Restate the scenario in like units, or use ellipsoid."
        )

    def dimensions(self) -> dict[str, int]:
        (states,), (inputs,) = self.problem.shapes
        faces, ranges = len(self.problem.limits[1]), self.problem.unknowns.ranges
        named = {} if ranges is None else {"parameter": len(ranges)}
        named["term"] = 2  # of any braking
        return {"state": states, "from_state": states, "input": inputs, "face": faces, **named}

    def recorded_limits(self, scenario: Any, horizon: int) -> dict[str, np.ndarray]:
        faces, bounds = self.problem.limits
        if self.problem.errors is not None:  # the true expected position may use what they reserve
            bounds = bounds + abs(faces) @ self.problem.errors.inwards
        lengths = np.linalg.norm(faces, axis=1) + ~faces.any(1)
        faces, bounds = faces / lengths[:, None], bounds / lengths
        return {"faces": faces, "bounds": bounds * self.problem.scale + faces @ scenario.setpoint}
