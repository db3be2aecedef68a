"""For several states: whether a safe control always exists, and why not."""

import dataclasses
from typing import Any, TypeAlias

import numpy as np

from safelqr_jax.plants.findings import SAFE_CONTROL, Check, Finding
from safelqr_jax.problem.labels import Label
from safelqr_jax.problem.matrix_problem import FAR, MatrixProblem
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.units import usual_covariance
from safelqr_jax.safe_sets import feasible
from safelqr_jax.safe_sets.bands import NoInvariantSet, NoneExists, for_any_wish, tail_chance
from safelqr_jax.safe_sets.guarantee import GROWTH, GROWTH_MEND
from safelqr_jax.safe_sets.one_step import TOLERANCE, Reachable, is_enough, reachable, shortfall
from safelqr_jax.safe_sets.polytopes import extent, is_bounded, vertices, volume

Labels: TypeAlias = tuple[Label, ...]


def matrix_check(problem: MatrixProblem, scenario: MatrixScenario, horizon: int) -> Check:
    chance = tail_chance(scenario, horizon)
    if not problem.has_safe_set:
        found = _one_step(problem, chance, horizon, scenario.state_labels)
    elif not problem.band_is_held:
        found = _growing(problem)
    else:
        found = _invariant(problem, scenario.state_labels)
    if problem.band is not None and found.holds:
        found = _with_feasible(found, problem, scenario.state_labels)
    text, given, used = found.text, scenario.backup_gain, problem.backup_gain
    if given is not None and not problem.has_safe_set and problem.band_is_held:
        text += " So limits.backup_gain is not needed."
    elif given is not None and (used is None or not np.allclose(given, used, 1e-9, 0)):
        text += " No set was found for limits.backup_gain, so the search went on without it."
    if not problem.has_safe_set and len(problem.limits[1]) > len(problem.stated[1]):
        text += " Safe controls could make a free state grow, so it is given a very far limit."
    if (problem.stated[1] > FAR * problem.nearest_limit).any():
        text += " A very far limit is left out if the plant cannot reach it, and else is moved in."
    return _with_box(scenario, dataclasses.replace(found, text=text))


def refused_check(scenario: Any, error: NoInvariantSet) -> Check:
    numbers = {"cause": "no invariant set", "none_exists": isinstance(error, NoneExists)}
    return _with_box(scenario, Finding(SAFE_CONTROL, False, str(error), numbers))


def _with_box(scenario: MatrixScenario, control: Finding) -> Check:
    halves = np.hstack([scenario.A_spread, scenario.B_spread])
    unknown, size = int(np.count_nonzero(halves)), float(2 * halves.max())
    text = f"{unknown} of the {halves.size} entries of (A, B) are unknown, within {size:.4g}."
    numbers: dict[str, Any] = {"size": size, "unknown": unknown}
    if scenario.parameters:
        ranges = {name: each.range.tolist() for name, each in scenario.parameters.items()}
        listed = ", ".join(
            f"{name} from {low:g} to {high:g}" for name, (low, high) in ranges.items()
        )
        text = f"The parameters are {listed}." + f" Besides, {text}" * bool(unknown)
        numbers["parameters"] = ranges
    box = Finding("Assumption 1 (known box)", True, text, numbers)
    conclusion = "The paper proves no rate for several states. It expects Õ(T^(2/3))."
    return Check({"1": box, "control": control}, None, conclusion)


def _invariant(problem: MatrixProblem, names: Labels) -> Finding:
    faces, bounds = problem.limits[0], problem.limits[1] * problem.scale
    closeness = faces / bounds[:, None]
    with np.errstate(divide="ignore"):
        alone = np.stack([side / abs((side * closeness).max(0, initial=0)) for side in (-1, 1)], 1)
    reach, gain = extent(faces, bounds), problem.backup_gain
    states = "; ".join(
        f"{name}, {_spelt(most, unit)} ({_spelt(rest, unit)})"
        for (name, unit), most, rest in zip(names, reach, alone, strict=True)
    )
    origin = "the limits inwards"
    if gain is not None:
        rows = (", ".join(f"{k:.4g}" for k in row) for row in gain)
        origin = f"the gain ({'; '.join(rows)})"
    text = (
        f"The band is held by looking ahead. For all of Θ, a safe control keeps the expected "
        f"position inside a polytope of {len(bounds)} faces, found from {origin}. Inside it, each "
        f"state can be this far from the setpoint (and with the others at theirs): {states}."
    )
    numbers = {"faces": len(bounds), "gain": gain, "reach": reach, "reach_alone": alone}
    return Finding(SAFE_CONTROL, True, text, _listed(numbers))


