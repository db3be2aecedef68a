"""Whether Θ is so wide that a learner should plan anew after each of its first steps.

At some corners of Θ, the covariance of the state is followed for 32 steps under an LQR gain:

    Σ' = (A − B K) Σ (A − B K)' + W

Θ is wide if the gain for its centre then costs much more than the corner's own. It is wide too if
it spreads the next state by more than the noise does: margins are then large, and a few steps
narrow them. Otherwise short epochs would only cost time. This is NumPy, in natural units.
"""

import functools

import numpy as np

from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.units import plain_lqr_gain

_DOUBLINGS, _CORNERS = 5, 32
_DEARER = 1.3
"""The cost of a step under the centre's gain, over that under a corner's own."""
_LEAST_NOISE = 0.1
"""A state with less noise counts as having this share of its own standard deviation."""


@functools.lru_cache(maxsize=256)
def is_wide(problem: Problem) -> bool:
    states, r = len(problem.noise_std), np.atleast_2d(problem.r)
    units = 1 / problem.relative(np.ones(states))
    scaling = np.r_[units, np.ones(len(r))] / units[:, None]
    q, noise = problem.q * np.outer(units, units), problem.noise_std / units
    ends = zip(problem.a, problem.b, strict=True)
    low, high = (scaling * np.hstack(np.atleast_2d(a, b)) for a, b in ends)

    def best(plant: np.ndarray) -> np.ndarray:
        return plain_lqr_gain(plant[:, :states], plant[:, states:], q, r)

    def moments(plant: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Of (x, u)."""
        signals = np.vstack([np.eye(states), -gain])
        power, spread = plant @ signals, np.diag(noise**2)
        for _ in range(_DOUBLINGS):
            power, spread = power @ power, spread + power @ spread @ power.T
        return signals @ spread @ signals.T

    def cost(plant: np.ndarray, gain: np.ndarray) -> float:
        found = moments(plant, gain)
        return float((found[:states, :states] * q).sum() + (found[states:, states:] * r).sum())

    central = best((low + high) / 2)
    sizes = np.sqrt(np.diag(moments((low + high) / 2, central)))
    least = np.maximum(noise, _LEAST_NOISE * sizes[:states])
    if problem.targets is not None:
        sizes[:states] += np.sqrt(np.mean(problem.targets.positions**2, -1)) / units
    if ((high - low) / 2 @ sizes > least).any():
        return True
    with np.errstate(all="ignore"):
        return not all(
            cost(plant, central) <= _DEARER * cost(plant, best(plant))
            for plant in _corners(low, high, scaling * problem.parameter_terms)
        )


def _corners(low: np.ndarray, high: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Some at random, and the two with the largest A and the least or the largest B."""
    half, random = (high - low) / 2 - abs(terms).sum(0), np.random.default_rng(0)
    signs = random.choice((-1, 1), (_CORNERS, *half.shape))
    signs[:2], signs[0, :, len(half) :] = 1, -1
    moves = np.tensordot(random.choice((-1, 1), (_CORNERS, len(terms))), terms, 1)
    return np.unique((low + high) / 2 + signs * half + moves, axis=0)
