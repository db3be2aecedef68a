"""The paper's assumptions, checked with numbers over all of Θ."""

import math

import numpy as np

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.plants.base import Initial
from safelqr_jax.plants.findings import SAFE_CONTROL, Check, Finding
from safelqr_jax.plants.scalar import sensitivity
from safelqr_jax.plants.scalar.warm_up import initial_slack
from safelqr_jax.problem.laws import Atoms
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.problem.scenario import Scenario


def scalar_check(problem: ScalarProblem, scenario: Scenario, steps: int, initial: Initial) -> Check:
    family_of(problem)
    stated, problem = problem, problem.within_reach()
    findings = {
        "1": _box(scenario),
        "2": _initial_controller(problem, steps, initial),
        "3": _specifications(problem, steps),
        **_lipschitz(problem, steps),
        "9": _large_noise(problem, steps),
        "control": safe_control(stated, scenario, steps),
    }
    return Check(findings, *_conclude(problem, findings))


def _conclude(problem: ScalarProblem, findings: dict[str, Finding]) -> tuple[int | None, str]:
    if failed := [key for key in "123" if not findings[key].holds]:
        return None, f"Neither theorem applies: Assumption {' and '.join(failed)} fails."
    if problem.control is not None:
        return None, "Neither theorem covers actuator limits; the paper only conjectures the rates."
    if not findings["9"].holds:
        return 2, "Theorem 2 applies (general, regret Õ(T^(2/3))), given Assumptions 7 and 8."
    text = "Theorem 1 applies (large_noise, regret Õ(√T)), given Assumptions 7 and 8."
    if findings["9"].numbers["only_on_paper"]:
        text += " It does so only on paper: expect no better than Theorem 2 (general, Õ(T^(2/3)))."
    return 1, text


def _box(scenario: Scenario) -> Finding:
    size = max(high - low for low, high in (scenario.a, scenario.b))
    a, b = (f"[{low:.5g}, {high:.5g}]" for low, high in (scenario.a, scenario.b))
    text = f"Θ = {a} × {b} has size {size:.4g} and excludes b = 0."
    if scenario.a[0] <= 0 or scenario.b[0] < 0:
        text += " The paper takes a, b > 0 for convenience only."
    return Finding("Assumption 1 (known box)", True, text, {"size": size})


def _initial_controller(problem: ScalarProblem, horizon: int, initial: Initial) -> Finding:
    title, slack = "Assumption 2 (safe warm-up)", initial_slack(problem, horizon, initial)
    room, low, high = (value * problem.scale for value in slack)
    where = f"For positions {low:.4g} to {high:.4g} off the setpoint, a warm-up step"
    if room >= 0:
        text = f"{where} stays {room:.4g} inside the limits."
        return Finding(title, True, text, {"room": room})

    def shrunk(factor: float) -> ScalarProblem:
        a, b = (
            (mid + factor * (ends[0] - mid), mid + factor * (ends[1] - mid))
            for mid, ends in zip(problem.centre, (problem.a, problem.b), strict=True)
        )
        return problem.replace(a=a, b=b)

    fits, fails = 0.0, 1.0
    for _ in range(30):
        middle = (fits + fails) / 2
        holds = initial_slack(shrunk(middle), horizon, initial).room >= 0
        fits, fails = (middle, fails) if holds else (fits, middle)
    text = f"{where} can pass a limit by {-room:.4g}. "
    a, b = shrunk(fits).a, sorted(end * problem.sign for end in shrunk(fits).b)
    if fits:
        text += (
            f"Θ would have to shrink to {fits:.1%} of its width, such as a in "
            f"[{a[0]:.5g}, {a[1]:.5g}] and b in [{b[0]:.5g}, {b[1]:.5g}]."
        )
    else:
        text += "No smaller Θ would do: it fails even at the centre, so the limits must widen."
    return Finding(title, False, text, {"room": room, "shrink_to": fits, "a": list(a), "b": b})


