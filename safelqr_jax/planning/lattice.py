"""K_opt over Θ for one state and any class, as a Chebyshev series through optima on a lattice.

K(θ) = Σ c_ij T_i(a) T_j(b)
"""

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.numerics.pytrees import Struct, take
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning.base import within_range
from safelqr_jax.planning.scalar_optima import evaluated
from safelqr_jax.problem.scalar_problem import ScalarProblem

SPOTS = np.array(
    [
        (-1, -1),
        (-1, 1),
        (1, -1),
        (1, 1),
        (-0.87, -0.3),
        (0.3, -0.87),
        (0.87, 0.3),
        (-0.3, 0.87),
        (0.13, 0.08),
    ]
).T
"""Where a table is tested, in [−1, 1]²: Θ's corners, and points between any lattice's nodes."""


class BoxGains(Struct):
    """For any class: Chebyshev series over Θ, through optima found one by one."""

    gain: Tree
    cost: Number

    @classmethod
    def through(cls, side: int, gain: Tree, cost: np.ndarray) -> "BoxGains":
        """From the optima at the lattice with so many plants on a side."""
        nodes, places = lattice(side)
        # A plant that no K holds has no K_opt, and must not pull on its neighbours'.
        distances = np.sum((places[:, None] - places[:, :, None]) ** 2, axis=0)
        gain = take(gain, np.argmin(distances + 100 * ~np.isfinite(cost), axis=1))
        inverse = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, side - 1))

        def series(values: np.ndarray) -> np.ndarray:
            grid = values.reshape(*values.shape[:-1], side, side)
            return np.einsum("ki,lj,...ij->kl...", inverse, inverse, grid)

        return cls(*jax.tree.map(series, (gain, cost)))

    def optimum(self, problem: ScalarProblem, theta: Pair) -> tuple[Tree, Number]:
        def polynomials(value: Number, ends: Pair) -> jax.Array:
            z = (2 * value - ends[0] - ends[1]) / jnp.maximum(ends[1] - ends[0], 1e-12)
            # Learners look just past Θ. Past a known parameter, that would blow up rounding errors.
            z = jnp.clip(z, -1.1, 1.1)
            terms = [jnp.ones_like(z), z]
            while len(terms) < len(self.cost):
                terms.append(2 * z * terms[-1] - terms[-2])
            return jnp.stack(terms)

        basis = jnp.outer(polynomials(theta[0], problem.a), polynomials(theta[1], problem.b))
        gain, cost = jax.tree.map(lambda c: jnp.tensordot(basis, c, 2), (self.gain, self.cost))
        return within_range(problem, theta, gain), cost


def plants_at(problem: ScalarProblem, places: np.ndarray) -> Pair:
    """The θ at places in [−1, 1]²."""
    low, high = np.array([problem.a, problem.b]).T[:, :, None]
    return tuple((low + high) / 2 + places * (high - low) / 2)


def lattice(side: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev nodes, and their pairs as places in [−1, 1]²."""
    nodes = np.polynomial.chebyshev.chebpts2(side)
    return nodes, np.array([np.repeat(nodes, side), np.tile(nodes, side)])


def box_gains(
    problem: ScalarProblem, horizon: int | None, side: int, gain: Tree, goal: float
) -> tuple[BoxGains, float]:
    """With the error of its costs. If they stay rough, they are found for each θ* directly."""
    found = evaluated(problem, horizon, plants_at(problem, lattice(side)[1]), gain, goal)
    return BoxGains.through(side, gain, found.cost), found.accuracy.error.max()
