"""Which planner serves a problem."""

import functools

from safelqr_jax.baselines.classes import Optimal, family_of
from safelqr_jax.errors import InputError
from safelqr_jax.planning.base import Method, Planner
from safelqr_jax.planning.matrix import MatrixPlanner
from safelqr_jax.planning.optimal import OptimalPlanner
from safelqr_jax.planning.scalar import ScalarPlanner
from safelqr_jax.problem.base import Problem

_DEFAULT = Method()


def planner_of(problem: Problem, method: Method = _DEFAULT) -> Planner:
    """For a concrete problem. Equal arguments share one planner, and so its tables."""
    if not problem.has_quadrature:
        return _kept(MatrixPlanner, problem, Method(method.optimizer))
    if not isinstance(family_of(problem), Optimal):
        return _kept(ScalarPlanner, problem, method)
    if method != _DEFAULT:
        raise InputError(
            f"learner.{'planner' if method.sampled else 'optimizer'}: the class optimal comes from "
            "policy iteration, which neither samples nor searches. Remove the option."
        )
    return _kept(OptimalPlanner, problem, method)


@functools.lru_cache(maxsize=256)
def _kept(kind: type[Planner], problem: Problem, method: Method) -> Planner:
    return kind(problem, method)


forget_tables = _kept.cache_clear