def _specifications(problem: ScalarProblem, horizon: int) -> Finding:
    (low, high), log = problem.limits, math.log(horizon)
    # The paper treats a limit beyond log²T as absent, and one side alone as the easier problem.
    holds = min(-low, high) <= log**2 and high - low >= 1 / log
    text = (
        f"In noise units the limits are {low:.4g} and {high:.4g}. They must lie within "
        f"log²T = {log**2:.4g} and be at least 1/log T = {1 / log:.4g} apart."
    )
    if holds and max(-low, high) > log**2:
        text += " One lies beyond, which the paper treats as its easier one-sided case."
    if not problem.noise.is_subgaussian:
        holds, text = False, f"The noise, {problem.noise.name}, is not known to be subgaussian."
    elif isinstance(problem.noise.table, Atoms):
        holds, text = (
            False,
            f"The proofs need a bounded density, and {problem.noise.name} has none.",
        )
    numbers = {"low": low, "high": high, "largest": log**2, "least_width": 1 / log}
    return Finding("Assumption 3 (noise and limits)", holds, text, numbers)


def _lipschitz(problem: ScalarProblem, horizon: int) -> dict[str, Finding]:
    in_plant = sensitivity.cost_in_plant(problem, horizon)
    in_start = sensitivity.cost_in_start(problem, horizon) / problem.scale
    return {
        "7": Finding(
            "Assumption 7 (cost Lipschitz in θ)",
            None,
            f"Planning for the wrong θ moved the cost per step by at most {in_plant:.4g} per unit."
            if math.isfinite(in_plant)
            else "Some plants of Θ may escape, so their cost has no such bound.",
            {"constant": in_plant},
        ),
        "8": Finding(
            "Assumption 8 (cost Lipschitz in x₀)",
            None,
            f"Moving the start moved the total cost by at most {in_start:.4g} per unit.",
            {"constant": in_start},
        ),
    }


def _large_noise(problem: ScalarProblem, horizon: int) -> Finding:
    (low, high), (upper, lower) = problem.limits, sensitivity.truncation_starts(problem, horizon)
    # Either limit will do for a plant; the worst plant decides.
    ways = np.array([upper - low, lower + high]).reshape(2, -1)
    chances = np.array([problem.noise.survival(ways[0]), problem.noise.survival(ways[1], -1)])
    side = np.where(chances[0] == chances[1], ways.argmin(0), chances.argmax(0))
    ways, chances = np.choose(side, ways), np.choose(side, chances)
    worst = np.lexsort((-ways, chances))[0]
    needed, chance = float(ways[worst]), float(chances[worst])
    holds = needed < abs(problem.noise.support[1 - side[worst]])
    on_paper = holds and chance * horizon < 1
    text = (
        f"At the worst θ, the noise must reach {needed:.4g} standard deviations to carry the "
        f"position from one limit into truncation at the other: probability {chance:.3g}."
    )
    if on_paper:
        text += f" That is {chance * horizon:.2g} such steps expected in the whole run."
    numbers = {"probability": chance, "noise_needed": needed, "only_on_paper": on_paper}
    return Finding("Assumption 9 (large noise)", holds, text, numbers)


def safe_control(problem: ScalarProblem, scenario: Scenario, horizon: int) -> Finding:
    """Whether an admissible control is safe from every position that a safe step can lead to."""
    tails = problem.noise.tails((scenario.risk or horizon**-2.0) / (2 * horizon))
    each = min(problem.spare_control(tails, [plant]) for plant in problem.corners) * problem.scale
    whole = problem.spare_control(tails, problem.corners) * problem.scale
    if whole == math.inf:
        text = "With a side that has no limit, some control is always safe for all of Θ at once."
    elif whole >= 0:
        text = f"A range of controls at least {whole:.4g} wide is safe for all of Θ at once."
    elif each >= 0:
        text = (
            "Each plant of Θ can be kept safe, but no one control serves all of Θ at the edge "
            f"(short by {-whole:.4g}). Expect infeasible steps until the learner narrows Θ."
        )
    else:
        text = (
            f"For some plants of Θ the actuator is {-each:.4g} short of a safe control at the "
            "edge. Widen limits.control."
        )
    numbers = {"spare_for_box": whole, "spare_for_each": each}
    if problem.control is not None and abs(a := max(problem.a, key=abs)) > 1:
        least, most = problem.control
        # An overshooting plant needs the two ends of the actuator in turn.
        push = min(-least, most) if a > 0 else min(most - a * -least, -least - a * most) / (1 - a)
        hold = numbers["holds_within"] = push * problem.b[0] * problem.scale / (abs(a) - 1)
        text += (
            f" Θ reaches a = {a:.6g}, which is unstable: the actuator can hold that plant only "
            f"within {hold:.4g} of the setpoint."
        )
    return Finding(SAFE_CONTROL, whole >= 0, text, numbers)
