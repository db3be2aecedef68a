"""The form of a sampled table: the LQR's gain for each θ, with a correction of low order.

    K(θ) = the member that acts like the LQR of θ for the state cost ρQ  +  correction · features(θ)

The features are 1, the principal components of θ with its LQR's gain and cost, and products of the
first few. A K that would make the loop unstable, or far slower, gives way to the LQR's.
"""

import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.braking import Braked, split
from safelqr_jax.baselines.classes import ProjectedLinear, family_of
from safelqr_jax.baselines.riccati import LQR, lqr, with_moves
from safelqr_jax.numerics.pytrees import Struct
from safelqr_jax.numerics.types import Number, Pair, Tree
from safelqr_jax.planning.near_lqr import control_gaps, flat_range
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.matrix_problem import MatrixProblem

COMPONENTS = 12
_FACTORS = np.array(
    [
        (0,) * (3 - degree) + each
        for degree, count in enumerate((0, COMPONENTS, 6, 3))
        for each in itertools.combinations_with_replacement(range(1, count + 1), degree)
    ]
).T
"""Of each feature, as places in (1, components)."""
FEATURES = _FACTORS.shape[1]
_FURTHEST = 4.0
"""In standard deviations of a component. A plant outside Θ gets no wilder correction."""
SLOWER, FAST = 4, -0.2
"""The search keeps a loop from settling over so many times as slowly as the LQR's, or as a pole
with this log. At twice that, K gives way."""
_SQUARINGS = 24


class Carried(NamedTuple):
    """What the table makes of one θ before its correction. `flat` is K as one vector."""

    flat: Number
    description: Number
    free: LQR
    rough_cost: Number


class SampledGains(Struct):
    """θ ↦ K.

    Attributes:
        flat, weight: the member that acts like the LQR at the centre of Θ, and that LQR's ρ.
        positions, misses: where their controls are compared, and how they differ there.
        inverse: from a change of those controls to the change of K that makes it.
        middle, axes: from a plant's description to its principal components.
        correction, log_cost: multiples of the features. The latter is over the LQR's cost.
    """

    flat: Number
    weight: Number
    positions: Number
    misses: Number
    inverse: Number
    middle: Number
    axes: Number
    correction: Number
    log_cost: Number

    def optimum(self, problem: Problem, theta: Pair) -> tuple[Tree, Number]:
        carried = self.carried(problem, theta)
        terms = self.features(carried.description)
        gain = member(problem, theta, carried.flat + self.correction @ terms)
        gain = if_stable(problem, theta, gain, carried.free.gain * problem.sign)
        return gain, carried.rough_cost * jnp.exp(self.log_cost @ terms)

    def carried(self, problem: Problem, theta: Pair) -> Carried:
        free, feedback = lqr(problem, theta), lqr(problem, theta, self.weight).gain
        gain = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1](self.flat)
        misses = control_gaps(problem, theta, self.positions, feedback, gain)
        flat = self.flat - self.inverse @ jnp.nan_to_num(misses - self.misses).ravel()
        cost, natural = with_moves(problem, free), (free.gain, theta[0], jnp.log(abs(theta[1])))
        if isinstance(problem, MatrixProblem):
            units = jnp.outer(1 / problem.input_units, problem.state_units)
            natural = free.gain * units, *problem.natural_plant(theta)
        return Carried(flat, ravel_pytree((jnp.log(cost), natural))[0], free, cost)

    def features(self, description: Number) -> Number:
        """Of one plant, or on the host of one in each row."""
        xp = description.__array_namespace__()
        z = xp.nan_to_num((description - self.middle) @ self.axes).clip(-_FURTHEST, _FURTHEST)
        one, two, three = (
            xp.concatenate([xp.ones_like(z[..., :1]), z], -1)[..., each] for each in _FACTORS
        )
        return one * two * three

    def following(self, other: Self) -> Self:
        """With its own features and cost, and the other's K."""
        return other.replace(middle=self.middle, axes=self.axes, log_cost=self.log_cost)

    def spanning(self, plants: Carried) -> tuple[Self, np.ndarray]:
        """With the components of these plants; and each feature's likely importance.

        The LQR's cost, its gain and θ have equal weight.
        """
        sound = plants.description.T[np.isfinite(plants.description).all(0)]
        middle = sound.mean(0)
        parts = np.split(sound.var(0), [1, 1 + plants.free.gain[..., 0].size])
        scales = np.concatenate([0 * each + (each.sum() + 1e-12) ** -0.5 for each in parts])
        _, sizes, rows = np.linalg.svd((sound - middle) * scales / len(sound) ** 0.5, False)
        count, axes = min(int(np.sum(sizes > 0.01)), COMPONENTS), np.zeros_like(self.axes)
        axes[:, :count] = scales[:, None] * rows[:count].T / sizes[:count]
        halves = np.r_[1, sizes[:count] / (2 * sizes[:count][:1]), np.zeros(COMPONENTS - count)]
        return self.replace(middle=middle, axes=axes), halves[_FACTORS].prod(0)


def member(problem: Problem, theta: Pair, flat: Number) -> Tree:
    """K from a vector, within its range."""
    unravel = ravel_pytree(family_of(problem).bounds(problem, theta)[0])[1]
    return unravel(jnp.clip(flat, *flat_range(problem, theta)))


def has_poles(problem: Problem) -> bool:
    family = family_of(problem)
    return family.linear or isinstance(family, ProjectedLinear)


def if_stable(problem: Problem, theta: Pair, gain: Tree, otherwise: Tree) -> Tree:
    """`gain`, unless it settles far more slowly than the other K. Quadrature's needs no check."""
    if problem.has_quadrature or not has_poles(problem):
        return gain
    (gain, braking), otherwise = split(gain), split(otherwise)[0]

    def squared(power: Number, exponent: Number) -> Pair:
        size = abs(power).max() + 1e-150
        return (power / size) @ (power / size), jnp.log(size) / exponent

    def log_pole(each: Number) -> Number:
        a, b, each = jnp.atleast_2d(*lax.stop_gradient((*theta, each * problem.sign)))
        return lax.scan(squared, a - b @ each, 2.0 ** jnp.arange(_SQUARINGS))[1].sum()

    ours, theirs = jax.vmap(log_pole)(jnp.stack([gain, otherwise]))
    gain = jnp.where(ours <= jnp.maximum(theirs, FAST) / (2 * SLOWER) + 2e-6, gain, otherwise)
    return gain if braking is None else Braked(gain, braking)
