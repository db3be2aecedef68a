"""A scenario: the plant, noise, cost and limits, in the user's own units."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import Struct, is_traced, value_of
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem import checks, labels, targets
from safelqr_jax.problem.base_scenario import BaseScenario, listed_plants
from safelqr_jax.problem.noise import Noise


class Scenario(BaseScenario, Struct):
    """The plant x' = a x + b u + w with cost q x² + r u², and its limits.

    x and u are measured from `setpoint` and `hold_input`; all limits are absolute. A scenario is a
    pytree, so `scenario.replace(r=r)` can be differentiated in r.

    Attributes:
        a: the interval that holds the true a.
        b: the same for b. It must exclude 0. Together they are the box Θ.
        q: the cost of the position squared.
        r: the cost of the control squared.
        noise: the law of w.
        targets: up to 10,000 absolute positions, from which x is measured in the cost, in turn.
        dwell: the steps for which each holds. Then the list repeats.
        expected_position: limits on the expected next position. Either end may be infinite.
        position: instead, a band on the realised position.
        risk: under unbounded noise, the chance of ever leaving `position`.
        control: actuator limits.
        truth: θ*. Without it every run draws its own from Θ.
        baseline: a built-in class's name, or a `Baseline`.
        learner_options: for example `{"delta": 0.01, "switching.threshold": 2}`.
        states: a list of one name, or of one pair of a name and a unit, for figures and messages.
        inputs: likewise.
        doubts: sentences on why the model may be wrong. Every result repeats them.
        model_error: bounds whatever else is added to each next position, even by an adversary.
        sensor_error: bounds the error of each reading. The guarantee allows for both.
        misspecified: allows a θ* outside Θ. This field and the rest break an assumption on
            purpose, and only the simulated plant knows of them.
        true_noise: the law that the noise really has.
        offset: a constant added to each next position.
        drift: what a and b gain on each step.
        sensor_noise: the standard deviation of a Gaussian error in each reading of x.
        sensor_clip: cuts that error off at this size.
        x0: the first position, in absolute units.

    Examples:
        >>> import safelqr_jax as sl
        >>> sl.Scenario(a=(0.9, 1.1), b=(0.9, 1.1), expected_position=(-1, 1), r=10).r
        10.0
    """

    _static: ClassVar[tuple[str, ...]] = (
        "baseline",
        "learner_options",
        "doubts",
        "dwell",
        *labels.KINDS,
    )

    a: Pair
    b: Pair
    expected_position: Pair | None = None
    noise: Noise = Noise()
    q: Number = 1.0
    r: Number = 1.0
    truth: Pair | None = None
    position: Pair | None = None
    risk: Number | None = None
    control: Pair | None = None
    setpoint: Number = 0.0
    hold_input: Number = 0.0
    baseline: Any = "truncated_linear"
    learner_options: Any = ()
    name: str = "custom"
    _: dataclasses.KW_ONLY
    misspecified: bool = False
    true_noise: Noise | None = None
    offset: Number | None = None
    drift: Pair | None = None
    sensor_noise: Number | None = None
    x0: Number | None = None
    doubts: tuple[str, ...] = ()
    model_error: Number | None = None
    sensor_error: Number | None = None
    sensor_clip: Number | None = None
    states: Any = None
    inputs: Any = None
    targets: Any = None
    dwell: int | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        self._check_shared_fields()
        self._check_labels()
        self._check_true_noise()
        for name, (field, check) in _CHECKS.items():
            absent = fields[name] is None and name in _OPTIONAL
            if not absent and not is_traced(fields[name]):
                fields[name] = check(field, fields[name])
        if (self.expected_position is None) == (self.position is None):
            raise InputError(
                "limits: give exactly one of expected_position = [low, high] and "
                "position = [low, high]. Use inf for a side without a limit."
            )
        self._check_targets()
        if not is_traced(self):
            self._check_plant()
            self._check_limits()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scenario) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> Any:
        listed = None if self.targets is None else tuple(self.targets.tolist())
        return tuple(sorted((vars(self) | {"targets": listed}).items()))

    def untraced(self) -> Self:
        """With the values that `grad` traces."""
        return jax.tree.map(lambda leaf: np.asarray(value_of(leaf), float)[()], self)

    def _check_targets(self) -> None:
        vars(self).update(targets.checked(self))
        if self.targets is not None and self.baseline in ("optimal", "safe_linear"):
            raise InputError(
                f"baseline.kind: {self.baseline} is for a fixed setpoint, not for cost.targets. "
                "Use truncated_linear."
            )

    def limits(self, horizon: int | None = None) -> Pair:
        """The absolute limits on the expected position; a band is converted as in section 2.3."""
        if self.position is None:
            assert self.expected_position is not None
            return self.expected_position
        down, up = self.noise.tails(checks.chance_per_step(self.risk, horizon, self.noise.bounded))
        low, high = self.position[0] - down, self.position[1] - up
        if not is_traced((self, up)) and not low < self.setpoint < high:
            over = "" if self.noise.bounded else f" over {checks.spell(horizon or 0)} steps"
            raise InputError(
                f"limits.position: the band is too narrow for the noise{over}. It must be wider "
                f"than {up - down:.4g} and reach past {self.setpoint + down:.6g} and "
                f"{self.setpoint + up:.6g}."
            )
        return low, high

    def _check_plant(self) -> None:
        if self.b[0] <= 0 <= self.b[1]:
            raise InputError(
                f"plant.b: the box {list(self.b)} contains 0, where the input has no effect. "
                "Give a box that is wholly positive or wholly negative."
            )
        if self.truth is not None:
            a, b = self.plants("plant.truth", [self.truth])
            vars(self)["truth"] = float(a[0]), float(b[0])

    @property
    def actuator(self) -> Pair | None:
        return self.control

    def plant(self, field: str, given: Any) -> Pair:
        """The shape of one θ, checked."""
        return checks.pair(field, given)

    def plants(self, field: str, given: Any) -> Pair:
        """Checks a θ* for each run, and gives them with the runs last."""
        plants = listed_plants(given)
        if plants.ndim != 2 or plants.shape[1] != 2:
            raise InputError(
                f"{field}: expected an array with one row (a, b) for each run. For one fixed "
                "plant, use scenario.replace(truth=(a, b))."
            )
        low, high = np.array([self.a, self.b]).T
        edged = plants.clip(low, high)
        fits = (abs(plants - edged) <= checks.ROUNDING * (abs(low) + abs(high))).all(axis=1)
        if self.misspecified:
            fits = (abs(plants) <= checks.MAX_MAGNITUDE).all(axis=1) & (
                plants[:, 1] * self.b[0] > 0
            )
        if fits.all():
            a, b = (plants if self.misspecified else edged).T
            return a, b
        row = int(np.argmin(fits))
        plant = f"row {row}, {plants[row].tolist()}," if len(plants) > 1 else plants[0].tolist()
        if self.misspecified:
            raise InputError(f"{field}: {plant} must be finite, with b of the same sign as in Θ.")
        raise InputError(
            f"{field}: {plant} lies outside the box {list(self.a)} × {list(self.b)}. Move it "
            "inside, widen plant.a and plant.b, or set misspecified to break that on purpose."
        )

    def _check_limits(self) -> None:
        for name, centre, source in (
            ("expected_position", self.setpoint, "plant.setpoint"),
            ("position", self.setpoint, "plant.setpoint"),
            ("control", self.hold_input, "plant.hold_input"),
        ):
            limits = getattr(self, name)
            if limits is not None and not limits[0] < centre < limits[1]:
                raise InputError(
                    f"limits.{name}: {list(limits)} must have {centre:g} ({source}) strictly "
                    f"inside. Widen the limits or set {source}."
                )
        band = self.position is not None
        checks.risk(self.risk, needed=band and not self.noise.bounded, band=band)
        if self.noise.bounded:
            self.limits()


def _limits(field: str, value: Any) -> tuple[float, float]:
    if isinstance(value, list | tuple) and len(value) == 2:
        low, high = value
        value = (-math.inf if low is None else low, math.inf if high is None else high)
    return checks.interval(field, value, infinite=True)


_CHECKS: dict[str, tuple[str, Any]] = {
    "a": ("plant.a", checks.interval),
    "b": ("plant.b", checks.interval),
    "truth": ("plant.truth", checks.pair),
    "setpoint": ("plant.setpoint", checks.number),
    "hold_input": ("plant.hold_input", checks.number),
    "offset": ("plant.offset", checks.number),
    "drift": ("plant.drift", checks.pair),
    "sensor_noise": ("plant.sensor_noise", checks.not_negative),
    "sensor_clip": ("plant.sensor_clip", checks.not_negative),
    "model_error": ("plant.model_error", checks.not_negative),
    "sensor_error": ("plant.sensor_error", checks.not_negative),
    "x0": ("plant.x0", checks.number),
    "q": ("cost.q", checks.positive),
    "r": ("cost.r", checks.positive),
    "expected_position": ("limits.expected_position", _limits),
    "position": ("limits.position", _limits),
    "risk": ("limits.risk", checks.probability),
    "control": ("limits.control", _limits),
}
_OPTIONAL = [field.name for field in dataclasses.fields(Scenario) if field.default is None]

FILE_KEYS = {name: field for name, (field, _) in _CHECKS.items()} | targets.FILE_KEYS
"""Where each numeric field stands in a scenario file."""
