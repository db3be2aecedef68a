"""A learner for bounded noise: each step confines θ* to the strip |x' − a x − b u| ≤ w̄."""

from typing import ClassVar

from safelqr_jax.errors import InputError
from safelqr_jax.learners.ellipsoid import Ellipsoid
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.types import Tree
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem


class Membership(Ellipsoid):
    """Filters against the intersection of the strips. Options as `Ellipsoid`, and:

    Attributes:
        ellipse: whether to intersect with the confidence ellipse too. Without it the learner is
            safe with certainty; with it, with probability 1 − δ, and no worse than `Ellipsoid`
            for noise that rarely nears its bound. By default it is on unless the noise is uniform.

    Examples:
        >>> import safelqr_jax as sl
        >>> learner = sl.Membership(ellipse=False)  # for simulate, Controller and the rest
        >>> learner.name
        'membership'
    """

    name = "membership"
    least_squares_only: ClassVar[bool] = False

    ellipse: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.ellipse, bool | None):
            raise InputError(f"learner.ellipse: expected true or false, got {self.ellipse!r}.")

    def validate(self, problem: Problem, horizon: int | None) -> None:
        if not problem.noise.bounded:
            raise InputError(
                f"learner: membership needs bounded noise, and {problem.noise.name} is not. Use "
                "the learner ellipsoid, or a bounded law such as truncated_gaussian."
            )

    def initial_memory(self, problem: Problem) -> Tree:
        return plant_of(problem).strips.first_memory(problem)

    def plan(self, epoch: Epoch) -> Policy:
        by_default = epoch.problem.noise.kind != "uniform"
        ellipse = by_default if self.ellipse is None else self.ellipse
        belief, watcher, memory = plant_of(epoch.problem).strips.narrowed(
            epoch, epoch.log_confidence(self.delta) if ellipse else None
        )
        return self._policy(epoch, belief).replace(watcher=watcher, memory=memory)
