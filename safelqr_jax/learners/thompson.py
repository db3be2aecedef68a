"""Thompson sampling behind the safety filter.

For the LQR: Abeille and Lazaric, "Thompson Sampling for Linear-Quadratic Control Problems", 2017.
"""

from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.plants.base import Confidence
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.problem import checks


class Thompson(Ellipsoid):
    """Plans each epoch for a plant drawn from N(θ̂, spread² V⁻¹), moved into the confidence set.

    The set, the filter and the options are `Ellipsoid`'s, but it does not probe by default.

    Attributes:
        spread: 1 gives the posterior under Gaussian noise.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Thompson(spread=0.5)  # for simulate, Controller and the rest
        >>> learner.spread
        0.5
    """

    name = "thompson"

    probing: bool = False
    spread: Number = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.option(self, "spread", checks.not_negative)

    def plant(self, epoch: Epoch, belief: Confidence) -> Pair:
        return belief.sampled(epoch.key, self.spread)
