"""One search for a sampled table, in which each sample has its own plant.

minimise over the correction:  the mean of  J(θ_i, K(θ_i)) / (the cost that is expected at θ_i)
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.monte_carlo import Sampling
from safelqr_jax.numerics.pytrees import spread, take
from safelqr_jax.numerics.types import Number, Pair
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.planning.across_plants import DIVERGED, AcrossPlants, Plants, dearest_move
from safelqr_jax.planning.base import LOSS, remembered
from safelqr_jax.planning.descent import FREE, Basin, Optimizer, best_index
from safelqr_jax.planning.near_lqr import CELL, PLAIN, WEIGHTS, NearLQR, control_gaps, stretch
from safelqr_jax.planning.sampled_gains import COMPONENTS, FEATURES, SampledGains
from safelqr_jax.planning.search import minimise
from safelqr_jax.problem.base import Problem

NOTHING = 3e-4
"""A relative excess that is not worth a search: fitting K to a sample costs about as much."""
_TILE, _QUIET_TILE, _QUIET = 64, 16, 0.05
"""Few samples will do if noise makes only this share of the cost, and moves the rest."""
_CONSTANT = np.arange(FEATURES) == 0


class Priced(NamedTuple):
    """A table with a regression of its cost, and a bound on its loss by its excess."""

    table: SampledGains
    cost: AcrossPlants
    most_loss: float


class _Linear(NamedTuple):
    """Coordinates in which each sample's K is a row of `gains` + columns @ point @ its `terms`."""

    gains: np.ndarray
    columns: np.ndarray
    terms: np.ndarray
    probed: bool

    def around(self, node: Number, least: Number) -> Basin:
        columns, terms = self.columns, self.terms

        def gain(point: np.ndarray) -> np.ndarray:
            return self.gains[node] + columns @ point.reshape(len(columns), -1) @ terms.T

        def back(slopes: np.ndarray) -> np.ndarray:
            return (columns.T @ slopes @ terms).ravel()

        start = np.zeros(len(columns) * terms.shape[1])
        return Basin(gain, start, FREE, CELL, 1.0 if self.probed else None, back)


def fitted(
    first: Priced,
    others: list[SampledGains],
    optimizer: Optimizer,
    steps: int,
    used: np.ndarray = _CONSTANT,
    *,
    probed: bool = False,
) -> SampledGains:
    """The best of the tables, with the multiples of the `used` features refined."""
    table, cost, most_loss = first
    if most_loss < NOTHING:
        return table
    starts = [table, *(table.following(each) for each in others)]
    terms = table.features(cost.plants.carried.description.T)
    carried = (Plants.of(cost.problem, each, cost.plants.theta).carried.flat for each in starts)
    gains = np.array(list(carried)) + [each.correction @ terms.T for each in starts]
    # The nearest mixtures of the features that are orthonormal over the samples. Singular vectors
    # would do too, but rounding turns them.
    _, sizes, rows = np.linalg.svd(terms * used / len(terms) ** 0.5, False)
    basis = rows[sizes > 0.05].T / sizes[sizes > 0.05] @ rows[sizes > 0.05][:, used]
    best = minimise(cost, _Linear(gains, cost.columns, terms @ basis, probed), optimizer, steps)
    table = starts[best_index(best.found.grid_costs)]
    change = cost.columns @ best.point.reshape(len(cost.columns), -1) @ basis.T
    return table.replace(correction=table.correction + change)


def priced(problem: Problem, table: SampledGains, theta: Pair, seed: int) -> Priced:
    """At these plants, which must fill whole tiles."""
    plants = Plants.of(problem, table, theta)
    cost, carried = AcrossPlants(problem, tile(problem), plants, seed), plants.carried
    (excess, plain), floor = cost.sampled(plants.flat), carried.free.cost
    if problem.targets is not None:
        # A sample sees a part of the cycle, so it is compared with the centre of Θ over that part.
        centre = Plants.of(problem, table, spread(problem.centre, len(excess)))
        usual = np.subtract(*cost._replace(plants=centre).sampled(centre.flat)[::-1])
        floor = np.fmax(plain - excess - usual + usual.mean(), floor)
    terms = table.features(carried.description.T)
    with np.errstate(all="ignore"):
        ratios = (floor + excess) / carried.rough_cost
        usual = DIVERGED * np.nanmedian(np.r_[ratios, 1.0])
        if (held := ratios < usual + dearest_move(problem) / carried.rough_cost).any():
            linear = terms * (np.arange(FEATURES) <= COMPONENTS)
            log_cost = np.linalg.lstsq(linear[held], np.log(ratios[held]), 1e-6)[0]
            log_cost[0] += np.log(np.mean((ratios / np.exp(terms @ log_cost))[held]))
            table = table.replace(log_cost=log_cost)
        ratios = np.exp(terms @ table.log_cost)
    columns = anchors(problem)[1][np.searchsorted(WEIGHTS, table.weight)]
    columns = columns * stretch(np.median(ratios), 1.0)
    scale = np.nan_to_num(carried.rough_cost * ratios, nan=np.inf)
    cost = cost._replace(floor=floor, scale=scale, columns=columns)
    shares = np.fmin(excess / scale, cost.most)
    return Priced(table, cost, max(shares.mean(), shares.max() * NOTHING / LOSS))


@remembered
def tile(problem: Problem) -> Sampling:
    carried = Plants.of(problem, anchors(problem)[0][PLAIN], spread(problem.centre, 1)).carried
    quiet = carried.free.cost < _QUIET * carried.rough_cost
    horizon, samples, settling = Sampling.of(problem, None, _QUIET_TILE if quiet else _TILE, 2)
    # Each length compiles anew, so there are few.
    horizon, settling = (1 << (steps - 1).bit_length() for steps in (horizon, settling))
    return Sampling(horizon, samples, settling)


@remembered
def anchors(problem: Problem) -> tuple[list[SampledGains], np.ndarray]:
    """For each ρ: the table without a correction, and `NearLQR.axes` at the centre of Θ."""
    tables, columns = jax.device_get(_at_centre(problem, problem.centre))
    return [take(tables, node) for node in range(columns.shape[-1])], np.moveaxis(columns, -1, 0)


@functools.partial(jit, level=BRIEF)
def _at_centre(problem: Problem, theta: Pair) -> Pair:
    near = NearLQR(problem, theta)
    size = 1 + near.feedbacks[0].size + theta[0].size + theta[1].size

    def one(flat: Number, weight: Number, feedback: Number) -> Pair:
        columns, inverse = near.axes(flat)
        misses = control_gaps(problem, theta, near.positions, feedback, near.unravel(flat))
        none = map(jnp.zeros, (size, (size, COMPONENTS), (len(flat), FEATURES), FEATURES))
        return SampledGains(flat, weight, near.positions, misses, inverse, *none), columns

    return jax.vmap(one, out_axes=-1)(near.grid, near.weights, near.feedbacks)
