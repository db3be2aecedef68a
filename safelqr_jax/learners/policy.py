"""What runs during an epoch: a nominal controller, a dither and the safety filter."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from safelqr_jax.baselines.braking import Brakes, split
from safelqr_jax.baselines.classes import as_control, as_gain, family_of, no_gain
from safelqr_jax.baselines.tracking import Tracking, tracked, tracking
from safelqr_jax.errors import InputError
from safelqr_jax.learners import memory
from safelqr_jax.numerics.batch_last import each_run
from safelqr_jax.numerics.pytrees import Struct, cast
from safelqr_jax.numerics.types import Control, Flag, Number, Pair, Position, Tree
from safelqr_jax.plants.base import Decision
from safelqr_jax.plants.kinds import AnyRegion, plant_of
from safelqr_jax.plants.stated import StatedEllipsoid
from safelqr_jax.plants.watcher import Watcher
from safelqr_jax.problem.base import Problem


class Draw(Struct):
    """One step's random numbers, independent of each other and of the noise.

    Attributes:
        sign: ±1. With several inputs, each of the three has an entry for each input.
        target: not random: the step's target. Without one it is None or 0.
    """

    sign: Number
    _others: Pair | None = None
    target: Position | None = None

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


class Estimate(NamedTuple):
    """Of a physical parameter, or of all at once: the value planned for, and the set's range."""

    value: Number
    low: Number
    high: Number


class Policy(Struct):
    """The baseline controller for `theta` and `gain`, filtered to be safe for all of `region`.

    For a control law of your own, subclass this, add its parameters as fields, and write `control`.

    Attributes:
        theta: the plant to plan for.
        region: the set of plants that the filter guards against.
        gain: K. It may be None if `control` does not call `nominal`. One from `Epoch.best_gain`
            brings its braking, which follows `control`; a plain matrix has none.
        dither: the size of a random ± added before the filter.
        estimate: for the record; `theta` by default.
        radius: for the record; by default the estimate's distance from the far side of the region.
        contradicted: 1 when the data ruled out all of Θ.
        memory: handed to the next plan as `Epoch.memory`.

    Examples:
        >>> import safelqr_jax as sl
        >>> box = sl.Region.box((0.9, 1.1), (0.9, 1.1))
        >>> sl.Policy(theta=(1.0, 1.0), gain=0.4, region=box, dither=0.1).dither
        0.1
    """

    theta: Pair
    gain: Tree
    region: AnyRegion
    dither: Number | None = None
    estimate: Pair | None = None
    radius: Number | None = None
    contradicted: Number = 0.0
    memory: Tree = ()
    watcher: Watcher | None = None
    _prepared: Tree = None
    _parameters: Estimate | None = None
    _steady: Tracking | None = None
    _braking: Number = None
    _brakes: Brakes | None = None
    _stated: StatedEllipsoid | None = None

    def completed(self, problem: Problem) -> Self:
        """The policy with its defaults filled in, ready to `decide`."""
        plant = plant_of(problem)
        estimate = tuple(self.theta if self.estimate is None else self.estimate)
        radius, contradicted, stated = self.radius, self.contradicted, None
        if isinstance(self.region, StatedEllipsoid):
            stated = self.region.shaped_like(problem)
            region, empty = plant.cut_by(stated)
            contradicted = jnp.maximum(contradicted, empty | ~stated.valid)
        else:
            region = plant.within_theta(self.region)
        if radius is None:
            sides = zip(estimate, region.extent(), strict=True)
            radius = jnp.max(
                jnp.array([jnp.max(abs(e - mid)) for mid, ends in sides for e in ends])
            )
        ranges, theta = plant.parameter_ranges(region), cast(tuple(self.theta), float)
        gain, braking = split(no_gain(problem) if self.gain is None else as_gain(self.gain, float))
        filled = self.replace(
            region=region,
            estimate=estimate,
            radius=radius,
            contradicted=contradicted,
            _stated=stated,
            gain=gain,
            _braking=braking,
            _brakes=None if braking is None else Brakes.of(problem, theta, self.gain),
            _prepared=plant.prepare_filter(region, theta),
            _steady=tracking(problem, theta),
            _parameters=ranges and Estimate(jnp.clip(plant.parameters(theta), *ranges), *ranges),
        )
        return cast(filled.replace(memory=()), float).replace(memory=memory.packed(self.memory))

    def covers(self, problem: Problem, theta: Pair) -> Flag:
        """Whether a completed policy's set holds θ. A region may be larger than what was stated."""
        inside = plant_of(problem).covers(self.region, theta)
        return inside if self._stated is None else inside & self._stated.contains(theta)

    def nominal(self, problem: Problem, x: Position) -> Control:
        """Truncation for `theta` is left out: the filter's interval lies inside it anyway."""
        return family_of(problem).nominal(problem, self.theta, self.gain, x)

    def control(self, problem: Problem, x: Position, draw: Draw) -> Control:
        """The control before the filter, in scaled units: by default `nominal` with its dither.

        With a target, x and the control are measured from the steady state of `theta` for it.
        The preview is added afterwards.
        """
        u = self.nominal(problem, x)
        return u if self.dither is None else u + draw.sign * self.dither

    @property
    def has_own_law(self) -> bool:
        return type(self).control is not Policy.control

    def wanted(self, problem: Problem, x: Position, draw: Draw) -> Control:
        def one(policy: Self, x: Position, draw: Draw) -> Number:
            return as_control(problem, policy.control(problem, x, draw), x)

        law = each_run(one, jnp.ndim(x) > len(problem.shapes[0]))
        towards = self._steady, draw.target
        u = tracked(lambda x: law(self, x, draw), self._steady, x, draw.target)
        if self._brakes is None:
            return u
        return self._brakes.applied(problem, self.theta, self._braking, u, x, towards)

    def decide(self, problem: Problem, x: Position, draw: Draw) -> Decision:
        wanted = self.wanted(problem, x, draw)
        return plant_of(problem).filter(self.region, self._prepared, x, wanted)

    def decide_unfiltered(self, problem: Problem, x: Position, draw: Draw) -> Control:
        """The control if `theta` were certain, for the decomposition of regret."""
        wanted = self.wanted(problem, x, draw)
        return plant_of(problem).truncate(self.theta, self._prepared, x, wanted)

    def shield(self, problem: Problem, x: Position, draw: Draw, wanted: Control) -> Decision:
        """The safe control nearest to someone else's, or if that is not finite, `decide`'s."""
        given = jnp.isfinite(wanted).all()
        wanted = jnp.where(given, wanted, self.wanted(problem, x, draw))
        return plant_of(problem).filter(self.region, self._prepared, x, wanted, given)

    def for_stepping(self) -> Self:
        """Without what stepping does not read."""
        unread = ("estimate", "radius", "contradicted", "memory", "_parameters", "_stated")
        return self.replace(region=self.region.for_stepping(), **dict.fromkeys(unread))
