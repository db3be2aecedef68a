"""Monte Carlo rollouts of a fixed loop, in blocks, so that reverse mode needs little memory."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.pytrees import Number, Tree

BLOCK = 128


def roll(
    step: Callable[[jax.Array], tuple[jax.Array, Tree]],
    start: jax.Array,
    problem: Problem,
    horizon: int,
    key: jax.Array,
    unsummed: int = 0,
) -> tuple[jax.Array, Tree]:
    """The last position and the sum of `step`'s second output. Samples are on the last axis.

    The first `unsummed` blocks are left out of the sum.
    """
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start)[1])

    def one(carry: Any, w: jax.Array) -> tuple[Any, None]:
        y, terms = step(carry[0])
        return (
            y + jnp.broadcast_to(problem.disturbance(w), y.shape),
            jax.tree.map(jnp.add, carry[1], terms),
        ), None

    # Reverse mode keeps one position per block and replays the block, noise included.
    @functools.partial(jax.checkpoint, static_argnums=2)
    def block(carry: Any, index: Number, length: int) -> tuple[Any, None]:
        shape = (BLOCK, *problem.shapes[0], start.shape[-1])
        w = Noise.sample(problem.noise, jax.random.fold_in(key, index), shape, start.dtype)[:length]
        x, sums = lax.scan(one, (carry[0], zero), w)[0]
        return (x, jax.tree.map(lambda a, b: a + b * (index >= unsummed), carry[1], sums)), None

    blocks, rest = divmod(horizon, BLOCK)
    carry = lax.scan(lambda c, index: block(c, index, BLOCK), (start, zero), jnp.arange(blocks))[0]
    return block(carry, blocks, rest)[0] if rest else carry
