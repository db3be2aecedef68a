"""The best of all safe controllers, by policy iteration (Howard, 1960). With the bias h and cost J:

J + h(x) = min over safe, admissible u of  q x² + r u² + E h(a x + b u + w)
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import Optimal, baseline_move, truncate
from safelqr_jax.baselines.costs import precisely, reported
from safelqr_jax.baselines.riccati import riccati
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, constant, jit
from safelqr_jax.problem.base import Move
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.quadrature import accuracy, chain
from safelqr_jax.quadrature.accuracy import Accuracy
from safelqr_jax.quadrature.averages import judged
from safelqr_jax.quadrature.chain import Horizon
from safelqr_jax.quadrature.support import Loop
from safelqr_jax.waiting import doing

_KNOTS = 1025
_MAX_ITERATIONS = 40
_USUAL = 5
"""Standard deviations of the LQR's expected position, past which its loop hardly goes."""


class SafePolicy(Struct):
    """The best safe controller for one θ. Call it with absolute positions to get controls.

    Attributes:
        cost: its long-run cost per step.
    """

    cost: jax.Array
    _problem: ScalarProblem
    _theta: Pair
    _table: Pair
    _origin: Pair

    def __call__(self, x: Number) -> jax.Array:
        problem, (setpoint, hold_input) = self._problem, self._origin
        move = _table_move(problem, self._theta, self._table, (x - setpoint) / problem.scale)
        return hold_input + move.u * problem.scale * problem.sign


class BestSafe(NamedTuple):
    """In scaled units. The table holds the aim y against the drift a x."""

    cost: jax.Array
    accuracy: Accuracy
    table: Pair


class Gap(NamedTuple):
    """How much more than the best a nearly optimal controller costs per step, and its own cost."""

    gap: jax.Array
    cost: jax.Array
    accuracy: Accuracy


@doing("Finding the best safe controller")
def best_safe_policy(scenario: Scenario, theta: Pair) -> SafePolicy:
    """The controller that attains `best_safe_cost`.

    Args:
        scenario: the problem, with one state.
        theta: the plant, as the pair (a, b).

    Returns:
        A function from absolute positions to controls. Its attribute `cost` is the long-run cost
        per step.

    Examples:
        >>> import safelqr_jax as sl
        >>> policy = sl.best_safe_policy(sl.load_scenario("tight"), (1.0, 1.0))
        >>> print(f"{policy(3.0):.2f}")  # just enough to come back to the limit of 1
        -2.00
    """
    policy, reached = _solved(scenario, theta)
    cost, table = accuracy.announced(
        (policy.cost, policy._table), "best_safe_policy", reached, jnp.inf
    )
    return policy.replace(cost=cost, _table=table)


@doing("Finding the best safe controller")
def best_safe_cost(scenario: Scenario, theta: Pair, *, error: bool = False) -> Any:
    """The least long-run cost per step of any controller that is safe for θ.

    Args:
        scenario: the problem, with one state.
        theta: the plant, as the pair (a, b).
        error: whether to return the accuracy too.

    Returns:
        The cost, with the warnings of `exact_cost`; or with `error`, (cost, error, escape).

    Examples:
        >>> import safelqr_jax as sl
        >>> print(f"{sl.best_safe_cost(sl.load_scenario('tight'), (1.0, 1.0)):.3f}")
        4.799
    """
    policy, reached = _solved(scenario, theta)
    return reported(policy.cost, reached, "best_safe_cost", jnp.inf, error=error)


def _solved(scenario: Scenario, theta: Pair) -> tuple[SafePolicy, Accuracy]:
    def compute(problem: ScalarProblem, theta: Pair, _: None) -> tuple[SafePolicy, Accuracy]:
        found = accuracy.refined(functools.partial(best_safe, theta=theta), problem, theta)
        origin = scenario.setpoint, scenario.hold_input
        return SafePolicy(found.cost, problem, theta, found.table, origin), found.accuracy

    return precisely(compute, scenario, theta, None)


@functools.partial(jit, level=BRIEF)
def best_safe(problem: ScalarProblem, theta: Pair) -> BestSafe:
    """At the problem's resolution. The error includes the progress of the last round."""
    y = jnp.linspace(-1, 1, _KNOTS, dtype=theta[0].dtype)
    start = y * (1 + theta[1] ** 2 / problem.r * riccati(problem, theta)[1]), y
    return _iterate(problem, theta, lax.stop_gradient(start))


