"""The controller C_K^θ of a plant with several states: a nominal control, projected to be safe.

    u = argmin (u − u₀)' M (u − u₀)  subject to  faces (A x + B u) ≤ bounds,  u admissible

For `projected_linear`, u₀ = −K x and M = R + B'P B, which is what a change of control adds to the
LQR's cost. For the paper's `truncated_linear`, M = I, and u₀ = 0 whenever −K x is unsafe.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.tracking import Tracking, tracked, tracking
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import each_run, joined, product, times, widened
from safelqr_jax.numerics.projection import OFFSET, Nearest, Rows, nearest, nearest_in_fixed_work
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import (
    Control,
    FaceSlopes,
    Flag,
    Inputs,
    Metric,
    Number,
    Pair,
    PerFace,
    Position,
    States,
    Tree,
)
from safelqr_jax.numerics.xla import materialised
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.matrix_problem import MatrixProblem

_FAR = 1e30
"""In natural units, an actuator's missing limit: 0 · ∞ would be NaN."""
_MOST_STRETCH = 1e4
"""Between two inputs' natural units, in the paper's |u|. More would only lose the digits of u."""


class Projection(Struct):
    """Distance is |v|, for u = target + metric @ v.

    In `fixed_work`, loops have known lengths, and give NaN where those were too short.
    """

    metric: Metric
    fixed_work: bool = False


def projections(tree: Tree) -> list[Projection]:
    """A step that has any holds loops, which may run out, and is too large to compile unrolled."""
    return list(filter(_is_projection, jax.tree.leaves(tree, _is_projection)))


def in_fixed_work(tree: Tree) -> Tree:
    def fixed(node: Any) -> Any:
        return node.replace(fixed_work=True) if _is_projection(node) else node

    return jax.tree.map(fixed, tree, is_leaf=_is_projection)


def _is_projection(node: Any) -> bool:
    return isinstance(node, Projection)


class ProjectedGain(NamedTuple):
    """K, with what its projection and any targets need to know of θ."""

    gain: Tree
    projection: Projection
    steady: Tracking | None = None

    @classmethod
    def of(cls, problem: MatrixProblem, theta: Pair, gain: Tree) -> "ProjectedGain":
        units, steady = problem.input_units, tracking(problem, theta)
        if family_of(problem).smallest:
            # The paper's |u| is in the user's units.
            metric = jnp.diag(jnp.maximum(units.min(), units / _MOST_STRETCH))
            return cls(gain, Projection(metric), steady)
        # A plant that cannot be stabilised has no value function.
        curvature = lqr(problem, theta).curvature
        curvature = jnp.where(jnp.isfinite(curvature).all(), curvature, problem.r)
        root = elimination.cholesky(curvature / (jnp.diag(curvature) @ units**2))
        return cls(gain, Projection(elimination.inverse(root).T), steady)


def matrix_move(
    problem: MatrixProblem,
    theta: Pair,
    controller: ProjectedGain,
    x: States,
    target: States | None = None,
) -> Move:
    """One step of C_K^θ on the plant θ, for one run or many."""
    nominal = functools.partial(family_of(problem).nominal, problem)
    law = functools.partial(each_run(nominal, x.ndim > 1), theta, controller.gain)
    wanted = tracked(law, controller.steady, x, target)
    return projected_move(problem, theta, controller.projection, x, wanted)


def projected_move(
    problem: MatrixProblem, theta: Pair, projection: Projection, x: Position, wanted: Control
) -> Move:
    """`wanted` made safe for θ by the class's rule, or else the least unsafe control."""
    faces, bounds = problem.limits

    def room(u: Control) -> Number:
        return widened(bounds, x.ndim) - times(faces, problem.expected(theta, x, u))

    target = wanted
    if family_of(problem).smallest:
        target = problem.saturate(wanted)
        target = jnp.where((room(target) >= 0).all(0)[None], target, 0.0)
    normals = face_slopes(faces, theta[1])
    u = nearest_control(problem, normals, room(target), target, projection).point
    return Move(problem.expected(theta, x, u), u)


def nearest_control(
    problem: MatrixProblem,
    normals: FaceSlopes,
    room: PerFace,
    target: Inputs,
    projection: Projection,
    kept: Rows | None = None,
    pivoting: Flag | bool = False,
) -> Nearest:
    """The admissible u with `normals @ (u − target) ≤ room` that is nearest to `target`.

    The rows `kept` from an earlier call apply too, and must be all zeros without `pivoting`.
    """
    metric = projection.metric
    rows = joined(product(normals, metric), room[:, None], jnp.ones_like(room)[:, None], axis=1)
    half = len(rows) // 2 * problem.two_sided
    upper, lower, lone = rows[:half], rows[half : 2 * half], rows[2 * half :]
    if problem.control is not None:
        far = _FAR * problem.input_units
        low, high = (widened(jnp.clip(end, -far, far), target.ndim) for end in problem.control)
        zero, units = jnp.zeros_like(target)[:, None], widened(problem.input_units, rows.ndim)
        upper = joined(upper, joined(metric, (high - target)[:, None], zero, axis=1) / units)
        lower = joined(lower, joined(-metric, (target - low)[:, None], zero, axis=1) / units)
    # Of two opposite rows, the nearer one is likely to be all that matters.
    likely = joined(jnp.where((upper[:, OFFSET] < lower[:, OFFSET])[:, None], upper, lower), lone)
    rows, likely = materialised((joined(upper, lower, lone), likely if len(target) > 1 else None))
    if projection.fixed_work:
        found = nearest_in_fixed_work(rows, likely)
    else:
        found = nearest(rows, rows[:0] if kept is None else kept, likely, pivoting)
    return found._replace(point=problem.saturate(target + times(metric, found.point)))


def face_slopes(faces: Number, inputs: Number) -> Number:
    """`faces @ inputs`, with 0 for what is only rounding: no control should be spent on that."""
    normals, sizes = product(faces, inputs), product(abs(faces), abs(inputs))
    return jnp.where(abs(normals) < 64 * jnp.finfo(normals.dtype).eps * sizes, 0.0, normals)
