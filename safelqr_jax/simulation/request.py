"""A request to simulate, validated whole before any work starts."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.errors import InputError, unknown
from safelqr_jax.learners import registry
from safelqr_jax.learners.external import External
from safelqr_jax.learners.interface import Learner
from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem import checks
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.misspecification import refuse_departures
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.rollouts.streams import MAX_STEPS
from safelqr_jax.safe_sets.scaled import scaled

DEFAULT_LEARNERS = ("general", "large_noise", "ellipsoid")
DEFAULT_HORIZONS = (2**10, 2**12, 2**14, 2**16)
DEFAULT_RUNS = 256
PRECISIONS = ("float64", "float32")
MAX_HORIZONS = 256
MAX_TRAJECTORIES = 64
_LONGEST_CYCLE = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `simulate` that decide its numbers."""

    scenario: AnyScenario
    learners: tuple[Learner, ...]
    horizons: tuple[int, ...]
    runs: int
    seed: int
    problems: Mapping[int, Problem]
    """The scenario, scaled for each horizon."""
    truth: Pair | None = None
    fast_forward: bool = False
    decompose: bool = False
    against_best: bool = False
    history: bool = True
    precision: str = "float64"
    time_parallel: bool = True
    trajectories: int = 0
    trajectory_steps: int | None = None
    externals: tuple[External, ...] = ()

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.learners] + [each.name for each in self.externals]

    def settings(self) -> dict[str, Any]:
        """The switches, for the record."""
        return {name: getattr(self, name) for name in (*_SWITCHES, "precision")}

    def part(self, learner: Learner, horizon: int) -> "Request":
        problems = {horizon: self.problems[horizon]}
        return dataclasses.replace(
            self, learners=(learner,), horizons=(horizon,), problems=problems
        )

    def recorded_steps(self, horizon: int) -> int:
        return min(horizon, self.trajectory_steps or horizon) if self.trajectories else 0


_SWITCHES = ("fast_forward", "decompose", "against_best", "history", "time_parallel")


def make_request(
    scenario: AnyScenario,
    learners: Any,
    horizons: Any,
    runs: Any,
    seed: Any,
    options: Mapping[str, Any] | None = None,
    truth: Any = None,
    **settings: Any,
) -> Request:
    """Checks everything, and passes on the learners' warnings about the problem."""
    learners = listed(learners)
    given = {"scenario": scenario, "learners": learners, "options": options, "truth": truth}
    for field, value in given.items():
        checks.untraced(field, value)
    lengths = sorted({checks.horizon(each) for each in listed(horizons)})
    if not 1 <= len(lengths) <= MAX_HORIZONS:
        raise InputError(f"horizons: give between 1 and {MAX_HORIZONS}, such as [2**16].")
    problems = {horizon: scaled(scenario, horizon) for horizon in lengths}
    family_of(stated := problems[lengths[0]])
    plants = None if truth is None else scenario.plants("truth", truth)
    count = DEFAULT_RUNS if plants is None else plants[0].shape[-1]
    runs = checks.whole("runs", count if runs is None else runs, 1, checks.MAX_RUNS)
    if plants is not None and count != runs:
        raise InputError(f"truth: has {count} rows but runs is {runs}. Leave runs out.")
    recorded = checks.whole("trajectories", settings.pop("trajectories", 0), 0, MAX_TRAJECTORIES)
    if (steps := settings.pop("trajectory_steps", None)) is not None:
        steps = checks.whole("trajectory_steps", steps, 1, checks.MAX_HORIZON)
    request = Request(
        scenario,
        tuple(each.suited_to(stated) for each in registry.resolve(learners, scenario, options)),
        tuple(lengths),
        runs,
        checks.seed(seed),
        problems,
        plants,
        trajectories=min(recorded, runs),
        trajectory_steps=steps,
        **settings,
    )
    registry.require_distinct(request.names)
    if options and not learners:
        raise InputError("options: are for a Learner, and none was given. Leave them out.")
    _check_settings(request)
    for learner in request.learners:
        for horizon, problem in problems.items():
            learner.validate(problem, horizon)
    return request


def _check_settings(request: Request) -> None:
    for name in _SWITCHES:
        checks.flag(name, getattr(request, name))
    if request.precision not in PRECISIONS:
        raise unknown("precision", request.precision, PRECISIONS)
    problem = request.problems[request.horizons[0]]
    problem.require(f"precision {request.precision}")
    if request.against_best:
        problem.require("against_best")
    for external in request.externals:
        asked = {name: getattr(request, name) for name in ("fast_forward", "decompose")}
        for name, value in (asked | {"precision": request.precision != "float64"}).items():
            if value:
                raise InputError(
                    f"{name}: needs a Learner, and {external.name} is stepped from Python. Leave "
                    "one of the two out."
                )
    if not request.fast_forward:
        if request.horizons[-1] > MAX_STEPS:
            raise InputError(
                f"horizon: stepping stops at {checks.spell(MAX_STEPS)}. Turn on fast-forward for "
                f"{checks.spell(request.horizons[-1])}."
            )
        return
    refuse_departures(request.scenario)
    if problem.targets is not None and problem.targets.cycle > _LONGEST_CYCLE:
        raise InputError(
            f"cost.dwell: fast-forward samples whole cycles of the targets, of up to "
            f"{checks.spell(_LONGEST_CYCLE)} steps. Shorten it, or turn fast-forward off."
        )
    if request.trajectories:
        raise InputError("trajectories: fast-forward skips the steps. Turn one of the two off.")
    for learner in request.learners:
        if not learner.least_squares_only:
            raise InputError(
                f"learner: {learner.name} cannot be fast-forwarded, since it uses single steps "
                "and not least-squares sums alone. Drop it, or turn fast-forward off."
            )


def listed(given: Any) -> list[Any]:
    single = isinstance(given, str) or not isinstance(given, Iterable)
    return [given] if single else list(given)
