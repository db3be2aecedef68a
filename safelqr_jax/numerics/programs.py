"""`jit` in its stages, so that many programs can be traced first and then compiled side by side."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import numpy as np

from safelqr_jax.numerics.host import collector_paused, side_by_side
from safelqr_jax.numerics.types import Tree
from safelqr_jax.numerics.xla import Options, with_options
from safelqr_jax.waiting import doing

Shapes: TypeAlias = tuple[tuple[tuple[int, ...], Any], ...]
"""The shape and the type of each leaf."""


class Program:
    """A function, traced for one device and for arguments of one structure.

    Attributes:
        results: their shapes, which are known before it is compiled.
    """

    @staticmethod
    def of(
        device: Any,
        function: Callable[..., Tree],
        arguments: tuple[Tree, ...],
        options: Options = (),
        in_place: bool = False,
    ) -> tuple["Program", list[Any]]:
        """The program, traced only once, and the leaves to call it with. They may be mere shapes.

        If `in_place`, the result overwrites the first argument.
        """
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return _traced(device, function, structure, shapes, options, in_place), leaves

    def __init__(
        self,
        device: Any,
        function: Callable[..., Tree],
        structure: Any,
        shapes: Shapes,
        options: Options,
        in_place: bool,
    ) -> None:
        def flat(*leaves: Any) -> Tree:
            return function(*structure.unflatten(leaves))

        self.name = flat.__name__ = getattr(function, "func", function).__name__
        self.options = options
        self.executable: Any = None
        sharding = jax.sharding.SingleDeviceSharding(device)
        donated = range(structure.children()[0].num_leaves * in_place)
        jitted = jax.jit(flat, out_shardings=sharding, donate_argnums=donated)
        with collector_paused():
            self.lowered = jitted.lower(
                *(jax.ShapeDtypeStruct(*each, sharding=sharding) for each in shapes)
            )
        self.results = self.lowered.out_info

    def compiled(self) -> Any:
        if self.executable is None:
            with doing("compiling"):
                self.executable = with_options(self.lowered.compile, None, self.options)
        return self.executable

    def __call__(self, leaves: list[Any]) -> Tree:
        return self.compiled()(*leaves)


_traced = functools.lru_cache(maxsize=1024)(Program)


def compile_side_by_side(programs: Iterable[Program]) -> None:
    """XLA compiles one program mostly on one core."""
    side_by_side(Program.compiled, [each for each in programs if each.executable is None])
