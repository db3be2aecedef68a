"""The paper's warm-up, and Assumption 2, which is all that keeps it safe."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.learners.interface import Epoch
from safelqr_jax.learners.policy import Draw, Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Number, pick
from safelqr_jax.safety.filter import Decision
from safelqr_jax.safety.region import Region

Initial = Callable[[Number], Number] | None
"""C_init as a JAX function of the position, in the scenario's units. None is −(a₀/b₀) x."""


class _WarmUp(Policy):
    """C_init(x) + φ/log T."""

    initial: Initial = None
    feedback: Number = None

    def nominal(self, problem: Problem, x: Number) -> Number:
        if self.initial is None and self.feedback is not None:
            return -self.feedback @ x
        return initial_control(problem, self.initial, x)


class _Unfiltered(_WarmUp):
    def decide(self, problem: Problem, x: Number, draw: Draw) -> Decision:
        no = jnp.zeros((), bool)
        return Decision(problem.saturate(self.wanted(problem, x, draw)), no, no)

    def shield(self, problem: Problem, x: Number, draw: Draw, wanted: Number) -> Decision:
        theirs = super().shield(problem, x, draw, wanted)
        return pick(jnp.isfinite(wanted), theirs, self.decide(problem, x, draw))


def warm_up_policy(epoch: Epoch, initial: Initial) -> Policy:
    """With one state it has no filter, as published.

    With several it is filtered for all of Θ, and C_init is by default an LQR with cheap control.
    """
    problem = epoch.problem
    feedback = lqr(problem, problem.centre, 1e6).gain if problem.is_matrix else None
    return (_WarmUp if problem.is_matrix else _Unfiltered)(
        problem.centre,
        None,
        Region.box(problem.a, problem.b),
        dither=1 / jnp.log(epoch.horizon),  # type: ignore[arg-type]
        radius=jnp.nan,
        memory=epoch.memory,
        initial=initial,
        feedback=feedback,
    )


class Slack(NamedTuple):
    """How Assumption 2 fares, in scaled units. It holds when `room` is not negative."""

    room: float
    low: float
    high: float
    """With `low`, the range of positions that the assumption covers."""


def initial_control(problem: Problem, initial: Initial, x: Number) -> Number:
    if initial is None:
        a, b = problem.centre
        return -(a / b) * x
    return initial(x * problem.scale) * (problem.sign / problem.scale)


def initial_slack(problem: Problem, horizon: int, initial: Initial = None) -> Slack:
    """The least distance, over Θ, between a dithered warm-up step and the limits.

    On a side without a limit the assumption's range is unbounded, so it is cut to the positions
    that the warm-up can reach.
    """
    low, high = problem.limits
    dither, (down, up) = (
        1 / math.log(horizon),
        map(float, problem.noise.tails(float(horizon) ** -4)),
    )

    def reached(ends: tuple[float, float]) -> tuple[float, float]:
        x = np.linspace(ends[0] + down, ends[1] + up, 513)
        if initial is None:
            u = initial_control(problem, None, x)
        else:
            u = np.asarray(jax.vmap(lambda one: initial_control(problem, initial, one))(x))
        played = np.clip([u - dither, u + dither], *(problem.control or (-np.inf, np.inf)))
        y = np.array([a * x + b * played for a, b in problem.corners])
        return float(y.min()), float(y.max())

    ends = (low if math.isfinite(low) else 0.0, high if math.isfinite(high) else 0.0)
    for _ in range(50 if math.isinf(high - low) else 0):
        least, most = reached(ends)
        ends = (low if math.isfinite(low) else least, high if math.isfinite(high) else most)
    least, most = reached(ends)
    return Slack(min(least - low, high - most), ends[0] + down, ends[1] + up)
