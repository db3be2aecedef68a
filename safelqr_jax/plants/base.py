"""The seam: all that learning needs from a kind of plant.

`scalar/` and `matrix/` implement it, under the same file names: `sums`, `region`, `confidence`,
`strips`, `filter`, `assumptions`, and `plant`, which ties them together. Code above this
package imports neither. It calls `kinds.plant_of(problem)`, and uses what is here.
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
from safelqr_jax.plants.findings import Check, Finding
from safelqr_jax.plants.stated import StatedEllipsoid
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
    region: ClassVar[Any]
    sums: ClassVar[Any]
    """The classes of a set of plants, and of the least-squares sums."""
    plan_tiling: ClassVar[Tiling]
    step_tiling: ClassVar[Tiling]
    """How a CPU plans for many runs, and how it steps them. A large policy halves the group."""
    steps_per_second: ClassVar[float]
    """On one core, roughly, for the estimate of a sweep's time."""
    seconds_to_compile: ClassVar[float]
    """The same, of one learner's programs."""

    def __init__(self, problem: Any) -> None:
        self.problem = problem

    def batched(self, rule: Callable[..., Tree]) -> Callable[..., Tree]:
        """A rule that calls the filter or the baseline, for many runs on the last axis."""
        return jax.vmap(rule, -1, -1)

    # Least squares

    @abc.abstractmethod
    def no_products(self, zero: PerRun) -> Any:
        """The sums of no steps, for the runs of `zero`. They add, and have `of`, `sums`, `cost`."""

    @abc.abstractmethod
    def box_margin(self, sums: Any, steps: Number) -> PerRun:
        """The margin that all of Θ would need on the steps of these sums."""

    # Sets of plants

    def within_theta(self, region: Any) -> Any:
        """A learner's region, checked, and cut by whatever Θ says that a box of entries cannot."""
        if not isinstance(region, self.region):
            raise InputError(
                "region: must be shaped like the plant. Build it from epoch.problem.a and b."
            )
        return region

    def cut_by(self, ellipsoid: StatedEllipsoid) -> tuple[Any, Flag]:
        """A region around the part of Θ in it; or all of Θ, and the flag that there is none."""
        raise NotImplementedError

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
    def baseline_move(
        self, theta: Pair, controller: Tree, x: Position, target: Position | None
    ) -> Move:
        """One step of C_K^θ on the plant θ, towards the target if the problem has any."""

    # The paper's algorithms

    @abc.abstractmethod
    def initial_gain(self) -> Number:
        """F of the default warm-up controller u = −F x, which aims at the setpoint."""

    def earliest_truncation(
        self, epoch: Epoch, box: tuple[Pair, Pair], estimate: Pair
    ) -> tuple[Pair, Tree]:
        """The θ that Algorithm 3 plans for, and its K_opt. The paper's appendix has no choice."""
        return estimate, epoch.best_gain(estimate)

    # Checks

    @abc.abstractmethod
    def check(self, scenario: Any, horizon: int, initial: Initial) -> Check:
        """Which assumptions hold."""

    @abc.abstractmethod
    def safe_control(self, scenario: Any, horizon: int) -> Finding:
        """That finding alone: whether a safe control always exists."""

    def warm_up_fault(self) -> str | None:
        """Why the paper's algorithms do not suit the problem, if there is a reason."""
        return None

    # Results, in the user's units

    def dimensions(self) -> dict[str, int]:
        """The lengths of the dataset's dimensions for states, inputs and faces."""
        return {}

    @abc.abstractmethod
    def recorded_limits(self, scenario: Any, horizon: int) -> dict[str, np.ndarray]:
        """The dataset's variables for the limits in force."""

    def distinct_outline(self, outline: np.ndarray) -> np.ndarray:
        """A region's `outline_for_user`, without what only pads it to a fixed size."""
        return outline
