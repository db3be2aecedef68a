"""The best of all safe controllers, by policy iteration; and the best controller without limits."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.chain import discretise
from safelqr_jax.baselines.classes import Move, truncate
from safelqr_jax.baselines.costs import Horizon, loop_cost, prepare
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.problem.scenario import Scenario
from safelqr_jax.pytrees import Number, Pair, Struct

_KNOTS = 513
_MAX_ITERATIONS = 40


class SafePolicy(Struct):
    """The best safe controller for one θ. Call it with absolute positions to get controls.

    Attributes:
        cost: its long-run cost per step.
    """

    cost: jax.Array
    _problem: Problem
    _theta: Pair
    _table: Pair
    _origin: Pair

    def __call__(self, x: Number) -> jax.Array:
        problem, (setpoint, hold_input) = self._problem, self._origin
        move = _table_move(problem, self._theta, self._table, (x - setpoint) / problem.scale)
        return hold_input + move.u * problem.scale * problem.sign


def best_safe_policy(scenario: Scenario, theta: Pair) -> SafePolicy:
    """The controller that attains `best_safe_cost`."""
    problem, theta, _ = prepare(scenario, theta, None)
    cost, table = best_safe(problem, theta)
    return SafePolicy(cost, problem, theta, table, (scenario.setpoint, scenario.hold_input))


def best_safe_cost(scenario: Scenario, theta: Pair) -> jax.Array:
    """The least long-run cost per step of any controller that is safe for θ."""
    return best_safe_policy(scenario, theta).cost


def riccati(problem: Problem, theta: Pair) -> Pair:
    """The gain F and the long-run cost of the unconstrained LQR, in scaled units."""
    (a, b), q, r = theta, problem.q, problem.r
    half = (q * b * b + r * (a * a - 1)) / 2
    root = (half * half + q * r * b * b) ** 0.5
    # The two forms of the positive root each avoid the other's cancellation.
    value = (half >= 0) * (abs(half) + root) / (b * b) + (half < 0) * q * r / (abs(half) + root)
    return a * b * value / (r + b * b * value), value


@jax.jit
def best_safe(problem: Problem, theta: Pair) -> tuple[jax.Array, Pair]:
    """The cost and the policy's table, in scaled units.

    At the optimum a change of policy has no first-order effect, so the gradient of the last
    evaluation alone is the gradient of the optimal cost.
    """
    table = _iterate(*lax.stop_gradient((problem, theta)))
    loop = functools.partial(_table_move, problem, theta, table)
    return loop_cost(problem, loop, Horizon.of(None)), table


def _iterate(problem: Problem, theta: Pair) -> Pair:
    """Each round solves (2r/b²)(y − a x) + h'(y) = 0 for a x, as a table over the aim y."""
    a, b = theta
    dtype = a.dtype
    effort = b * b / (2 * problem.r)
    unit = jnp.linspace(0, 1, _KNOTS, dtype=dtype)
    tolerance = 100 * jnp.finfo(dtype).eps

    def improve(carry: Any) -> Any:
        table, cost, _, count = carry
        loop = functools.partial(_table_move, problem, theta, table)
        chain = discretise(problem, [loop])
        costs = problem.cost(chain.x, chain.move.u)
        bias = functools.partial(chain.evaluate, chain.bias(costs))
        # The series is least accurate at its very ends, which the table then extrapolates to.
        y = chain.domain[0] + (chain.domain[1] - chain.domain[0]) * (0.005 + 0.99 * unit)
        slope = lax.cummax(jax.jvp(bias, (y,), (jnp.ones_like(y),))[1])
        return (y + effort * slope, y), jnp.sum(chain.stationary() * costs), cost, count + 1

    def unsettled(carry: Any) -> jax.Array:
        _, cost, previous, count = carry
        return (count < 2) | ((previous - cost > tolerance * cost) & (count < _MAX_ITERATIONS))

    y = 2 * unit - 1
    start = (y * (1 + 2 * effort * riccati(problem, theta)[1]), y)
    unknown = jnp.asarray(jnp.inf, dtype)
    return lax.while_loop(unsettled, improve, (start, unknown, unknown, 0))[0]


def _table_move(problem: Problem, theta: Pair, table: Pair, x: Number) -> Move:
    drift = theta[0] * x
    knots, aims = table
    cell = jnp.clip(jnp.searchsorted(knots, drift) - 1, 0, len(knots) - 2)
    slope = (aims[cell + 1] - aims[cell]) / (knots[cell + 1] - knots[cell])
    aim = aims[cell] + slope * (drift - knots[cell])
    return truncate(problem, theta, (aim - drift) / theta[1], x)
