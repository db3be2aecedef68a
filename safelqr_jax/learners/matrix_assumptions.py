"""For several states: whether a safe control always exists, and why not."""

from typing import Any

import numpy as np

from safelqr_jax.learners.findings import Check, Finding
from safelqr_jax.problem.lookahead import NoInvariantSet
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.one_step import ROUNDING, extreme_positions, shortfall
from safelqr_jax.problem.scaled import scaled

_TITLE = "A safe control exists"


def matrix_check(scenario: MatrixScenario, horizon: int) -> Check:
    halves = np.hstack([scenario.A_spread, scenario.B_spread])
    unknown, size = int(np.count_nonzero(halves)), float(2 * halves.max())
    text = f"{unknown} of the {halves.size} entries of (A, B) are unknown, within {size:.4g}."
    box = Finding("Assumption 1 (known box)", True, text, {"size": size, "unknown": unknown})
    try:
        problem: Any = scaled(scenario, horizon)
    except NoInvariantSet as error:
        control = Finding(_TITLE, False, str(error), {"cause": "no invariant set"})
    else:
        chance = (scenario.risk or horizon**-2.0) / (2 * horizon * len(halves))
        control = _one_step(problem, chance) if problem.refuge is None else _invariant(problem)
    conclusion = "The paper proves no rate for several states. It expects Õ(T^(2/3))."
    return Check({"1": box, "control": control}, None, conclusion)


def _invariant(problem: Any) -> Finding:
    bounds = problem.limits[1]
    gain = "; ".join(", ".join(f"{k:.4g}" for k in row) for row in problem.refuge)
    text = (
        f"The band is held by looking ahead. For all of Θ, the gain ({gain}) keeps the expected "
        f"position inside a polytope of {len(bounds)} faces."
    )
    numbers = {"faces": len(bounds), "gain": problem.refuge.tolist()}
    return Finding(_TITLE, True, text, numbers)


def _one_step(problem: Any, chance: float) -> Finding:
    positions, complete, cut = extreme_positions(problem, chance)
    room = -shortfall(problem, positions, 1.0) * problem.scale
    numbers: dict[str, Any] = {"room": room}
    tried = f"{'all' if complete else 'a sample of'} {len(positions):,} extreme positions"
    tried += f" (noise up to {float(problem.noise.tails(chance)[1]):.2g}σ)"
    tried += ", with states that have no limit cut to the range of the LQR," * cut
    if room >= -ROUNDING * problem.scale:
        text = f"From {tried} some control is safe for all of Θ at once."
        return Finding(_TITLE, True if complete else None, text, numbers)
    numbers["cause"], reason = _cause(problem, positions)
    text = f"From one of {tried} every control may pass a limit by {-room:.4g}. {reason}"
    return Finding(_TITLE, False, text, numbers)


def _cause(problem: Any, positions: np.ndarray) -> tuple[str, str]:
    if shortfall(problem, positions, 0.0) <= ROUNDING:
        fits, fails = 0.0, 1.0
        for _ in range(7):
            middle = (fits + fails) / 2
            holds = shortfall(problem, positions, middle) <= ROUNDING
            fits, fails = (middle, fails) if holds else (fits, middle)
        return "box", (
            f"The centre of Θ can be kept safe, and so can a box {fits:.0%} as wide. Steps may be "
            "infeasible until the learner has narrowed Θ that far."
        )
    if shortfall(problem.replace(control=None), positions, 0.0) <= ROUNDING:
        return (
            "actuator",
            "The actuator is too weak, even at the centre of Θ. Widen limits.control.",
        )
    faces = problem.limits[0]
    if len(late := np.flatnonzero(~(faces @ problem.centre[1]).any(1))):
        states = ", ".join(str(each + 1) for each in np.flatnonzero(faces[late[0]]))
        return "late", (
            f"No input moves the limit on state {states} within one step. State that limit as "
            "limits.position, which is held by looking ahead."
        )
    return "inputs", "The inputs cannot move all the limited states at once. Limit fewer of them."
