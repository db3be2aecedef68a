"""A scenario with several states and inputs, in the user's own units."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
from jax import lax

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.batch_last import apart
from safelqr_jax.numerics.pytrees import Struct, content, is_traced, namespace, root
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem import arrays, checks, labels, parameters, state_space, targets, tracing
from safelqr_jax.problem.arrays import MAX_FACES
from safelqr_jax.problem.base_scenario import BaseScenario
from safelqr_jax.problem.matrix_truth import checked_plants
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.parameters import Fit, Values
from safelqr_jax.problem.units import one_step_sizes
from safelqr_jax.problem.unknowns import Unknowns

BANDS = ("position", "output")
_INTERVALS = ("expected_position", "position", "expected_output", "output")
_ERRORS = ("sensor_noise", "sensor_clip", "model_error", "sensor_error")
FILE_KEYS = {
    **{
        name: f"plant.{name}"
        for name in ("A", "B", "A_spread", "B_spread", "setpoint", "hold_input", "order", "C")
    },
    **{name: f"plant.{name}" for name in ("offset", "x0", *_ERRORS)},
    **{f"noise_{name}": f"noise.{name}" for name in ("std", "bound", "covariance")},
    **{name: f"cost.{name}" for name in ("Q", "R")},
    **{name: f"limits.{name}" for name in (*_INTERVALS, "faces", "bounds", "risk", "control")},
    "backup_gain": "limits.backup_gain",
    **targets.FILE_KEYS,
}
"""Where each numeric field stands in a scenario file."""


class MatrixScenario(BaseScenario, Struct):
    """The plant x' = A x + B u + w with cost x'Qx + u'Ru, and its limits.

    x and u are measured from `setpoint` and `hold_input`; all limits are absolute. Give any of the
    limits, or several. There may be up to 12 states, 6 inputs and 64 faces.

    Attributes:
        A: the centre of Θ, states × states.
        B: likewise, states × inputs.
        A_spread: the half-widths of A, as a number or a matrix. 0 marks a known entry.
        B_spread: those of B.
        parameters: up to 32 terms by name, each a pair (A, B) that is added θ times, for an unknown
            θ between −1 and 1. A third item gives the physical values of those two ends.
        truth: θ* as the pair (A, B), or as the parameters' values by name. Without it every run
            draws its own from Θ.
        noise: the law of each state's noise. Its size is one of the next three, or the law's own.
        noise_std: a number, or one for each state, where 0 is allowed.
        noise_bound: likewise, for a bounded law.
        noise_covariance: for Gaussian noise.
        Q: a number, a diagonal or a matrix. It may be singular.
        R: likewise, but positive definite.
        targets: up to 10,000 absolute positions, from which x is measured in the cost, in turn.
            With an `order`, each may be that of the newest reading alone.
        dwell: the steps for which each holds. Then the list repeats.
        expected_position: a pair of limits on each state's expected next value.
        position: a band for each state's realised value.
        C: outputs × states. An output is C times the absolute position.
        expected_output: like `expected_position`, for each output.
        output: like `position`, for each output.
        risk: under unbounded noise, the chance of ever leaving `position` or `output`.
        faces: a step is safe when `faces @ (expected next position) <= bounds`.
        bounds: one for each face.
        control: a pair of limits for each input.
        backup_gain: a K, inputs × states, that the search for a band's safe set tries first.
        baseline: `projected_linear`, `truncated_linear` or a `Baseline`.
        order: says that the state is this many latest readings and then past inputs, newest
            first. A `Controller` then takes the newest reading, and keeps the rest itself.
        states: a name for each, or a pair of a name and a unit, for figures and messages.
        inputs: likewise.
        learner_options: as for `Scenario`.
        doubts: as for `Scenario`.
        model_error: as for `Scenario`, with a number for each state.
        sensor_error: likewise.
        misspecified: allows a θ* outside Θ. This field and the rest break an assumption on
            purpose, as for `Scenario`.
        true_noise: the law that the noise really has. Its size is that of the noisiest state,
            and the others keep their proportions.
        offset: a constant added to each next position, for each state.
        drift: what A and B gain on each step.
        sensor_noise: the standard deviation of a Gaussian error in each reading of each state.
        sensor_clip: cuts that error off at this size.
        x0: the first position, in absolute units.

    Examples:
        >>> import safelqr_jax as sl
        >>> A, B = [[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]]
        >>> sl.MatrixScenario(A, B, A_spread=0.02, R=10, expected_position=(-1, 1)).R.shape
        (2, 2)
    """

    _static: ClassVar[tuple[str, ...]] = (
        *("baseline", "learner_options", "doubts", "order", "dwell", "_named", "_fit"),
        *labels.KINDS,
    )

    A: Number
    B: Number
    _: dataclasses.KW_ONLY
    A_spread: Number = 0.0
    B_spread: Number = 0.0
    truth: Pair | None = None
    noise: Noise = Noise()
    noise_std: Number | None = None
    noise_bound: Number | None = None
    noise_covariance: Number | None = None
    Q: Number = 1.0
    R: Number = 1.0
    expected_position: Number | None = None
    position: Number | None = None
    C: Number | None = None
    expected_output: Number | None = None
    output: Number | None = None
    risk: Number | None = None
    faces: Number | None = None
    bounds: Number | None = None
    control: Number | None = None
    setpoint: Number = 0.0
    hold_input: Number = 0.0
    baseline: Any = "projected_linear"
    learner_options: Any = ()
    name: str = "custom"
    order: int | None = None
    doubts: tuple[str, ...] = ()
    misspecified: bool = False
    true_noise: Noise | None = None
    offset: Number | None = None
    drift: Pair | None = None
    sensor_noise: Number | None = None
    x0: Number | None = None
    parameters: Any = None
    model_error: Number | None = None
    sensor_error: Number | None = None
    sensor_clip: Number | None = None
    states: Any = None
    inputs: Any = None
    backup_gain: Number | None = None
    targets: Any = None
    dwell: int | None = None
    _fit: Fit = dataclasses.field(default=Fit(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if is_traced(self):
            vars(self).update(tracing.checked(self))
            return
        self._check_shared_fields()
        self._check_plant()
        self._check_noise()
        self._check_departures()
        self._check_limits()
        self._check_stabilisable()
        if self.backup_gain is not None:
            self._check_backup_gain()
        if self.order is not None:
            self._check_history()
        vars(self).update(targets.checked(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixScenario) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> Any:
        """It does not matter in which way the truth or the noise's size was given."""
        same = copy.copy(self)
        sizes = {"noise_std": self.mixing, "noise_bound": None, "noise_covariance": None}
        vars(same).update(sizes, noise=self.noise.replace(std=1.0), _named=None)
        return content(same)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed. A truth that was given by name keeps those values."""
        named, names = self.named_truth, changes.get("parameters", self.parameters)
        if named is not None and (named.plant or (named.keys() <= {*(names or ())} and names)):
            changes = {"truth": named} | changes
        if changes.keys() & {"A", "B", "parameters"}:  # which are then no longer the model's
            changes = {"_fit": Fit(None, self._fit.ranges)} | changes
        if "B" in changes:  # names do not carry over to another number of states or inputs
            counts = arrays.columns("plant.B", changes["B"]).shape
            resized = zip(labels.KINDS, counts, self.counts, strict=True)
            changes = {kind: None for kind, new, old in resized if new != old} | changes
        return super().replace(**changes)

    def untraced(self) -> Self:
        """With plain numbers in place of any that JAX traces."""
        return super().replace(**tracing.stand_ins(self)) if is_traced(self) else self

    @property
    def named_truth(self) -> Values | None:
        """The parameters' values, if `truth` was given by them."""
        return vars(self)["_named"]

    @property
    def counts(self) -> tuple[int, int]:
        return self.B.shape

    @classmethod
    def from_system(cls, system: Any, **fields: Any) -> Self:
        """From a discrete state-space object of python-control or SciPy.

        `output` and `expected_output` limit its outputs. Without a `hold_input`, the one that
        holds `setpoint` is solved for.
        """
        scenario = cls(**state_space.scenario_fields(system, fields))
        state_space.check_match(system, scenario)
        return scenario

    @classmethod
    def from_model(
        cls, model: Callable[..., Pair], ranges: Mapping[str, Pair], **fields: Any
    ) -> Self:
        """From `model(mass=..., ...) -> (A, B)` in discrete time, and a range for each argument.

        Each argument becomes a parameter, with the term that fits the model best over the ranges.
        What that leaves is added to the spreads, and so is all of an argument whose term is 0. A
        `truth` by name is the model's own plant there.
        """
        for name in fields.keys() & {"A", "B", "parameters"}:
            raise InputError(f"{name}: comes from the model. Leave it out.")
        fitted = parameters.fitted_fields(model, ranges)
        truth = fields.pop("truth", None)
        if isinstance(truth, Mapping):
            truth = Values(parameters.physical_values(ranges, truth), model)
        given = cls(**fitted | fields)
        spreads = ("A_spread", "B_spread")
        added = {name: getattr(given, name) + fitted[name] for name in spreads if name in fields}
        fit = Fit(model, ranges, (fitted["A_spread"], fitted["B_spread"]))
        return given.replace(**added, truth=truth, _fit=fit)

    def _refitted(self, ranges: Mapping[str, Any]) -> Self:
        """With its model fitted anew over these ranges. The user's own spreads stay."""
        model, ranges = self._fit.model, self._fit.ranges | dict(ranges)
        if model is None:
            raise InputError(
                "plant.parameters: a new range needs the model, which is lost when a scenario is "
                "pickled or its A, B or parameters are replaced. Make it anew with from_model."
            )
        fitted = parameters.fitted_fields(model, ranges)
        fit = Fit(model, ranges, (fitted["A_spread"], fitted["B_spread"]))
        for name, earlier in zip(("A_spread", "B_spread"), self._fit.spreads, strict=True):
            fitted[name] = fitted[name] + np.maximum(getattr(self, name) - earlier, 0)
        return self.replace(**fitted, _fit=fit)

    @property
    def a(self) -> Pair:
        """The least and the largest entries of A over Θ."""
        widths = self.A_spread + apart(abs(self._terms).sum(0))[0]
        return self.A - widths, self.A + widths

    @property
    def b(self) -> Pair:
        widths = self.B_spread + apart(abs(self._terms).sum(0))[1]
        return self.B - widths, self.B + widths

    @property
    def _terms(self) -> np.ndarray:
        terms = [np.hstack(each[:2]) for each in (self.parameters or {}).values()]
        return np.reshape(terms, (-1, len(self.A), sum(self.B.shape)))

    def unknowns(self) -> Unknowns:
        ranges = [each.range for each in (self.parameters or {}).values()]
        centre, spread = np.hstack([self.A, self.B]), np.hstack([self.A_spread, self.B_spread])
        return Unknowns.of(centre, spread, self._terms, ranges)

    @property
    def actuator(self) -> Pair | None:
        """The least and the largest controls."""
        return None if self.control is None else tuple(self.control.T)

    @property
    def mixing(self) -> np.ndarray:
        """L with w = L z, for independent z of variance 1."""
        if self.noise_covariance is not None:
            return _symmetric_root(self.noise_covariance)
        if self.noise_bound is not None:
            sizes = self.noise_bound * self.noise.std / self.noise.bound
        else:
            sizes = self.noise.std if self.noise_std is None else self.noise_std
        return np.eye(len(self.A)) * (np.ones(len(self.A)) * sizes)[None]

    @property
    def noise_width(self) -> Number:
        width = namespace(self.mixing).sqrt((self.mixing**2).sum(1).max())
        return width if is_traced(width) else float(width)

    def band(self) -> Pair | None:
        """`position` and `output` as faces and bounds."""
        parts = [self._as_faces(name, getattr(self, name)) for name in self._given(BANDS)]
        return _stacked(parts) if parts else None

    def centre_of(self, name: str) -> np.ndarray:
        """What the pairs of limits of this name must have inside them."""
        return self.hold_input if name == "control" else self._rows(name) @ self.setpoint

    def limits(self, horizon: int | None = None) -> Pair:
        """All limits on the expected position, as faces of length 1 and their absolute bounds."""
        parts = [(np.zeros((0, len(self.A))), np.zeros(0))]
        for name in self._given(_INTERVALS):
            pairs = self._narrowed(name, horizon) if name in BANDS else getattr(self, name)
            parts.append(self._as_faces(name, pairs))
        if self.faces is not None and self.bounds is not None:
            parts.append(_of_length_one(self.faces, self.bounds))
        return _stacked(parts)

    def plants(self, field: str, given: Any) -> Pair:
        """Checks a θ* for each run, and gives them with the runs last."""
        return checked_plants(self, field, given)

    def plant(self, field: str, given: Any) -> Pair:
        """The shapes of one θ, checked."""
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError(
                f"{field}: expected the pair (A, B); in a file, {{ A = ..., B = ... }}."
            )
        return arrays.shaped(f"{field}.A", given[0], self.A.shape), arrays.shaped(
            f"{field}.B", arrays.columns(field, given[1]), self.B.shape
        )

    def _clean(self, name: str, check: Any, *arguments: Any, **options: Any) -> None:
        if getattr(self, name) is not None:
            vars(self)[name] = check(FILE_KEYS[name], getattr(self, name), *arguments, **options)

    def _check_plant(self) -> None:
        a, b = np.atleast_2d(arrays.array("plant.A", self.A)), arrays.columns("plant.B", self.B)
        if a.shape[0] != a.shape[1]:
            raise InputError(f"plant.A: must be square, but is {arrays.spell(a.shape)}.")
        if len(b) != len(a):
            raise InputError(f"plant.B: must have {len(a)} rows, like plant.A, but has {len(b)}.")
        arrays.require_size("plant.A", "plant.B", *b.shape)
        vars(self).update(A=a, B=b, _named=None)
        self._check_labels()
        if np.ndim(arrays.array("plant.B_spread", self.B_spread)):
            self._clean("B_spread", arrays.columns)
        self._clean("A_spread", arrays.sizes, a.shape)
        self._clean("B_spread", arrays.sizes, b.shape)
        self._clean("setpoint", arrays.shaped, b.shape[:1], fill=True)
        self._clean("hold_input", arrays.shaped, b.shape[1:], fill=True)
        self._clean("Q", arrays.weights, len(a), singular=True)
        self._clean("R", arrays.weights, b.shape[1], singular=False)
        if self.parameters is not None:
            vars(self)["parameters"] = parameters.checked(self.parameters, (a.shape, b.shape))
        values: Any = self.truth
        if isinstance(values, Values) and values.plant:
            vars(self).update(truth=values.plant, _named=values)
        elif self.parameters and isinstance(values, Mapping):
            inside = not self.misspecified
            truth = parameters.plant_at(self.parameters, (a, b), values, inside=inside)
            vars(self).update(truth=truth, _named=Values(values))
        if self.truth is not None:
            given = [each[None] for each in self.plant("plant.truth", self.truth)]
            vars(self)["truth"] = tuple(each[..., 0] for each in self.plants("plant.truth", given))

    def _check_noise(self) -> None:
        given = [name for name in FILE_KEYS if name.startswith("noise_")]
        given = self._given(tuple(given))
        if len(given) > 1:
            raise InputError(
                f"{FILE_KEYS[given[1]]}: stands in place of {FILE_KEYS[given[0]]}. Keep one."
            )
        if self.noise_bound is not None and not self.noise.bounded:
            raise InputError(
                f"noise.bound: {self.noise.name} noise has none. Write a bounded kind such as "
                '"uniform".'
            )
        if self.noise_covariance is not None and not self.noise.is_gaussian:
            raise InputError("noise.covariance: is for Gaussian noise. Give std or bound instead.")
        self._clean("noise_std", arrays.sizes, self.A.shape[:1])
        self._clean("noise_bound", arrays.sizes, self.A.shape[:1])
        self._clean("noise_covariance", arrays.weights, len(self.A), singular=True)
        if not self.mixing.any():
            raise InputError(f"{FILE_KEYS[given[0]]}: is 0 for every state. Give one some noise.")
        if given:
            vars(self)["noise"] = self.noise.replace(std=1.0)

    def _check_departures(self) -> None:
        self._check_true_noise()
        for name in ("offset", "x0"):
            self._clean(name, arrays.shaped, self.A.shape[:1], fill=True)
        for name in _ERRORS:
            self._clean(name, arrays.sizes, self.A.shape[:1])
        if self.drift is not None:
            vars(self)["drift"] = self.plant("plant.drift", self.drift)

    def _check_limits(self) -> None:
        self._check_outputs()
        for name in self._given(_INTERVALS):
            around = self.centre_of(name), "plant.setpoint", self._names(name)
            self._clean(name, arrays.intervals, *around)
        around = self.hold_input, "plant.hold_input", self._names("control")
        self._clean("control", arrays.intervals, *around)
        self._clean("risk", checks.probability)
        if self.faces is not None or self.bounds is not None:
            self._check_polytope()
        if not self._given((*_INTERVALS, "faces", "control")):
            raise InputError(
                "limits: give expected_position, position, faces with bounds, or control. Use inf "
                "for a side without a limit."
            )
        band = bool(self._given(BANDS))
        checks.risk(self.risk, needed=band and not self.noise.bounded, band=band)
        if (count := len(self.limits(1)[1])) > MAX_FACES:
            raise InputError(
                f"limits: {count} faces in all is past the limit of {MAX_FACES}. Remove some."
            )

    def _check_outputs(self) -> None:
        if self.C is None:
            for name in self._given(("expected_output", "output")):
                raise InputError(
                    f"limits.{name}: needs plant.C, which defines the outputs. Give it."
                )
            return
        rows = vars(self)["C"] = np.atleast_2d(arrays.array("plant.C", self.C))
        if rows.shape[1] != len(self.A) or not rows.any(axis=1).all():
            raise InputError(
                f"plant.C: each row must have {len(self.A)} entries, one for each state, and not "
                "all 0."
            )

    def _check_polytope(self) -> None:
        if self.faces is None or self.bounds is None:
            raise InputError("limits.faces, limits.bounds: one is missing. Give both, or neither.")
        faces, bounds = (
            np.atleast_2d(arrays.array("limits.faces", self.faces)),
            np.atleast_1d(arrays.array("limits.bounds", self.bounds, infinite=True).squeeze()),
        )
        if faces.shape[1] != len(self.A) or not faces.any(axis=1).all():
            raise InputError(
                f"limits.faces: each row must have {len(self.A)} entries, one for each state, and "
                "not all 0."
            )
        if bounds.shape != faces.shape[:1]:
            raise InputError(f"limits.bounds: must be a list of {len(faces)}, one for each face.")
        vars(self).update(faces=faces, bounds=bounds)
        if len(missed := np.flatnonzero(faces @ self.setpoint >= bounds)):
            from scipy.optimize import linprog

            ends = bounds.clip(-checks.MAX_MAGNITUDE, checks.MAX_MAGNITUDE)
            if linprog(np.zeros(len(self.A)), faces, ends, bounds=(None, None)).status == 2:
                raise InputError(
                    "limits.bounds: the polytope is empty. Raise some, so that it holds a position."
                )
            raise InputError(
                f"limits.bounds: the polytope must have plant.setpoint strictly inside, but face "
                f"{missed[0] + 1} excludes it. Raise its bound above "
                f"{faces[missed[0]] @ self.setpoint:g}."
            )

    def _check_history(self) -> None:
        self._clean("order", checks.whole, 1, len(self.A))
        if self.sensors is None:
            raise InputError(
                "plant.order: needs states after the newest readings that are exact copies of past "
                "readings and inputs, with the same setpoint and holding input. Mend those rows, "
                "or remove it."
            )

    @property
    def sensors(self) -> int | None:
        """With an `order`, how many numbers one reading has."""
        rows, (states, inputs) = np.hstack([self.A, self.B]), self.B.shape
        unsure = np.hstack([self.A_spread, self.B_spread, self.mixing, *self._terms])
        origin = np.r_[self.setpoint, self.hold_input]
        for count in range(1, states // self.order + 1) if self.order else ():
            if (states - count * (self.order or 0)) % inputs == 0:
                copies = history_rows(self.B.shape, self.order or 0, count)
                same = np.array_equal(rows[count:], copies) and not unsure[count:].any()
                if same and np.array_equal(copies @ origin, self.setpoint[count:]):
                    return count
        return None

    def _check_stabilisable(self) -> None:
        """Hautus's test, in units that do not depend on the user's."""
        rows, weights = np.hstack([self.A, self.B]), np.r_[np.diag(self.Q), np.diag(self.R)]
        noise = np.linalg.norm(self.mixing, axis=1)
        units = one_step_sizes(abs(rows), noise, np.full(len(weights), np.inf), weights)
        a, b = apart(rows * units / units[: len(rows), None])
        b = b / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
        for pole in np.linalg.eigvals(a):
            reach = np.linalg.svd(np.hstack([a - pole * np.eye(len(a)), b]), compute_uv=False)
            if abs(pole) > 1 - 1e-12 and reach[-1] < 1e-11 * max(reach[0], 1):
                raise InputError(
                    f"plant.B: cannot move a mode of plant.A whose pole has size {abs(pole):.6g}, "
                    "so the centre of Θ cannot be stabilised. Add an input that reaches it."
                )

    def _check_backup_gain(self) -> None:
        vars(self)["backup_gain"] = np.atleast_2d(
            arrays.array("limits.backup_gain", self.backup_gain)
        )
        self._clean("backup_gain", arrays.shaped, self.B.T.shape)
        if not self._given(BANDS):
            raise InputError(
                "limits.backup_gain: serves only a band. Give position or output, or leave it out."
            )
        if (pole := abs(np.linalg.eigvals(self.A - self.B @ self.backup_gain)).max()) >= 1:
            raise InputError(
                f"limits.backup_gain: leaves the centre of Θ a pole of size {pole:.6g}. Give a K "
                "for which u = −K x is stable."
            )

    def _given(self, names: tuple[str, ...]) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def _rows(self, name: str) -> np.ndarray:
        """From the position to what the limits of this name bound."""
        return np.eye(len(self.A)) if "position" in name else np.asarray(self.C)

    def _as_faces(self, name: str, pairs: np.ndarray) -> Pair:
        rows, (low, high) = self._rows(name), pairs.T
        return _of_length_one(np.vstack([rows, -rows + 0.0]), namespace(pairs).hstack([high, -low]))

    def _names(self, name: str) -> list[str]:
        """Of what the limits of this name bound, if it has any."""
        named = self.inputs if name == "control" else self.states if "position" in name else None
        return [each.name for each in named or ()]

    def _narrowed(self, name: str, horizon: int | None) -> np.ndarray:
        """A band less the noise. The risk is shared equally among the steps and the pairs."""
        plain, xp = self.untraced(), namespace(self)
        pairs = np.vstack([getattr(plain, each) for each in self._given(BANDS)])
        limited = max(int(np.isfinite(pairs).any(axis=1).sum()), 1)
        chance = checks.chance_per_step(self.risk, horizon, self.noise.bounded) / limited

        def reach(loads: Number, count: int) -> Number:
            """Of a weighted sum of so many noises, downwards and upwards."""
            if self.noise.is_gaussian:
                loads, count = root((loads**2).sum(keepdims=True)), 1
            ends = xp.outer(loads, xp.asarray(self.noise.tails(chance / max(count, 1))))
            return xp.sort(ends, axis=1).sum(0) / self.noise.std

        counts = np.count_nonzero(self._rows(name) @ plain.mixing, axis=1)
        tails = xp.stack(list(map(reach, self._rows(name) @ self.mixing, counts)))
        narrowed, centre = getattr(self, name) - tails, self.centre_of(name)
        if is_traced(narrowed):
            return narrowed
        for index in np.flatnonzero((narrowed[:, 0] >= centre) | (narrowed[:, 1] <= centre)):
            low, high = centre[index] + tails[index]
            raise InputError(
                f"limits.{name}: {arrays.pair_name(int(index), self._names(name))} is too narrow "
                f"for the noise. It must reach past {low:.6g} and {high:.6g}."
            )
        return narrowed


def history_rows(shape: tuple[int, ...], order: int, sensors: int) -> np.ndarray:
    """The rows of (A, B) that pass readings and inputs down by one step, for a B of this shape."""
    (states, inputs), readings = shape, order * sensors
    sources = np.r_[: readings - sensors, states : states + inputs, readings:states]
    return np.eye(states + inputs)[sources[: states - sensors]]


def _symmetric_root(covariance: Number) -> Number:
    """Through the root of the correlations, which does not depend on the states' units."""
    xp = namespace(covariance)
    stds = root(xp.diag(covariance))
    scaled = xp.where(stds > 0, stds, np.inf)
    correlations = covariance * xp.outer(1 / scaled, 1 / scaled)
    fixed = lax.stop_gradient(correlations) if is_traced(covariance) else correlations
    values, vectors = xp.linalg.eigh(fixed)
    roots = xp.sqrt(xp.where(values > 1e-14, values, 0))
    # The derivative solves a Sylvester equation. That of `eigh` is NaN where eigenvalues repeat.
    sums = roots[:, None] + roots[None]
    change = vectors.T @ (correlations - fixed) @ vectors / xp.where(sums > 0, sums, np.inf)
    return stds[:, None] * (vectors @ (xp.diag(roots) + change) @ vectors.T) * (stds > 0)[None]


def _of_length_one(faces: np.ndarray, bounds: Number) -> Pair:
    """Without those that are known to have no bound."""
    lengths = np.linalg.norm(faces, axis=1)
    with np.errstate(over="ignore"):
        bounds = bounds / lengths
    kept = np.isfinite(tracing.plain(bounds, 1.0))
    return (faces / lengths[:, None])[kept], bounds[kept]


def _stacked(polytopes: list[Pair]) -> Pair:
    faces, bounds = zip(*polytopes, strict=True)
    return np.concatenate(faces), namespace(bounds).concatenate(bounds)
