"""Least squares, checked against instrumental variables.

With a sensor error v, a fit of order n has the residual w + v' − Σ a_i v[−i]. It is correlated with
the n newest readings and, under feedback, with the n newest inputs. That biases least squares.
Older readings and inputs are free of it, and so is an input that does not follow the reading. With
Ẑ for the part of the regressors Z that those instruments foretell, two-stage least squares gives

    weights = (Ẑ'Ẑ)⁻¹ Ẑ' x',    with the covariance σ² (Ẑ'Ẑ)⁻¹, or Newey and West's.

The two estimates disagree if Ẑ adds to the fit on Z (Durbin, Wu and Hausman). The instruments are
weak if Cragg and Donald's F is under 10 for some combination of the regressors.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from safelqr_jax.logs.regression import Model, lagged, standardised
from safelqr_jax.logs.sampling import Steps, depths
from safelqr_jax.logs.validation import FALSE_ALARM, Estimate, newey_west

_LAGS, _WEAK = 4, 10
_RANK = 1e-7
"""Of the largest singular value. Below it, columns only repeat each other."""


class Instrumented(NamedTuple):
    """`estimates` and `disagree` have an entry for each position.

    If the instruments are weak, `unfixed` is the change of the weights that they show least of.
    """

    estimates: list[Estimate]
    disagree: np.ndarray
    feedback: bool
    unfixed: np.ndarray | None

    @property
    def suspect(self) -> np.ndarray:
        """For each position, whether least squares may be biased."""
        return self.disagree | self.feedback


def instrumented(steps: Steps, model: Model) -> Instrumented | None:
    """With as many lags as the log's unbroken stretches allow. None if that is not even one."""
    depth, signals = depths(steps), steps.x.shape[1] + steps.u.shape[1]
    for lags in range(_LAGS, 0, -1):
        # The newest readings reveal the inputs that led to them, so those are among the lags.
        x_ages = np.arange(model.order + lags)
        u_ages = np.arange(max(x_ages[-1], model.memory + model.order) + 1)
        places = np.flatnonzero(depth >= u_ages[-1])
        needed = max(3 * signals * len(u_ages), np.count_nonzero(depth >= model.memory) / 2)
        if len(places) >= needed and all(
            np.ptp(steps.u[places - age], axis=0).all() for age in (model.delay, model.memory)
        ):
            return _two_stages(steps, model, places, x_ages, u_ages)
    return None


def _two_stages(
    steps: Steps, model: Model, places: np.ndarray, x_ages: np.ndarray, u_ages: np.ndarray
) -> Instrumented:
    order, positions, inputs = model.order, steps.x.shape[1], steps.u.shape[1]
    acting = np.arange(model.delay, model.memory + 1)
    past = lagged(steps.x, places, x_ages), lagged(steps.u, places, u_ages)
    data, table, mean, spread = standardised([*past[0], *past[1], *steps.following[places].T])
    count = len(places)
    ages = np.r_[x_ages.repeat(positions), u_ages.repeat(inputs), [-1] * positions]
    is_input = np.repeat([False, True, False], [*map(len, past), positions])
    newest = ~is_input & np.isin(ages, range(order))
    chosen, wanted = newest | is_input & np.isin(ages, acting), ages < 0
    before = (ages >= order) | is_input & (ages > 0)
    chances = _adds(table[:, newest], table[:, before], table[:, is_input & (ages == 0)], count)
    feedback = bool(chances.min() < FALSE_ALARM / inputs)
    valid = (ages >= order) | is_input & (not feedback)

    regressors, following, span = table[:, chosen], table[:, wanted], _span(table[:, valid])
    foretold = span @ (span.T @ regressors)
    disagree = _adds(foretold, regressors, following, count) < FALSE_ALARM / positions
    basis, triangle = np.linalg.qr(regressors)
    _, correlations, directions = np.linalg.svd(span.T @ basis)
    least = correlations[-1] ** 2 if len(correlations) == len(triangle) else 0.0
    excluded = max(span.shape[1] - np.sum(chosen & valid), 1)
    weak = least * (count - span.shape[1]) < _WEAK * excluded * (1 - least)
    unfixed = np.linalg.lstsq(triangle, directions[-1])[0] / spread[chosen] if weak else None

    inverse = np.linalg.pinv(foretold, 1e-12)
    slopes, bread = inverse @ following, inverse @ inverse.T
    influence = data[:, valid] @ (np.linalg.pinv(table[:, valid], _RANK) @ inverse.T)
    residuals = data[:, wanted] - data[:, chosen] @ slopes
    estimates = []
    for index, (level, size) in enumerate(zip(mean[wanted], spread[wanted], strict=True)):
        # From the standardised slopes and the mean residual, to the weights and the constant.
        back = size * np.vstack([np.diag(1 / spread[chosen]), -mean[chosen] / spread[chosen]])
        back, own = np.c_[back, size * np.eye(len(back))[-1]], residuals[:, index]
        plain = own.var() * linalg.block_diag(bread, 1 / count)
        robust = newey_west(np.c_[influence, np.full(count, 1 / count)] * own[:, None])
        weights = back[:, :-1] @ slopes[:, index] + level * np.eye(len(back))[-1]
        estimates.append(Estimate(weights, back @ [plain, robust] @ back.T, count - len(back)))
    return Instrumented(estimates, disagree, feedback, unfixed)


def _span(columns: np.ndarray) -> np.ndarray:
    return linalg.orth(columns, _RANK)


def _adds(added: np.ndarray, known: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
    """For each wanted column, the chance that `added` would explain so much of it by luck."""
    small, large = _span(known), _span(np.c_[known, added])
    before, after = (((wanted - each @ (each.T @ wanted)) ** 2).sum(0) for each in (small, large))
    extra, rest = max(large.shape[1] - small.shape[1], 1), count - large.shape[1] - 1
    # Where nothing but rounding is left to explain, there is no evidence.
    ratio = np.maximum(before - after, 0) / (after + 1e-14 * count)
    return special.fdtrc(extra, rest, ratio * rest / extra)
