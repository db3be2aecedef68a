"""Assumption 2, under which the paper's warm-up needs no filter.

a x + b (C_init(x) ± 1/log T) is within the limits, for all of Θ and every x that can occur
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from safelqr_jax.plants.base import Initial
from safelqr_jax.problem.scalar_problem import ScalarProblem


class Slack(NamedTuple):
    """How Assumption 2 fares, in scaled units. It holds when `room` is not negative."""

    room: float
    low: float
    high: float
    """With `low`, the range of positions that the assumption covers."""


def initial_slack(problem: ScalarProblem, horizon: int, initial: Initial = None) -> Slack:
    """The least distance, over Θ, between a dithered warm-up step and the limits.

    On a side without a limit the assumption's range is unbounded, so it is cut to the positions
    that the warm-up can reach.
    """
    low, high = problem.within_reach().limits
    dither, (down, up) = 1 / math.log(horizon), map(float, problem.noise.tails(horizon**-4.0))
    down, up = down - problem.reading_error, up + problem.reading_error

    def reached(ends: tuple[float, float]) -> tuple[float, float]:
        x = np.linspace(ends[0] + down, ends[1] + up, 513)
        if initial is None:
            u = -(problem.centre[0] / problem.centre[1]) * x
        else:
            u = np.asarray(jax.vmap(initial)(x * problem.scale)) * (problem.sign / problem.scale)
        played = np.clip([u - dither, u + dither], *(problem.control or (-np.inf, np.inf)))
        y = np.array([a * x + b * played for a, b in problem.corners])
        return float(y.min()), float(y.max())

    ends = (low if math.isfinite(low) else 0.0, high if math.isfinite(high) else 0.0)
    for _ in range(50 if math.isinf(high - low) else 0):
        least, most = reached(ends)
        ends = (low if math.isfinite(low) else least, high if math.isfinite(high) else most)
    least, most = reached(ends)
    return Slack(min(least - low, high - most), ends[0] + down, ends[1] + up)
