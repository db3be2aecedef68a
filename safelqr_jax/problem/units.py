"""A natural unit for each state and input, which changes as the user's own units do.

    a state's unit  = its standard deviation under the LQR, kept between its noise and its limits
    an input's unit = the size that moves some state by one unit, within the actuator's range

Every tolerance, ridge and length for several states is stated in these units, so no result depends
on the user's. All of this is NumPy, on the host.
"""

from typing import TYPE_CHECKING

import numpy as np

from safelqr_jax.problem.tracing import on_values

if TYPE_CHECKING:
    from safelqr_jax.problem.matrix_problem import MatrixProblem

DOUBLINGS = 32
"""Of the Riccati equation's horizon: enough for a pole within 1e-8 of the unit circle."""
_SETTLING_DOUBLINGS = 14
"""A mode that takes over 2^14 steps to settle counts with the size that it has by then."""
RIDGE = 1e-13
"""A relative cost on every state, which makes the LQR the stabilising one where Q is singular."""


def in_natural_units(problem: "MatrixProblem") -> "MatrixProblem":
    """The same problem with its units found, and each face scaled to length 1 in them."""
    units = on_values(_natural_units, problem, sum(problem.b[0].shape))

    def normalised(faces: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = ((faces * units[None, : faces.shape[1]]) ** 2).sum(1) ** 0.5 + ~faces.any(1)
        return faces / lengths[:, None], bounds / lengths

    limits, band = normalised(*problem.limits), problem.band and normalised(*problem.band)
    return problem.replace(units=units, limits=limits, stated=limits, band=band)


def _natural_units(problem: "MatrixProblem") -> np.ndarray:
    middle, half = problem.box()
    states, effects, ranges = len(middle), abs(middle) + half, _ranges(problem)
    weights = np.r_[np.diag(problem.q), np.diag(problem.r)]
    rough = one_step_sizes(effects, problem.noise_std, ranges, weights)
    settled = usual_covariance(problem.replace(units=rough).natural())
    sizes = rough[:states] * np.fmax(np.sqrt(np.diag(settled)), 1)
    sizes = np.maximum(np.minimum(sizes, ranges[:states]), problem.noise_std)
    inputs = np.minimum(_moving(effects[:, states:], sizes), ranges[states:])
    return np.r_[sizes, np.where(np.isfinite(inputs), inputs, rough[states:])]


def one_step_sizes(
    effects: np.ndarray, noise: np.ndarray, ranges: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Rough units of the states and then the inputs, from the noise and `effects` = |(A, B)|.

    A state with no noise takes the size that one step gives it, or else the size at which it
    matters to another. What is cut off from all noise goes by its range, or by its cost.
    """
    states, count = effects.shape
    sizes = np.r_[noise, np.zeros(count - states)]
    with np.errstate(divide="ignore"):
        alone = np.where(np.isfinite(ranges), ranges, np.where(weights > 0, weights**-0.5, 1))
    while (unknown := sizes == 0).any():
        known = ~unknown[:states]
        driven = np.r_[(effects * sizes).max(1), np.zeros(count - states)]
        driving = _moving(effects[known], sizes[:states][known])
        first = alone * (np.arange(count) == np.argmax(unknown))
        for guess in (driven, driving, first):
            if (found := unknown & (guess > 0) & np.isfinite(guess)).any():
                sizes[found] = np.minimum(guess, ranges)[found]
                break
    return sizes


def _moving(effects: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each column, the size that moves some row by that row's size."""
    with np.errstate(divide="ignore"):
        return 1 / (effects / sizes[:, None]).max(0, initial=0)


def _ranges(problem: "MatrixProblem") -> np.ndarray:
    """How far each state and input may go alone, on its freer side."""
    faces, bounds = problem.limits
    closeness = faces / bounds[:, None]
    freer = np.minimum(closeness.max(0, initial=0), (-closeness).max(0, initial=0))
    with np.errstate(divide="ignore"):
        return np.r_[1 / abs(freer), np.abs(problem.actuator).max(0)]


def lqr_gain(problem: "MatrixProblem", q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """At the centre of Θ, for a problem in natural units."""
    return plain_lqr_gain(*problem.centre, q, r)


def lqr_relaxation(problem: "MatrixProblem") -> float:
    """Roughly how many steps the LQR at the centre of Θ takes to forget its start."""
    natural = problem.natural()
    a, b = natural.centre
    poles = np.linalg.eigvals(a - b @ lqr_gain(natural, natural.q, natural.r))
    return float(1 / max(1 - abs(poles).max(), 1e-6))


def plain_lqr_gain(a: np.ndarray, b: np.ndarray, q: np.ndarray, r: np.ndarray) -> np.ndarray:
    """It is 0 if there is none.

    This is `riccati.lqr` without a compiler. SciPy's solver gives up on poles near the unit circle.
    """
    eye = np.eye(len(q))
    try:
        with np.errstate(all="ignore"):
            power, reach, value = a, b @ np.linalg.solve(r, b.T), q + RIDGE * np.trace(q) * eye
            for _ in range(DOUBLINGS):
                ahead, spread = np.linalg.solve(eye + reach @ value, [power, reach])
                reach, value = reach + power @ spread @ power.T, value + power.T @ value @ ahead
                if not abs(power := power @ ahead).max() > 1e-16:
                    break
            gain = np.linalg.solve(r + b.T @ value @ b, b.T @ value @ a)
    except np.linalg.LinAlgError:
        return np.zeros_like(b.T)
    return gain if np.isfinite(gain).all() else np.zeros_like(b.T)


def usual_covariance(problem: "MatrixProblem") -> np.ndarray:
    """Of the position under the LQR, in natural units, and a little more in every direction."""
    a, b = problem.centre
    power, spread = a - b @ lqr_gain(problem, problem.q, problem.r), problem.mixing
    spread = spread @ spread.T
    with np.errstate(all="ignore"):
        for _ in range(_SETTLING_DOUBLINGS):
            power, spread = power @ power, spread + power @ spread @ power.T
    if not np.isfinite(spread).all():
        return np.eye(len(a))
    return spread + np.diag(1e-4 * np.diag(spread) + 1e-12)
