"""K_opt for every θ of Θ with one state and moving targets, which quadrature cannot follow.

The search runs on the long run's sampled cost, at a lattice over Θ. Between its nodes, the series
through those optima is tested on fresh noise against a K that is tuned on the spot, and its probes.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.baselines.tracking import Tracking
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.pytrees import put, take
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import LONG
from safelqr_jax.planning.base import LOSS, MARGINS, Reference
from safelqr_jax.planning.coordinates import Coordinates
from safelqr_jax.planning.lattice import SPOTS, BoxGains, lattice, plants_at
from safelqr_jax.planning.sampled import FITTING, JUDGING, SampledPlanner, worst_loss
from safelqr_jax.planning.scalar import look_up
from safelqr_jax.planning.search import STEPS, Optimizer
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.waiting import doing

_SAMPLES, _SIDES = 256, (5, 9)


class ScalarTrackingPlanner(SampledPlanner):
    problem: ScalarProblem

    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        (gains, loss), problem = self._tested, self.problem
        gain, cost = look_up(gains, problem, truth)
        if (stray := ~problem.holds(truth)).any():
            put(gain, stray, self._searched(problem, take(truth, stray))[0])
        controller = gain, jax.device_get(jax.vmap(lambda t: Tracking.of(problem, t))(truth))
        return Reference(truth, gain, controller, cost * np.nan, loss=np.full(len(cost), loss))

    @functools.cached_property
    def _shifts(self) -> Tree:
        centre = tuple(np.array(self.problem.centre)[:, None])
        found = [take(self._searched(self.problem.closer(m), centre)[0], 0) for m in MARGINS]
        return jax.tree.map(lambda *gains: np.stack(gains) - gains[0], *found)

    @functools.cached_property
    def _tested(self) -> tuple[BoxGains, float]:
        problem, spots = self.problem, plants_at(self.problem, SPOTS)
        least = self._searched(problem, spots, JUDGING)[2]
        for side in _SIDES:
            gain, cost, _ = self._searched(problem, plants_at(problem, lattice(side)[1]))
            gains = BoxGains.through(side, gain, cost)
            lanes = spots, look_up(gains, problem, spots)[0]
            ours = cpu_map(_judged, problem, lanes, Tiling(None, 16, LONG), self._sampling)
            loss = worst_loss(ours, least)
            if not LOSS / 2 < loss < np.inf:
                break
        return gains, loss

    @property
    def _sampling(self) -> Sampling:
        return Sampling.of(self.problem, None, _SAMPLES)

    @doing("tuning K by Monte Carlo")
    def _searched(self, problem: ScalarProblem, plants: Pair, seed: int = FITTING) -> Any:
        """Each plant's K, its cost, and the least cost of that K and its probes."""
        optimizer = self.method.optimizer if seed == FITTING else None
        distinct, index = np.unique(np.array(plants), return_inverse=True, axis=1)
        given = (problem, np.uint32(seed)), tuple(distinct), Tiling(None, 64, LONG)
        return take(cpu_map(_search, *given, self._sampling, optimizer), index.ravel())


def _search(sampling: Sampling, optimizer: Optimizer, shared: Pair, theta: Pair) -> Tree:
    problem, seed = shared

    def cost(gain: Tree) -> tuple[Number, None]:
        return sampling.cost(problem, theta, gain, jax.random.key(seed)), None

    found, _, shortfall = Coordinates.of(problem, theta).search(cost, optimizer, STEPS)
    return found.K, found.cost, found.cost * (1 - jnp.fmax(shortfall, 0))


def _judged(sampling: Sampling, problem: ScalarProblem, lane: tuple[Pair, Tree]) -> Number:
    return sampling.cost(problem, *lane, jax.random.key(np.uint32(JUDGING)))
