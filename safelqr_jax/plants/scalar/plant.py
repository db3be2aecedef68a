"""The seam for a plant with one state. `Plant` says what each method is for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import baseline_move, tracking_move, truncate
from safelqr_jax.numerics.cpu_map import Tiling
from safelqr_jax.numerics.pytrees import pick
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position, Tree
from safelqr_jax.numerics.xla import LONG
from safelqr_jax.plants.base import Decision, Initial, Plant
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.findings import Check, Finding
from safelqr_jax.plants.scalar.assumptions import safe_control, scalar_check
from safelqr_jax.plants.scalar.confidence import ScalarConfidence
from safelqr_jax.plants.scalar.filter import clipped_control
from safelqr_jax.plants.scalar.polygon import Polygon, enclose
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.plants.scalar.strips import ScalarStrips
from safelqr_jax.plants.scalar.sums import Products, Sums
from safelqr_jax.plants.scalar.truncation import earliest_truncation
from safelqr_jax.plants.stated import StatedEllipsoid
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.scalar_problem import ScalarProblem

_ROUNDING = 8 * float(np.finfo(float).eps)


class ScalarPlant(Plant):
    problem: ScalarProblem

    confidence, strips, region, sums = ScalarConfidence, ScalarStrips, Region, Sums
    plan_tiling, step_tiling = Tiling(256, 4096, LONG), Tiling(64, 2048, LONG)
    steps_per_second, seconds_to_compile = 1.5e8, 6.0

    def no_products(self, zero: PerRun) -> Products:
        return Products.of(zero, zero, zero)

    def box_margin(self, sums: Sums, steps: Number) -> PerRun:
        half_a, half_b = ((high - low) / 2 for low, high in (self.problem.a, self.problem.b))
        squares = (half_a + half_b * abs(sums.slope)) ** 2 * sums.xx + half_b**2 * sums.vv
        return (squares / steps) ** 0.5

    def cut_by(self, ellipsoid: StatedEllipsoid) -> tuple[Region, Flag]:
        ((a, b),), (((first, _), (mixed, second)),) = ellipsoid.centre, ellipsoid.factor
        slope, vv = mixed / first, second**2
        gram = Sums(first**2, slope, vv, a + slope * b, vv * b)
        whole = Polygon.whole_box(self.problem)
        polygon, empty = enclose(self.problem, whole.half_planes(), gram, ellipsoid.radius[0])
        return pick(empty, whole, polygon).region(), empty

    def prepare_filter(self, region: Any, theta: Pair) -> Tree:
        return lax.stop_gradient(region).feasible_positions(self.problem.limits)

    def filter(
        self,
        region: Any,
        prepared: Tree,
        x: Position,
        wanted: Control,
        shielding: Flag | bool = False,
    ) -> Decision:
        problem = self.problem
        if shielding is not False:
            # A wish can take x so far to a free side that rounding would cross the other limit.
            (low, high), size = problem.limits, sum(map(abs, problem.a)) * jnp.abs(x)
            rounding = _ROUNDING * size
            problem = problem.replace(limits=(low + rounding, high - rounding))
        return clipped_control(problem, region, prepared, x, problem.saturate(wanted))

    def truncate(self, theta: Pair, prepared: Tree, x: Position, wanted: Control) -> Control:
        return truncate(self.problem, theta, self.problem.saturate(wanted), x).u

    def baseline_move(
        self, theta: Pair, controller: Tree, x: Position, target: Position | None
    ) -> Move:
        if target is None:
            return baseline_move(self.problem, theta, controller, x)
        return tracking_move(self.problem, theta, controller, x, target)

    def initial_gain(self) -> Number:
        a, b = self.problem.centre
        return a / b

    def earliest_truncation(
        self, epoch: Epoch, box: tuple[Pair, Pair], estimate: Pair
    ) -> tuple[Pair, Tree]:
        return earliest_truncation(self.problem, epoch, box, estimate)

    def safe_control(self, scenario: Any, horizon: int) -> Finding:
        return safe_control(self.problem, scenario, horizon)

    def check(self, scenario: Any, horizon: int, initial: Initial) -> Check:
        return scalar_check(self.problem, scenario, horizon, initial)

    def recorded_limits(self, scenario: Any, horizon: int) -> dict[str, np.ndarray]:
        return {"position_limits": np.array(scenario.limits(horizon))}

    def distinct_outline(self, outline: np.ndarray) -> np.ndarray:
        first = np.unique(outline.round(14), axis=0, return_index=True)[1]
        return outline[np.sort(first)]
