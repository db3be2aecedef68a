"""The controller C_K^θ of a plant with several states: a nominal control, projected to be safe.

    u = argmin (u − u₀)' M (u − u₀)  subject to  faces (A x + B u) ≤ bounds,  u admissible

For `projected_linear`, u₀ is −K x with any braking, and M = R + B'P B, which is what a change of
control adds to the LQR's cost. For the paper's `truncated_linear`, M = I, and u₀ = 0 whenever −K x
is unsafe.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial

from safelqr_jax.baselines.braking import Braked, Brakes
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.tracking import Tracking, tracked, tracking
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.active_faces import Columns, Polytope, nearest
from safelqr_jax.numerics.batch_last import each_run, joined, product, times, widened
from safelqr_jax.numerics.projection import OFFSET, Nearest, Rows, no_rows, picked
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
from safelqr_jax.numerics.xla import in_any_run, materialised, varying
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.matrix_problem import MatrixProblem

_FAR = 1e30
"""In natural units, an actuator's missing limit: 0 · ∞ would be NaN."""
_MOST_STRETCH = 1e4
"""Between two inputs' natural units, in the paper's |u|. More would only lose the digits of u."""
_FEW_FACES = 16
"""Up to so many, a sum picks one out faster than a gather does."""
Cuts = Callable[..., tuple[FaceSlopes, PerFace]]
"""A `Partial` that gives each face's normal and room; or given indices, those faces' alone."""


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
    """K, with what its projection, any targets and any braking need to know of θ."""

    gain: Tree
    projection: Projection
    steady: Tracking | None = None
    brakes: Brakes | None = None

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
        brakes = Brakes.of(problem, theta, gain) if isinstance(gain, Braked) else None
        return cls(gain, Projection(elimination.inverse(root).T), steady, brakes)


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
    if controller.brakes is not None:
        given = controller.gain.braking, wanted, x, (controller.steady, target)
        wanted = controller.brakes.applied(problem, theta, *given)
    return projected_move(problem, theta, controller.projection, x, wanted)


def projected_move(
    problem: MatrixProblem, theta: Pair, projection: Projection, x: Position, wanted: Control
) -> Move:
    """`wanted` made safe for θ by the class's rule, or else the least unsafe control."""
    target = wanted
    if family_of(problem).smallest:
        target = problem.saturate(wanted)
        room = _limits(*problem.limits, theta[1], problem.expected(theta, x, target))[1]
        target = jnp.where((room >= 0).all(0)[None], target, 0.0)
    cuts = Partial(_limits, *problem.limits, theta[1], problem.expected(theta, x, target))
    u = screened(
        problem,
        projection,
        lambda: (cuts()[1] >= 0).all(0) & (problem.saturate(target) == target).all(0),
        target,
        lambda: nearest_control(problem, cuts, target, projection).point,
    )
    return Move(problem.expected(theta, x, u), u)


def screened(
    problem: MatrixProblem,
    projection: Projection,
    is_safe: Callable[[], Flag],
    unchanged: Tree,
    search: Callable[[], Tree],
) -> Tree:
    """`search()`, which must give `unchanged` where the wish `is_safe`, and is skipped if all are.

    A safe set has many faces, and braking keeps nearly every step clear of them.
    """
    if projection.fixed_work or not problem.has_safe_set:
        return search()
    doubtful = in_any_run(jnp.any(~is_safe()))
    return lax.cond(doubtful, search, lambda: varying(unchanged, jax.tree.leaves(unchanged)[0]))


def given_cuts(normals: FaceSlopes, room: PerFace) -> Cuts:
    return Partial(_given, normals, room)


def _given(normals: FaceSlopes, room: PerFace, indices: Number = None) -> Pair:
    return (normals, room) if indices is None else (picked(normals, indices), picked(room, indices))


def _limits(
    faces: Number, bounds: Number, inputs: Number, y: Position, indices: Number = None
) -> Pair:
    if indices is not None:
        both = _gathered(joined(faces, bounds[:, None], axis=1), indices)
        faces, bounds = both[:, :-1], both[:, -1]
    return face_slopes(faces, inputs), widened(bounds, y.ndim) - times(faces, y)


def _gathered(table: Number, indices: Number) -> Number:
    if len(table) <= _FEW_FACES:
        return picked(widened(table, indices.ndim + 1), indices)
    return jnp.moveaxis(jnp.take(table, indices.astype(int), 0, mode="clip"), -1, 1)


def nearest_control(
    problem: MatrixProblem,
    cuts: Cuts,
    target: Inputs,
    projection: Projection,
    kept: Rows | None = None,
    pivoting: Flag | bool = False,
) -> Nearest:
    """The admissible u with `normals @ (u − target) ≤ room` that is nearest to `target`.

    The rows `kept` from an earlier call apply too, and must be all zeros without `pivoting`.
    """
    metric = projection.metric
    faces, limits = _columns(*cuts(), metric).rows(), _actuator(problem, target, metric)
    half, actuator = len(faces) // 2 * problem.two_sided, limits.rows()
    inputs, others = len(actuator) // 2, [limits] + ([] if kept is None else [Columns.of(kept)])
    upper = joined(faces[:half], actuator[:inputs])
    lower = joined(faces[half : 2 * half], actuator[inputs:])
    # Of two opposite rows, the nearer one is likely to be all that matters.
    nearer = jnp.where((upper[:, OFFSET] < lower[:, OFFSET])[:, None], upper, lower)
    likely = joined(nearer, faces[2 * half :]) if len(target) > 1 else None
    rows, likely = materialised(lax.stop_gradient((joined(faces, actuator), likely)))
    rows_at = Partial(
        functools.partial(_rows_at, len(faces)), cuts, metric, jax.tree.map(joined, *others)
    )
    polytope = Polytope(rows, rows[:0] if kept is None else kept, likely, pivoting)
    found = nearest(polytope, rows_at, fixed_work=projection.fixed_work)
    return found._replace(point=problem.saturate(target + times(metric, found.point)))


def _columns(normals: FaceSlopes, room: PerFace, metric: Metric) -> Columns:
    return Columns(product(normals, metric), room, jnp.ones_like(room))


def _actuator(problem: MatrixProblem, target: Inputs, metric: Metric) -> Columns:
    """Its upper limits and then its lower ones, which never yield."""
    if problem.control is None:
        return Columns.of(no_rows(target)[:0])
    far, units = _FAR * problem.input_units, widened(problem.input_units, target.ndim)
    low, high = (widened(jnp.clip(end, -far, far), target.ndim) for end in problem.control)
    room = joined((high - target) / units, (target - low) / units)
    return Columns(
        joined(metric / units[:, None], -metric / units[:, None]), room, jnp.zeros_like(room)
    )


def _rows_at(faces: int, cuts: Cuts, metric: Metric, others: Columns, indices: Number) -> Columns:
    def either(face: Number, other: Number) -> Number:
        is_face = (indices >= 0) & (indices < faces)
        is_face = is_face if face.ndim == indices.ndim else is_face[:, None]
        return jnp.where(is_face, face, picked(other, indices - faces))

    return Columns(*map(either, _columns(*cuts(indices), metric), others))


def face_slopes(faces: Number, inputs: Number) -> Number:
    """`faces @ inputs`, with 0 for what is only rounding: no control should be spent on that."""
    normals, sizes = product(faces, inputs), product(abs(faces), abs(inputs))
    return jnp.where(abs(normals) < 64 * jnp.finfo(normals.dtype).eps * sizes, 0.0, normals)