@jax.custom_jvp
def _iterate(problem: ScalarProblem, theta: Pair, start: Pair) -> BestSafe:
    def advance(carry: Any) -> Any:
        last, best, _, count = carry
        found = _improve_table(problem, theta, last.table)
        progress = 1 - found.cost / best.cost
        keep = (count > 0) & ~(progress > 0)
        best = jax.tree.map(lambda old, new: jnp.where(keep, old, new), best, found)
        return found, best, jnp.where(count > 0, progress, 1.0), count + 1

    def unsettled(carry: Any) -> jax.Array:
        return (carry[2] > 1e-3 * accuracy.tolerance(dtype)) & (carry[3] < _MAX_ITERATIONS)

    dtype = theta[0].dtype
    unknown = jnp.asarray(jnp.inf, dtype)
    first = BestSafe(unknown, Accuracy(unknown, unknown), start)
    _, best, progress, _ = lax.while_loop(unsettled, advance, (first, first, unknown, 0))
    error = jnp.fmax(
        best.accuracy.error, jnp.nan_to_num(abs(progress), nan=1.0) * jnp.isfinite(best.cost)
    )
    return best._replace(accuracy=best.accuracy._replace(error=error))


@_iterate.defjvp
def _iterate_jvp(primals: Any, tangents: Any) -> Pair:
    """Policy iteration is Newton's method: at its end, one round's derivative is the optimum's."""
    found = _iterate(*primals)
    return found, jax.jvp(
        _improve_table,
        (*primals[:2], found.table),
        (*tangents[:2], jax.tree.map(jnp.zeros_like, found.table)),
    )[1]


def as_member(problem: ScalarProblem, theta: Pair, table: Pair) -> jax.Array:
    """K of the class `optimal`. Its interval ends at the limits, or where the loop never goes."""
    poles = jnp.array([a - b * riccati(problem, (a, b))[0] for a, b in problem.corners])
    far = _USUAL * (abs(poles) / jnp.sqrt(1 - poles**2)).max() + 0.5
    aims = jnp.array([jnp.maximum(problem.limits[0], -far), jnp.minimum(problem.limits[1], far)])
    low, high = ends = _extended(table[::-1], aims.astype(theta[0].dtype))
    nodes = np.polynomial.chebyshev.chebpts1(4 * Optimal.TERMS)
    drift = (low + high + (high - low) * constant(nodes, ends.dtype)) / 2
    fit = np.linalg.pinv(np.polynomial.chebyshev.chebvander(nodes, Optimal.TERMS - 1))
    return jnp.append(ends, constant(fit, ends.dtype) @ (_extended(table, drift) - drift))


def member_gap(problem: ScalarProblem, _: None, lane: tuple[Pair, Tree]) -> Gap:
    """From one round of policy iteration. No two nearly equal costs are subtracted."""
    theta, gain = lane
    loop = functools.partial(baseline_move, problem, theta, gain)
    found, grid, solution = _improve(problem, theta, loop)
    now, then = (
        problem.cost(grid.x, move.u) + grid.mesh.evaluate(solution.bias[0], move.y)
        for move in (grid.move, _table_move(problem, theta, found.table, grid.x))
    )
    return Gap(abs(jnp.sum(solution.weights * (now - then))), found.cost, found.accuracy)


def _improve_table(problem: ScalarProblem, theta: Pair, table: Pair) -> BestSafe:
    return _improve(problem, theta, functools.partial(_table_move, problem, theta, table))[0]


def _improve(
    problem: ScalarProblem, theta: Pair, loop: Loop
) -> tuple[BestSafe, chain.Chain, chain.Solution]:
    """The loop's cost, and a better table: (2r/b²)(y − a x) + h'(y) = 0, solved for a x."""
    long_run = Horizon.of(None)
    grid = chain.discretise(problem, loop, long_run)
    costs = problem.cost(grid.x, grid.move.u)
    solution = chain.solve(grid, long_run, [costs])
    edges = lax.stop_gradient(grid.mesh.edges)
    places = jnp.linspace(0, len(edges) - 1, _KNOTS, dtype=edges.dtype)
    y = jnp.interp(places, jnp.arange(len(edges), dtype=edges.dtype), edges)
    slope = jax.jvp(
        functools.partial(grid.mesh.evaluate, solution.bias[0]), (y,), (jnp.ones_like(y),)
    )[1]
    # h is convex but for rounding, and near an escape, which starts the run again. Its slope is
    # made to rise, from the origin outwards.
    above, middle = y > 0, slope[jnp.argmin(abs(y))]
    outwards = (
        lax.cummax(jnp.where(above, slope, middle)),
        lax.cummin(jnp.where(above, middle, slope), reverse=True),
    )
    slope = jnp.where(above, *outwards)
    cost, reached = judged(problem, grid, solution, jnp.sum(solution.weights * costs), long_run)
    table = y + theta[1] ** 2 / (2 * problem.r) * slope, y
    return BestSafe(cost, reached, table), grid, solution


def _table_move(problem: ScalarProblem, theta: Pair, table: Pair, x: Number) -> Move:
    drift = theta[0] * x
    return truncate(problem, theta, (_extended(table, drift) - drift) / theta[1], x)


def _extended(table: Pair, places: Number) -> Number:
    """Linear between the knots, and beyond them."""
    knots, values = table
    cell = jnp.clip(jnp.searchsorted(knots, places) - 1, 0, len(knots) - 2)
    slope = (values[cell + 1] - values[cell]) / (knots[cell + 1] - knots[cell])
    return values[cell] + slope * (places - knots[cell])
