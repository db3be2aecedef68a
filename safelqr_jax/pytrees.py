"""Frozen dataclasses that JAX can trace, the shapes of arrays, and helpers for both."""

import dataclasses
import functools
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree, Real, UInt64

from safelqr_jax.compiling import is_outermost

Values: TypeAlias = Any
"""A Python number, a NumPy array or a JAX array, possibly traced."""
Number: TypeAlias = Real[Values, "..."]
Scalar: TypeAlias = Float[Values, ""]
PerRun: TypeAlias = Float[Values, " *runs"]
"""One number for one run, or one for each of many. Runs always come last."""
Flag: TypeAlias = Bool[Values, " *runs"]
Counter: TypeAlias = UInt64[Values, " *runs"]
Vertices: TypeAlias = Float[Values, " vertices *runs"]
Pair: TypeAlias = tuple[Number, Number]
Tree: TypeAlias = PyTree[Number]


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


def is_abstract(tree: Tree) -> bool:
    """Whether what is computed from `tree` has no value yet: under `jit` or `vmap`, not `grad`."""
    probe = None if is_outermost() else jnp.zeros(()) + 0
    return any(
        isinstance(leaf, jax.core.Tracer) and leaf.to_concrete_value() is None
        for leaf in jax.tree.leaves((tree, probe))
    )


def take(tree: Tree, index: Any) -> Tree:
    """Indexes the last axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[..., index], tree)


def spread(tree: Tree, count: int) -> Tree:
    """Repeats every leaf along a new last axis."""
    return jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[..., None], count, -1), tree)


def cast(tree: Tree, dtype: Any) -> Tree:
    """Every leaf as a JAX array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def pick(condition: Flag, yes: Tree, no: Tree) -> Tree:
    """`where` on every leaf. The condition may have an entry for each run, on the last axis."""

    def where(one: Number, other: Number) -> Number:
        lacking = max(np.ndim(one), np.ndim(other)) - np.ndim(condition)
        widened = condition[(None,) * lacking] if np.ndim(condition) and lacking > 0 else condition
        return jnp.where(widened, one, other)

    return jax.tree.map(where, yes, no)


def varying(tree: Tree, sources: Tree) -> Tree:
    """`tree`, typed as differing between devices wherever any of `sources` does.

    Under `shard_map` a loop's first state must have the type of its later ones. XLA drops this.
    """
    anchor = functools.reduce(
        jnp.logical_or, (jnp.any(leaf != 0) for leaf in jax.tree.leaves(sources))
    )
    return pick(anchor, tree, tree)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Flag) -> Flag:
    """`flag`, or under `vmap` whether it is set anywhere. A `cond` on that runs one branch."""
    return flag


@in_any_run.def_vmap
def _in_any_run(size: int, batched: Any, flags: Flag) -> tuple[Flag, bool]:
    return in_any_run(jnp.any(flags)), False


def root(x: Number) -> Number:
    """√x, and 0 for x ≤ 0, with a finite derivative there."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))


def at_most(x: Number, ceiling: Number) -> Number:
    """`minimum` that keeps a NaN in `x` and compiles to one instruction instead of three."""
    return jnp.where(ceiling < x, ceiling, x)


def at_least(x: Number, floor: Number) -> Number:
    """The counterpart of `at_most`."""
    return jnp.where(floor > x, floor, x)


def clamp(x: Number, interval: Pair) -> Number:
    """`x` moved into the interval."""
    return at_least(at_most(x, interval[1]), interval[0])


def constant(values: np.ndarray, dtype: Any) -> jax.Array:
    """A shared NumPy array as a JAX constant.

    It is copied because JAX remembers an array's conversion, even across changes of `enable_x64`.
    """
    return jnp.asarray(np.array(values, dtype))
