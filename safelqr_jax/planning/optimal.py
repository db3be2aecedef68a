"""K_opt of the class `optimal`. Policy iteration takes the place of the search.

The long run's policy serves every horizon.
"""

import functools

import numpy as np

from safelqr_jax.baselines.classes import Optimal, family_of
from safelqr_jax.baselines.optimal import BestSafe, Gap, as_member, best_safe, member_gap
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.planning.base import distinct, remembered
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import accuracy


def is_optimal(problem: ScalarProblem) -> bool:
    return isinstance(family_of(problem), Optimal)


def best_policies(problem: ScalarProblem, plants: Pair) -> Tree:
    first, index = distinct(plants)
    return take(_solved(problem, tuple(map(tuple, np.array(plants)[:, first]))), index)


def gaps_to_best(problem: ScalarProblem, plants: Pair, gain: Tree) -> Gap:
    return accuracy.refined_lanes(member_gap, _for_solving(problem), None, (plants, gain))[0]


def _for_solving(problem: ScalarProblem) -> ScalarProblem:
    """A policy comes from the slope of the bias, which needs a finer mesh than the cost does."""
    return problem.replace(nodes=max(problem.nodes, 64))


@functools.partial(remembered, size=64)
def _solved(problem: ScalarProblem, plants: tuple[tuple[float, ...], ...]) -> np.ndarray:
    lanes = tuple(np.array(plants))
    return accuracy.refined_lanes(_solve, _for_solving(problem), None, lanes)[0].table


def _solve(problem: ScalarProblem, _: None, theta: Pair) -> BestSafe:
    found = best_safe(problem, theta)
    return found._replace(table=as_member(problem, theta, found.table))
