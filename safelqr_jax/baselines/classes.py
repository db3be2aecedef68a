"""Baseline classes: a family of controllers, and its truncation to safety (Assumption 5).

With one state, the member C_K^θ of a class with the nominal control u_K aims at

    y = clip(a x + b u_K(x), lower limit, upper limit),  with  u = (y − a x) / b.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from safelqr_jax.baselines.braking import Braked, split
from safelqr_jax.baselines.tracking import Tracking, tracked
from safelqr_jax.errors import InputError, unknown
from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.pytrees import cast
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.numerics.xla import clamp
from safelqr_jax.problem.base import Move, Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem


class Family:
    """What the library needs from a class. θ and x are scaled; K is in the user's units."""

    name: str
    linear: ClassVar[bool] = False
    smallest: ClassVar[bool] = False
    """Whether an unsafe control gives way to the smallest safe one, and not to the nearest."""

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        """The control before truncation."""
        raise NotImplementedError

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        """The two ends of K's range, in either order."""
        raise NotImplementedError

    def largest_pole(self, problem: Problem) -> Number:
        """For a `linear` class, the largest |a − bK| among its members."""
        return 1.0


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline(Family):
    """A user's class of controllers. The library truncates it to be safe.

    Attributes:
        control: a JAX function (θ, K, x) → u for one position. x and u are in the scenario's
            units, measured from the setpoint and the holding input.
        gain_range: (low, high), or a function of θ that returns it. The ends have K's shape: a
            number, an array or a pytree.

    Examples:
        >>> import safelqr_jax as sl
        >>> cubic = sl.Baseline(lambda theta, K, x: -K * (x + 0.05 * x**3), gain_range=(0.0, 1.0))
        >>> sl.load_scenario("tight").replace(baseline=cubic).baseline.name
        'custom'
    """

    control: Callable[[Pair, Tree, Number], Number]
    gain_range: Any
    name: str = "custom"

    def __post_init__(self) -> None:
        if not callable(self.control):
            raise InputError("control: expected a function of (theta, K, x).")
        if not callable(self.gain_range):
            _check_range(self.gain_range)

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        u = self.control(problem.mirror(theta), gain, x * problem.scale)
        return as_control(problem, u, x) * (problem.sign / problem.scale)

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        given = self.gain_range
        ends = _check_range(given(problem.mirror(theta)) if callable(given) else given)
        return as_gain(ends[0], theta[0].dtype), as_gain(ends[1], theta[0].dtype)


class TruncatedLinear(Family):
    """u = −K x, with the closed-loop pole c = a − bK between 0 and sign(a)."""

    name = "truncated_linear"
    linear: ClassVar[bool] = True

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        return (-gain * problem.sign) * x

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        a, b = problem.mirror(theta)
        return (a - jnp.sign(a) * self.largest_pole(problem)) / b, a / b


class SafeLinear(TruncatedLinear):
    """The linear controllers that never need truncating: |c| w̄ / (1 − |c|) ≤ the nearer limit."""

    name = "safe_linear"

    def largest_pole(self, problem: Problem) -> Number:
        near = jnp.minimum(-problem.limits[0], problem.limits[1])
        if not problem.noise.bounded:
            return jnp.isinf(near).astype(near.dtype)
        return 1 - problem.noise.bound / (near + problem.noise.bound)


class TruncatedAffine(Family):
    """u = −K[0] x + K[1]. The offset may move the expected position by up to 2σ."""

    name = "truncated_affine"

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        return (gain[1] / problem.scale - gain[0] * x) * problem.sign

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        low, high = TruncatedLinear().bounds(problem, theta)
        offset = 2 * problem.scale / theta[1]
        return jnp.stack([low, -offset]), jnp.stack([high, offset])


class TruncatedTanh(Family):
    """Aims at S tanh(c x / S), with c = a − bK and S twice the limit on that side."""

    name = "truncated_tanh"

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        a, b = theta
        linear = (-gain * problem.sign) * x
        aim = a * x + b * linear
        limit = jnp.where(aim > 0, problem.limits[1], problem.limits[0])
        span = 2 * jnp.where(jnp.isinf(limit), 1.0, limit)
        return linear + jnp.where(jnp.isinf(limit), 0.0, span * jnp.tanh(aim / span) - aim) / b

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        return TruncatedLinear().bounds(problem, theta)


