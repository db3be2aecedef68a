"""The sufficient statistics of least squares, for several states. With z = (x, u):

estimate of (A, B) = (Σ y z') (Σ z z')⁻¹,  where y is the next position
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from safelqr_jax.numerics import elimination
from safelqr_jax.numerics.batch_last import apart, joined, product, widened
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Array, Inputs, Number, Pair, PerRun, States
from safelqr_jax.problem.base import Problem


class MatrixSums(Struct):
    """With z = (x, u). One Gram matrix serves all the rows of (A, B).

    Attributes:
        zz: Σ z z'.
        yz: Σ (next position) z'.
    """

    zz: Float[Array, " signals signals *runs"]
    yz: Float[Array, " states signals *runs"]

    @classmethod
    def of(cls, x: States, u: Inputs, following: States) -> Self:
        z = joined(x, u)
        return cls(z[:, None] * z[None], following[:, None] * z[None])

    @classmethod
    def prior(cls, centre: Pair, weights: Pair) -> Self:
        """A ridge around `centre`, with one weight for the columns of A and one for those of B."""
        diagonal = jnp.concatenate(
            [jnp.broadcast_to(w, c.shape[1:]) for w, c in zip(weights, centre, strict=True)]
        )
        return cls(jnp.diag(diagonal), jnp.hstack(centre) * diagonal[None])

    def __add__(self, other: Self) -> Self:
        return self.replace(zz=self.zz + other.zz, yz=self.yz + other.yz)

    def sums(self) -> Self:
        return self

    def cost(self, problem: Problem) -> PerRun:
        states, rank = len(self.yz), self.zz.ndim
        on_x, on_u = self.zz[:states, :states], self.zz[states:, states:]
        return (widened(problem.q, rank) * on_x).sum((0, 1)) + (
            widened(problem.r, rank) * on_u
        ).sum((0, 1))

    @property
    def gram(self) -> Number:
        return self.zz

    @property
    def cross(self) -> Number:
        return self.yz

    @property
    def xx(self) -> PerRun:
        """Σ |x|²."""
        states = np.arange(len(self.yz))
        return self.zz[states, states].sum(0)

    @property
    def log_determinant(self) -> Number:
        return 2 * jnp.log(jnp.diag(elimination.cholesky(self.zz))).sum()

    @property
    def least_known(self) -> Number:
        """The largest diagonal entry of the inverse of `zz`."""
        return jnp.diag(elimination.inverse(self.zz)).max()

    @property
    def estimate(self) -> Pair:
        """The least-squares (A, B). Add a prior first."""
        return apart(elimination.solve(self.zz, self.yz.T).T)

    def sampled(self, key: jax.Array, spread: Number = 1.0) -> Self:
        """The same sums, with each row of their estimate moved by a draw from N(0, spread² V⁻¹)."""
        draws = spread * jax.random.normal(key, self.yz.shape)
        return self.replace(yz=self.yz + draws @ elimination.cholesky(self.zz).T)

    def mirrored(self, theta: Pair) -> Self:
        """The same sums, if the plant θ had met noise of the opposite sign."""
        return self.replace(yz=2 * product(joined(*theta, axis=1), self.zz) - self.yz)
