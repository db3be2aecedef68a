"""The safety filter for one state (lines 12 to 14 of the paper's Algorithm 2).

u_safeL = the least u with a x + b u ≥ the lower limit for all (a, b) of the set
u_safeU = the largest u with a x + b u ≤ the upper limit for all of them
u = the wanted control, clipped to [u_safeL, u_safeU] and then to the actuator's range
"""

import chex
import jax.numpy as jnp

from safelqr_jax.numerics.types import Pair, Scalar
from safelqr_jax.numerics.xla import clamp
from safelqr_jax.plants.base import Decision
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.problem.base import Problem

_FAR = 1e30


def finite_limits(problem: Problem) -> Pair:
    """The limits, with a vast number for a missing one: 0 · ∞ would make gradients NaN."""
    return jnp.maximum(problem.limits[0], -_FAR), jnp.minimum(problem.limits[1], _FAR)


def clipped_control(
    problem: Problem, region: Region, feasible: Pair, x: Scalar, wanted: Scalar
) -> Decision:
    """To [u_safeL, u_safeU]."""
    chex.assert_rank([x, wanted], 0)
    limits = finite_limits(problem)
    lower, upper = region.safe_interval(limits, x)
    safest = jnp.where(lower > upper, region.least_unsafe(limits, x), clamp(wanted, (lower, upper)))
    u = problem.saturate(safest)
    # The same as an empty interval, but a count of such steps need not compute the interval.
    infeasible = (x < feasible[0]) | (x > feasible[1])
    if problem.control is not None:
        infeasible |= u != safest
    return Decision(u, u != wanted, infeasible)
