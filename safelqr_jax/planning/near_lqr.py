"""The search's grid and coordinates for several states, and how K_opt should move with θ.

Every class starts from its members that act most like the LQR of a state cost ρQ:

    K(ρ) = argmin over K of Σ |u_K(x) + K_LQR(ρ) x|²,  over positions x typical of the LQR

The best ρ on a grid is then refined by optax, in the coordinates that this fit gives. Keeping the
same fit as θ moves is a gain schedule.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.riccati import lqr, with_moves
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import constant
from safelqr_jax.planning import gauss_newton
from safelqr_jax.planning.search import Basin, Objective, Optimizer, Optimum, search
from safelqr_jax.problem.matrix_problem import MatrixProblem

WEIGHTS = np.array([0.25, 0.5, 1, 1.4, 2, 2.8, 4, 8, 16, 64, 1024])
"""ρ."""
PLAIN = WEIGHTS.tolist().index(1)
FREE, CELL = (-np.inf, np.inf), 0.25
"""The bounds and the cell of a search along `NearLQR.axes`."""
_POSITIONS = 32
"""At which two controllers are compared."""
_DAMPING, _FIT_STEPS = 1e-5, 12
"""A linear class fits in a step or two. A network needs the rest."""


class GainSchedule(Struct):
    """θ ↦ K: from `gain`, K moves so that its controls at `positions` follow the LQR's for ρQ."""

    gain: Tree
    weight: Number
    """ρ."""
    positions: Number
    misses: Number
    """How far the controls of `gain` are from the LQR's, where it was tuned."""
    inverse: Number
    """From a change of those controls to the change of K that makes it."""
    excess: Number
    """What the limits add to the LQR's cost at the plant where `gain` was tuned."""
    slopes: Number
    """How K moves besides, with each entry of (A, B)."""

    def optimum(self, problem: MatrixProblem, theta: Pair) -> tuple[Tree, Number]:
        """K, and a rough cost per step, in which the limits have one price for all θ."""
        flat, unravel = ravel_pytree(self.gain)
        misses = control_gaps(
            problem, theta, self.positions, lqr(problem, theta, self.weight).gain, self.gain
        )
        moved = flat - self.inverse @ jnp.nan_to_num(misses - self.misses).ravel()
        moved += self.slopes @ (jnp.hstack(theta) - jnp.hstack(problem.centre)).ravel()
        gain = unravel(jnp.clip(moved, *_range(problem, theta)))
        return gain, with_moves(problem, lqr(problem, theta)) + self.excess


class NearLQR:
    """The members of a class, as flat arrays, measured against the LQRs of one plant."""

    def __init__(self, problem: MatrixProblem, theta: Pair) -> None:
        self.problem, self.theta, self.range = problem, theta, _range(problem, theta)
        self.unravel = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1]
        self.weights = constant(WEIGHTS, self.range[0].dtype)
        every = jax.vmap(functools.partial(lqr, problem, theta))(self.weights)
        self.feedbacks, self.free = every.gain, jax.tree.map(lambda leaf: leaf[PLAIN], every)
        self.free = self.free._replace(cost=with_moves(problem, self.free))
        self.positions = _positions(problem, theta, self.free.gain)
        self.root = elimination.cholesky(self.free.curvature / (self.free.cost * _POSITIONS))

    def grid(self) -> Number:
        """K(ρ) for each ρ."""
        low, high = self.range
        # Off the middle of the range, where a network has no slope.
        shares = constant(np.random.default_rng(0).uniform(0.35, 0.65, len(low)), low.dtype)
        start = jnp.where(jnp.isfinite(high - low), low + shares * (high - low), 0)

        def fitted(feedback: Number) -> Number:
            misses = functools.partial(self._misses, feedback=feedback)
            return gauss_newton.fit(misses, start, self.range, self._damping, _FIT_STEPS)[0]

        return jax.vmap(fitted)(self.feedbacks)

    def axes(self, flat: Number) -> Pair:
        """Columns z along which the LQR's cost goes as 1 + |z|², and their effect on u."""
        slopes = jax.jacfwd(self._misses)(flat, self.free.gain)
        columns = gauss_newton.axes(slopes, self._damping)
        return columns, slopes @ columns

    def search(self, cost: Objective, optimizer: Optimizer, steps: int) -> Optimum:
        grid = self.grid()

        def around(node: Number, least: Number) -> Basin:
            columns = self.axes(grid[node])[0] * stretch(least, self.free.cost)

            def gain(point: Number) -> Tree:
                return self.unravel(jnp.clip(grid[node] + columns @ point, *self.range))

            return Basin(gain, jnp.zeros_like(grid[0]), FREE, CELL)

        return search(cost, jax.vmap(self.unravel)(grid), around, optimizer, steps)

    def schedule(self, flat: Number, node: Number, axes: Pair) -> GainSchedule:
        """Through this member, for the ρ of this index. Its `excess` and `slopes` are 0."""
        gain, (columns, changes) = self.unravel(flat), axes
        inverse = (columns @ changes.T).reshape(len(flat), _POSITIONS, -1) @ self.root.T
        return GainSchedule(
            gain,
            self.weights[node],
            self.positions,
            control_gaps(self.problem, self.theta, self.positions, self.feedbacks[node], gain),
            inverse.reshape(len(flat), -1),
            jnp.zeros(()),
            jnp.zeros((len(flat), jnp.hstack(self.theta).size), flat.dtype),
        )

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


def _range(problem: MatrixProblem, theta: Pair) -> Pair:
    one, other = (
        ravel_pytree(end)[0].astype(theta[0].dtype)
        for end in family_of(problem).bounds(problem, theta)
    )
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _positions(problem: MatrixProblem, theta: Pair, feedback: Number) -> Number:
    """A sample of the LQR's stationary law, as rows, with a little in directions that it lacks."""
    loop, noise = theta[0] - theta[1] @ feedback, problem.mixing @ problem.mixing.T
    noise += 0 if problem.targets is None else problem.targets.moves

    def double(state: Pair, _: None) -> tuple[Pair, None]:
        power, spread = state
        return (power @ power, spread + power @ spread @ power.T), None

    spread = lax.scan(double, (loop, noise), length=10)[0][1]
    # Moves take few directions, and the limits push the plant into others.
    share = 1e-4 if problem.targets is None else 0.1
    spread += jnp.diag(share * jnp.diag(spread) + 1e-12 * problem.state_units**2)
    normals = np.linalg.qr(np.random.default_rng(0).normal(size=(_POSITIONS, len(loop))))[0]
    return constant(normals * math.sqrt(_POSITIONS), loop.dtype) @ elimination.cholesky(spread).T


def control_gaps(
    problem: MatrixProblem, theta: Pair, positions: Number, feedback: Number, gain: Tree
) -> Number:
    nominal = functools.partial(family_of(problem).nominal, problem, theta, gain)
    return jax.vmap(nominal)(positions) + positions @ feedback.T
