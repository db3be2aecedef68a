"""What runs during an epoch: a nominal controller, a dither and the safety filter."""

from typing import Self

import jax.numpy as jnp
from jax import lax

from safelqr_jax.baselines.classes import as_gain, family_of, no_gain
from safelqr_jax.errors import InputError
from safelqr_jax.learners import memory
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


class Draw(Struct):
    """One step's random numbers, independent of each other and of the noise.

    Attributes:
        sign: ±1.
    """

    sign: Number
    _others: Pair | None = None

    @property
    def normal(self) -> Number:
        """A standard normal."""
        return self._other(0)

    @property
    def uniform(self) -> Number:
        """Uniform between 0 and 1."""
        return self._other(1)

    def _other(self, index: int) -> Number:
        if self._others is None:
            raise InputError(
                "learner: fast-forward integrates over draw.sign, but not over draw.normal or "
                "draw.uniform. Step this learner instead."
            )
        return self._others[index]


class Policy(Struct):
    """The baseline controller for `theta` and `gain`, filtered to be safe for all of `region`.

    For a control law of your own, subclass this, add its parameters as fields, and write `control`.

    Attributes:
        gain: K. It may be None if `control` does not call `nominal`.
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
            gain=no_gain(problem) if self.gain is None else as_gain(self.gain, float),
            _feasible=lax.stop_gradient(self.region).feasible_positions(problem.limits),
        )
        return cast(filled.replace(memory=()), float).replace(memory=memory.packed(self.memory))

    def nominal(self, problem: Problem, x: Number) -> Number:
        """Truncation for `theta` is left out: the filter's interval lies inside it anyway."""
        return family_of(problem).nominal(problem, self.theta, self.gain, x)

    def control(self, problem: Problem, x: Number, draw: Draw) -> Number:
        """The control before the filter, in scaled units: by default `nominal` with its dither."""
        u = self.nominal(problem, x)
        return u if self.dither is None else u + draw.sign * self.dither

    @property
    def has_own_law(self) -> bool:
        return type(self).control is not Policy.control

    def wanted(self, problem: Problem, x: Number, draw: Draw) -> Number:
        u = self.control(problem, x, draw)
        if jnp.shape(u) != jnp.shape(x):
            raise InputError(f"control: must return one number, not the shape {jnp.shape(u)}.")
        return problem.saturate(jnp.asarray(u, jnp.result_type(x)))

    def decide(self, problem: Problem, x: Scalar, draw: Draw) -> Decision:
        return nearest_safe(problem, self.region, self._feasible, x, self.wanted(problem, x, draw))

    def shield(self, problem: Problem, x: Scalar, draw: Draw, wanted: Scalar) -> Decision:
        """The safe control nearest to someone else's, or if that is not finite, `decide`'s."""
        given = jnp.isfinite(wanted)
        admissible = problem.saturate(jnp.where(given, wanted, 0.0))
        theirs = nearest_safe(problem, self.region, self._feasible, x, admissible)
        return pick(given, theirs, self.decide(problem, x, draw))

    def lean(self) -> Self:
        """Without what stepping does not read."""
        unread = dict.fromkeys(("estimate", "radius", "contradicted", "memory"))
        return self.replace(region=self.region.lean(), **unread)
