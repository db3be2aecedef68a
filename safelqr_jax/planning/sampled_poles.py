"""Monte Carlo K_opt for a learner's epochs, from one set of rollouts of the linear class.

x' = clip(c x) + w,  for every pole c of `moments.POLES` on the same noise
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.monte_carlo import rollout
from safelqr_jax.baselines.riccati import relaxation_time
from safelqr_jax.numerics.types import Pair
from safelqr_jax.numerics.xla import jit
from safelqr_jax.planning import moments
from safelqr_jax.planning.pole_search import table_poles
from safelqr_jax.problem.base import Problem

PATHS = 64
_BLOCK = 256
_SHORTEST, _LONGEST = 1024, 2**20
_RELAXATIONS = 64


def can_sample(problem: Problem) -> bool:
    """Whether the table serves this class, and paths are long enough for its plants to settle."""
    return moments.has_shortcut(problem) and _RELAXATIONS * relaxation_time(problem) <= _LONGEST


class SampledMoments:
    """Rolls out every pole of the table on common noise, and keeps the moments over time.

    An error δ in K costs about T δ², so the paths lengthen like √T and δ shrinks like T^(−1/4).
    They also last many relaxation times, so that a slow plant has settled.
    """

    def __init__(self, problem: Problem, horizon: int, seed: int) -> None:
        length = max(_SHORTEST, math.sqrt(horizon) / 4, _RELAXATIONS * relaxation_time(problem))
        poles, random = table_poles(problem), np.random.default_rng(seed)
        x, total = np.zeros((PATHS, len(poles))), np.zeros((3, len(poles)))
        times, records = [0], [np.zeros((4, len(poles)))]
        for start in range(0, math.ceil(min(length, _LONGEST)), _BLOCK):
            w = problem.noise.quantile(random.uniform(1e-16, 1, (_BLOCK, PATHS)))
            x, means = jax.device_get(_block(problem.limits, poles, x, w))
            sums = total + np.cumsum(means[:, :3], axis=0)
            total = sums[-1]
            kept = slice(0 if start < _SHORTEST else _BLOCK - 1, None)
            times.extend(range(start + 1, start + _BLOCK + 1)[kept])
            records.extend(np.concatenate([sums[:, :1] + means[:, 3:], sums], axis=1)[kept])
        self._poles, self._times, self._records = poles, np.array(times), records

    def at(self, horizon: int) -> np.ndarray:
        """As (moment, pole). Past the paths' end, the sums go on at their settled rate."""
        times, records = self._times, self._records
        if horizon <= times[-1]:
            later = int(np.searchsorted(times, horizon))
            earlier = later - 1
        else:
            earlier, later = int(np.searchsorted(times, times[-1] // 4)), len(times) - 1
        rate = (records[later] - records[earlier]) / (times[later] - times[earlier])
        totals = records[later] + rate * float(horizon - times[later])
        first, xx, xd, dd = means = totals / horizon
        # E x'² − E y² is the noise's variance, 1. Dividing by its sampled value removes the
        # sampling error of a linear loop altogether, and much of a clipped one's.
        variance = first - (self._poles**2 * xx + 2 * self._poles * xd + dd)
        return means / np.maximum(variance, 0.25)


@jit
def _block(limits: Pair, poles: jax.Array, x: jax.Array, noise: jax.Array) -> Pair:
    """The new positions, and at each step the means of x², xd, d² and the next x²."""
    average = jnp.full(PATHS, 1 / PATHS)

    def means(products: tuple[jax.Array, ...], following: jax.Array) -> jax.Array:
        return jnp.stack([average @ term for term in (*products, following * following)])

    step = functools.partial(moments.pole_step, limits, poles[None, :])
    (x, _), records = rollout(lambda x, _: step(x), x, noise[:, :, None], means)
    return x, records
