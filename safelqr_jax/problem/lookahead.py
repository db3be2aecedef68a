"""Holding a band that one step cannot: when to look ahead, and what to say if that fails too."""

import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.problem import checks
from safelqr_jax.problem.invariant import Invariant, invariant_set
from safelqr_jax.problem.matrix_scenario import MatrixScenario
from safelqr_jax.problem.one_step import ROUNDING, extreme_positions, shortfall

_WIDER = (1.25, 1.5, 2, 3, 5, 10, 30)
_SHARES = (0.7, 0.5, 0.25, 0.1, 0)


class NoInvariantSet(InputError):
    """The band cannot be promised."""


def looking_ahead(
    scenario: MatrixScenario, horizon: int | None, as_stated: Callable[..., Any]
) -> Any:
    """The problem `as_stated`, with an invariant polytope for its limits if it needs one."""
    problem, states = as_stated(scenario, horizon), len(scenario.A)
    if scenario.position is None or not problem.band[0].any():
        return problem
    if np.linalg.matrix_rank(scenario.B / (abs(scenario.B).max(0) + 1e-300)) == states:
        return problem
    noises = np.count_nonzero(problem.mixing.any(0))
    chance = checks.chance_per_step(scenario.risk, horizon, scenario.noise.bounded) / noises
    positions, _, cut = extreme_positions(problem, chance)
    if not cut and shortfall(problem, positions, 1.0) <= ROUNDING:
        return problem
    found = invariant_set(problem, chance)
    if found is None:
        raise _refusal(scenario, lambda other: invariant_set(as_stated(other, horizon), chance))
    return problem.replace(limits=found[:2], refuge=found.gain, two_sided=False)


def _refusal(
    scenario: MatrixScenario, search: Callable[[MatrixScenario], Invariant | None]
) -> NoInvariantSet:
    """Each mend that it names has been tried."""

    def wider(*names: str) -> Callable[[float], dict[str, Any]]:
        middles = {"position": scenario.setpoint[:, None], "control": scenario.hold_input[:, None]}
        return lambda factor: {
            name: middles[name] + factor * (getattr(scenario, name) - middles[name])
            for name in names
        }

    def smaller(share: float) -> dict[str, Any]:
        spreads = {name: share * getattr(scenario, name) for name in ("A_spread", "B_spread")}
        return spreads | {"truth": None}

    def mend(text: str, sizes: tuple[float, ...], changes: Callable[[float], Any]) -> list[str]:
        def works(size: float) -> bool:
            return search(scenario.replace(**changes(size))) is not None

        if not works(sizes[-1]):
            return []
        return [text.format(sizes[bisect.bisect_left(sizes[:-1], True, key=works)])]

    limited = scenario.control is not None
    mends = mend("a band {:g} times as wide", _WIDER, wider("position"))
    if limited:
        mends += mend("an actuator {:g} times as wide", _WIDER, wider("control"))
    if limited and not mends:
        mends += mend(
            "a band and an actuator {:g} times as wide", _WIDER, wider("position", "control")
        )
    if scenario.A_spread.any() or scenario.B_spread.any():
        mends += mend("a box Θ {:.0%} as wide", _SHARES, smaller)
    advice = f"It would do to have {', or '.join(mends)}."
    if not mends:
        advice = "No one change would do: widen the band and the actuator, and narrow Θ as well."
    return NoInvariantSet(
        "limits.position: no gain was found that holds this band for all of Θ under the worst "
        f"noise. {advice} To run with no such promise, give expected_position instead."
    )
