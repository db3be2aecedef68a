"""Targets that move. Each holds for `dwell` steps, and then the list repeats.

r_t = targets[⌊t / dwell⌋ mod count],    cost = (x − r_t)'Q (x − r_t) + u'R u
"""

import itertools
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.pytrees import Struct, content, is_traced, namespace
from safelqr_jax.numerics.types import Number, Pair, Position
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.units import plain_lqr_gain

FILE_KEYS = {"targets": "cost.targets", "dwell": "cost.dwell"}
MAX_TARGETS, MAX_DWELL = 10_000, 10**9
_FEW, _RELAXATIONS = 16, 32
_FURTHEST = 1e6
"""From the setpoint, in noise widths. A run that goes ten times as far counts as diverged."""


class Targets(Struct):
    """In scaled units. `positions` has the targets on its last axis.

    Attributes:
        window: how many of the coming targets a preview sums over. All of them, unless the list is
            far longer than the LQR's memory.
        bits: enough to hold `dwell`. It has few levels, so that most changes compile nothing.
    """

    _static: ClassVar[tuple[str, ...]] = ("window", "bits")

    positions: Number
    dwell: Number
    window: int
    bits: int

    @classmethod
    def of(cls, scenario: Any, problem: Any) -> Self | None:
        if scenario.targets is None:
            return None
        scaled = (scenario.targets.T - widened(scenario.setpoint, 2)) / scenario.noise_width
        window = count = len(scenario.targets)
        dwell = scenario.dwell if count > 1 else 1
        if count > _FEW and not is_traced(problem):
            window = min(count, 2 ** math.ceil(math.log2(1 + _memory(problem) / dwell)))
        return cls(scaled, float(dwell), window, 8 * math.ceil(dwell.bit_length() / 8))

    def __eq__(self, other: object) -> bool:
        return content(self) == content(other)

    def __hash__(self) -> int:
        return hash(content(self))

    @property
    def count(self) -> int:
        return self.positions.shape[-1]

    @property
    def cycle(self) -> Number:
        """The steps after which the list repeats."""
        return self.count * self.dwell

    @property
    def moves(self) -> Number:
        """The mean square of the target's change in a step. To the LQR that is one more noise."""
        changes = self.positions - jnp.roll(self.positions, 1, -1)
        return changes @ changes.T / self.cycle

    def at(self, time: Number, first: Number = 0.0) -> Position:
        """Of one time or of each run's, as floats, from the start of the target `first`."""
        return self.numbered(self.place(time, first)[0])

    def place(self, time: Number, first: Number = 0.0) -> Pair:
        """How many targets have passed by then, and for how many more steps this one holds."""
        # A CPU vectorises the division of floats, and not that of integers.
        passed = namespace((self, time, first)).floor((time + 0.5) / self.dwell)
        return first + passed, (passed + 1) * self.dwell - 1 - time

    def numbered(self, passed: Number) -> Position:
        xp = namespace((self, passed))
        index = passed - self.count * xp.floor((passed + 0.5) / self.count)
        return xp.take(self.positions, index.astype(np.int32), -1, mode="clip")


def _memory(problem: Any) -> float:
    """The steps in which the LQR forgets all but rounding, on the slowest of a few plants."""
    q, r = np.atleast_2d(problem.q, problem.r)
    plants = (
        np.atleast_2d(*each) for each in (problem.centre, *itertools.product(problem.a, problem.b))
    )
    poles = [abs(np.linalg.eigvals(a - b @ plain_lqr_gain(a, b, q, r))).max() for a, b in plants]
    return _RELAXATIONS / max(1 - max(poles), 1e-9)


def checked(scenario: Any) -> dict[str, Any]:
    """The fields `targets`, as an array with a row for each, and `dwell`."""
    given, dwell = scenario.targets, scenario.dwell
    if dwell is not None:
        dwell = checks.whole("cost.dwell", dwell, 1, MAX_DWELL)
    if given is None:
        if dwell is not None:
            raise InputError("cost.dwell: needs cost.targets. Give them, or leave it out.")
        return {}
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0
    if not listed or not 0 < len(given) <= MAX_TARGETS:
        raise InputError(f"cost.targets: expected a list of 1 to {MAX_TARGETS:,} positions.")
    if dwell is None and len(given) > 1:
        raise InputError(
            "cost.dwell: is missing. Give the steps for which each target holds. A single target "
            "needs none, but must be in a list of its own."
        )
    if is_traced(given):  # with matrices, `tracing.py` checks a stand-in
        if (traced := jnp.asarray(given, float)).size != len(given):
            raise InputError("cost.targets: expected a list with one number for each target.")
        return {"targets": traced.ravel(), "dwell": dwell}
    rows = given if isinstance(given, list | tuple) else np.asanyarray(given)
    found = np.array([one(f"cost.targets[{i}]", scenario, row) for i, row in enumerate(rows)])
    reach = scenario.setpoint, _FURTHEST * scenario.noise_width
    if not is_traced(reach) and abs(found - reach[0]).max() > reach[1]:
        raise InputError(
            f"cost.targets: one is over {reach[1]:.3g} from plant.setpoint, which is a million "
            "times the noise. Move it nearer, or state a larger noise."
        )
    return {"targets": found, "dwell": dwell}


def one(field: str, scenario: Any, value: Any) -> Number:
    """A whole position. With a history of readings, `value` may be the newest alone."""
    found, shape = arrays.array(field, value), np.shape(scenario.setpoint)
    if found.size == np.size(scenario.setpoint):
        return found.reshape(shape)
    if getattr(scenario, "order", None) and found.size == scenario.sensors:
        return of_readings(scenario, found.ravel())
    raise InputError(
        f"{field}: must be {arrays.spell(shape)}, like the position, but is "
        f"{arrays.spell(found.shape)}."
    )


def of_readings(scenario: Any, newest: Number) -> Number:
    """Past readings have the same target, and past inputs that of the holding input."""
    xp = namespace((scenario.setpoint, newest))
    readings = xp.tile(newest, scenario.order)
    return xp.concatenate([readings, scenario.setpoint[len(readings) :]])
