"""Θ as the image of a box: the unknown numbers of a plant with several states.

    row j of (A, B) = known_j + ξ_g @ rows_j,   where g is the row's group, and |ξ − middle| ≤ half

An unknown is a parameter, or an entry of (A, B). Rows that share a parameter form a group, so
without parameters each row is a group, and its unknowns are its entries. Groups are padded to one
size with unknowns of no width. All of this works on NumPy and JAX arrays, with any runs last.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.batch_last import widened
from safelqr_jax.numerics.pytrees import Struct, is_traced
from safelqr_jax.numerics.types import Flag, Number


class Box(NamedTuple):
    """Of the unknowns, as (group, unknown)."""

    half: Number
    middle: Number


class Unknowns(Struct):
    """Build it with `of`.

    Attributes:
        box: all of Θ.
        known: what (A, B) is when every unknown is 0.
        rows: what each unknown of its group adds to a row, as (state, unknown, column).
        groups: 1 where a group holds a row, as (group, state).
        readout: like `rows`, but from a change of (A, B) to the least change of ξ that makes it.
        blur: how much of each unknown shows in another's `readout`. It is the identity unless
            parameters and uncertain entries overlap.
        parameters: 1 at each parameter's place, as (parameter, group, unknown), if there are any.
        ranges: their physical values at −1 and 1.
    """

    box: Box
    known: Number
    rows: Number
    groups: Number
    readout: Number
    blur: Number
    parameters: Number = None
    ranges: Number = None

    @classmethod
    def of(cls, centre: np.ndarray, spread: np.ndarray, terms: np.ndarray, ranges: Number) -> Self:
        """`terms` has one (A, B) for each parameter, side by side like the other two."""
        moved, count = (terms != 0).sum(2) > 0, len(terms)
        linked = np.linalg.matrix_power(
            moved.T @ moved | np.eye(len(centre), dtype=bool), len(centre)
        )
        firsts, labels = np.unique(linked.argmax(1), return_inverse=True)
        groups = np.arange(len(firsts))[:, None] == labels
        listed = (spread > 0) | (count == 0)
        basis = np.vstack([terms, np.eye(spread.size).reshape(-1, *spread.shape)[listed.ravel()]])
        middles, halves = np.r_[np.zeros(count), centre[listed]], np.r_[[1] * count, spread[listed]]
        owners = labels[basis.any(2).argmax(1)]
        size = np.bincount(owners).max()
        places = np.zeros((len(basis), len(groups), size))
        for index, group in enumerate(owners):
            places[index, group, np.sum(owners[:index] == group)] = 1
        box = Box(np.tensordot(halves, places, 1), np.tensordot(middles, places, 1))
        rows = np.einsum("kd,kjz->jdz", places.sum(1), basis)
        readout = np.zeros_like(rows)
        for half, members in zip(box.half, groups, strict=True):
            readout[members] = _pseudo_inverse(rows[members], half)
        blur = np.einsum("gj,jdz,jez->gde", groups, readout, rows)
        named = (places[:count], np.array(ranges)) if count else ()
        return cls(box, centre * ~listed, rows, 1.0 * groups, readout, blur, *named)

    def scaled(self, factors: Number) -> Self:
        """For plants whose entries are multiplied by these."""
        rows, readout = self.rows * factors[:, None], self.readout / factors[:, None]
        return self.replace(known=self.known * factors, rows=rows, readout=readout)

    @property
    def terms(self) -> Number:
        """Each parameter's (A, B), side by side."""
        return _sum("pgd,gj,jdz->pjz", self.parameters, self.groups, self.rows)

    def plant(self, values: Number) -> Number:
        """(A, B) side by side, for these values of the unknowns."""
        return widened(self.known, values.ndim) + self.onto_rows(values, self.rows)

    def spread(self, half: Number) -> Number:
        """The half-widths of the entries in such a box, without what its parameters add."""
        if self.parameters is not None:
            half = half * (1 - self.parameters.sum(0))
        return self.onto_rows(half, self.rows)

    def widths(self, half: Number) -> Number:
        """And with that."""
        return self.onto_rows(half, abs(self.rows))

    def onto_rows(self, values: Number, rows: Number) -> Number:
        return _sum("jd...,jdz->jz...", _sum("gd...,gj->jd...", values, self.groups), rows)

    def values(self, plant: Number) -> Number:
        """The unknowns that give this plant of Θ, or of several such the nearest to the middle."""
        change = plant - widened(self.plant(self.box.middle), plant.ndim)
        return widened(self.box.middle, plant.ndim) + self.read(change, self.readout)

    def read(self, change: Number, readout: Number) -> Number:
        return _sum("jd...,gj->gd...", _sum("jz...,jdz->jd...", change, readout), self.groups)

    def holds(self, box: Box, plant: Number, rounding: float) -> Flag:
        """Whether a box holds a plant, up to this relative error in its entries.

        Where unknowns overlap, a plant that is only just outside may pass too.
        """
        whole = self.plant(self.box.middle), self.widths(self.box.half)
        error = rounding * (abs(plant) + widened(abs(whole[0]) + whole[1], plant.ndim))
        change, blurred = plant - self.plant(box.middle), self.read(error, abs(self.readout))
        values = self.read(change, self.readout)
        near = abs(values) <= _sum("gde,ge...->gd...", abs(self.blur), box.half) + blurred
        left = abs(change - self.onto_rows(values, self.rows)) <= error + self.widths(blurred)
        return near.all((0, 1)) & (left & (abs(change) <= self.widths(box.half) + error)).all(
            (0, 1)
        )

    def hidden(self, mixes: Number = None) -> Number:
        """How far a plant's unknowns, or these mixes of them, may be from its `values`."""
        half = self.box.half
        unseen = np.eye(half.shape[1])[None] - self.blur
        return _sum("gde,ge->gd", abs(unseen if mixes is None else mixes @ unseen), half)

    def nearest(self, plant: np.ndarray) -> np.ndarray:
        """The plant of Θ that is nearest to this one, with each entry measured by its width."""
        from scipy.optimize import lsq_linear

        half, middle = self.box
        values = np.clip(self.values(plant), middle - half, middle + half)
        widths = self.widths(half)
        overlap = (self.hidden() > 1e-9 * half).any()
        if not overlap or np.all(abs(self.plant(values) - plant) <= 1e-9 * widths):
            return self.plant(values)
        free, varies = np.flatnonzero(half), widths > 0
        columns = np.eye(half.size)[free].T.reshape(*half.shape, -1) * half[..., None]
        system = self.onto_rows(columns, self.rows)[varies] / widths[varies, None]
        wanted = (plant - self.plant(middle))[varies] / widths[varies]
        return self.plant(middle + columns @ lsq_linear(system, wanted, (-1, 1), "bvls", 1e-14).x)

    def of_parameters(self, values: Number) -> Number:
        """The parameters among the unknowns, as θ between −1 and 1."""
        return _sum("pgd,gd...->p...", self.parameters, values)

    def physical(self, values: Number) -> Number:
        """The same in their own units."""
        low, high = (widened(end, values.ndim - 1) for end in self.ranges.T)
        return (low + high + (high - low) * self.of_parameters(values)) / 2


def _pseudo_inverse(rows: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Of one group. Unknowns are measured by their widths, and so are the entries."""
    system = (rows.transpose(0, 2, 1) * half).reshape(-1, len(half))
    widths = abs(system).sum(1)
    scales = (widths > 0) / np.where(widths > 0, widths, 1)
    inverse = np.linalg.pinv(system * scales[:, None], 1e-12)
    inverse = half[:, None] * np.where(abs(inverse) > 1e-14, inverse, 0) * scales
    return inverse.reshape(len(half), len(rows), -1).transpose(1, 0, 2)


def _sum(subscripts: str, *operands: Any) -> Number:
    return (jnp if is_traced(operands) else np).einsum(subscripts, *operands)
