"""A scenario with several states and inputs, in the user's own units."""

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import arrays, checks
from safelqr_jax.problem.arrays import MAX_FACES, MAX_INPUTS, MAX_STATES
from safelqr_jax.problem.noise import Noise
from safelqr_jax.problem.scenario import check_shared_fields, listed_plants
from safelqr_jax.pytrees import Number, Pair, Struct, content

FILE_KEYS = {
    **{
        name: f"plant.{name}"
        for name in ("A", "B", "A_spread", "B_spread", "setpoint", "hold_input", "order")
    },
    **{f"noise_{name}": f"noise.{name}" for name in ("std", "bound", "covariance")},
    **{name: f"cost.{name}" for name in ("Q", "R")},
    **{
        name: f"limits.{name}"
        for name in ("expected_position", "position", "faces", "bounds", "risk", "control")
    },
}
"""Where each numeric field stands in a scenario file."""


class MatrixScenario(Struct):
    """The plant x' = A x + B u + w with cost x'Qx + u'Ru, and its limits.

    x and u are measured from `setpoint` and `hold_input`; all limits are absolute. Give any of the
    limits, or several. There may be up to 12 states, 6 inputs and 64 faces.

    Attributes:
        A: the centre of the box Θ, states × states.
        B: likewise, states × inputs.
        A_spread: the half-widths of A, as a number or a matrix. 0 marks a known entry.
        B_spread: those of B.
        truth: θ* as the pair (A, B). Without it every run draws its own from Θ.
        noise: the law of each state's noise. Its size is one of the next three, or the law's own.
        noise_std: a number, or one for each state, where 0 is allowed.
        noise_bound: likewise, for a bounded law.
        noise_covariance: for Gaussian noise.
        Q: a number, a diagonal or a matrix. It may be singular.
        R: likewise, but positive definite.
        expected_position: a pair of limits on each state's expected next value.
        position: a band for each state's realised value.
        risk: under unbounded noise, the chance of ever leaving `position`.
        faces: a step is safe when `faces @ (expected next position) <= bounds`.
        bounds: one for each face.
        control: a pair of limits for each input.
        baseline: `projected_linear`, `truncated_linear` or a `Baseline`.
        order: says that the state is this many latest readings and then past inputs, newest
            first. A `Controller` then takes one reading, and keeps the rest itself.
        learner_options: as for `Scenario`.
        doubts: as for `Scenario`.

    Examples:
        >>> import safelqr_jax as sl
        >>> A, B = [[0.9, 0.1], [0.0, 1.0]], [[1.0, 0.0], [0.0, 1.0]]
        >>> sl.MatrixScenario(A, B, A_spread=0.02, R=10, expected_position=(-1, 1)).R.shape
        (2, 2)
    """

    _static: ClassVar[tuple[str, ...]] = ("baseline", "learner_options", "doubts", "order")
    misspecified: ClassVar[bool] = False
    true_noise: ClassVar[None] = None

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

    def __post_init__(self) -> None:
        check_shared_fields(self)
        self._check_plant()
        self._check_noise()
        self._check_limits()
        self._check_stabilisable()
        if self.order is not None:
            self._check_history()

    def __eq__(self, other: object) -> bool:
        return content(self) == content(other)

    def __hash__(self) -> int:
        return hash(content(self))

    @classmethod
    def from_system(cls, system: Any, **fields: Any) -> Self:
        """From the A and B of a discrete state-space object of python-control or SciPy."""
        if not all(hasattr(system, name) for name in ("A", "B", "dt")):
            raise InputError(
                "system: expected a state-space object. Convert it with ss() or to_ss()."
            )
        if not system.dt:
            raise InputError(
                "system: is in continuous time. Sample it, with sample(dt) or to_discrete(dt)."
            )
        return cls(system.A, system.B, **fields)

    @property
    def a(self) -> Pair:
        """The least and the largest A of Θ."""
        return self.A - self.A_spread, self.A + self.A_spread

    @property
    def b(self) -> Pair:
        return self.B - self.B_spread, self.B + self.B_spread

    @property
    def actuator(self) -> Pair | None:
        """The least and the largest controls."""
        return None if self.control is None else tuple(self.control.T)

    @property
    def mixing(self) -> np.ndarray:
        """L with w = L z, for independent z of variance 1."""
        if self.noise_covariance is not None:
            values, vectors = np.linalg.eigh(self.noise_covariance)
            return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        if self.noise_bound is not None:
            return np.diag(self.noise_bound * self.noise.std / self.noise.bound)
        return np.eye(len(self.A)) * (self.noise.std if self.noise_std is None else self.noise_std)

    def band(self) -> Pair | None:
        """`position` as faces and bounds."""
        return None if self.position is None else _as_faces(self.position)

    def limits(self, horizon: int | None = None) -> Pair:
        """All limits on the expected position, as faces of length 1 and their absolute bounds."""
        parts = [(np.zeros((0, len(self.A))), np.zeros(0))]
        if self.expected_position is not None:
            parts.append(_as_faces(self.expected_position))
        if self.position is not None:
            parts.append(_as_faces(self._narrowed_band(horizon)))
        if self.faces is not None and self.bounds is not None:
            lengths = np.linalg.norm(self.faces, axis=1)
            parts.append((self.faces / lengths[:, None], self.bounds / lengths))
        faces, bounds = map(np.concatenate, zip(*parts, strict=True))
        return faces, bounds

    def plants(self, field: str, given: Any) -> Pair:
        """Checks a θ* for each run, and gives them with the runs last."""
        shapes = f"{arrays.spell(self.A.shape)} and {arrays.spell(self.B.shape)}"
        wrong = InputError(
            f"{field}: expected the pair (A, B), with a first axis for runs and then {shapes}."
        )
        try:
            a, b = (listed_plants(each) for each in given)
        except (TypeError, ValueError):
            raise wrong from None
        if (a.shape[1:], b.shape) != (self.A.shape, (len(a), *self.B.shape)) or not len(a):
            raise wrong
        for name, plants, (low, high) in (("A", a, self.a), ("B", b, self.b)):
            rounding = 1e-12 * (abs(low) + abs(high))
            if len(
                outside := np.argwhere(~((plants >= low - rounding) & (plants <= high + rounding)))
            ):
                run, row, column = outside[0]
                raise InputError(
                    f"{field}: {name}[{row}, {column}] = {plants[run, row, column]:g} lies outside "
                    f"[{low[row, column]:g}, {high[row, column]:g}]. Move it inside, or widen "
                    f"plant.{name}_spread."
                )
        return np.moveaxis(a, 0, -1), np.moveaxis(b, 0, -1)

    def plant(self, field: str, given: Any) -> Pair:
        """The shapes of one θ, checked."""
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError(
                f"{field}: expected the pair (A, B); in a file, {{ A = ..., B = ... }}."
            )
        return arrays.shaped(f"{field}.A", given[0], self.A.shape), arrays.shaped(
            f"{field}.B", _columns(field, given[1]), self.B.shape
        )

    def _clean(self, name: str, check: Any, *arguments: Any, **options: Any) -> None:
        if getattr(self, name) is not None:
            vars(self)[name] = check(FILE_KEYS[name], getattr(self, name), *arguments, **options)

    def _check_plant(self) -> None:
        a, b = np.atleast_2d(arrays.array("plant.A", self.A)), _columns("plant.B", self.B)
        if a.shape[0] != a.shape[1]:
            raise InputError(f"plant.A: must be square, but is {arrays.spell(a.shape)}.")
        if len(b) != len(a):
            raise InputError(f"plant.B: must have {len(a)} rows, like plant.A, but has {len(b)}.")
        for field, count, most, what in (
            ("A", len(a), MAX_STATES, "states"),
            ("B", b.shape[1], MAX_INPUTS, "inputs"),
        ):
            if count > most:
                raise InputError(
                    f"plant.{field}: {count} {what} is past the limit of {most}. Reduce the model."
                )
        vars(self).update(A=a, B=b)
        if np.ndim(arrays.array("plant.B_spread", self.B_spread)):
            self._clean("B_spread", _columns)
        self._clean("A_spread", arrays.sizes, a.shape)
        self._clean("B_spread", arrays.sizes, b.shape)
        self._clean("setpoint", arrays.shaped, b.shape[:1], fill=True)
        self._clean("hold_input", arrays.shaped, b.shape[1:], fill=True)
        self._clean("Q", arrays.weights, len(a), singular=True)
        self._clean("R", arrays.weights, b.shape[1], singular=False)
        if self.truth is not None:
            truth = vars(self)["truth"] = self.plant("plant.truth", self.truth)
            self.plants("plant.truth", [each[None] for each in truth])

    def _check_noise(self) -> None:
        given = [name for name in FILE_KEYS if "noise" in name and getattr(self, name) is not None]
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

    def _check_limits(self) -> None:
        for name in ("expected_position", "position"):
            self._clean(name, arrays.intervals, self.setpoint, "plant.setpoint")
        self._clean("control", arrays.intervals, self.hold_input, "plant.hold_input")
        self._clean("risk", checks.probability)
        if self.faces is not None or self.bounds is not None:
            self._check_polytope()
        if all(
            each is None
            for each in (self.expected_position, self.position, self.faces, self.control)
        ):
            raise InputError(
                "limits: give expected_position, position, faces with bounds, or control. Use inf "
                "for a side without a limit."
            )
        checks.risk(
            self.risk,
            needed=self.position is not None and not self.noise.bounded,
            band=self.position is not None,
        )
        if (count := len(self.limits(1)[1])) > MAX_FACES:
            raise InputError(
                f"limits: {count} faces in all is past the limit of {MAX_FACES}. Remove some."
            )

    def _check_polytope(self) -> None:
        if self.faces is None or self.bounds is None:
            raise InputError("limits.faces, limits.bounds: one is missing. Give both, or neither.")
        faces, bounds = (
            np.atleast_2d(arrays.array("limits.faces", self.faces)),
            np.atleast_1d(arrays.array("limits.bounds", self.bounds)),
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

            if linprog(np.zeros(len(self.A)), faces, bounds, bounds=(None, None)).status == 2:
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
        order, rows = int(self.order or 0), np.hstack([self.A, self.B])
        origin = [self.setpoint[0]] * order + [self.hold_input[0]] * (len(rows) - order)
        if not (
            np.array_equal(rows[1:], history_rows(len(rows), order))
            and np.array_equal(self.setpoint, origin)
            and not np.hstack([self.A_spread, self.B_spread, self.mixing])[1:].any()
        ):
            raise InputError(
                "plant.order: needs one input, and states after the first that are exact copies "
                "of past readings and inputs, with the same setpoint and holding input. Mend "
                "those rows, or remove it."
            )

    def _check_stabilisable(self) -> None:
        """Hautus's test, after balancing the units of the states."""
        from scipy.linalg import matrix_balance

        a, (units, _) = matrix_balance(self.A, permute=False, separate=True)
        b = self.B / units[:, None]
        b = b / np.maximum(np.linalg.norm(b, axis=0), 1e-300)
        for pole in np.linalg.eigvals(a):
            reach = np.linalg.svd(np.hstack([a - pole * np.eye(len(a)), b]), compute_uv=False)
            if abs(pole) > 1 - 1e-12 and reach[-1] < 1e-11 * max(reach[0], 1):
                raise InputError(
                    f"plant.B: cannot move a mode of plant.A whose pole has size {abs(pole):.6g}, "
                    "so the centre of Θ cannot be stabilised. Add an input that reaches it."
                )

    def _narrowed_band(self, horizon: int | None) -> np.ndarray:
        """The risk is shared equally among the steps and the limited states."""
        assert self.position is not None
        limited = max(int(np.isfinite(self.position).any(axis=1).sum()), 1)
        chance = checks.chance_per_step(self.risk, horizon, self.noise.bounded) / limited
        tails = (
            np.outer(np.linalg.norm(self.mixing, axis=1), self.noise.tails(chance)) / self.noise.std
        )
        narrowed = self.position - tails
        if len(
            tight := np.flatnonzero(
                (narrowed[:, 0] >= self.setpoint) | (narrowed[:, 1] <= self.setpoint)
            )
        ):
            low, high = self.setpoint[tight[0]] + tails[tight[0]]
            raise InputError(
                f"limits.position: pair {tight[0] + 1} is too narrow for the noise. It must reach "
                f"past {low:.6g} and {high:.6g}."
            )
        return narrowed


def history_rows(states: int, order: int) -> np.ndarray:
    """The rows of (A, B) after the first, which pass readings and inputs down by one step."""
    return np.eye(states + 1)[[states if row == order else row - 1 for row in range(1, states)]]


def _columns(field: str, value: Any) -> np.ndarray:
    """A flat list is one column."""
    found = arrays.array(field, value)
    return found if found.ndim == 2 else found.reshape(-1, 1)


def _as_faces(pairs: np.ndarray) -> Pair:
    eye, bounds = np.eye(len(pairs)), np.concatenate([pairs[:, 1], -pairs[:, 0]])
    return np.vstack([eye, -eye + 0.0])[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