def _with_feasible(found: Finding, problem: MatrixProblem, names: Labels) -> Finding:
    numbers: dict[str, Any] = {"feasible_reach": feasible.reach(problem)}
    text = "The positions that have a safe control reach " + "; ".join(
        f"{name}, {_spelt(ends, unit)}"
        for (name, unit), ends in zip(names, numbers["feasible_reach"], strict=True)
    )
    if (faces := feasible.polytope(problem)) is not None:
        numbers["feasible_faces"] = faces
        if is_bounded(faces):
            numbers["feasible_volume"] = size = volume(vertices(faces))
            text += f". Their {('length', 'area', 'volume')[len(names) - 1]} is {size:.5g}"
    if problem.errors is not None:
        text += ". Those are readings. A start must leave room for the declared errors"
    return Finding(SAFE_CONTROL, True, f"{found.text} {text}.", found.numbers | _listed(numbers))


def _listed(numbers: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(each).tolist() for name, each in numbers.items()}


def _spelt(ends: np.ndarray, unit: str) -> str:
    low, high = (f"{abs(end):.3g}" for end in ends)
    return (f"±{high}" if low == high else f"−{low} to {high}") + f" {unit}".rstrip()


def _one_step(problem: MatrixProblem, chance: float, horizon: int, names: Labels) -> Finding:
    natural, tails = problem.within_reach().natural(), np.array(problem.noise.tails(chance), float)
    positions = reachable(natural, chance)
    proved = is_enough(natural, chance, positions)
    if proved and for_any_wish(problem, chance, horizon) is None:
        return _growing(problem)
    holds: bool | None = True
    tried = "every position that a safe step can lead to"
    if not proved and len(positions.rays):
        positions, holds = reachable(_within_usual_range(natural, tails), chance), None
        tried += ", with states that have no limit cut to the range of the LQR"
    tried += f" (noise up to {tails[1]:.2g}σ)"
    # A face's natural unit differs from face to face, so this is in the smallest of them.
    faces = problem.limits[0]
    unit = problem.scale / max(np.linalg.norm(faces, axis=1).max(), 1e-300) if faces.any() else 1.0
    excess = shortfall(natural, positions)
    numbers: dict[str, Any] = {"room": -excess * unit}
    if excess <= TOLERANCE:
        holds = holds if proved else None
        text = f"Some control is safe for all of Θ at once from {tried}."
        if not problem.band_is_held:
            holds, numbers["cause"] = False, "no invariant set"
            text += " But nothing was found that keeps those states there. Limit them too."
        return Finding(SAFE_CONTROL, holds, text, numbers)
    numbers["cause"], reason = _cause(natural, positions, names)
    if not positions.exact:
        text = f"Not proved: the test fails on a larger set than {tried}. There: {reason}"
        return Finding(SAFE_CONTROL, None if problem.band_is_held else False, text, numbers)
    text = f"Of {tried}, one has no safe control: a limit may be passed by {excess * unit:.4g}."
    return Finding(SAFE_CONTROL, False, f"{text} {reason}", numbers)


def _growing(problem: MatrixProblem) -> Finding:
    mend = (
        GROWTH_MEND
        if problem.band is None
        else (
            "No bounded safe set was found. Limit that state and the inputs too; or if no input "
            "moves it, narrow Θ until it is stable."
        )
    )
    text = f"A safe control exists at every step. But {GROWTH} {mend}"
    return Finding(SAFE_CONTROL, False, text, {"cause": "growth"})


def _within_usual_range(problem: MatrixProblem, tails: np.ndarray) -> MatrixProblem:
    """With a limit on every side of a state that had none."""
    (faces, bounds), eye = problem.limits, np.eye(len(problem.q))
    free = np.isinf(extent(faces, bounds)).T.ravel()
    usual = np.outer(abs(tails), np.sqrt(np.diag(usual_covariance(problem)))).ravel()
    return problem.replace(
        limits=(np.vstack([faces, np.vstack([-eye, eye])[free]]), np.r_[bounds, usual[free]])
    )


def _cause(problem: MatrixProblem, positions: Reachable, names: Labels) -> tuple[str, str]:
    if shortfall(problem, positions, 0.0) <= TOLERANCE:
        fits, fails = 0.0, 1.0
        for _ in range(7):
            middle = (fits + fails) / 2
            holds = shortfall(problem, positions, middle) <= TOLERANCE
            fits, fails = (middle, fails) if holds else (fits, middle)
        return "box", (
            f"The centre of Θ can be kept safe, and so can a Θ {fits:.0%} as wide. Steps may be "
            "infeasible until the learner has narrowed Θ that far."
        )
    if shortfall(problem.replace(control=None), positions, 0.0) <= TOLERANCE:
        return (
            "actuator",
            "The actuator is too weak, even at the centre of Θ. Widen limits.control.",
        )
    faces = problem.limits[0]
    if len(late := np.flatnonzero(~(faces @ problem.centre[1]).any(1))):
        states = ", ".join(names[each].name for each in np.flatnonzero(faces[late[0]]))
        return "late", (
            f"No input moves the limit on {states} within one step. State that limit as "
            "limits.position, which is held by looking ahead."
        )
    return "inputs", "The inputs cannot move all the limited states at once. Limit fewer of them."
