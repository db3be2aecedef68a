"""The one place where a scaled problem meets the implementation for its kind of plant."""

from collections.abc import Callable
from typing import Any, TypeAlias

from safelqr_jax.plants.base import Plant
from safelqr_jax.plants.matrix.plant import MatrixPlant
from safelqr_jax.plants.matrix.region import MatrixRegion
from safelqr_jax.plants.scalar.plant import ScalarPlant
from safelqr_jax.plants.scalar.region import Region
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.problem.scalar_problem import ScalarProblem

AnyRegion: TypeAlias = Region | MatrixRegion

_KINDS: dict[type[Problem], Callable[[Any], Plant]] = {
    ScalarProblem: ScalarPlant,
    MatrixProblem: MatrixPlant,
}


def plant_of(problem: Problem) -> Plant:
    return _KINDS[type(problem)](problem)
