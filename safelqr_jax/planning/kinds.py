"""Which planner serves a problem."""

import functools
from typing import Any

from safelqr_jax.baselines.classes import Optimal, family_of
from safelqr_jax.errors import InputError
from safelqr_jax.planning.base import Method, Planner
from safelqr_jax.planning.matrix import MatrixPlanner
from safelqr_jax.planning.optimal import OptimalPlanner
from safelqr_jax.planning.scalar import ScalarPlanner
from safelqr_jax.planning.scalar_tracking import ScalarTrackingPlanner
from safelqr_jax.problem.base import Problem

_DEFAULT = Method()


def planner_of(problem: Problem, method: Method = _DEFAULT) -> Planner:
    """For a concrete problem. Equal arguments share one planner, and so its tables."""
    default = _default(problem)
    method = method if problem.has_quadrature else Method(method.optimizer)
    if method == _DEFAULT:
        return default
    if isinstance(default, OptimalPlanner):
        raise InputError(
            f"learner.{'planner' if method.sampled else 'optimizer'}: the class optimal comes from "
            "policy iteration, which neither samples nor searches. Remove the option."
        )
    return _chosen(default, method)


@functools.lru_cache(maxsize=256)
def _default(problem: Any) -> Planner:
    kind: type[Planner] = MatrixPlanner if problem.shapes[0] else ScalarTrackingPlanner
    if problem.has_quadrature:
        kind = OptimalPlanner if isinstance(family_of(problem), Optimal) else ScalarPlanner
    return kind(problem, _DEFAULT)


@functools.lru_cache(maxsize=16)  # few, since each seed's rollouts take megabytes
def _chosen(default: Planner, method: Method) -> Planner:
    return type(default)(default.problem, method, default)


forget_tables = _default.cache_clear
