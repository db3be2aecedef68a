"""A learner's memory as plain arrays, which tiles, devices and saved controllers can all hold."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Tree


class _Key(Struct):
    _static: ClassVar[tuple[str, ...]] = ("impl",)

    data: Number
    impl: Any


def packed(memory: Tree) -> Tree:
    """Keys become their words, integers stay integers, and all else becomes floats."""

    def one(leaf: Any) -> Any:
        leaf = leaf if isinstance(leaf, jax.Array) else jax.device_put(np.asarray(leaf))
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        return leaf.astype(leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.integer) else float)

    return jax.tree.map(one, memory)


def unpacked(memory: Tree) -> Tree:
    def is_key(node: Any) -> bool:
        return isinstance(node, _Key)

    def one(node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if is_key(node) else node

    return jax.tree.map(one, memory, is_leaf=is_key)
