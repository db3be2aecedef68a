"""Optimism in the face of uncertainty behind the safety filter.

For the LQR: Abbasi-Yadkori and Szepesvári, "Regret Bounds for the Adaptive Control of Linear
Quadratic Systems", 2011.
"""

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.search import best_index
from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.learners.interface import Epoch
from safelqr_jax.pytrees import Pair, clamp
from safelqr_jax.safety.polygon import Polygon
from safelqr_jax.safety.sums import Sums


class Optimistic(Ellipsoid):
    """Plans each epoch for the plant of the confidence set on which the baseline costs least.

    The set, the filter and the options are `Ellipsoid`'s, but it does not probe by default.
    """

    name = "optimistic"

    probing: bool = False

    def plant(self, epoch: Epoch, gram: Sums, polygon: Polygon) -> Pair:
        """Cost grows with |a|, so only b is searched: at the vertices, and evenly between."""
        b = jnp.append(polygon.region().outline()[1], jnp.linspace(*polygon.b, 9)[1:-1])
        a = clamp(0.0, jax.vmap(polygon.a_range)(b))
        best = best_index(jax.vmap(epoch.best_cost)((a, b)))
        return a[best], b[best]
