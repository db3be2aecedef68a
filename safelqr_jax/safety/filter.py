"""The safety filter: the control nearest to a wanted one that is safe for a whole set of plants."""

from typing import NamedTuple

import chex
import jax.numpy as jnp

from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Flag, Pair, PerRun, Scalar, clamp
from safelqr_jax.safety.region import Region

_FAR = 1e30


class Decision(NamedTuple):
    """A control, and how the filter came to it."""

    u: PerRun
    wanted: PerRun
    """The control before the filter."""
    infeasible: Flag


def finite_limits(problem: Problem) -> Pair:
    """The limits, with a vast number for a missing one: 0 · ∞ would make gradients NaN."""
    return jnp.maximum(problem.limits[0], -_FAR), jnp.minimum(problem.limits[1], _FAR)


def nearest_safe(
    problem: Problem, region: Region, feasible: Pair, x: Scalar, wanted: Scalar
) -> Decision:
    """`wanted` clipped to [u_safeL, u_safeU], or the least unsafe control if that is empty.

    `feasible` is `region.feasible_positions`.
    """
    chex.assert_rank([x, wanted], 0)
    limits = finite_limits(problem)
    lower, upper = region.safe_interval(limits, x)
    safest = jnp.where(lower > upper, region.least_unsafe(limits, x), clamp(wanted, (lower, upper)))
    u = problem.saturate(safest)
    # The same as an empty interval, but a count of such steps need not compute the interval.
    infeasible = (x < feasible[0]) | (x > feasible[1])
    if problem.control is not None:
        infeasible |= u != safest
    return Decision(u, wanted, infeasible)


def is_outside(y: PerRun, limits: Pair) -> Flag:
    """Whether y is outside the limits, beyond rounding. NaN is."""
    rounding = max(1e-10, 4 * float(jnp.finfo(y.dtype).eps))
    low, high = limits
    return ~((y >= low - rounding * (10 - low)) & (y <= high + rounding * (10 + high)))
