"""The cost of any stationary loop, from the weights that its chain gives to each position.

J = (Σ over t < T of E[q x_t² + r u_t²] + q E x_T²) / T,  from x₀ = 0
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax.numerics.types import Number
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature import chain
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.quadrature.support import Loop


class Evaluation(NamedTuple):
    """A loop's expected cost per step, by quadrature."""

    cost: Number
    accuracy: Accuracy
    variance: Number
    """Of the total cost, per step, if it was asked for."""
    averages: Number
    """Of x² up to x_T, and then of any terms that were asked for."""


def loop_cost(
    problem: ScalarProblem,
    loop: Loop,
    horizon: Horizon,
    variance: Number = None,
    terms: Callable[[Number, Move], tuple[Number, ...]] = lambda *_: (),
    surveyed: chain.Survey | None = None,
) -> Evaluation:
    """J* of any stationary loop, from x = 0 and with the paper's final term q x_T²."""
    grid = chain.discretise(problem, loop, horizon, surveyed=surveyed)
    costs, dtype = problem.cost(grid.x, grid.move.u), grid.x.dtype
    solution = chain.solve(grid, horizon, [costs])

    def values(x: Number, move: Move) -> tuple[Number, ...]:
        return move.u**2, x * x, *terms(x, move)

    origin, steps = jnp.zeros((), dtype), jnp.asarray(horizon.steps, dtype)
    averages = jnp.stack([jnp.sum(solution.weights * each) for each in values(grid.x, grid.move)])
    averages += jnp.stack(values(origin, loop(origin))) / steps
    averages = averages.at[1].add(jnp.sum(solution.last * grid.x**2))
    cost = problem.q * averages[1] + problem.r * averages[0]
    cost, reached = judged(problem, grid, solution, cost, horizon)
    spread = None if variance is None else chain.variance(grid, solution, costs, variance)
    return Evaluation(cost, reached, spread, averages[1:])


def judged(
    problem: ScalarProblem,
    grid: chain.Chain,
    solution: chain.Solution,
    cost: Number,
    horizon: Horizon,
    exposure: Number = None,
) -> tuple[jax.Array, Accuracy]:
    """The cost and its accuracy. It is infinite if it grows without end, and NaN with no digit.

    Escapes are counted over the horizon, or else over `exposure` steps.
    """
    steps = jnp.asarray(horizon.steps, cost.dtype)
    # The noise alone costs q on each step, so less than that is an error, whatever the estimate.
    error = jnp.where(cost > 0.999 * problem.q, solution.error[0] / cost, jnp.inf)
    endless = ~grid.extent.settles & (jnp.isinf(steps) | ~jnp.isfinite(cost))
    endless |= grid.extent.explodes & ~(error < 1)
    endless &= jnp.isfinite(grid.first_y)
    reached = Accuracy.of(
        error, solution.escape, solution.escape_error, steps if exposure is None else exposure
    )
    cost = cost * jnp.where(error < 1, 1.0, jnp.nan)
    reached = jax.tree.map(lambda each: jnp.where(endless, 0.0, each), reached)
    return jnp.where(endless, jnp.inf, cost), reached
