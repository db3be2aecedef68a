"""The seam: all that learning needs from a kind of plant.

`scalar/` and `matrix/` implement it, under the same file names: `sums`, `region`, `confidence`,
`strips`, `filter`, `tables`, `assumptions`, and `plant`, which ties them together. No code above
this package asks which kind it has. It calls `kinds.plant_of(problem)`, and uses what is here.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.cpu_map import Tiling
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, PerRun, Position, Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.findings import Check
from safelqr_jax.plants.planning import Gains, Reference
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.base import Move, Problem

Initial = Callable[[Number], Number] | None
"""C_init as a JAX function of the position, in the scenario's units. None is −(a₀/b₀) x."""


class Decision(NamedTuple):
    """A control, and how the filter came to it."""

    u: Control
    changed: Flag
    """It is not the wanted one."""
    infeasible: Flag
    """The control is not certified safe."""
    unconverged: Flag | bool = False
    """And the filter ran out of passes before it could prove that no control is."""


class Confidence(Protocol):
    """A confidence set, and what a learner concludes from it. All of it is for one run."""

    @property
    def region(self) -> Any:
        """The set, as the filter takes it."""

    @property
    def memory(self) -> Tree:
        """What the next epoch's set is cut from."""

    @property
    def empty(self) -> Flag:
        """Whether the data left none of the set, so that it is all of Θ again."""

    @staticmethod
    def first_memory(problem: Problem) -> Tree:
        """All of Θ."""

    @classmethod
    def of(cls, epoch: Epoch, log_confidence: Number) -> "Confidence":
        """The last set, cut by the data so far. It fails with the chance exp(−log_confidence)."""

    @classmethod
    def least_squares(cls, epoch: Epoch) -> Pair:
        """The estimate alone, moved into Θ."""

    def estimate(self) -> Pair:
        """The least-squares θ, moved into the set."""

    def sampled(self, key: jax.Array, spread: Number) -> Pair:
        """A draw around the estimate, moved into the set."""

    def cheapest(self, epoch: Epoch) -> Pair:
        """The θ of the set on which the baseline costs least."""

    def tuned(self, epoch: Epoch, theta: Pair) -> tuple[Tree, Number]:
        """The gain for θ under the margin in force, and the dither that would pay."""


class Strips(Protocol):
    """Set membership: under bounded noise, each step confines θ* to a strip."""

    @staticmethod
    def first_memory(problem: Problem) -> Tree:
        """All of Θ."""

    @classmethod
    def narrowed(
        cls, epoch: Epoch, log_confidence: Number | None
    ) -> tuple[Confidence, Watcher, Tree]:
        """The last set, cut by the epoch's strips and, given a confidence, by the ellipsoid.

        With it come the watcher that picks the next epoch's strips, and the next memory.
        """


