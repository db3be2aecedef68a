"""A noise law that a subclass of `Noise` defines: one law everywhere, or a refusal."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.pytrees import Number

if TYPE_CHECKING:
    from safelqr_jax.problem.noise import Noise

_FAR_TAIL, _TOLERANCE, _DRAWS = 2.0**-53, 1e-6, 2**14


def checked_reach(noise: "Noise") -> float:
    """The largest |w| / std that matters, once `quantile`, `shape` and `sample` prove one law."""
    from scipy.special import ndtr

    def require(holds: bool, fault: str) -> None:
        if not holds:
            raise InputError(
                f"noise: in {type(noise).__name__}, {fault}. Override quantile and shape so that "
                "both describe one smooth, symmetric, light-tailed law with standard deviation std."
            )

    with jax.enable_x64(True), jax.ensure_compile_time_eval():

        def quantile(p: np.ndarray) -> np.ndarray:
            return np.asarray(noise.quantile(jnp.asarray(p)), float) / noise.std

        reach = -float(quantile(np.array(_FAR_TAIL)))
        require(0 < reach < np.inf, "quantile is not finite in the far tail")
        if noise.bounded:
            require(
                reach * noise.std <= noise.bound * (1 + 1e-9), f"w passes the bound of {noise.kind}"
            )
        p = np.linspace(0.01, 0.49, 25)
        require(np.allclose(quantile(p), -quantile(1 - p), _TOLERANCE), "quantile is not symmetric")
        z, weights = _rule(-8.0, 0.0, 16)
        squares = quantile(ndtr(z)) ** 2
        variance = np.average(squares, weights=weights * np.exp(-(z**2) / 2))
        require(abs(variance - 1) < _TOLERANCE, "the standard deviation of quantile is not std")
        # As coarse as the coarsest rule that a cost uses.
        w, weights = _rule(-reach, reach, 4)
        variance = np.average(w**2, weights=weights * np.asarray(noise.shape(w * noise.std)))
        tails = survival_from_shape(noise, -noise.std * quantile(p), reach * noise.std)
        agrees = abs(variance - 1) < _TOLERANCE and np.allclose(tails, p, 0, _TOLERANCE)
        require(agrees, "shape does not integrate to the law of quantile")
        draws = np.asarray(noise.sample(jax.random.key(0), (_DRAWS,))) / noise.std
        shares = np.mean(abs(draws)[:, None] > -quantile(p)[None], axis=0)
        require(np.allclose(shares, 2 * p, 0, 3 / _DRAWS**0.5), "sample does not follow quantile")
    return reach


def survival_from_shape(noise: "Noise", w: Number, end: Number) -> Number:
    """P(noise ≥ w), by integrating the density up to `end`."""
    shares, weights = _rule(0.0, 1.0, 4)

    def tail(start: Number) -> Number:
        points = start + (end - start) * jnp.asarray(shares)
        return (end - start) * jnp.sum(jnp.asarray(weights) * noise.shape(points))

    beyond = jnp.vectorize(tail)(jnp.minimum(jnp.abs(w), end)) / (2 * tail(0.0))
    return jnp.where(w < 0, 1 - beyond, beyond)


def _rule(low: float, high: float, panels: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(14)
    shares = (np.arange(panels)[:, None] + (1 + points) / 2).ravel() / panels
    return low + (high - low) * shares, np.tile(weights, panels) * (high - low) / (2 * panels)
