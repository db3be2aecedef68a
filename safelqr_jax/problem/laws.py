"""Noise laws held as tables, at mean 0 and variance 1. The table is the law everywhere."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.types import Number
from safelqr_jax.numerics.xla import constant

NORMAL_REACH = 8.2
"""A smooth law's tails end where a standard normal's pass this: a chance of 1.2e-16."""
PANELS = 16
"""Of Gauss-Legendre points over a smooth law."""
MOST_ATOMS = 512
_NORMALS = np.linspace(-NORMAL_REACH, NORMAL_REACH, 8193)


def libraries(*values: Any) -> tuple[Any, Any]:
    """JAX for JAX inputs; otherwise NumPy and SciPy, which keep float64 whatever JAX is set to."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp, jax.scipy.special
    import scipy.special

    return np, scipy.special


class Table:
    """Rising `values` with their `chances`. `mean` and `std` are those it had before scaling."""

    def __init__(self, values: np.ndarray, chances: np.ndarray, ends: np.ndarray) -> None:
        self.chances = chances / chances.sum()
        self.mean = float(self.chances @ values)
        self.std = math.sqrt(self.chances @ (values - self.mean) ** 2)
        self.values = (values - self.mean) / self.std
        self.support = tuple(((ends - self.mean) / self.std).tolist())
        self.corners = tuple(end for end in self.support if math.isfinite(end))
        self.reach = float(abs(self.values).max())
        self.digest = hashlib.sha256(
            np.array([self.values, self.chances], "f4").tobytes()
        ).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    @functools.cached_property
    def subgaussian(self) -> float:
        """The least α with E exp(γw) ≤ exp(γ²α²/2), rounded up. No γ past 2 max|w| can bind."""
        from scipy.special import logsumexp

        slopes = np.geomspace(1e-2, 2 * self.reach, 256)
        slopes = np.concatenate([slopes, -slopes])
        logs = logsumexp(slopes[:, None] * self.values[None], axis=1, b=self.chances[None])
        worst = float(np.max(2 * logs / slopes**2))
        return 1.001 * math.sqrt(max(worst, 1.0))

    def quantile(self, p: Number) -> Number:
        raise NotImplementedError

    def beyond(self, w: Number, side: int) -> Number:
        """The chance of w or more if `side` is 1, and of w or less if it is −1."""
        raise NotImplementedError

    def tails(self, chance: Number) -> tuple[Number, Number]:
        """The values that are passed with this chance, below and above."""
        return self.quantile(chance), self.quantile(1 - chance)


class Atoms(Table):
    """A law on a few values."""

    def __init__(self, values: np.ndarray, chances: np.ndarray) -> None:
        super().__init__(values, chances, values[[0, -1]])

    def quantile(self, p: Number) -> Number:
        xp = libraries(p)[0]
        index = xp.searchsorted(_like(np.cumsum(self.chances)[:-1], p), p)
        return _like(self.values, p)[index]

    def beyond(self, w: Number, side: int) -> Number:
        xp = libraries(w)[0]
        rest = np.append(np.cumsum(self.chances[::-side])[::-1], 0)
        return _like(rest, w)[xp.searchsorted(_like(side * self.values[::side], w), side * w)]


class Smooth(Table):
    """A law as a rising function of a standard normal, linear between close knots."""

    def __init__(self, values: np.ndarray, ends: np.ndarray) -> None:
        super().__init__(values, np.exp(-(_NORMALS**2) / 2), ends)

    def from_normal(self, z: Number) -> Number:
        xp, cells = libraries(z)[0], len(_NORMALS) - 1
        place = xp.clip((z + NORMAL_REACH) * (cells / (2 * NORMAL_REACH)), 0, cells)
        index, values = xp.minimum(place.astype(np.int32), cells - 1), _like(self.values, z)
        return values[index] + (place - index) * (values[index + 1] - values[index])

    def to_normal(self, w: Number) -> Number:
        return libraries(w)[0].interp(w, _like(self.values, w), _like(_NORMALS, w))

    def quantile(self, p: Number) -> Number:
        return self.from_normal(libraries(p)[1].ndtri(p))

    def beyond(self, w: Number, side: int) -> Number:
        z = side * self.to_normal(w)
        return libraries(w)[1].ndtr(-z) * (z < NORMAL_REACH)

    def tails(self, chance: Number) -> tuple[Number, Number]:
        z = libraries(chance)[1].ndtri(chance)
        return self.from_normal(z), self.from_normal(-z)


def _like(values: np.ndarray, other: Number) -> Number:
    if isinstance(other, jax.Array):
        return constant(values, jnp.result_type(other, float))
    return values


@functools.lru_cache(maxsize=256)
def symmetric(kind: str, df: float | None) -> Smooth:
    """`laplace` or `student_t`."""
    from scipy import special

    tail = special.ndtr(-abs(_NORMALS))
    size = -np.log(2 * tail) if kind == "laplace" else -special.stdtrit(df, tail)
    return Smooth(np.sign(_NORMALS) * size, np.array([-np.inf, np.inf]))


def two_point(chance: float) -> Atoms:
    return Atoms(np.array([0.0, 1.0]), np.array([1 - chance, chance]))


@functools.lru_cache(maxsize=256)
def empirical(residuals: tuple[float, ...]) -> Atoms:
    values, counts = np.unique(residuals, return_counts=True)
    return Atoms(values, counts.astype(float))


def thinned(residuals: Any) -> tuple[float, ...]:
    """Sorted, and if there are too many, evenly spaced ranks from the least to the largest."""
    try:
        values = np.sort(np.asarray(residuals, float), axis=0)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or len(values) < 2 or not 0 < values[-1] - values[0] < 1e30:
        raise InputError("noise.residuals: expected a list of finite numbers, not all the same.")
    ranks = np.linspace(0, len(values) - 1, min(len(values), MOST_ATOMS))
    return tuple(values[ranks.round().astype(int)].tolist())


@functools.lru_cache(maxsize=256)
def from_quantile(quantile: Callable[[Any], Any]) -> Smooth:
    """A user's law, once quadrature has proved able to integrate it."""
    from scipy.special import ndtr

    with on_cpu(), jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        found = np.asarray(quantile(np.append(ndtr(_NORMALS), [0.0, 1.0])), float)
    values, ends = found.ravel()[:-2], found.ravel()[-2:]
    usable = values.shape == _NORMALS.shape and np.isfinite(values).all() and values[-1] > values[0]
    if not usable or np.diff(values)[abs(_NORMALS[1:]) < 6].min() < 0:
        raise InputError(
            "noise.law: expected a quantile function, which maps an array of chances between 0 "
            "and 1 to finite, rising values."
        )
    ends = np.where(np.isfinite(ends), ends, [-np.inf, np.inf])
    law = Smooth(np.maximum.accumulate(values), ends)
    points, weights = np.polynomial.legendre.leggauss(14)
    z = ((np.arange(PANELS)[:, None] + (1 + points) / 2).ravel() * 2 / PANELS - 1) * NORMAL_REACH
    squares = law.from_normal(z) ** 2 * np.tile(weights, PANELS) * np.exp(-(z**2) / 2)
    squares *= NORMAL_REACH / PANELS / math.sqrt(2 * math.pi)
    if abs(squares.sum() - 1) > 2e-5 or squares[abs(z) > 7].sum() > 1e-3:
        raise InputError(
            "noise.law: has a gap, a sharp corner or too heavy a tail for quadrature. Give draws "
            "from it instead, as Noise('empirical', residuals=draws)."
        )
    return law
