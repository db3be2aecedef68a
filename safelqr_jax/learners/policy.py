"""What runs during an epoch: a nominal controller, a dither and the safety filter."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from safelqr_jax.baselines.classes import as_gain, family_of
from safelqr_jax.learners.region import Region
from safelqr_jax.problem.scaled import Problem
from safelqr_jax.pytrees import Number, Pair, Struct, Tree, cast, clamp


class Decision(NamedTuple):
    """A control, and how the filter came to it."""

    u: Number
    wanted: Number
    """The control before the filter."""
    infeasible: Number


class Watcher(Struct):
    """A statistic of single steps, beyond the least-squares sums. Runs may be on the last axis."""

    def empty(self) -> Tree:
        raise NotImplementedError

    def read(self, x: Number, u: Number, following: Number) -> Tree:
        """The statistic of one step. A step with x = u = 0 must read as `empty`."""
        raise NotImplementedError

    @staticmethod
    def merge(first: Tree, second: Tree, xp: Tree = jnp) -> Tree:
        """Elementwise, with the array library `xp`."""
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
            _feasible=self.region.feasible_positions(problem.limits),
        )
        return cast(filled, float)

    def nominal(self, problem: Problem, x: Number) -> Number:
        """Truncation for `theta` is left out: the filter's interval lies inside it anyway."""
        return family_of(problem).nominal(problem, self.theta, self.gain, x)

    def wanted(self, problem: Problem, x: Number, coin: Number) -> Number:
        """The nominal control with its dither. `coin` is ±1."""
        u = self.nominal(problem, x)
        return problem.saturate(u if self.dither is None else u + coin * self.dither)

    def decide(self, problem: Problem, x: Number, coin: Number) -> Decision:
        wanted = self.wanted(problem, x, coin)
        lower, upper = self.region.safe_interval(problem.limits, x)
        fallback = self.region.least_unsafe(problem.limits, x)
        safest = jnp.where(lower > upper, fallback, clamp(wanted, (lower, upper)))
        u = problem.saturate(safest)
        # The same as an empty interval, but a count of such steps need not compute the interval.
        infeasible = (x < self._feasible[0]) | (x > self._feasible[1])
        if problem.control is not None:
            infeasible |= u != safest
        return Decision(u, wanted, infeasible)
