"""The linear class's shortcut: one table in the closed-loop pole serves every θ.

With c = a − bK the loop is y = clip(c x), whatever θ is. Writing d = y − c x, the cost is
q E x² + (r/b²) ((c − a)² E x² + 2 (c − a) E xd + E d²), in which nothing large cancels.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from safelqr_jax.baselines.classes import family_of
from safelqr_jax.baselines.expected import products
from safelqr_jax.baselines.monte_carlo import sampled_rollout
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import clamp, constant
from safelqr_jax.problem.base import Problem

CELLS = 47
_STENCIL = 9
_OVERHANG = _STENCIL // 2
_NEAR_ONE = 1e-6
_SPACING = float(np.arcsinh(np.arctanh(1 - _NEAR_ONE))) / CELLS

POLES = np.tanh(np.sinh(_SPACING * np.arange(-_OVERHANG, CELLS + 1))) / (1 - _NEAR_ONE)
"""|c| at the nodes: a few below 0, then crowding towards 1, where slow plants are best run."""
POLES[-1] = 1.0


def has_shortcut(problem: Problem) -> bool:
    """Actuator limits and targets make the loop depend on a and b apart."""
    return family_of(problem).linear and problem.control is None and problem.targets is None


def pole_position(size: Number) -> Number:
    """Where |c| lies on the table, from 0 to 1."""
    return jnp.arcsinh(jnp.arctanh(size * (1 - _NEAR_ONE))) / (_SPACING * CELLS)


def pole_step(limits: Pair, pole: Number, x: Number) -> tuple[Number, tuple[Number, ...]]:
    """The loop y = clip(c x), and x², xd and d²."""
    y = clamp(pole * x, limits)
    return y, products(x, y - pole * x)


def pole_gain(problem: Problem, pole: Number) -> Number:
    """The K that gives this pole at the centre of Θ."""
    a, b = problem.mirror(problem.centre)
    return (a - pole) / b


def sampled_moments(
    problem: Problem, poles: jax.Array, horizon: int, samples: int, key: jax.Array
) -> jax.Array:
    """The averages of x² (with x_T), x², xd and d², as (moment, pole), on the key's noise."""
    step = functools.partial(pole_step, problem.limits, poles[:, None])
    start = jnp.zeros((len(poles), samples), poles.dtype)
    x, sums = sampled_rollout(lambda x, _: step(x), start, problem, horizon, key)
    return jnp.mean(jnp.stack([sums[0] + x * x, *sums]), axis=-1) / horizon


def fit_table(moments: jax.Array) -> jax.Array:
    """Local polynomials around each node, from moments (moment, side, pole); side 1 is c < 0.

    Returns (side, node, power, quantity). The quantities are |c|, the log of the first moment, and
    the other three relative to it: all smooth in the table's coordinate.
    """
    dtype = moments.dtype
    # Without a limit the first moment is unbounded at c = 1; a cap keeps its neighbours usable.
    settled = moments[0] < 1 / _NEAR_ONE
    size = jnp.where(settled, moments[0], 1 / _NEAR_ONE)
    ratios = [jnp.where(settled, moments[i] / size, float(i == 1)) for i in (1, 2, 3)]
    poles = jnp.broadcast_to(constant(POLES, dtype), size.shape)
    values = jnp.stack([poles, jnp.log(size), *ratios], axis=-1)
    stencils, inverses = _stencils()
    centre = values[:, _OVERHANG:, None]
    local = jnp.einsum(
        "npk,snkq->snpq",
        constant(inverses[:, 1:], dtype),
        values[:, constant(stencils, np.int32)] - centre,
        precision=lax.Precision.HIGHEST,
    )
    return jnp.concatenate([centre, local], axis=2)


def table_cost(problem: Problem, theta: Pair, quantities: Any) -> jax.Array:
    """The cost from the five quantities of `fit_table`, on the side of a's sign."""
    size, log_first, xx, xd, dd = quantities
    pole = jnp.where(theta[0] < 0, -size, size)
    return jnp.exp(log_first) * moment_cost(problem, theta, pole, (1.0, xx, xd, dd))


def moment_cost(problem: Problem, theta: Pair, pole: Number, moments: Any) -> Number:
    """The cost from the four moments at a pole."""
    (a, b), (first, xx, xd, dd) = theta, moments
    effort = (pole - a) ** 2 * xx + 2 * (pole - a) * xd + dd
    return problem.q * first + problem.r / (b * b) * effort


def interpolant(polynomials: jax.Array) -> Callable[[Number], Sequence[jax.Array]]:
    """The five quantities, as a function of the distance in cells from the polynomials' node."""
    # Split up here, so that under vmap the search's loop reads contiguous arrays.
    terms = jnp.unstack(polynomials[::-1])
    return lambda cells: jnp.unstack(
        functools.reduce(lambda sum_, term: sum_ * cells + term, terms)
    )


@functools.cache
def _stencils() -> tuple[np.ndarray, np.ndarray]:
    nodes = np.arange(_OVERHANG, len(POLES))
    stencils = np.minimum(nodes - _OVERHANG, len(POLES) - _STENCIL)[:, None] + np.arange(_STENCIL)
    offsets = (stencils - nodes[:, None]).astype(float)
    return stencils, np.linalg.inv(offsets[:, :, None] ** np.arange(_STENCIL))