class Optimal(Family):
    """The best of all safe controllers, with b u as a Chebyshev series in a x.

    K holds the two ends of the series' interval and then its coefficients, all in noise widths.
    Beyond the ends it goes on straight.
    """

    name = "optimal"
    TERMS = 16

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        place = (2 * theta[0] * x - gain[0] - gain[1]) / (gain[1] - gain[0])
        z, terms = clamp(place, (-1.0, 1.0)), gain[2:]
        later, last = 0.0, 0.0
        for term in terms[:0:-1]:  # Clenshaw's recurrence
            later, last = term + 2 * z * later - last, later
        rising, falling = (
            sum(term * order**2 * side ** (order + 1) for order, term in enumerate(terms))
            for side in (1, -1)
        )
        beyond = (place - z) * jnp.where(place > 0, rising, falling)
        return (terms[0] + z * later - last + beyond) / theta[1]

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        far = jnp.full(2 + self.TERMS, jnp.inf, jnp.result_type(theta[0]))
        return -far, far


class ProjectedLinear(Family):
    """For several states: the safe control nearest to −K x, in the metric R + B'PB.

    Before a safe set it brakes too, as `braking.py` says.
    """

    name = "projected_linear"

    def nominal(self, problem: Problem, theta: Pair, gain: Tree, x: Number) -> Number:
        return -times(split(gain)[0], x)

    def bounds(self, problem: Problem, theta: Pair) -> tuple[Tree, Tree]:
        far = jnp.full(theta[1].shape[::-1], jnp.inf)
        if not brakes(problem):
            return -far, far
        return Braked(-far, jnp.zeros(2)), Braked(far, jnp.full(2, jnp.inf))


class SmallestLinear(ProjectedLinear):
    """The paper's truncation for several states."""

    name = "truncated_linear"
    smallest: ClassVar[bool] = True


BUILT_IN: dict[str, Family] = {
    family.name: family
    for family in (TruncatedLinear(), SafeLinear(), TruncatedAffine(), TruncatedTanh(), Optimal())
}
_FOR_MATRICES: dict[str, Family] = {
    each.name: each for each in (ProjectedLinear(), SmallestLinear())
}


def family_of(problem: Problem) -> Family:
    """The class that the problem names or holds."""
    if isinstance(problem.baseline, Family):
        return problem.baseline
    known = _FOR_MATRICES if isinstance(problem, MatrixProblem) else BUILT_IN
    if not isinstance(problem.baseline, str) or problem.baseline not in BUILT_IN | _FOR_MATRICES:
        raise unknown("baseline.kind", problem.baseline, known, "class")
    if problem.baseline not in known:
        other = "a MatrixScenario" if known is BUILT_IN else "plants with one state"
        raise InputError(
            f"baseline.kind: {problem.baseline} is only for {other}. Use one of {', '.join(known)}."
        )
    return known[problem.baseline]


def brakes(problem: Problem) -> bool:
    """Whether the class has the two braking numbers."""
    default = problem.baseline == ProjectedLinear.name
    return default and isinstance(problem, MatrixProblem) and problem.has_safe_set


def as_control(problem: Problem, u: Any, x: Number) -> Number:
    """What a user's function gave for one position, checked."""
    u, shape = jnp.asarray(u, jnp.result_type(x)), problem.shapes[1]
    if u.shape != shape and (u.shape, shape) != ((), (1,)):
        wanted = f"one number for each of the {shape[0]} inputs" if shape else "one number"
        raise InputError(f"control: must return {wanted}, not the shape {u.shape}.")
    return u.reshape(shape)


def gain_shape(problem: Problem) -> Tree:
    """K without any braking, with shapes in place of its arrays."""
    return split(jax.eval_shape(family_of(problem).bounds, problem, problem.centre)[0])[0]


