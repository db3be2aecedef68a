"""The safety filter: the control nearest to a wanted one that is safe for a whole set of plants."""

from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.matrix_classes import Known
from safelqr_jax.errors import InputError
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.pytrees import Flag, Number, Pair, PerRun, Scalar, Tree, clamp, pick
from safelqr_jax.safety.matrix_filter import certified_control
from safelqr_jax.safety.matrix_region import MatrixRegion
from safelqr_jax.safety.region import Region

_FAR = 1e30


class Decision(NamedTuple):
    """A control, and how the filter came to it."""

    u: PerRun
    changed: Flag
    infeasible: Flag
    """The control is not certified safe."""
    unconverged: Flag = False
    """And the filter ran out of passes before it could prove that no control is."""


def finite_limits(problem: Problem) -> Pair:
    """The limits, with a vast number for a missing one: 0 · ∞ would make gradients NaN."""
    return jnp.maximum(problem.limits[0], -_FAR), jnp.minimum(problem.limits[1], _FAR)


def readied(problem: Problem, region: Any, theta: Pair) -> Tree:
    """What the filter would otherwise compute on every step."""
    if problem.is_matrix != isinstance(region, MatrixRegion):
        raise InputError(
            "region: must be shaped like the plant. Build it from epoch.problem.a and b."
        )
    if isinstance(problem, MatrixProblem):
        return Known.of(problem, theta, None).metric
    return lax.stop_gradient(region).feasible_positions(problem.limits)


def nearest_safe(
    problem: Problem, region: Any, ready: Tree, x: Number, wanted: Number, shielding: Flag = False
) -> Decision:
    """The safe control nearest to `wanted`, or the least unsafe one. `ready` is from `readied`."""
    if not isinstance(problem, MatrixProblem):
        return _clipped(problem, region, ready, x, problem.saturate(wanted))
    target, played = wanted, problem.saturate(wanted)
    if family_of(problem).smallest:  # as in `matrix_move`
        wanted, target = pick(shielding, (wanted, wanted), (played, jnp.zeros_like(wanted)))
    u, certified, converged = certified_control(problem, region, ready, x, wanted, target)
    return Decision(u, (u != played).any(0), ~certified, ~converged)


def _clipped(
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
