"""A `MatrixScenario` with costs, limits or noise that JAX traces.

Its checks need plain numbers, and get stand-ins: the values themselves under `grad`, and neutral
ones under `jit` or `vmap`. Its natural units are found on the host, and have no derivative.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.pytrees import is_traced, lacks_value, value_of
from safelqr_jax.numerics.types import Number

_WEIGHTS = ("Q", "R", "noise_covariance")
_PAIRS = ("expected_position", "position", "expected_output", "output", "control")
_TRACEABLE = (*_WEIGHTS, *_PAIRS, "bounds", "noise", "noise_std", "noise_bound", "targets")


def plain(value: Number, neutral: Number) -> np.ndarray:
    found = value_of(value)
    return np.broadcast_to(neutral, np.shape(value)) if found is None else np.asarray(found, float)


def on_values(compute: Callable[[Any], np.ndarray], tree: Any, size: int) -> Number:
    """A vector from NumPy code. Under `jit` or `vmap` it is called when the program runs."""

    def in_numpy(tree: Any) -> np.ndarray:
        return compute(jax.tree.map(lambda leaf: np.asarray(value_of(leaf), float), tree))

    if not lacks_value(tree):
        return in_numpy(tree) if is_traced(tree) else compute(tree)
    # The callback's thread does not see a surrounding `enable_x64`.
    shape = jax.ShapeDtypeStruct((size,), np.float32)
    return jax.pure_callback(
        lambda tree: in_numpy(tree).astype(shape.dtype),
        shape,
        jax.lax.stop_gradient(tree),
        vmap_method="sequential",
    ).astype(float)


def checked(scenario: Any) -> dict[str, Any]:
    """Its fields, cleaned. A traced one takes the shape that cleaning gave its stand-in."""
    fields, traced = dict(vars(scenario.untraced())), _traced(scenario)
    for name in traced.keys() - {"noise"}:
        value, shape = traced[name], fields[name].shape
        if name == "targets" and value.size != fields[name].size:
            raise InputError("targets: traced ones must be whole positions, with every state.")
        if name in _WEIGHTS and value.size < len(fields[name]) ** 2:
            value = jnp.diag(jnp.broadcast_to(value.ravel(), shape[:1]))
        fits = value.size == fields[name].size
        fields[name] = value.reshape(shape) if fits else jnp.broadcast_to(value, shape)
        if name in _WEIGHTS:
            fields[name] = (fields[name] + fields[name].T) / 2
    return fields | {"noise": traced.get("noise", fields["noise"])}


def stand_ins(scenario: Any) -> dict[str, Any]:
    def stand_in(name: str, value: Any) -> Any:
        if name == "noise":
            return jax.tree.map(lambda leaf: float(plain(leaf, 1.0)), value)
        if name in _WEIGHTS:
            return plain(
                value, np.eye(len(value)) if value.shape[1:] == value.shape[:1] != () else 1
            )
        if name == "targets":
            return plain(value, np.resize(scenario.setpoint, value.shape[1:]))
        # Limits get room for any setpoint.
        return plain(value, (-1e6, 1e6) if name in _PAIRS else 1e6 if name == "bounds" else 1.0)

    return {name: stand_in(name, value) for name, value in _traced(scenario).items()}


def _traced(scenario: Any) -> dict[str, Any]:
    traced = {name: value for name, value in vars(scenario).items() if is_traced(value)}
    for name in sorted(traced.keys() - {*_TRACEABLE}):
        raise InputError(
            f"{name}: cannot be traced in a MatrixScenario. Pass the plant as theta, and trace "
            "only Q, R, the targets, the limits or the noise, as in scenario.replace(R=r)."
        )
    banded = scenario.position is not None or scenario.output is not None
    if banded and lacks_value([traced[name] for name in traced.keys() - {"Q", "R", "targets"}]):
        raise through_a_safe_set()
    return {name: each if name == "noise" else _array(name, each) for name, each in traced.items()}


def _array(name: str, value: Any) -> jax.Array:
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: expected one array of numbers. Beside a traced limit, write inf for None."
        ) from None


def through_a_safe_set() -> InputError:
    return InputError(
        "limits: JAX cannot trace the search for a set that holds position or output. Use "
        "expected_position or expected_output instead, or finite differences with a fixed key."
    )