def gain_size(problem: Problem) -> int:
    """How many numbers K holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(gain_shape(problem)))


def no_gain(problem: Problem) -> Tree:
    """NaN in the shape of K."""
    shape = split(family_of(problem).bounds(problem, problem.centre)[0])[0]
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), shape)


def truncate(problem: Problem, theta: Pair, nominal: Number, x: Number) -> Move:
    """The control nearest to `nominal` that is safe for θ, or else the least unsafe one."""
    return _truncate(problem, theta[1], nominal, theta[0] * x + theta[1] * nominal)


def _truncate(problem: Problem, b: Number, nominal: Number, aim: Number) -> Move:
    y = clamp(aim, problem.limits)
    safe = nominal + (y - aim) * (1 / b)
    if problem.control is None:
        return Move(y, safe)
    u = problem.saturate(safe)
    return Move(y + b * (u - safe), u)


def baseline_move(problem: Problem, theta: Pair, gain: Tree, x: Number) -> Move:
    """One step of the controller C_K^θ on the plant θ."""
    family = family_of(problem)
    if not family.linear:
        return truncate(problem, theta, family.nominal(problem, theta, gain, x), x)
    # The pole does not depend on x, so loops compute it once.
    slope = family.nominal(problem, theta, gain, 1.0)
    return _truncate(problem, theta[1], slope * x, (theta[0] + theta[1] * slope) * x)


class TrackingGain(NamedTuple):
    gain: Tree
    steady: Tracking


def tracking_move(
    problem: Problem, theta: Pair, controller: TrackingGain, x: Number, target: Number
) -> Move:
    """The same towards a target."""
    law = functools.partial(family_of(problem).nominal, problem, theta, controller.gain)
    return truncate(problem, theta, tracked(law, controller.steady, x, target), x)


def mismatched_move(problem: Problem, truth: Pair, belief: Pair, gain: Tree, x: Number) -> Move:
    """One step of the controller made for `belief` on the plant `truth`."""
    move = baseline_move(problem, belief, gain, x)
    return move._replace(y=truth[0] * x + truth[1] * move.u)


def truncation_start(problem: Problem, theta: Pair, gain: Tree, upper: Number) -> Number:
    """The paper's P: the least |x| at which the upper (or else the lower) limit truncates."""
    family, (a, b) = family_of(problem), theta
    limit = jnp.where(upper, problem.limits[1], problem.limits[0])

    def progress(size: Number) -> Number:
        aims = [a * x + b * family.nominal(problem, theta, gain, x) for x in (size, -size)]
        return jnp.maximum(aims[0] / limit, aims[1] / limit)

    sizes = jnp.concatenate([jnp.zeros(1), abs(limit) * jnp.geomspace(0.25, 1e3, 63)])
    reached = jax.vmap(progress)(sizes)
    after = jnp.maximum(jnp.argmax(reached >= 1), 1)
    share = (1 - reached[after - 1]) / (reached[after] - reached[after - 1])
    start = sizes[after - 1] + share * (sizes[after] - sizes[after - 1])
    return jnp.where(reached[0] >= 1, 0.0, jnp.where(jnp.any(reached >= 1), start, jnp.inf))


def as_gain(gain: Tree, dtype: Any) -> Tree:
    """K with array leaves. A flat list or tuple of numbers is a vector."""

    def is_vector(node: Any) -> bool:
        plain = type(node) in (list, tuple)
        return plain and all(jnp.isscalar(item) for item in node)

    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, dtype) if is_vector(leaf) else cast(leaf, dtype),
        gain,
        is_leaf=is_vector,
    )


def _check_range(ends: Any) -> Any:
    def outline(end: Tree) -> Any:
        return jax.tree.map(jnp.shape, as_gain(end, float))

    try:
        matched = len(ends) == 2 and outline(ends[0]) == outline(ends[1])
    except (TypeError, ValueError, KeyError):
        matched = False
    if not matched:
        raise InputError("gain_range: expected (low, high), both with the shape of K.")
    return ends
