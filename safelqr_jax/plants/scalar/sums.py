"""The sufficient statistics of least squares, in a form that stays accurate at any horizon.

(â, b̂) = (Σ z z')⁻¹ Σ z x',  for z = (x, u) and the next position x'
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair, PerRun
from safelqr_jax.plants.matrix.sums import MatrixSums
from safelqr_jax.problem.base import Problem


class Products(NamedTuple):
    """Plain sums of products, with y standing for the next position."""

    xx: PerRun
    xu: PerRun
    uu: PerRun
    xy: PerRun
    uy: PerRun

    @classmethod
    def of(cls, x: PerRun, u: PerRun, following: PerRun) -> "Products":
        return cls(x * x, x * u, u * u, x * following, u * following)

    def __add__(self, other: "Products") -> "Products":  # type: ignore[override]
        return Products(*(a + b for a, b in zip(self, other, strict=True)))

    def sums(self) -> "Sums":
        return Sums.from_products(*self)

    def cost(self, problem: Problem) -> PerRun:
        return problem.q * self.xx + problem.r * self.uu


class Sums(Struct):
    """Σ z z' and Σ z x' for z = (x, u), factored through v = u − slope · x.

    Under an almost linear controller Σ z z' is almost singular, and its determinant would be lost
    in rounding. Here it is the product `xx · vv`. Works on NumPy and JAX arrays alike.

    Attributes:
        xx: Σ x².
        slope: Σ x u / Σ x².
        vv: Σ v².
        drift: Σ x x' / Σ x², which estimates a + b · slope.
        vy: Σ v x'.

    Examples:
        >>> import safelqr_jax as sl
        >>> data = sl.Sums.from_products(xx=1.0, xu=0.0, uu=1.0, xy=0.8, uy=2.0)
        >>> (sl.Sums.prior(centre=(1.0, 1.0), weights=(1.0, 1.0)) + data).estimate
        (0.9, 1.5)
    """

    xx: Number = 0.0
    slope: Number = 0.0
    vv: Number = 0.0
    drift: Number = 0.0
    vy: Number = 0.0

    @classmethod
    def from_products(cls, xx: Number, xu: Number, uu: Number, xy: Number, uy: Number) -> "Sums":
        """From plain sums of products, with y standing for x'."""
        slope = xu / (xx + (xx == 0))
        vv = uu - slope * xu
        return cls(xx, slope, vv * (vv > 0), xy / (xx + (xx == 0)), uy - slope * xy)

    @classmethod
    def prior(cls, centre: Pair, weights: Pair) -> Any:
        """A ridge penalty with V₀ = diag(weights) around `centre`. Add it to the data."""
        if np.ndim(centre[0]) == 2:
            return MatrixSums.prior(centre, weights)
        return cls(weights[0], 0.0, weights[1], centre[0], weights[1] * centre[1])

    def __add__(self, other: "Sums") -> "Sums":
        xx = self.xx + other.xx
        share = other.xx / (xx + (xx == 0))
        slope_gap, drift_gap = other.slope - self.slope, other.drift - self.drift
        between = self.xx * share * slope_gap
        return Sums(
            xx,
            self.slope + share * slope_gap,
            self.vv + other.vv + between * slope_gap,
            self.drift + share * drift_gap,
            self.vy + other.vy + between * drift_gap,
        )

    @property
    def uu(self) -> Number:
        return self.vv + self.slope**2 * self.xx

    @property
    def gram(self) -> Number:
        """Σ z z', for z = (x, u). Its side is the number of states and inputs."""
        xu = self.slope * self.xx
        return jnp.array([[self.xx, xu], [xu, self.uu]])

    @property
    def cross(self) -> Number:
        """Σ x' z', for the next position x'. It has a row for each state, even if that is one."""
        xy = self.drift * self.xx
        return jnp.array([[xy, self.vy + self.slope * xy]])

    @property
    def determinant(self) -> Number:
        return self.xx * self.vv

    @property
    def log_determinant(self) -> Number:
        """Of `gram`. Add a prior first."""
        return jnp.log(self.determinant)

    @property
    def least_known(self) -> Number:
        """The larger diagonal entry of the inverse of Σ z z'."""
        return jnp.maximum(self.xx, self.uu) / self.determinant

    def sampled(self, key: jax.Array, spread: Number = 1.0) -> "Sums":
        """The same sums, with their estimate moved by a draw from N(0, spread² V⁻¹)."""
        first, second = spread * jax.random.normal(key, (2,))
        drift, vy = self.drift + first / self.xx**0.5, self.vy + second * self.vv**0.5
        return self.replace(drift=drift, vy=vy)

    def mirrored(self, theta: Pair) -> "Sums":
        """The same sums, if the plant θ had met noise of the opposite sign."""
        a, b = theta
        return self.replace(
            drift=2 * (a + b * self.slope) - self.drift, vy=2 * b * self.vv - self.vy
        )

    @property
    def estimate(self) -> Pair:
        """The least-squares (a, b). Add a prior first."""
        b = self.vy / self.vv
        return self.drift - self.slope * b, b
