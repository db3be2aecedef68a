"""Validation of single values. Each check returns the clean value or names the field at fault."""

import math
import numbers
import re
import sys
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import jax
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import is_traced

MAX_HORIZON = 2**62
MAX_SEED = 2**32 - 1
MAX_RUNS = 2**24
MAX_MAGNITUDE = 1e30
ROUNDING = 2e-7
"""The relative error of a number that has passed through float32, with some to spare."""


def untraced(field: str, value: Any) -> None:
    """Reading a value on the host would silently lose its derivative, or its mask."""
    if np.ma.is_masked(value):
        raise InputError(f"{field}: has masked entries. Fill them, or leave them out.")
    if is_traced(value):
        raise InputError(
            f"{field}: is traced by JAX, but simulate and its options work on the host. For jit, "
            "vmap or grad, use make_rollout for a run, and monte_carlo_cost for a scenario."
        )


def option(learner: Any, name: str, check: Callable[[str, Any], float]) -> None:
    """Cleans a learner's number in place, unless it is traced."""
    if not is_traced(value := getattr(learner, name)):
        vars(learner)[name] = check(f"learner.{name}", value)


def number(field: str, value: Any, *, infinite: bool = False) -> float:
    """A real number. Where it may be `infinite`, it may have any size."""
    untraced(field, value)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{field}: expected a number, got {value!r}.")
    size: Any = abs(value)
    if size != size:
        raise InputError(f"{field}: NaN is not allowed. Give a number.")
    if infinite and size > sys.float_info.max:
        return math.inf if size == value else -math.inf
    if size > MAX_MAGNITUDE and not infinite:
        raise InputError(f"{field}: must be finite and at most {MAX_MAGNITUDE:g} in size.")
    return float(value)


def positive(field: str, value: Any) -> float:
    """A finite number above zero."""
    clean = number(field, value)
    if clean < 1 / MAX_MAGNITUDE:
        raise InputError(f"{field}: must be above 0 (at least 1e-30), got {clean:g}.")
    return clean


def not_negative(field: str, value: Any) -> float:
    if (clean := number(field, value)) < 0:
        raise InputError(f"{field}: must be 0 or more, got {clean:g}.")
    return clean


def flag(field: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{field}: expected true or false, got {value!r}.")
    return bool(value)


def probability(field: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    clean = number(field, value)
    if not 0 < clean < 1:
        raise InputError(f"{field}: must lie strictly between 0 and 1, got {clean:g}.")
    return clean


def risk(value: Any, *, needed: bool, band: bool) -> None:
    if value is not None and not band:
        raise InputError("limits.risk: applies to limits.position only. Remove it.")
    if value is None and needed:
        raise InputError(
            "limits.risk: unbounded noise leaves any band sooner or later. Give the accepted "
            "chance of ever leaving limits.position, such as risk = 0.01."
        )


def chance_per_step(risk: Any, horizon: int | None, bounded: bool) -> Any:
    """Of leaving a band on one side."""
    if horizon is None and not bounded:
        raise InputError(
            "horizon: under unbounded noise, limits.position and limits.risk give limits "
            "that depend on the number of steps. Give a horizon."
        )
    return 0.0 if risk is None or horizon is None else risk / (2.0 * horizon)


def pair(field: str, value: Any, *, infinite: bool = False) -> tuple[float, float]:
    """Exactly two numbers."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if not is_sequence or len(value) != 2:
        raise InputError(f"{field}: expected two numbers such as [0.9, 1.1], got {value!r}.")
    return number(field, value[0], infinite=infinite), number(field, value[1], infinite=infinite)


def interval(field: str, value: Any, *, infinite: bool = False) -> tuple[float, float]:
    """Two numbers in increasing order."""
    low, high = pair(field, value, infinite=infinite)
    if low > high:
        raise InputError(f"{field}: the interval is reversed. Write [{high:g}, {low:g}].")
    return low, high


def whole(field: str, value: Any, low: int, high: int) -> int:
    """An integer in [low, high], which may be written 65536, 1e6 or 2^20."""
    untraced(field, value)
    count = _parse_whole(value)
    if count is None:
        raise InputError(
            f"{field}: expected a whole number such as 65536, 1e6 or 2^20, got {value!r}."
        )
    if not low <= count <= high:
        given = value if count.bit_length() < 200 else "a vast number"
        raise InputError(f"{field}: must be between {low} and {spell(high)}, got {given}.")
    return count


def horizon(value: Any, field: str = "horizon") -> int:
    """A number of steps."""
    return whole(field, value, 2, MAX_HORIZON)


def seed(value: Any, field: str = "seed") -> int:
    """A seed for the counter-based streams, whose key has 32 bits. `jax.random.key(n)` is n."""
    untraced(field, value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if getattr(value, "shape", None) == (2,) and value.dtype == np.uint32:
        value = int(value[0]) ^ int(value[1])
    return whole(field, value, 0, MAX_SEED)


def spell(count: int) -> str:
    """A large power of two as 2^k, anything else in digits."""
    count = int(count)
    if count >= 1024 and count.bit_count() == 1:
        return f"2^{count.bit_length() - 1}"
    return f"{count:,}"


def _parse_whole(value: Any) -> int | None:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool):
        return None
    if isinstance(value, int):
        return value
    if isinstance(value, float):
        return int(value) if np.isfinite(value) and value.is_integer() else None
    text = str(value).replace("_", "").replace(" ", "")
    if power := re.fullmatch(r"(\d{1,20})(?:\^|\*\*)(\d{1,20})", text):
        # The cap keeps an absurd exponent cheap; the result is out of range either way.
        return int(power[1]) ** min(int(power[2]), 200)
    if re.fullmatch(r"[+-]?\d{1,40}(\.\d{0,40})?([eE][+-]?\d{1,3})?", text):
        exact = Decimal(text)
        return int(exact) if exact == exact.to_integral_value() else None
    return None
