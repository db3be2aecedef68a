"""What runs during an epoch: a nominal controller, a dither and the safety filter."""

from typing import Self

import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import as_gain, family_of
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Scalar, Struct, Tree, cast, pick
from safelqr_jax.safety.filter import Decision, nearest_safe
from safelqr_jax.safety.region import Region


class Watcher(Struct):
    """A statistic of single steps, beyond the least-squares sums. Runs may be on the last axis."""

    def empty(self) -> Tree:
        raise NotImplementedError

    def read(self, x: Number, u: Number, following: Number) -> Tree:
        """The statistic of one step. A step with x = u = 0 must read as `empty`."""
        raise NotImplementedError

    @staticmethod
    def merge(first: Tree, second: Tree) -> Tree:
        """Elementwise, on NumPy and JAX arrays alike."""
        raise NotImplementedError


class Policy(Struct):
    """The baseline controller for `theta` and `gain`, filtered to be safe for all of `region`.

    Attributes:
        dither: the size of a random ± added before the filter.
        estimate, radius: for the record. They default to `theta` and to its distance from the
            far side of the region.
        contradicted: 1 when the data ruled out all of Θ.
        memory: handed to the next plan as `Epoch.memory`.
    """

    theta: Pair
    gain: Tree
    region: Region
    dither: Number | None = None
    estimate: Pair | None = None
    radius: Number | None = None
    contradicted: Number = 0.0
    memory: Tree = ()
    watcher: Watcher | None = None
    _feasible: Tree = None

    def completed(self, problem: Problem) -> Self:
        """The policy with its defaults filled in, ready to `decide`."""
        estimate = tuple(self.theta if self.estimate is None else self.estimate)
        radius = self.radius
        if radius is None:
            sides = zip(estimate, self.region.extent(), strict=True)
            radius = jnp.max(jnp.array([abs(end - mid) for mid, ends in sides for end in ends]))
        filled = self.replace(
            estimate=estimate,
            radius=radius,
            gain=as_gain(self.gain, float),
            _feasible=lax.stop_gradient(self.region).feasible_positions(problem.limits),
        )
        return cast(filled, float)

    def nominal(self, problem: Problem, x: Number) -> Number:
        """Truncation for `theta` is left out: the filter's interval lies inside it anyway."""
        return family_of(problem).nominal(problem, self.theta, self.gain, x)

    def wanted(self, problem: Problem, x: Number, coin: Number) -> Number:
        """The nominal control with its dither. `coin` is ±1."""
        u = self.nominal(problem, x)
        return problem.saturate(u if self.dither is None else u + coin * self.dither)

    def decide(self, problem: Problem, x: Scalar, coin: Scalar) -> Decision:
        return nearest_safe(problem, self.region, self._feasible, x, self.wanted(problem, x, coin))

    def shield(self, problem: Problem, x: Scalar, coin: Scalar, wanted: Scalar) -> Decision:
        """The safe control nearest to someone else's, or if that is not finite, `decide`'s."""
        given = jnp.isfinite(wanted)
        admissible = problem.saturate(jnp.where(given, wanted, 0.0))
        theirs = nearest_safe(problem, self.region, self._feasible, x, admissible)
        return pick(given, theirs, self.decide(problem, x, coin))

    def lean(self) -> Self:
        """Without what stepping does not read."""
        unread = dict.fromkeys(("estimate", "radius", "contradicted", "memory"))
        return self.replace(region=self.region.lean(), **unread)
