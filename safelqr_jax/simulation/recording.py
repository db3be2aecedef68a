"""Whole trajectories of a few runs, replayed beside the fast loop on the same noise."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.compiling import host_jit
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
    for first in range(start, stop, _CHUNK):
        x, rows = _chunk(problem, np.uint64(seed), actors, np.asarray(x), np.uint64(first))
        pieces.append(np.array(rows)[:, : stop - first])
    return np.concatenate(pieces, axis=1)


@host_jit
def _chunk(problem: Problem, seed: Number, actors: Actors, x: Number, start: Number) -> Pair:
    def one_run(actor: Actors, x: Number) -> Pair:
        def step(x: Number, draws: Pair) -> Pair:
            u = actor.policy.decide(problem, x, draws[1]).u
            y = actor.truth[0] * x + actor.truth[1] * u
            return y + draws[0], (x, u, y, draws[0])

        times = start + jnp.arange(_CHUNK, dtype=np.uint64)
        return lax.scan(step, x, streams.at_time(problem.noise, seed, actor.run, times))

    return jax.vmap(one_run, in_axes=-1, out_axes=-1)(actors, x)
