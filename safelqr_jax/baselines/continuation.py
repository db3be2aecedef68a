"""K_opt for a class with many parameters, followed from one optimum to nearby problems.

Such a class has many K that are as good as each other. Separate searches would land on unrelated
ones, whose mixtures are poor controllers. Short steps from one anchor keep K smooth in θ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.accuracy import Accuracy
from safelqr_jax.baselines.chain import Horizon
from safelqr_jax.baselines.chart import riccati
from safelqr_jax.baselines.classes import baseline_move, family_of
from safelqr_jax.baselines.costs import expected_cost
from safelqr_jax.baselines.search import descend
from safelqr_jax.problem.base import Problem
from safelqr_jax.pytrees import Pair, Tree, constant

MANY = 4
"""From this many parameters on."""
_STEPS = 16
_DAMPING = 1e-3
_NORMALS = np.linspace(-3, 3, 61)
_WEIGHTS = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()


class Followed(NamedTuple):
    K: Tree
    accuracy: Accuracy


def follow(problem: Problem, shared: tuple[Horizon, Tree], theta: Pair) -> Followed:
    """Damped Gauss-Newton steps on the cost by quadrature, from the anchor in `shared`."""
    (horizon, anchor), family = shared, family_of(problem)
    (low, unravel), (high, _) = map(ravel_pytree, family.bounds(problem, theta))
    start = jnp.clip((ravel_pytree(anchor)[0] - low) / jnp.where(high == low, 1, high - low), 0, 1)

    def member(shares: jax.Array) -> Tree:
        return unravel(low + shares * (high - low))

    feedback, value = riccati(problem, theta)
    pole = theta[0] - theta[1] * feedback
    spread = jnp.minimum(
        (1 - pole**2) ** -0.5, jnp.hypot(1, jnp.max(jnp.abs(jnp.array(problem.limits))))
    )

    def controls(shares: jax.Array) -> jax.Array:
        gain, x = member(shares), spread * constant(_NORMALS, low.dtype)
        played = jax.vmap(lambda one: baseline_move(problem, theta, gain, one).u)(x)
        nominal = jax.vmap(lambda one: family.nominal(problem, theta, gain, one))(x)
        # The nominal control counts a little, since a step may bring it out of truncation.
        return (
            jnp.stack([played, nominal / 4]) * constant(np.sqrt(_WEIGHTS)[None], x.dtype)
        ).ravel()

    slopes = jax.jacfwd(controls)(start)
    curvature = 2 * (problem.r + theta[1] ** 2 * value) * slopes.T @ slopes
    # A parameter near an end of its range is held back, so that clipping does not spoil the step.
    damping = _DAMPING * jnp.trace(curvature) / len(start) / (4 * start * (1 - start) + 1e-3) ** 2
    inverse = jnp.linalg.inv(curvature + jnp.diag(damping + 1e-300))

    def objective(shares: jax.Array) -> tuple[jax.Array, Accuracy]:
        return expected_cost(problem, theta, member(shares), horizon)[:2]

    newton = optax.stateless(lambda gradient, _: -inverse @ gradient)
    unknown = jnp.asarray(jnp.inf, low.dtype)
    found = descend(objective, start, unknown, Accuracy(unknown, unknown), (0, 1), newton, _STEPS)
    return Followed(member(found.point), found.note)
