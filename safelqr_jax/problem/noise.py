"""The four noise laws. All are symmetric with mean 0, and are defined here at variance 1."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.problem import checks
from safelqr_jax.problem.own_noise import checked_reach, survival_from_shape
from safelqr_jax.pytrees import Number, Struct, is_traced

KINDS = ("gaussian", "uniform", "truncated_gaussian", "triangular")
DEFAULT_CUTOFF = 3.0
GAUSSIAN_REACH = 8.5
"""Quadrature ignores Gaussian noise beyond this many standard deviations: a mass of 2e-17."""

_ROOT2, _ROOT3, _ROOT6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)


class Noise(Struct):
    """A noise law with standard deviation `std`.

    `cutoff` is for `truncated_gaussian` alone: a standard normal is cut at ±cutoff (default 3) and
    then rescaled to `std`.

    A subclass may bring another symmetric law with standard deviation `std`, by overriding both
    `quantile` and `shape`. They are checked against each other, and all else follows from them.

    >>> round(Noise("uniform", std=2).bound, 4)
    3.4641
    """

    kind: str = "gaussian"
    std: Number = 1.0
    cutoff: Number | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise unknown("noise.kind", self.kind, KINDS)
        if self.kind != "truncated_gaussian" and self.cutoff is not None:
            raise InputError("noise.cutoff: only truncated_gaussian has a cutoff. Remove it.")
        if not is_traced(self.std):
            vars(self)["std"] = checks.positive("noise.std", self.std)
        if self.kind == "truncated_gaussian" and not is_traced(self.cutoff):
            given = DEFAULT_CUTOFF if self.cutoff is None else self.cutoff
            cutoff = vars(self)["cutoff"] = checks.number("noise.cutoff", given)
            if not 0.1 <= cutoff <= 8:
                raise InputError(f"noise.cutoff: must be between 0.1 and 8, got {cutoff:g}.")

        if self.is_own:
            checks.untraced("noise", self)
            vars(self)["_reach"] = checked_reach(self)

    @property
    def is_own(self) -> bool:
        """Whether a subclass has replaced the law."""
        methods = ("quantile", "shape", "sample")
        return any(getattr(type(self), name) is not getattr(Noise, name) for name in methods)

    @property
    def is_gaussian(self) -> bool:
        return self.kind == "gaussian" and not self.is_own

    @property
    def bounded(self) -> bool:
        return self.kind != "gaussian"

    @property
    def bound(self) -> Number:
        """w̄, the largest possible |w|."""
        if self.kind == "truncated_gaussian":
            return self.std * self.cutoff / self._truncation()[1]
        return self.std * {"gaussian": math.inf, "uniform": _ROOT3, "triangular": _ROOT6}[self.kind]

    @property
    def support(self) -> tuple[Number, Number]:
        return -self.bound, self.bound

    @property
    def reach(self) -> Number:
        """The largest |w| that an integral has to cover."""
        if "_reach" in vars(self):
            return vars(self)["_reach"] * self.std
        return self.bound if self.bounded else GAUSSIAN_REACH * self.std

    @property
    def corners(self) -> tuple[Number, ...]:
        """Where the density jumps or has a kink."""
        return (*(self.support if self.bounded else ()), *[0.0] * (self.kind == "triangular"))

    @property
    def subgaussian(self) -> Number:
        """α with E exp(γw) ≤ exp(γ²α²/2). All four laws are strictly subgaussian: α = std."""
        return self.std

    def quantile(self, p: Number) -> Number:
        """F⁻¹(p). For the far upper tail use −quantile(small), which keeps its precision."""
        xp, special = _libraries(self, p)
        side, tail = xp.sign(p - 0.5), xp.minimum(p, 1 - p)
        if self.kind == "gaussian":
            return self.std * special.ndtri(p)
        if self.kind == "uniform":
            return self.bound * (2 * p - 1)
        if self.kind == "triangular":
            return side * self.bound * (1 - xp.sqrt(2 * tail))
        mass, spread = self._truncation()
        size = -special.ndtri(special.ndtr(-self.cutoff) + tail * mass)  # type: ignore[operator]
        return side * self.std * xp.minimum(size, self.cutoff) / spread

    def survival(self, w: Number) -> Number:
        """P(noise ≥ w), accurate far into the upper tail."""
        if self.is_own:
            return survival_from_shape(self, w, self.reach)
        xp, special = _libraries(self, w)
        if self.kind == "gaussian":
            return special.ndtr(-w / self.std)
        z = xp.clip(w / self.bound, -1, 1)
        if self.kind == "uniform":
            return (1 - z) / 2
        if self.kind == "triangular":
            return xp.where(z > 0, (1 - z) ** 2 / 2, 1 - (1 + z) ** 2 / 2)
        beyond = special.ndtr(-z * self.cutoff) - special.ndtr(-self.cutoff)  # type: ignore[operator]
        return beyond / self._truncation()[0]

    def shape(self, w: Number) -> Number:
        """The density on the support, up to a constant factor."""
        if self.kind == "uniform":
            return jnp.ones_like(w)
        if self.kind == "triangular":
            return 1 - jnp.abs(w) / self.bound
        spread = self._truncation()[1] if self.bounded else 1.0
        return jnp.exp(-((w * spread / self.std) ** 2) / 2)

    def sample(self, key: jax.Array, shape: tuple[int, ...], dtype: Any = float) -> jax.Array:
        """Independent draws."""
        if self.is_gaussian:
            return self.std * jax.random.normal(key, shape, dtype)
        least = 0.0 if self.bounded else jnp.finfo(dtype).eps / 2
        return self.quantile(jnp.maximum(jax.random.uniform(key, shape, dtype), least))

    def _truncation(self) -> tuple[Number, Number]:
        """The mass and the standard deviation of a standard normal inside ±cutoff."""
        cutoff: Number = self.cutoff
        xp, special = _libraries(cutoff)
        mass = special.erf(cutoff / _ROOT2)
        edge = xp.exp(-(cutoff**2) / 2) / math.sqrt(2 * math.pi)
        return mass, xp.sqrt(1 - 2 * cutoff * edge / mass)


def _libraries(*values: Any) -> tuple[Any, Any]:
    """JAX for JAX inputs; otherwise NumPy and SciPy, which keep float64 whatever JAX is set to."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp, jax.scipy.special
    import scipy.special

    return np, scipy.special
