"""Frozen dataclasses that JAX can trace, and helpers for pytrees of arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from safelqr_jax.numerics.batch_last import deepened
from safelqr_jax.numerics.types import Flag, Number, Tree
from safelqr_jax.numerics.xla import is_outermost


@dataclass_transform(frozen_default=True)
class Struct:
    """Subclasses are frozen dataclasses and pytrees.

    Numbers are leaves, so changing one compiles nothing. Strings, booleans, plain functions and
    the fields named in `_static` belong to the tree's structure.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def _flatten(self) -> tuple[list[Any], Any]:
        traced: dict[str, Any] = {}
        static: dict[str, Any] = {}
        for name, value in sorted(vars(self).items()):
            if name in self._static or _is_static(value):
                static[name] = value
            elif callable(value) and not isinstance(value, Struct):
                traced[name] = _Callable(value)
            else:
                traced[name] = value
        return list(traced.values()), (tuple(traced), tuple(static.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Any) -> Self:
        # JAX rebuilds trees from placeholders, which must not reach validation.
        names, static = structure
        instance = object.__new__(cls)
        values = (each.tree if isinstance(each, _Callable) else each for each in children)
        vars(instance).update(static, **dict(zip(names, values, strict=True)))
        return instance


def _is_static(value: Any) -> bool:
    return isinstance(value, str | bool) or (callable(value) and jax.tree_util.all_leaves([value]))


@jax.tree_util.register_pytree_node_class
class _Callable:
    """A callable pytree, such as a network. Its sizes, names and functions stay static."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(self.tree)
        static = tuple(each if _is_static(each) or type(each) is int else None for each in leaves)
        traced = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None]
        return traced, (structure, static)

    @classmethod
    def tree_unflatten(cls, outline: Any, children: Any) -> Self:
        (structure, static), traced = outline, iter(children)
        return cls(structure.unflatten(next(traced) if each is None else each for each in static))


def content(tree: Tree) -> Any:
    """What a tree with arrays can be compared and hashed by."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(tree: Tree) -> Any:
    """NumPy, which compiles nothing, unless some leaf is traced."""
    return jnp if is_traced(tree) else np


def is_abstract(tree: Tree) -> bool:
    """Whether what is computed from `tree` has no value yet: under `jit` or `vmap`, not `grad`."""
    return lacks_value((tree, None if is_outermost() else jnp.zeros(()) + 0))


def lacks_value(tree: Tree) -> bool:
    return any(value_of(leaf) is None for leaf in jax.tree.leaves(tree))


def value_of(leaf: Any) -> Any:
    """What a tracer stands for: known under `grad`, and None under `jit` or `vmap`."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


Moving: TypeAlias = tuple[int, ...]
"""The indices of some leaves."""


def moving_leaves(tangents: Tree) -> tuple[Moving, list[Number]]:
    """Those that are not symbolic zeros, and their tangents."""
    leaves = enumerate(jax.tree.leaves(tangents))
    found = {index: each for index, each in leaves if not isinstance(each, SymbolicZero)}
    return tuple(found), list(found.values())


def parted(tree: Tree, indices: Moving) -> tuple[list[Number], Callable[..., Tree]]:
    """The leaves of these indices, and the tree as a function of them."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuilt(new: list[Number]) -> Tree:
        replaced = dict(enumerate(leaves)) | dict(zip(indices, new, strict=True))
        return jax.tree.unflatten(structure, replaced.values())

    return [leaves[index] for index in indices], rebuilt


def take(tree: Tree, index: Any) -> Tree:
    """Indexes the last axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], tree)


def put(tree: Tree, index: Any, values: Tree) -> None:
    """The counterpart of `take`, in place, for NumPy leaves."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[..., index] = new


def spread(tree: Tree, count: int) -> Tree:
    """Repeats every leaf along a new last axis."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[..., None], count, -1), tree)


def cast(tree: Tree, dtype: Any) -> Tree:
    """Every leaf as a JAX array of `dtype`."""

    def converted(leaf: Number) -> jax.Array:
        if isinstance(leaf, float):  # JAX would compile a conversion for it
            return jax.device_put(np.asarray(leaf, dtype))
        return jnp.asarray(leaf, dtype)

    return jax.tree.map(converted, tree)


def pick(condition: Flag | bool, yes: Tree, no: Tree) -> Tree:
    """`where` on every leaf. The condition may have an entry for each run, on the last axis."""

    def where(one: Number, other: Number) -> Number:
        return jnp.where(deepened(condition, max(np.ndim(one), np.ndim(other))), one, other)

    return jax.tree.map(where, yes, no)


def reciprocal(values: Number) -> Number:
    """1 / values, or 0 where they are not positive."""
    return jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)


def root(x: Number) -> Number:
    """√x, and 0 for x ≤ 0, with a finite derivative there."""
    xp = np if isinstance(x, np.ndarray) else jnp
    return xp.where(x <= 0, 0.0, xp.sqrt(xp.where(x <= 0, 1.0, x)))
