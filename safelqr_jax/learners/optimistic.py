"""Optimism in the face of uncertainty behind the safety filter.

For the LQR: Abbasi-Yadkori and Szepesvári, "Regret Bounds for the Adaptive Control of Linear
Quadratic Systems", 2011.
"""

from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.numerics.types import Pair
from safelqr_jax.plants.base import Confidence
from safelqr_jax.plants.epoch import Epoch


class Optimistic(Ellipsoid):
    """Plans each epoch for the plant of the confidence set on which the baseline costs least.

    The set, the filter and the options are `Ellipsoid`'s, but it does not probe by default.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Optimistic(delta=0.01)  # for simulate, Controller and the rest
        >>> learner.probing
        False
    """

    name = "optimistic"

    probing: bool = False

    def plant(self, epoch: Epoch, belief: Confidence) -> Pair:
        return belief.cheapest(epoch)
