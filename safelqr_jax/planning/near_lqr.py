"""The search's grid and coordinates where the cost is sampled.

Every class starts from its members that act most like the LQR of a state cost ρQ:

    K(ρ) = argmin over K of Σ |u_K(x) + K_LQR(ρ) x|²,  over positions x typical of the LQR

The best ρ on a grid is then refined by optax, in the coordinates that this fit gives. A class that
brakes has some more nodes, which brake as is usual.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines import braking
from safelqr_jax.baselines.classes import brakes, family_of
from safelqr_jax.baselines.riccati import lqr, with_moves
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import constant
from safelqr_jax.planning import gauss_newton
from safelqr_jax.planning.descent import FREE, Basin
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem

WEIGHTS = np.array([1 / 256, 1 / 64, 1 / 16, 0.25, 0.5, 1, 1.4, 2, 2.8, 4, 8, 16, 64, 1024])
"""ρ. A small one pays where the actuator saturates."""
PLAIN = WEIGHTS.tolist().index(1)
_BRAKING = np.array([0.25, 4, 64, 1])
"""ρ of the nodes that brake."""
CELL = 0.25
"""Of a search along `NearLQR.axes`."""
_POSITIONS = 32
"""At which two controllers are compared."""
_DAMPING, _FIT_STEPS = 1e-5, 12
"""A linear class fits in a step or two. A network needs the rest."""


class NearLQR:
    """The members of a class, as flat arrays, measured against the LQRs of one plant."""

    def __init__(self, problem: Problem, theta: Pair) -> None:
        self.problem, self.theta, self.range = problem, theta, flat_range(problem, theta)
        self.unravel = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1]
        self.weights = constant(np.r_[WEIGHTS, _BRAKING[: 4 * brakes(problem)]], theta[0].dtype)
        every = jax.vmap(functools.partial(lqr, problem, theta))(self.weights)
        self.feedbacks, free = every.gain, jax.tree.map(lambda leaf: leaf[PLAIN], every)
        self.cost, self.positions = with_moves(problem, free), _positions(problem, theta, free.gain)
        self.root = elimination.cholesky(jnp.atleast_2d(free.curvature) / (self.cost * _POSITIONS))
        self.grid = self._grid()
        self.gains = jax.vmap(self.unravel)(self.grid)

    def _grid(self) -> Number:
        """K(ρ) for each ρ."""
        low, high = self.range
        # Off the middle of the range, where a network has no slope.
        shares = constant(np.random.default_rng(0).uniform(0.35, 0.65, len(low)), low.dtype)
        start = jnp.where(jnp.isfinite(high - low), low + shares * (high - low), 0)

        def fitted(feedback: Number) -> Number:
            misses = functools.partial(self._misses, feedback=feedback)
            return gauss_newton.fit(misses, start, self.range, self._damping, _FIT_STEPS)[0]

        grid = jax.vmap(fitted)(self.feedbacks)
        if not brakes(self.problem):
            return grid
        return (
            grid.at[:, -2:].set(braking.USUAL[None].astype(low.dtype)).at[: len(WEIGHTS), -2].set(0)
        )

    def axes(self, flat: Number) -> Pair:
        """Columns along which the LQR's cost goes as 1 + |z|², and the map from controls to K."""
        slopes = jax.jacfwd(self._misses)(flat, self.feedbacks[PLAIN])
        columns = gauss_newton.axes(slopes, self._damping)
        inverse = (columns @ (slopes @ columns).T).reshape(len(flat), _POSITIONS, -1) @ self.root.T
        if brakes(self.problem):  # which the fit does not see
            columns = columns.at[-2:, -2:].set(np.diag(braking.WIDTHS).astype(flat.dtype))
        return columns, inverse.reshape(len(flat), -1)

    def around(self, node: Number, least: Number) -> Basin:
        columns = self.axes(self.grid[node])[0] * stretch(least, self.cost)

        def gain(point: Number) -> Tree:
            return self.unravel(jnp.clip(self.grid[node] + columns @ point, *self.range))

        return Basin(gain, jnp.zeros_like(self.grid[0]), FREE, CELL)

    def _misses(self, flat: Number, feedback: Number) -> Number:
        gaps = control_gaps(self.problem, self.theta, self.positions, feedback, self.unravel(flat))
        return (gaps @ self.root).ravel()

    def _damping(self, sizes: Number) -> Number:
        # A parameter with little effect may not cross its whole range in one step.
        low, high = self.range
        return _DAMPING * sizes + (0.1 / (high - low + 1e-30)) ** 2 + (sizes == 0) * 1e-30


def stretch(cost: Number, free_cost: Number) -> Number:
    """Of `NearLQR.axes`, so that a unit would double this cost. The limits may set most of it."""
    xp = cost.__array_namespace__()
    return xp.fmin(xp.fmax(cost / free_cost, 1), 1e4) ** 0.5


def flat_range(problem: Problem, theta: Pair) -> Pair:
    one, other = (
        ravel_pytree(end)[0].astype(theta[0].dtype)
        for end in family_of(problem).bounds(problem, theta)
    )
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _positions(problem: Problem, theta: Pair, feedback: Number) -> Number:
    """A sample of the LQR's stationary law, as rows, with a little in directions that it lacks."""
    a, b, feedback = jnp.atleast_2d(*theta, feedback)
    loop, noise, units = a - b @ feedback, jnp.ones_like(a), 1.0
    if isinstance(problem, MatrixProblem):
        noise, units = problem.mixing @ problem.mixing.T, problem.state_units
    noise += 0 if problem.targets is None else problem.targets.moves

    def double(state: Pair, _: None) -> tuple[Pair, None]:
        power, spread = state
        return (power @ power, spread + power @ spread @ power.T), None

    spread = lax.scan(double, (loop, noise), length=10)[0][1]
    # Moves take few directions, and the limits push the plant into others.
    share = 1e-4 if problem.targets is None else 0.1
    spread += jnp.diag(share * jnp.diag(spread) + 1e-12 * units**2)
    normals = np.linalg.qr(np.random.default_rng(0).normal(size=(_POSITIONS, len(loop))))[0]
    return constant(normals * math.sqrt(_POSITIONS), loop.dtype) @ elimination.cholesky(spread).T


def control_gaps(
    problem: Problem, theta: Pair, positions: Number, feedback: Number, gain: Tree
) -> Number:
    def control(x: Number) -> Number:
        return (
            family_of(problem).nominal(problem, theta, gain, x.reshape(problem.shapes[0])).ravel()
        )

    return jax.vmap(control)(positions) + positions @ jnp.atleast_2d(feedback).T
