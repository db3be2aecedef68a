"""Whole trajectories of a few runs, replayed beside the fast loop on the same noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair
from safelqr_jax.simulation import streams
from safelqr_jax.simulation.kernel import Actors

_CHUNK = 1024


def replay(
    problem: Problem, seed: int, actors: Actors, x: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """x, u, the expected next position and w from `start` to `stop`, as (4, step, run)."""
    pieces = []
    for origin in range(start - start % 2, stop, _CHUNK):
        skip = max(start - origin, 0)
        x, rows = _chunk(problem, np.uint64(seed), actors, x, np.uint64(origin), skip)
        pieces.append(np.array(rows)[:, skip : stop - origin])
    return np.concatenate(pieces, axis=1)


@jax.jit
def _chunk(
    problem: Problem, seed: Number, actors: Actors, x: Number, origin: Number, skip: Number
) -> Pair:
    def one_run(actor: Actors, x: Number) -> Pair:
        offsets = jnp.arange(_CHUNK, dtype=np.uint64)
        pairs = (origin + offsets[::2]) >> np.uint64(1)
        words = streams.bits(seed, actor.run, streams.NOISE, pairs)
        halves = streams.decode_noise(problem.noise, streams.encode_noise(problem.noise, words))
        coins = streams.coin(streams.coin_word(seed, actor.run, origin + offsets), np.uint64(0))

        def step(x: Number, inputs: tuple[Number, ...]) -> Pair:
            w, coin, live = inputs
            u = actor.policy.decide(problem, x, coin).u
            y = actor.truth[0] * x + actor.truth[1] * u
            return jnp.where(live, y + w, x), (x, u, y, w)

        return lax.scan(step, x, (jnp.stack(halves, 1).ravel(), coins, jnp.arange(_CHUNK) >= skip))

    return jax.vmap(one_run, in_axes=-1, out_axes=-1)(actors, x)
