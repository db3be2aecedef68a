"""The noise laws. All have mean 0. Four have closed forms, and the others are tables."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from safelqr_jax.errors import InputError, unknown
from safelqr_jax.numerics.pytrees import Struct, is_traced
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.problem import checks, laws
from safelqr_jax.problem.laws import libraries

KINDS = (
    *("gaussian", "uniform", "truncated_gaussian", "triangular"),
    *("laplace", "student_t", "two_point", "empirical"),
)
PARAMETERS = {
    "cutoff": "truncated_gaussian",
    "df": "student_t",
    "chance": "two_point",
    "residuals": "empirical",
}
"""The kind that each belongs to."""
_RANGES = {"cutoff": (3.0, 0.1, 8), "df": (5.0, 3, 1000), "chance": (0.5, 0.001, 0.999)}
"""The default, the least and the most."""
GAUSSIAN_REACH = 8.5
"""Quadrature ignores Gaussian noise beyond this many standard deviations: a mass of 2e-17."""

_ROOT2, _ROOT3, _ROOT6 = math.sqrt(2), math.sqrt(3), math.sqrt(6)


class Noise(Struct):
    """A noise law with mean 0.

    Attributes:
        kind: gaussian, uniform, truncated_gaussian, triangular, laplace, student_t, two_point or
            empirical.
        std: the standard deviation. By default 1, or that of `residuals`.
        cutoff: for `truncated_gaussian`, where a standard normal is cut before it is scaled.
        df: the degrees of freedom of `student_t`.
        chance: that of the upper value of `two_point`.
        residuals: the values that `empirical` draws from.
        law: in place of a kind, a quantile function on arrays. It is centred and scaled to `std`.
        alpha: for an unbounded `law` that is subgaussian, its constant α over `std`.

    Examples:
        >>> import safelqr_jax as sl
        >>> round(sl.Noise("uniform", std=2).bound, 4)
        3.4641
    """

    _static: ClassVar[tuple[str, ...]] = ("df", "chance", "residuals", "law", "alpha", "_table")

    kind: str = "gaussian"
    std: Number = None
    cutoff: Number | None = None
    df: float | None = None
    chance: float | None = None
    residuals: Any = None
    law: Callable[[Any], Any] | None = None
    alpha: float | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        if self.kind not in KINDS:
            raise unknown("noise.kind", self.kind, KINDS)
        for name, owner in PARAMETERS.items():
            if self.kind != owner and fields[name] is not None:
                raise InputError(f"noise.{name}: only {owner} has a {name}. Remove it.")
            if self.kind == owner and name in _RANGES and not is_traced(self.cutoff):
                default, least, most = _RANGES[name]
                given = default if fields[name] is None else fields[name]
                value = fields[name] = checks.number(f"noise.{name}", given)
                if not least <= value <= most:
                    raise InputError(
                        f"noise.{name}: must be between {least:g} and {most:g}, got {value:g}."
                    )
        if self.kind == "empirical":
            fields["residuals"] = laws.thinned(self.residuals)
        if self.std is None:
            fields["std"] = laws.empirical(self.residuals).std if self.residuals else 1.0
        if not is_traced(self.std):
            fields["std"] = checks.positive("noise.std", self.std)
        fields["_table"] = None
        fields["_table"] = self._own_table() if self.is_own else self._built_in_table()
        if self.alpha is not None:
            fields["alpha"] = checks.positive("noise.alpha", self.alpha)
            if self.table is None or not self.is_own or self.bounded:
                raise InputError("noise.alpha: is for an unbounded law of your own. Remove it.")
            if self.alpha < (least := self.table.subgaussian / 1.002):
                raise InputError(f"noise.alpha: this law needs at least {least:.4g}.")

    def _built_in_table(self) -> laws.Table | None:
        if self.kind in ("laplace", "student_t"):
            return laws.symmetric(self.kind, self.df)
        if self.chance is not None:
            return laws.two_point(self.chance)
        return self.residuals and laws.empirical(self.residuals)

    def _own_table(self) -> laws.Table:
        if self.law is not None:
            if not callable(self.law) or self.kind != "gaussian":
                raise InputError("noise.law: expected a quantile function, and no kind beside it.")
            return laws.from_quantile(self.law)
        checks.untraced("noise", self)
        if type(self).quantile is not Noise.quantile:
            table = laws.from_quantile(self.quantile)
            if max(abs(table.mean / self.std), abs(table.std / self.std - 1)) < 1e-5:
                return table
        raise InputError(
            f"noise: in {type(self).__name__}, quantile must give a law with mean 0 and standard "
            "deviation std. Noise(law=quantile) centres and scales one for you."
        )

    @property
    def table(self) -> laws.Table | None:
        """The law at variance 1, unless it has a closed form."""
        return vars(self)["_table"]

    @property
    def is_own(self) -> bool:
        """Whether `law`, or a subclass, has replaced the kind."""
        methods = ("quantile", "shape", "sample")
        overridden = (getattr(type(self), name) is not getattr(Noise, name) for name in methods)
        return self.law is not None or any(overridden)

    @property
    def name(self) -> str:
        return "your own law" if self.is_own else self.kind

    @property
    def is_gaussian(self) -> bool:
        return self.kind == "gaussian" and not self.is_own

    @property
    def bounded(self) -> bool:
        return self.kind != "gaussian" if self.table is None else len(self.table.corners) == 2

    @property
    def bound(self) -> Number:
        """w̄, the largest possible |w|."""
        if self.table is not None:
            return self.std * max(map(abs, self.table.support))
        if self.kind == "truncated_gaussian":
            return self.std * self.cutoff / self._truncation()[1]
        return self.std * {"gaussian": math.inf, "uniform": _ROOT3, "triangular": _ROOT6}[self.kind]

    @property
    def support(self) -> Pair:
        if self.table is not None:
            return self.std * self.table.support[0], self.std * self.table.support[1]
        return -self.bound, self.bound

    @property
    def reach(self) -> Number:
        """The largest |w| that an integral has to cover."""
        if self.table is not None:
            return self.std * self.table.reach
        return self.bound if self.bounded else GAUSSIAN_REACH * self.std

    @property
    def corners(self) -> tuple[Number, ...]:
        """Where the density jumps or has a kink."""
        middle = [0.0] * (self.kind in ("triangular", "laplace"))
        if self.table is not None:
            return (*(self.std * each for each in self.table.corners), *middle)
        return (*(self.support if self.bounded else ()), *middle)

    @property
    def is_subgaussian(self) -> bool:
        """Whether `subgaussian` is valid. If not, no learner's guarantee holds."""
        return self.table is None or self.bounded or self.alpha is not None

    @property
    def subgaussian(self) -> Number:
        """α with E exp(γw) ≤ exp(γ²α²/2). For a law that has none, `std` stands in."""
        if self.table is not None and self.bounded:
            return self.std * self.table.subgaussian
        return self.std * (self.alpha or 1.0)

    def tails(self, chance: Number) -> Pair:
        """The least and the largest w, but for this chance on each side of an unbounded law."""
        if self.bounded:
            return self.support
        if self.table is not None:
            return jax.tree.map(lambda end: self.std * end, self.table.tails(chance))
        return self.quantile(chance), -self.quantile(chance)

    def quantile(self, p: Number) -> Number:
        """F⁻¹(p). `tails` keeps its precision far into the upper tail."""
        if self.table is not None:
            return self.std * self.table.quantile(p)
        xp, special = libraries(self, p)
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

    def survival(self, w: Number, side: int = 1) -> Number:
        """P(side · noise ≥ w), accurate far into the tail."""
        if self.table is not None:
            return self.table.beyond(side * w / self.std, side)
        xp, special = libraries(self, w)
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
        """The density of a closed form on its support, up to a constant factor."""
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
        if isinstance(self.table, laws.Smooth):
            return self.std * self.table.from_normal(jax.random.normal(key, shape, dtype))
        return self.quantile(jax.random.uniform(key, shape, dtype))

    def _truncation(self) -> tuple[Number, Number]:
        """The mass and the standard deviation of a standard normal inside ±cutoff."""
        cutoff: Number = self.cutoff
        xp, special = libraries(cutoff)
        mass = special.erf(cutoff / _ROOT2)
        edge = xp.exp(-(cutoff**2) / 2) / math.sqrt(2 * math.pi)
        return mass, xp.sqrt(1 - 2 * cutoff * edge / mass)
