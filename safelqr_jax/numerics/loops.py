"""Two forms of one loop of bounded length: `body(state, entry)` for each entry, until it is done.

`needed(state)` says whether to go on. Once it is false it must stay so. Under `vmap`, all runs go
on while any needs to, so `body` must leave a finished run as it is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.numerics.types import Flag, Number, Tree
from safelqr_jax.numerics.xla import in_any_run

Body = Callable[[Tree, Tree], Tree]


def while_needed(body: Body, needed: Callable[[Tree], Flag], state: Tree, entries: Tree) -> Tree:
    """Stops early, and so has no reverse mode."""
    length = len(jax.tree.leaves(entries)[0])

    def going(carry: tuple[Number, Tree]) -> Flag:
        return (carry[0] < length) & in_any_run(needed(carry[1]))

    def step(carry: tuple[Number, Tree]) -> tuple[Number, Tree]:
        index, state = carry
        return index + 1, body(state, jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], entries))

    return lax.while_loop(going, step, (0, state))[1]


def where_needed(body: Body, needed: Callable[[Tree], Flag], state: Tree, entries: Tree) -> Tree:
    """Visits every entry, and skips the body. Reverse mode keeps only the states."""

    def step(state: Tree, entry: Tree) -> tuple[Tree, None]:
        busy = in_any_run(needed(state))
        return lax.cond(busy, jax.checkpoint(body), lambda state, _: state, state, entry), None

    return lax.scan(step, state, entries)[0]
