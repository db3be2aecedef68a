"""K_opt(θ) = argmin over K of J(θ, K): a grid finds the basin, and optax refines its best point.

Probes then check the result, with none of that reasoning: the least of J(z ± s d), over a few
directions d and sizes s. If one is cheaper, the descent stopped short or met a kink, and restarts.
`tabulate.py` runs this search over all of Θ, for the learners and the baseline.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.expected import expected_cost
from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.numerics.pytrees import is_traced
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import varying
from safelqr_jax.planning.coordinates import Coordinates
from safelqr_jax.planning.descent import (
    STEPS,
    Basin,
    Objective,
    Optimizer,
    Trial,
    best_index,
    quasi_newton,
    refine,
)
from safelqr_jax.planning.near_lqr import NearLQR
from safelqr_jax.problem.base import Problem
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.chain import Horizon

SHORTFALL, _DESCENTS = 1e-3, 3
"""A probe that saves this share of the cost starts another descent, up to so many in all."""
USABLE_ERROR = 1e-2
"""A K whose integrated cost has a larger relative error is passed over."""
_PROBES = np.array([0.025, 0.1, 0.4, -0.025, -0.1, -0.4])
"""In widths. A width would about double the cost."""


class KOpt(NamedTuple):
    """The best gain and its cost per step, with the grid and the refinement path that led there.

    `braking` is the pair (strength, onset) that goes with `K`, where a safe set is in use.
    """

    K: Tree
    cost: jax.Array
    grid: Tree
    grid_costs: Number
    path: Tree
    path_costs: Number
    braking: Number | None = None


class Optimum(NamedTuple):
    """How a search ended: its cost's accuracy, and by what share of that a probe did better."""

    found: KOpt
    accuracy: Tree
    shortfall: Number = 0.0
    point: Number = None


class Sampled(NamedTuple):
    sampling: Sampling
    key: jax.Array


class Cost(Protocol):
    """A cost in K, in traced code or on the host."""

    def each(self, gain: Callable[[Tree], Tree], rows: Tree) -> Pair:
        """The cost of each row's K, and its accuracy."""

    def descend(
        self, basin: Basin, start: Trial, optimizer: Optimizer, steps: int
    ) -> tuple[Trial, Pair]:
        """The best trial; and the gains and the costs on the way."""


class Space(Protocol):
    @property
    def gains(self) -> Tree:
        """The grid, as rows."""

    def around(self, node: Number, least: Number) -> Basin:
        """Coordinates around the row of this index, which has this cost."""


def cost(problem: Problem, method: Sampled | Horizon, theta: Pair, gain: Tree) -> Pair:
    """J(θ, K) by Monte Carlo on common noise, or by quadrature; and its accuracy."""
    if isinstance(method, Sampled):
        mean = method.sampling.cost(problem, theta, gain, method.key)
        return mean, Accuracy(*jnp.zeros(2, mean.dtype))
    found = expected_cost(problem, theta, gain, method)
    return jnp.where(found.accuracy.error < USABLE_ERROR, found.cost, jnp.inf), found.accuracy


def minimise(cost: Cost, space: Space, optimizer: Optimizer = None, steps: int = STEPS) -> Optimum:
    """It is never worse than the grid. With a user's optimiser or fewer steps, it descends once."""
    grid = space.gains
    grid_costs, accuracies = cost.each(lambda gain: gain, grid)
    basin = space.around(node := best_index(grid_costs), grid_costs[node])
    descents = _DESCENTS if optimizer is None and steps >= STEPS else 1

    def descended(state: Tree) -> Tree:
        best, path = cost.descend(basin, state[1], optimizer, steps)
        probe = best
        if basin.width is not None:
            points = (
                best.point[None] + _moves(best.point) * (basin.width + 0 * best.point)[None]
            ).clip(*basin.bounds)
            probe = _cheapest(points, *cost.each(basin.gain, points))
        found = KOpt(basin.gain(best.point), best.cost, grid, grid_costs, *path)
        return (
            state[0] + 1,
            probe,
            Optimum(found, best.note, 1 - probe.cost / best.cost, best.point),
        )

    def unfinished(state: Tree) -> Number:
        return (state[0] == 0) | (state[0] < descents) & (state[2].shortfall > SHORTFALL)

    start = _cheapest(None, grid_costs, accuracies)._replace(point=basin.start)
    if is_traced(grid_costs):
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(descended, (0, start))[2])
        first: Tree = 0, *varying((start, blank), grid_costs)
        return lax.while_loop(unfinished, descended, first)[2]
    state = descended((0, start))
    while unfinished(state):
        state = descended(state)
    return state[2]


def optimum(
    problem: Problem,
    method: Sampled | Horizon,
    theta: Pair,
    optimizer: Optimizer,
    steps: int = STEPS,
) -> Optimum:
    """For one plant, in traced code."""
    objective = functools.partial(cost, problem, method, theta)
    if problem.shapes[0]:  # the kinks of its sampled cost keep a descent from reaching rounding
        return minimise(Traced(objective, 1e-7), NearLQR(problem, theta), optimizer, steps)
    return minimise(Traced(objective), Coordinates.of(problem, theta), optimizer, steps)


class Traced(NamedTuple):
    objective: Objective
    tolerance: float = 0.0
    """A descent ends when it has this share of the cost left to gain, or only rounding."""

    def each(self, gain: Callable[[Tree], Tree], rows: Tree) -> Pair:
        return lax.map(lambda row: self.objective(gain(row)), rows)

    def descend(
        self, basin: Basin, start: Trial, optimizer: Optimizer, steps: int
    ) -> tuple[Trial, Pair]:
        given = (
            basin.bounds,
            optimizer or quasi_newton(basin.cell),
            steps,
            max(float(jnp.finfo(start.cost.dtype).eps), self.tolerance),
        )
        best, (points, costs) = refine(lambda z: self.objective(basin.gain(z)), start, *given)
        return best, (jax.vmap(basin.gain)(points), costs)


def _cheapest(points: Number | None, costs: Number, accuracies: Tree) -> Trial:
    index = best_index(costs)
    return jax.tree.map(lambda rows: rows[index], Trial(points, costs, accuracies))


def _moves(point: Number) -> np.ndarray:
    """Along the axes, and diagonals for a kink that lies across them; or a few at right angles."""
    directions = np.eye(size := len(point))
    if size > 3:
        directions = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 3)))[0].T
    else:
        one, other = directions[np.array(np.triu_indices(size, 1))] / 2**0.5
        directions = np.vstack([directions, one + other, one - other])
    return (directions[:, None] * _PROBES[:, None]).reshape(-1, size).astype(point.dtype)
