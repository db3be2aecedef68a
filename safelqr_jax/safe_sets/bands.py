"""Holding a band: when it needs an invariant polytope, and what to say if none is found."""

import bisect
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.types import Pair
from safelqr_jax.problem import checks
from safelqr_jax.problem.matrix_problem import FAR, MatrixProblem
from safelqr_jax.problem.matrix_scenario import BANDS, MatrixScenario
from safelqr_jax.problem.scaled import as_stated
from safelqr_jax.problem.units import lqr_relaxation
from safelqr_jax.safe_sets import free_states, polytopes, search
from safelqr_jax.safe_sets.closed_form_search import ClosedFormSearch
from safelqr_jax.safe_sets.constraints import Constraints, Invariant
from safelqr_jax.safe_sets.one_step import is_enough, reachable
from safelqr_jax.safe_sets.uncertainty import Channels
from safelqr_jax.waiting import doing

_UNLIKE = 100
"""One gain seldom suits limits whose sizes differ by more than this factor."""
_WIDE = 1e4
_LEAST_STEPS = 2**30
"""For which a far limit must be out of reach, since a controller may run past its horizon."""
_WIDER = (1.25, 1.5, 2, 3, 5, 10, 30)
_SHARES = (0.7, 0.5, 0.25, 0.1, 0.05, 0.02, 0.01)


class NoInvariantSet(InputError):
    """The band cannot be promised."""


class NoneExists(NoInvariantSet):
    """And that is proved."""


@doing("looking for an invariant set")
def with_band_held(scenario: MatrixScenario, horizon: int | None) -> MatrixProblem:
    """The problem `as_stated`, with an invariant polytope for its limits if it needs one."""
    problem = as_stated(scenario, horizon)
    if problem.band is None:
        return problem
    chance, gain = tail_chance(scenario, horizon), scenario.backup_gain
    if (held := next(_held(problem, chance, horizon, gain), None)) is not None:
        return (
            enlarged(scenario, horizon, held) if held.has_safe_set and held.band_is_held else held
        )
    if _is_fully_actuated(problem):
        # One step may do once Θ has narrowed, so a simulation is marked and not refused.
        return problem.replace(band_is_held=False)
    name = next(name for name in BANDS if getattr(scenario, name) is not None)
    error, verdict = NoInvariantSet, "no set was found, though one may exist,"
    if search.none_exists(problem.within_reach().natural(), chance):
        error, verdict = NoneExists, "it is proved that no set around the setpoint exists"
    raise error(
        f"limits.{name}: {verdict} that holds this band for all of Θ under the worst noise. "
        f"{_idle_inputs(scenario)}{mends(scenario, horizon)} To run with no such promise, give "
        f"expected_{name} instead."
    )


def _lookaheads(problem: MatrixProblem) -> int:
    """To span the LQR's relaxation time, up to 768 steps. Each count compiles anew."""
    time = lqr_relaxation(problem)
    return 5 + 2 * (time > 48) + 2 * (time > 192)


def enlarged(
    scenario: MatrixScenario, horizon: int | None, held: MatrixProblem, x0: np.ndarray | None = None
) -> MatrixProblem:
    """With its safe set grown, if it is small enough for that: towards a scaled `x0` if given."""
    problem, chance = as_stated(scenario, horizon), tail_chance(scenario, horizon)
    start = None if x0 is None else x0 / problem.state_units
    first = Invariant(*held.natural().limits, None)
    found = search.grown(problem.within_reach().natural(), chance, start, first)
    limits = found.faces / problem.state_units, found.bounds
    if found is first or not stays_near(problem, limits, chance, horizon):
        return held
    return held.replace(limits=limits)


def _held(
    problem: MatrixProblem, chance: float, horizon: int | None, given: np.ndarray | None
) -> Iterator[MatrixProblem]:
    """With limits that are proved to hold the band, the widest first.

    Far limits are left out if the plant cannot reach them, and are otherwise moved in. A missing
    limit is like a far one, if its state can grow. The last ones are not `band_is_held`.
    """
    units, near = problem.input_units[:, None] / problem.state_units, problem.within_reach()
    unbounded: list[MatrixProblem] = []

    def if_harmless(found: MatrixProblem, kept: Pair) -> Iterator[MatrixProblem]:
        if stays_near(problem, kept, chance, horizon):
            yield found
        else:
            unbounded.append(found)

    def with_sets(within: MatrixProblem, first: np.ndarray | None) -> Iterator[MatrixProblem]:
        start = None if first is None else first / units
        for faces, bounds, gain in search.first_sets(within.natural(), chance, start):
            found = problem.replace(
                limits=(faces / problem.state_units, bounds),
                has_safe_set=True,
                lookaheads=_lookaheads(problem),
                backup_gain=None if gain is None else gain * units,
                two_sided=False,
            )
            yield from if_harmless(found, found.limits)
            # The gain of an open set keeps a very wide closed one too, which no search would find.
            if within is near and unbounded[-1:] == [found] and (wide := _closed(problem, _WIDE)):
                yield from itertools.islice(with_sets(wide, found.backup_gain), 1)

    assert near.band is not None
    if enough := not near.band[0].any() or one_step_holds(near.natural(), chance):
        yield from if_harmless(problem, near.limits)
    may_do = enough or _is_fully_actuated(problem)
    if may_do and (closed := _closed_for_one_step(problem, chance)):
        yield closed
    if near.band[0].any():
        yield from with_sets(near, given)
    if narrow := _closed(problem, _UNLIKE):
        yield from with_sets(narrow, given)
    # A learner's own control may still hold the band, so a simulation is marked and not refused.
    yield from (each.replace(band_is_held=False) for each in unbounded)


