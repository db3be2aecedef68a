"""K_opt for a class with many parameters, followed from one optimum to nearby problems.

Such a class has many K that are as good as each other. Separate searches would land on unrelated
ones, whose mixtures are poor controllers. Short steps from one anchor keep K smooth in θ.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.classes import baseline_move, family_of
from safelqr_jax.baselines.riccati import riccati
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import constant
from safelqr_jax.planning import gauss_newton
from safelqr_jax.planning.descent import Objective, Optimizer, Trial, refine
from safelqr_jax.planning.search import KOpt, Optimum
from safelqr_jax.problem.scalar_problem import ScalarProblem
from safelqr_jax.quadrature.accuracy import Accuracy

MANY = 4
"""From this many parameters on."""
_STEPS = 16
_DAMPING = 1e-3
_NORMALS = np.linspace(-3, 3, 61)
_WEIGHTS = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()


def follow(
    problem: ScalarProblem, theta: Pair, cost: Objective, anchor: Tree, optimizer: Optimizer
) -> Optimum:
    """From the anchor, by default with damped Gauss-Newton steps."""
    family = family_of(problem)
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

    def damping(sizes: jax.Array) -> jax.Array:
        # A parameter near an end of its range is held back, or clipping would spoil the step.
        inside = 4 * start * (1 - start) + 1e-3
        return _DAMPING * sizes.mean() / inside**2 + 1e-300

    # A change δ of the control costs (r + b² P) δ².
    slopes = jnp.sqrt(2 * (problem.r + theta[1] ** 2 * value)) * jax.jacfwd(controls)(start)
    columns = gauss_newton.axes(slopes, damping)

    newton = optax.stateless(lambda gradient, _: -columns @ (columns.T @ gradient))
    unknown = jnp.asarray(jnp.inf, low.dtype)
    untried = Trial(start, unknown, Accuracy(unknown, unknown))
    found = refine(lambda z: cost(member(z)), untried, (0, 1), optimizer or newton, _STEPS)[0]
    return Optimum(KOpt(member(found.point), found.cost, None, None, None, None), found.note)
