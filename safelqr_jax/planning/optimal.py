"""The planner of the class `optimal`. Policy iteration takes the place of the search."""

import functools
import math

import numpy as np

from safelqr_jax.baselines.optimal import BestSafe, Gap, as_member, best_safe, member_gap
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.planning.base import Gains, Reference
from safelqr_jax.planning.scalar import EXCESS, UNSEEN, ScalarPlanner
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy


class OptimalPlanner(ScalarPlanner):
    """The long run's policy serves every horizon."""

    def epoch_gains(self, run: int, horizon: int) -> Gains:
        return self.gains(None, run)

    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        found = super().reference(horizon, truth, against_best=against_best)
        return found._replace(gap=self.tested(horizon).excess * found.cost)

    def optima(
        self, problem: ScalarProblem, horizon: int | None, plants: Pair, guess: Tree, *, grid: bool
    ) -> Tree:
        distinct, index = np.unique(np.array(plants), return_inverse=True, axis=1)
        return take(_solved(problem, tuple(map(tuple, distinct))), index.ravel())

    def least_costs(
        self, horizon: int | None, plants: Pair, gain: Tree, cost: np.ndarray, goal: float
    ) -> np.ndarray:
        return cost - gaps_to_best(self.problem, plants, gain).gap

    def _goal(self, steps: int) -> float:
        """Its excess is a regret, which grows like T and not like √T."""
        return min(EXCESS, UNSEEN / math.sqrt(steps))

    def _with_best(self, found: Reference) -> Reference:
        return found._replace(best_gap=gaps_to_best(self.problem, found.truth, found.gain).gap)


def gaps_to_best(problem: ScalarProblem, plants: Pair, gain: Tree) -> Gap:
    return accuracy.refined_lanes(member_gap, _for_solving(problem), None, (plants, gain))[0]


def _for_solving(problem: ScalarProblem) -> ScalarProblem:
    """A policy comes from the slope of the bias, which needs a finer mesh than the cost does."""
    return problem.replace(nodes=max(problem.nodes, 64))


@functools.lru_cache(maxsize=64)
def _solved(problem: ScalarProblem, plants: Pair) -> np.ndarray:
    lanes = tuple(np.array(plants))
    return accuracy.refined_lanes(_solve, _for_solving(problem), None, lanes)[0].table


def _solve(problem: ScalarProblem, _: None, theta: Pair) -> BestSafe:
    found = best_safe(problem, theta)
    return found._replace(table=as_member(problem, theta, found.table))
