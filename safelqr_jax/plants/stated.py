"""An ellipsoid of plants that a learner states, for either kind of plant.

    |row_j − centre_j|_V ≤ radius_j  for each row j of (A, B),  where V = L L'

Each kind's `Plant.cut_by` turns it into a region for its filter. The audit tests it as it stands.
"""

import contextlib
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import joined
from safelqr_jax.numerics.pytrees import Struct, is_traced, namespace, pick
from safelqr_jax.numerics.types import Flag, Number, Pair
from safelqr_jax.problem.base import Problem

NOT_DEFINITE = (
    "Region.ellipsoid: V must be symmetric and positive definite, the centre finite, and the "
    "radius at least 0. Add a ridge to sums.gram, which is 0 at first."
)
_ASYMMETRY, _ROUNDING = 1e-8, 1e-9
EDGE = 1 + 1e-6
"""The share of the radius that is still inside, after the rounding of a long thin ellipsoid."""


class StatedEllipsoid(Struct):
    """`factor` is each row's L. If it is not `valid`, the other fields only hold their places."""

    centre: Number
    factor: Number
    radius: Number
    valid: Number

    @classmethod
    def of(cls, centre: Pair, matrix: Number, radius: Number) -> Self:
        rows = _rows(centre)
        states, columns = rows.shape
        matrix = _shaped("V", matrix, (columns, columns), states)
        radius = _shaped("radius", radius, (), states)
        if not is_traced(matrix) and not (np.linalg.eigvalsh(np.nan_to_num(matrix)) > 0).all():
            raise InputError(NOT_DEFINITE)
        factor = jax.vmap(elimination.cholesky)(jnp.asarray(matrix))
        sizes = jnp.sqrt(jnp.diagonal(matrix, axis1=1, axis2=2))
        symmetric = abs(matrix - matrix.mT) <= _ASYMMETRY * sizes[:, None] * sizes[:, :, None]
        valid = (symmetric & jnp.isfinite(factor)).all() & jnp.isfinite(rows).all()
        valid &= (radius >= 0).all()
        # A known row without noise has the radius 0, but its centre is still rounded.
        least = 1e-30 + _ROUNDING * (sizes * abs(rows)).sum(1)
        given = rows, factor, jnp.clip(radius, least, 1e30)
        rows, factor, radius = pick(valid, given, (0.0, np.eye(columns)[None], 1e30))
        return cls(rows, factor, radius, valid)

    def shaped_like(self, problem: Problem) -> Self:
        if self.centre.shape != _rows(problem.centre).shape:
            raise InputError(
                f"Region.ellipsoid: the centre has {self.centre.shape[0]} rows of "
                f"{self.centre.shape[1]} entries. Shape it like epoch.problem.centre."
            )
        return self

    def contains(self, theta: Pair) -> Flag:
        """Up to rounding. Runs may be on the last axis."""
        if np.ndim(theta[0]) < self.centre.ndim:
            theta = theta[0][None, None], theta[1][None, None]
        rows = joined(*theta, axis=1)
        turned = (self.factor * (rows - self.centre)[:, :, None]).sum(1)
        return ((turned**2).sum(1) ** 0.5 <= EDGE * self.radius).all(0)


def _rows(centre: Any) -> Number:
    """(A, B) side by side."""
    centre = (
        [_numbers("the centre", each) for each in centre]
        if isinstance(centre, tuple | list)
        else []
    )
    shapes = [each.shape for each in centre]
    matrices = [len(shape) for shape in shapes] == [2, 2] and shapes[0] == shapes[1][:1] * 2
    if shapes != [(), ()] and not matrices:
        raise InputError(
            "Region.ellipsoid: the centre must be a pair (A, B) shaped like epoch.problem.centre, "
            f"not {f'the shapes {shapes}' if shapes else 'one array'}."
        )
    return jnp.block([[jnp.asarray(each, float) for each in centre]])


def _shaped(name: str, value: Any, shape: tuple[int, ...], states: int) -> Number:
    """With one for each row."""
    array = _numbers(name, value)
    if array.shape not in (shape, (states, *shape)):
        raise InputError(
            f"Region.ellipsoid: {name} must have the shape {shape}, or {(states, *shape)} for one "
            f"in each row of (A, B), not {array.shape}."
        )
    return namespace(array).broadcast_to(array, (states, *shape))


def _numbers(name: str, value: Any) -> Number:
    with contextlib.suppress(TypeError, ValueError):
        if (array := namespace(value).asarray(value)).dtype.kind in "iuf":
            return array.astype(float)
    raise InputError(f"Region.ellipsoid: {name} must hold only numbers, in rows of equal length.")