def for_any_wish(
    problem: MatrixProblem, chance: float, horizon: int | None
) -> MatrixProblem | None:
    """With limits under which no safe controls let a free state do harm, if one step finds any."""
    if stays_near(problem, problem.within_reach().limits, chance, horizon):
        return problem
    return _closed_for_one_step(problem, chance)


def stays_near(problem: MatrixProblem, kept: Pair, chance: float, horizon: int | None) -> bool:
    """Whether a plant `kept` in this polytope cannot reach the far limits, nor grow to do harm."""
    if not problem.limits[0].any():
        return True
    kept, far = ((f * problem.state_units, b) for f, b in (kept, problem.far_limits))
    steps = max(horizon or 0, _LEAST_STEPS)
    return free_states.stay_harmless(problem.narrowed(np.inf).natural(), chance, kept, far, steps)


def _closed(problem: MatrixProblem, factor: float) -> MatrixProblem | None:
    """With a limit on every side, within so many times the nearest. None if that is so already."""
    narrow, axes = problem.narrowed(factor), np.diag(1 / problem.state_units)
    (faces, bounds), end = narrow.limits, factor * problem.nearest_limit
    reach = abs(polytopes.extent(faces, bounds)).T / problem.state_units
    missing = np.vstack([-axes, axes])[reach.ravel() > 2 * FAR * problem.nearest_limit]
    if not len(missing):
        return narrow if problem.limits[1].max() > end else None
    limits = np.vstack([faces, missing]), np.r_[bounds, np.full(len(missing), end)]
    return narrow.replace(limits=limits, two_sided=False)


def _closed_for_one_step(problem: MatrixProblem, chance: float) -> MatrixProblem | None:
    widest = _closed(problem, FAR)
    if widest is None or not one_step_holds(widest.natural(), chance):
        return None
    return widest.replace(control=problem.control)


def _is_fully_actuated(problem: MatrixProblem) -> bool:
    return bool(np.linalg.matrix_rank(problem.natural().centre[1]) == len(problem.q))


def one_step_holds(natural: MatrixProblem, chance: float) -> bool:
    return is_enough(natural, chance, reachable(natural, chance))


def _idle_inputs(scenario: MatrixScenario) -> str:
    idle = np.flatnonzero((abs(scenario.B) <= scenario.B_spread).all(0) & scenario.B.any(0))
    if not len(idle):
        return ""
    names = " or ".join(scenario.input_labels[index].name for index in idle)
    return f"plant.B_spread is so wide that {names} may have no effect, or the opposite one. "


def tail_chance(scenario: MatrixScenario, horizon: int | None) -> float:
    """With which each noise may pass each of the bounds that a proof assumes."""
    if scenario.band() is None:  # the paper's δ = 1/T², over the whole run
        return float(horizon or _LEAST_STEPS) ** -3 / (2 * len(scenario.A))
    noises = np.count_nonzero(scenario.mixing.any(0))
    return float(checks.chance_per_step(scenario.risk, horizon, scenario.noise.bounded) / noises)


def seems_held(scenario: MatrixScenario, horizon: int | None, looking_ahead: bool = True) -> bool:
    """A quick test, by one step or by the closed form, which builds and proves no set."""
    chance = tail_chance(scenario, horizon)
    natural = (problem := as_stated(scenario, horizon)).within_reach().natural()
    if _is_fully_actuated(problem) and one_step_holds(natural, chance):
        return for_any_wish(problem, chance, horizon) is not None
    constraints = Constraints(natural, chance)
    if not looking_ahead or constraints.stated[1].min() <= 0:
        return False
    return ClosedFormSearch(constraints, Channels.of_states(natural)).fitting() is not None


def mends(scenario: MatrixScenario, horizon: int | None, *, looking_ahead: bool = True) -> str:
    """What would let the band be held. Each has passed `seems_held`."""

    def wider(*names: str) -> Callable[[float], dict[str, Any]]:
        middles = {name: scenario.centre_of(name)[:, None] for name in names}
        return lambda factor: {
            name: middle + factor * (getattr(scenario, name) - middle)
            for name, middle in middles.items()
        }

    def smaller(share: float) -> dict[str, Any]:
        spreads = {name: share * getattr(scenario, name) for name in ("A_spread", "B_spread")}
        terms = (scenario.parameters or {}).items() if share else ()
        return spreads | {
            "truth": None,
            "parameters": {name: (share * each.A, share * each.B) for name, each in terms},
        }

    def mend(text: str, sizes: tuple[float, ...], changes: Callable[[float], Any]) -> list[str]:
        def works(size: float) -> bool:
            return seems_held(scenario.replace(**changes(size)), horizon, looking_ahead)

        if not works(sizes[-1]):
            return []
        return [text.format(sizes[bisect.bisect_left(sizes[:-1], True, key=works)])]

    limited = scenario.control is not None
    bands = [name for name in BANDS if getattr(scenario, name) is not None]
    found = mend("a band {:g} times as wide", _WIDER, wider(*bands))
    if limited:
        found += mend("an actuator {:g} times as wide", _WIDER, wider("control"))
    if limited and not found:
        found += mend("a band and an actuator {:g} times as wide", _WIDER, wider(*bands, "control"))
    if scenario.A_spread.any() or scenario.B_spread.any() or scenario.parameters:
        narrower = mend("a Θ {:.0%} as wide", _SHARES, smaller)
        found += narrower or mend("a plant known exactly", (0,), smaller)
    if not found:
        return "No one change would do: widen the band and the actuator, and narrow Θ as well."
    return f"It would do to have {', or '.join(found)}."
