"""Two learners to measure the others against: one ignores safety, one never learns."""

from safelqr_jax.learners.interface import Planning
from safelqr_jax.learners.policy import Policy
from safelqr_jax.plants.epoch import Epoch
from safelqr_jax.plants.kinds import plant_of


class Unsafe(Planning):
    """Certainty equivalence with no margin: it trusts its estimate, and so passes the limits.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), [sl.Unsafe()], [256], runs=4)
        >>> bool(result.violations.any())
        True
    """

    name = "unsafe"

    def plan(self, epoch: Epoch) -> Policy:
        plant = plant_of(epoch.problem)
        a, b = plant.confidence.least_squares(epoch)
        return Policy((a, b), epoch.best_gain((a, b)), plant.region.box((a, a), (b, b)))


class Static(Planning):
    """The best gain for the centre of Θ, filtered to be safe for all of Θ, for ever.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), [sl.Static()], [256], runs=4)
        >>> int(result.violations.sum())
        0
    """

    name = "static"

    def plan(self, epoch: Epoch) -> Policy:
        problem = epoch.problem
        gain = epoch.best_gain(problem.centre)
        return Policy(problem.centre, gain, plant_of(problem).region.box(problem.a, problem.b))
