"""K_opt for several states: tuned at one plant by Monte Carlo, and carried to the rest of Θ.

Every class starts from its members that act most like the LQR of a state cost ρQ. The same likeness
gives the search its coordinates, and says how K should move with θ.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax import elimination
from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.matrix_classes import matrix_costs
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.baselines.rolling import BLOCK
from safelqr_jax.baselines.search import KOpt, Optimizer, best_index, descend, quasi_newton
from safelqr_jax.compiling import jit
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem
from safelqr_jax.pytrees import Number, Pair, Struct, Tree, constant
from safelqr_jax.tensors import apart

WEIGHTS = np.array([0.25, 0.5, 1, 1.4, 2, 2.8, 4, 8, 16, 64, 1024])
"""ρ."""
LOSS = 0.01
"""How much more than the optimum the carried K may cost, relatively, without a warning."""
_POSITIONS = 32
_TEST_PAIRS, _CORRECTED = 2, 6


class Sampling(NamedTuple):
    """The static sizes of a search."""

    horizon: int
    samples: int
    settling: int = 0

    @classmethod
    def long_run(cls, problem: Problem, samples: int) -> "Sampling":
        settling = BLOCK * min(math.ceil(4 * relaxation_time(problem) / BLOCK), 64)
        return cls(4 * settling, samples, settling)


class Carried(Struct):
    """θ ↦ K: from `gain`, K moves so that its controls at `positions` follow the LQR's for ρQ."""

    gain: Tree
    weight: Number
    positions: Number
    misses: Number
    inverse: Number
    excess: Number
    """What the limits add to the LQR's cost at the plant where `gain` was tuned."""
    slopes: Number
    """How K moves besides, with each entry of (A, B)."""

    def optimum(self, problem: MatrixProblem, theta: Pair) -> tuple[Tree, Number]:
        """K, and a rough cost per step, in which the limits have one price for all θ."""
        flat, unravel = ravel_pytree(self.gain)
        misses = _misses(
            problem, theta, self.positions, lqr(problem, theta, self.weight).gain, self.gain
        )
        moved = flat - self.inverse @ jnp.nan_to_num(misses - self.misses).ravel()
        moved += self.slopes @ (jnp.hstack(theta) - jnp.hstack(problem.centre)).ravel()
        return unravel(jnp.clip(moved, *_range(problem, theta))), lqr(
            problem, theta
        ).cost + self.excess


@functools.partial(jit, static=("sampling", "optimizer", "steps"))
def tuned(
    problem: MatrixProblem,
    theta: Pair,
    key: jax.Array,
    sampling: Sampling,
    optimizer: Optimizer,
    steps: int,
) -> tuple[KOpt, Carried]:
    """A grid over ρ, then optax on all of K, in coordinates where cost goes as 1 + |·|²."""
    (low, high), best = _range(problem, theta), lqr(problem, theta)
    unravel = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1]
    positions = _positions(problem, theta, best.gain)
    root = elimination.cholesky(best.curvature / (best.cost * _POSITIONS))

    def misses(flat: Number, feedback: Number) -> Number:
        return (_misses(problem, theta, positions, feedback, unravel(flat)) @ root).ravel()

    def axes(flat: Number) -> Pair:
        """Columns along which K changes the controls by one unit each, and those changes."""
        slopes = jax.jacfwd(misses)(flat, best.gain)
        curvature = slopes.T @ slopes
        sizes = jnp.diag(curvature)
        # A parameter with little effect may not cross its whole range in one step.
        damping = 1e-5 * sizes + 1e-2 / (high - low + 1e-30) ** 2 + (sizes == 0) * 1e-30
        columns = elimination.inverse(elimination.cholesky(curvature + jnp.diag(damping))).T
        return columns, slopes @ columns

    def likest(weight: Number) -> Number:
        feedback = lqr(problem, theta, weight).gain

        def closer(flat: Number, _: None) -> tuple[Number, None]:
            columns, changes = axes(flat)
            return jnp.clip(flat - columns @ (changes.T @ misses(flat, feedback)), low, high), None

        # Off the middle of the range, where a network has no slope.
        shares = constant(np.random.default_rng(0).uniform(0.35, 0.65, len(low)), low.dtype)
        return lax.scan(
            closer, jnp.where(jnp.isfinite(high - low), low + shares * (high - low), 0), length=12
        )[0]

    def cost(flat: Number) -> Number:
        return matrix_costs(
            problem, theta, unravel(flat), *sampling[:2], key, sampling.settling
        ).mean()

    weights = constant(WEIGHTS, low.dtype)
    grid = jax.vmap(likest)(weights)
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
    at_home = _misses(problem, theta, positions, lqr(problem, theta, weights[node]).gain, gain)
    seen = members(grid), grid_costs, members(jax.vmap(member)(found.path)), found.path_costs
    carried = Carried(
        gain,
        weights[node],
        positions,
        at_home,
        inverse.reshape(len(flat), -1),
        found.cost - best.cost,
        jnp.zeros((len(flat), jnp.hstack(theta).size), flat.dtype),
    )
    return KOpt(gain, found.cost, *seen), carried