class Plant(abc.ABC):
    """A kind of plant, applied to one scaled problem."""

    confidence: ClassVar[type[Confidence]]
    strips: ClassVar[type[Strips]]
    takes_batches: ClassVar[bool]
    """Whether the filter and the baseline take many runs themselves. If not, they are vmapped."""
    filter_iterates: ClassVar[bool]
    """If so, a step holds loops, and is too large to compile unrolled."""
    filters_warm_up: ClassVar[bool]
    """Whether the paper's warm-up needs a filter, for want of an assumption that makes it safe."""
    plan_tiling: ClassVar[Tiling]
    step_tiling: ClassVar[Tiling]
    """How a CPU plans for many runs, and how it steps them. A large policy halves the group."""
    steps_per_second: ClassVar[float]
    """On one core, roughly, for the estimate of a sweep's time."""
    revision: ClassVar[int]
    """Counts the corrections to its results, so that extending an older sweep can warn."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    # Least squares

    @abc.abstractmethod
    def no_products(self, zero: PerRun) -> Any:
        """The sums of no steps, for the runs of `zero`. They add, and have `of`, `sums`, `cost`."""

    @abc.abstractmethod
    def box_margin(self, sums: Any, steps: Number) -> PerRun:
        """The margin that all of Θ would need on the steps of these sums."""

    # Sets of plants

    @abc.abstractmethod
    def within_theta(self, region: Any) -> Any:
        """A learner's region, checked, and cut by whatever Θ says that a box of entries cannot."""

    def covers(self, region: Any, theta: Pair) -> Flag:
        """Whether such a region holds θ, up to rounding."""
        return region.contains(theta)

    def parameters(self, theta: Pair) -> Number:
        """The physical parameters of θ, if the scenario has any."""
        return None

    def parameter_ranges(self, region: Any) -> Pair | None:
        """Their least and largest values over one run's region."""
        return None

    # The filter

    @abc.abstractmethod
    def prepare_filter(self, region: Any, theta: Pair) -> Tree:
        """What the filter would otherwise compute on every step."""

    @abc.abstractmethod
    def filter(
        self,
        region: Any,
        prepared: Tree,
        x: Position,
        wanted: Control,
        shielding: Flag | bool = False,
    ) -> Decision:
        """The control nearest to `wanted` that is safe for all of `region`, or the least unsafe."""

    @abc.abstractmethod
    def truncate(self, theta: Pair, prepared: Tree, x: Position, wanted: Control) -> Control:
        """The same for the one plant θ, as the baseline class does it."""

    # The baseline, which knows θ*

    @abc.abstractmethod
    def prepare_baseline(self, theta: Pair, gain: Tree) -> Tree:
        """One run's controller, as `baseline_move` takes it."""

    @abc.abstractmethod
    def baseline_move(self, theta: Pair, controller: Tree, x: Position) -> Move:
        """One step of C_K^θ on the plant θ."""

    @abc.abstractmethod
    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        """The baseline of each run. On the host."""

    # The planner. All but the last two work on the host, in float64.

    @abc.abstractmethod
    def gains(self, horizon: int) -> Gains:
        """K_opt(·, T) over Θ."""

    @abc.abstractmethod
    def long_run_gains(self, horizon: int | None) -> Gains:
        """K_opt(·, ∞) over Θ, as accurate as a run of this horizon can show."""

    @abc.abstractmethod
    def epoch_gains(self, horizon: int, seed: int, *, sampled: bool) -> Callable[[int], Gains]:
        """K_opt(·, T_s) for the many T_s of a run's epochs, by Monte Carlo if `sampled`."""

    @abc.abstractmethod
    def gains_fault(self, horizon: int) -> str | None:
        """Why `gains` should not be trusted for the baseline, if there is a reason."""

    @abc.abstractmethod
    def margin_shifts(self) -> Tree:
        """How K_opt at the centre of Θ moves when the limits close in by each of `MARGINS`."""

    @abc.abstractmethod
    def relaxation_time(self, horizon: int | None = None) -> float:
        """Roughly how many steps the best loop takes to forget its start.

        Given a horizon, it also allows for a saturating actuator, if that is known.
        """

    @abc.abstractmethod
    def initial_gain(self) -> Number:
        """F of the default warm-up controller u = −F x, which aims at the setpoint."""

    @abc.abstractmethod
    def earliest_truncation(
        self, epoch: Epoch, box: tuple[Pair, Pair], estimate: Pair
    ) -> tuple[Pair, Tree]:
        """The θ of the box that Algorithm 3 plans for, and its K_opt."""

    # Checks

    @abc.abstractmethod
    def check(self, scenario: Any, horizon: int, initial: Initial) -> Check:
        """Which assumptions hold."""

    @abc.abstractmethod
    def warm_up_fault(self, horizon: int, initial: Initial) -> str | None:
        """Why the paper's algorithms do not suit the problem, if there is a reason."""

    # Results, in the user's units

    @abc.abstractmethod
    def dimensions(self) -> dict[str, int]:
        """The lengths of the dataset's dimensions for states, inputs and faces."""

    @abc.abstractmethod
    def recorded_limits(self, scenario: Any, horizon: int) -> dict[str, np.ndarray]:
        """The dataset's variables for the limits in force."""

    def distinct_outline(self, outline: np.ndarray) -> np.ndarray:
        """A region's `outline_for_user`, without what only pads it to a fixed size."""
        return outline


def require_region(region: Any, kind: type) -> None:
    if not isinstance(region, kind):
        raise InputError(
            "region: must be shaped like the plant. Build it from epoch.problem.a and b."
        )
