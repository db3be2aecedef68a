"""K_opt for several states, by Monte Carlo, and how it should move with θ.

Every class starts from its members that act most like the LQR of a state cost ρQ:

    K(ρ) = argmin over K of Σ |u_K(x) + K_LQR(ρ) x|²,  over positions x typical of the LQR

The best ρ on a grid is then refined by optax, in the coordinates that this fit gives. Keeping the
same fit as θ moves is a gain schedule.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines import gauss_newton
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.monte_carlo import BLOCK, sampled_costs
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.search import KOpt, Optimizer, best_index, descend, quasi_newton
from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import constant, jit
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem

WEIGHTS = np.array([0.25, 0.5, 1, 1.4, 2, 2.8, 4, 8, 16, 64, 1024])
"""ρ."""
_POSITIONS = 32
"""At which two controllers are compared."""
_DAMPING, _FIT_STEPS = 1e-5, 12
"""A linear class fits in a step or two. A network needs the rest."""


class Sampling(NamedTuple):
    """The static sizes of a search."""

    horizon: int
    samples: int
    settling: int = 0

    @classmethod
    def long_run(cls, problem: Problem, samples: int) -> "Sampling":
        settling = BLOCK * min(math.ceil(4 * lqr_relaxation_time(problem) / BLOCK), 64)
        return cls(4 * settling, samples, settling)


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
        return gain, lqr(problem, theta).cost + self.excess


@functools.partial(jit, static=("sampling", "optimizer", "steps"))
def search_projected(
    problem: MatrixProblem,
    theta: Pair,
    key: jax.Array,
    sampling: Sampling,
    optimizer: Optimizer,
    steps: int,
) -> tuple[KOpt, GainSchedule]:
    """A grid over ρ, then optax on all of K, in coordinates where cost goes as 1 + |·|²."""
    (low, high), best = _range(problem, theta), lqr(problem, theta)
    unravel = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1]
    positions = _positions(problem, theta, best.gain)
    root = elimination.cholesky(best.curvature / (best.cost * _POSITIONS))

    def misses(flat: Number, feedback: Number) -> Number:
        return (control_gaps(problem, theta, positions, feedback, unravel(flat)) @ root).ravel()

    def damping(sizes: Number) -> Number:
        # A parameter with little effect may not cross its whole range in one step.
        return _DAMPING * sizes + (0.1 / (high - low + 1e-30)) ** 2 + (sizes == 0) * 1e-30

    def axes(flat: Number) -> Pair:
        """Columns along which K changes the controls by one unit each, and those changes."""
        slopes = jax.jacfwd(misses)(flat, best.gain)
        columns = gauss_newton.axes(slopes, damping)
        return columns, slopes @ columns

    def like_lqr(weight: Number) -> Number:
        """The member whose controls are nearest to those of the LQR for the state cost ρQ."""
        residuals = functools.partial(misses, feedback=lqr(problem, theta, weight).gain)
        # Off the middle of the range, where a network has no slope.
        shares = constant(np.random.default_rng(0).uniform(0.35, 0.65, len(low)), low.dtype)
        start = jnp.where(jnp.isfinite(high - low), low + shares * (high - low), 0)
        return gauss_newton.fit(residuals, start, (low, high), damping, _FIT_STEPS)[0]

    def cost(flat: Number) -> Number:
        return sampled_costs(
            problem, theta, unravel(flat), *sampling[:2], key, sampling.settling
        ).mean()

    weights = constant(WEIGHTS, low.dtype)
    grid = jax.vmap(like_lqr)(weights)
    grid_costs = lax.map(cost, grid)
    node = best_index(grid_costs)
    columns = axes(grid[node])[0]

    def member(point: Number) -> Number:
        return jnp.clip(grid[node] + columns @ point, low, high)

    start = jnp.zeros_like(low), grid_costs[node], None
    optimizer = optimizer or quasi_newton(0.1)
    found = descend(
        lambda point: (cost(member(point)), None),
        *start,
        (-10.0, 10.0),
        optimizer,
        steps,
        until_still=True,
    )
    flat, members = member(found.point), jax.vmap(unravel)
    gain, (columns, changes) = unravel(flat), axes(flat)
    inverse = (columns @ changes.T).reshape(len(flat), _POSITIONS, -1) @ root.T
    at_home = control_gaps(problem, theta, positions, lqr(problem, theta, weights[node]).gain, gain)
    seen = members(grid), grid_costs, members(jax.vmap(member)(found.path)), found.path_costs
    schedule = GainSchedule(
        gain,
        weights[node],
        positions,
        at_home,
        inverse.reshape(len(flat), -1),
        found.cost - best.cost,
        jnp.zeros((len(flat), jnp.hstack(theta).size), flat.dtype),
    )
    return KOpt(gain, found.cost, *seen), schedule


@functools.lru_cache(maxsize=256)
def lqr_relaxation_time(problem: MatrixProblem) -> float:
    """Roughly how many steps the LQR at the centre of Θ takes to forget its start."""
    a, b = problem.centre
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        gain = np.asarray(lqr(problem, (a, b)).gain)
    return float(
        1
        / max(
            1 - abs(np.linalg.eigvals(np.nan_to_num(a - b @ gain, posinf=0, neginf=0))).max(), 1e-6
        )
    )


def _range(problem: MatrixProblem, theta: Pair) -> Pair:
    one, other = (
        ravel_pytree(end)[0].astype(theta[0].dtype)
        for end in family_of(problem).bounds(problem, theta)
    )
    return jnp.minimum(one, other), jnp.maximum(one, other)


def _positions(problem: MatrixProblem, theta: Pair, feedback: Number) -> Number:
    """A sample of the LQR's stationary law, as rows, with a little in directions that it lacks."""
    loop, mixing = theta[0] - theta[1] @ feedback, problem.mixing

    def double(state: Pair, _: None) -> tuple[Pair, None]:
        power, spread = state
        return (power @ power, spread + power @ spread @ power.T), None

    spread = lax.scan(double, (loop, mixing @ mixing.T), length=10)[0][1]
    spread += jnp.diag(1e-4 * jnp.diag(spread) + 1e-12 * problem.state_units**2)
    normals = np.linalg.qr(np.random.default_rng(0).normal(size=(_POSITIONS, len(loop))))[0]
    return constant(normals * math.sqrt(_POSITIONS), loop.dtype) @ elimination.cholesky(spread).T


def control_gaps(
    problem: MatrixProblem, theta: Pair, positions: Number, feedback: Number, gain: Tree
) -> Number:
    nominal = functools.partial(family_of(problem).nominal, problem, theta, gain)
    return jax.vmap(nominal)(positions) + positions @ feedback.T