@functools.lru_cache(maxsize=256)
def carried(problem: MatrixProblem) -> tuple[Carried, float]:
    """The map from the centre of Θ, and its loss. Use under float64, like the rest of this file.

    The loss is the most that its K cost over one tuned on the spot, at a few corners of Θ. It is
    relative, and both are judged on fresh noise.
    """
    home, (middle, half) = _home(problem), problem.box()
    signs = np.random.default_rng(0).choice((-1, 1), (_TEST_PAIRS * int(half.any()), *half.shape))
    signs[1:] = np.where(np.cumsum(half > 0).reshape(half.shape) % 2, 1, -1) * signs[:1]
    plants = [apart(middle + sign * half) for sign in (*signs, *-signs)]

    def cost(theta: Pair, gain: Tree) -> float:
        horizon, samples, settling = _sampling(problem)
        key = jax.random.key(1)
        return float(matrix_costs(problem, theta, gain, horizon, samples, key, settling).mean())

    best = [cost(theta, _tuned_at(problem, theta).gain) for theta in plants]

    def tested(found: Carried) -> tuple[Carried, float]:
        ours = [cost(theta, _optimum(found, problem, theta)[0]) for theta in plants]
        losses = np.nan_to_num(np.divide(ours, best) - 1, nan=np.inf, posinf=np.inf)
        return found, float(losses.max(initial=0))

    plain = tested(home)
    if plain[1] <= LOSS / 2:
        return plain
    return min(plain, tested(_corrected(problem, home)), key=lambda each: each[1])


def loss_text(loss: float) -> str:
    return (
        f"The baseline's K, carried from the centre of Θ, cost {loss:.1%} more than K_opt at a "
        "test plant. Learners use the same K. Narrow the box."
    )


def _corrected(problem: MatrixProblem, home: Carried) -> Carried:
    """With slopes from tuning at both ends of the entries that move the LQR's cost the most."""
    (middle, half), slopes = problem.box(), np.zeros_like(home.slopes)
    effects = abs(jax.grad(lambda rows: lqr(problem, apart(rows)).cost)(middle) * half).ravel()
    for entry in np.argsort(-effects)[: min(_CORRECTED, np.count_nonzero(half))]:
        for side in (-1, 1) if (width := half.flat[entry]) else ():
            theta = apart(middle + side * width * np.eye(half.size)[entry].reshape(half.shape))
            gains = _optimum(home, problem, theta)[0], _tuned_at(problem, theta).gain
            change = ravel_pytree(_towards(problem, home, theta, *gains))[0]
            slopes[:, entry] += side * np.nan_to_num(change) / (2 * width)
    return home.replace(slopes=slopes)


def shift(problem: MatrixProblem, margin: float) -> Tree:
    """How K moves at the centre of Θ when every limit closes in by this share."""
    home, (faces, bounds) = _home(problem), problem.limits
    other = _home(problem.replace(limits=(faces, bounds * (1 - margin))))
    return jax.device_get(_towards(problem, home, problem.centre, home.gain, other.gain))


@jit
def _towards(problem: MatrixProblem, home: Carried, theta: Pair, start: Tree, goal: Tree) -> Tree:
    """By the controls, since two good K of a network may be unrelated."""
    ours, theirs = (
        _misses(problem, theta, home.positions, jnp.zeros_like(problem.b[0].T), each)
        for each in (start, goal)
    )
    return ravel_pytree(home.gain)[1](home.inverse @ (theirs - ours).ravel())


@functools.lru_cache(maxsize=256)
def _home(problem: MatrixProblem) -> Carried:
    return _tuned_at(problem, problem.centre)


def forget() -> None:
    carried.cache_clear()
    _home.cache_clear()


@functools.lru_cache(maxsize=256)
def relaxation_time(problem: MatrixProblem) -> float:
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


_optimum = jit(Carried.optimum)


def _sampling(problem: MatrixProblem) -> Sampling:
    return Sampling.long_run(problem, 64)


def _tuned_at(problem: MatrixProblem, theta: Pair) -> Carried:
    return jax.device_get(tuned(problem, theta, jax.random.key(0), _sampling(problem), None, 12)[1])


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


def _misses(
    problem: MatrixProblem, theta: Pair, positions: Number, feedback: Number, gain: Tree
) -> Number:
    nominal = functools.partial(family_of(problem).nominal, problem, theta, gain)
    return jax.vmap(nominal)(positions) + positions @ feedback.T
