"""A sampled cost in which each sample has its own θ and K, on the host's cores.

    J = the least cost without limits + the mean of (u − u*)' H (u − u*)

Here u* is the optimal control without limits, and H its curvature. The second term has far less
noise than the cost itself. Samples do not interact, so one reverse pass gives each one's gradient.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from safelqr_jax.baselines.classes import brakes, family_of
from safelqr_jax.baselines.monte_carlo import Sampling, controller_of, lane_means
from safelqr_jax.baselines.tracking import tracked
from safelqr_jax.numerics.batch_last import times
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.packing import as_rows
from safelqr_jax.numerics.pytrees import take
from safelqr_jax.numerics.types import Number, Pair, Position, Tree
from safelqr_jax.numerics.xla import LONG
from safelqr_jax.planning.base import distinct
from safelqr_jax.planning.descent import Basin, Optimizer, Trial, quasi_newton, refine_on_host
from safelqr_jax.planning.sampled_gains import (
    FAST,
    SLOWER,
    Carried,
    SampledGains,
    has_poles,
    member,
)
from safelqr_jax.problem.base import Move, Problem

DIVERGED = 100.0
"""A sample that costs so many times what was expected of it, beside a move, counts as only that."""
_TOLERANCE = 1e-4
"""A descent ends when it has this share of the cost left to gain."""
_STEEPEST, _STEEPEST_BRAKED = 3.0, 20.0
"""A sample's gradient, per width, is clipped to this multiple of its cost, or of the mean if that
is more. Paths along a safe set's edge are so sensitive that a few would set the mean gradient.
With braking they are rare, and are the very reason to brake, so clipping would brake too little."""
_SPACING, _DIRECTIONS = 0.04, 8
"""Of the differences for a class that jumps, in widths; and the most that a sample takes."""


class Plants(NamedTuple):
    """Along the last axis: θ, what a table makes of it, and its controller under that table."""

    theta: Pair
    carried: Carried
    controller: Tree

    @classmethod
    def of(cls, problem: Problem, table: SampledGains, theta: Pair) -> Self:
        first, index = distinct(theta)
        return take(cpu_map(_planned, (problem, table), take(theta, first), Tiling(16, 256)), index)

    @property
    def flat(self) -> np.ndarray:
        """The table's K, as a vector for each plant."""
        return np.concatenate(as_rows(self.controller.gain, 1)[0])


def _planned(shared: tuple[Problem, SampledGains], plants: Pair) -> Plants:
    problem, table = shared

    def one(theta: Pair) -> Plants:
        gain = table.optimum(problem, theta)[0]
        return Plants(theta, table.carried(problem, theta), controller_of(problem, theta, gain))

    return jax.vmap(one, -1, -1)(plants)


class AcrossPlants(NamedTuple):
    """The mean of each sample's J over its `scale`. A K is a vector for each sample.

    Attributes:
        sampling: of one tile of samples. Each tile has its own noise, by `seed`.
        floor: the least cost without limits.
        columns: the changes of K that would about double the cost.
    """

    problem: Problem
    sampling: Sampling
    plants: Plants
    seed: int
    floor: Number = 0.0
    scale: Number = 1.0
    columns: Number = None

    @property
    def most(self) -> Number:
        """The relative cost at which a sample has diverged."""
        return DIVERGED + dearest_move(self.problem) / self.scale

    def sampled(self, flat: np.ndarray, *, slopes: bool = False) -> Pair:
        """Each sample's excess; and its plain cost, or else the gradient of that excess."""
        size, count = self.sampling.samples, flat.shape[-1]
        lanes = self.plants, flat, self.seed * 2**16 + np.arange(count) // size
        return cpu_map(
            _tile, self.problem, lanes, Tiling(size, 4 * size, LONG), self.sampling, slopes
        )

    def costs(self, flat: np.ndarray) -> np.ndarray:
        return self._relative(self.sampled(flat)[0]) + self._slowness(flat)[0]

    def each(self, gain: Callable[[Tree], Tree], rows: Tree) -> Pair:
        return np.array([self.costs(gain(row)).mean() for row in rows]), None

    def descend(
        self, basin: Basin, start: Trial, optimizer: Optimizer, steps: int
    ) -> tuple[Trial, Pair]:
        def measure(point: np.ndarray) -> tuple[float, np.ndarray]:
            costs, slopes = self.with_slopes(basin.gain(point))
            assert basin.back is not None
            return costs.mean(), basin.back(slopes) / len(costs)

        tolerance = _TOLERANCE * (optimizer is None)
        return refine_on_host(
            measure, start, optimizer or quasi_newton(basin.cell), steps, tolerance
        ), (None, None)

    def with_slopes(self, flat: np.ndarray) -> Pair:
        """`costs`, and each one's gradient."""
        excess, slopes = self._differentiated(flat)
        costs, slopes = self._relative(excess), slopes / self.scale
        slopes = np.where((costs < self.most) & np.isfinite(slopes).all(0), slopes, 0)
        most = (_STEEPEST_BRAKED if brakes(self.problem) else _STEEPEST) * np.fmax(costs, 1)
        steepness = np.linalg.norm(self.columns.T @ slopes, axis=0) / most
        penalty, pushes = self._slowness(flat)
        return costs + penalty, slopes / np.maximum(steepness, 1) + pushes

    def _slowness(self, flat: np.ndarray) -> Pair:
        """A penalty on a pole near the unit circle, and its gradient.

        Such a K can profit from the rhythm of the targets, and would be poor for any others.
        """
        if not has_poles(self.problem):
            return 0.0, 0.0
        states = math.prod(self.problem.shapes[0])
        a, b = (
            np.moveaxis(each.reshape(states, -1, flat.shape[1]), -1, 0)
            for each in self.plants.theta
        )
        free, slopes = self.plants.carried.free.gain.reshape(-1, len(a)), np.zeros_like(flat)
        gains = np.stack([flat[: len(free)] * self.problem.sign, free])  # any braking comes last
        poles, vectors = np.linalg.eig(np.nan_to_num(a - b @ gains.mT.reshape(2, *b.mT.shape)))
        lanes, largest = np.arange(len(a)), abs(poles[0]).argmax(1)
        ours, theirs = np.log(abs(poles).max(2) + 1e-300)
        allowed = np.clip(theirs, FAST, -1e-4) / SLOWER
        over = np.maximum(np.where(theirs < -1e-4, 1 - ours / allowed, 0), 0)
        left, right = np.linalg.pinv(vectors[0])[lanes, largest], vectors[0][lanes, :, largest]
        moves = np.einsum(
            "lx,lxu,ly,l->uyl", left, b, right, 1 / (poles[0, lanes, largest] + 1e-300)
        ).real
        pushes = 2 * over / (1 + over**2) / allowed * self.problem.sign
        slopes[: len(free)] = np.where(over > 0, moves.reshape(free.shape) * pushes, 0)
        return np.log1p(over**2), slopes

    def _relative(self, excess: np.ndarray) -> np.ndarray:
        return np.fmin((self.floor + excess) / self.scale, self.most)

    def _differentiated(self, flat: np.ndarray) -> Pair:
        if not family_of(self.problem).smallest:
            return self.sampled(flat, slopes=True)
        # A derivative would miss the jumps. Each sample takes differences in its own directions.
        size, count = flat.shape
        normals = np.random.default_rng(0).normal(size=(count, size, min(size, _DIRECTIONS)))
        directions, slopes = np.linalg.qr(normals)[0].T, np.zeros_like(flat)
        for each in directions:
            up, down = (
                self.sampled(flat + h * self.columns @ each)[0] for h in (_SPACING, -_SPACING)
            )
            slopes += each * (up - down) / (2 * _SPACING) * size / len(directions)
        return self.sampled(flat)[0], np.linalg.solve(self.columns.T, slopes)


def dearest_move(problem: Problem) -> float:
    """Well above a step's cost on the way between targets. One sample may hold nothing else."""
    if problem.targets is None:
        return 0.0
    targets = np.atleast_2d(problem.targets.positions)
    return 16 * float(np.max(np.sum(targets * (np.atleast_2d(problem.q) @ targets), 0)))


def _tile(sampling: Sampling, slopes: bool, problem: Problem, lanes: Tree) -> Pair:
    (theta, carried, controller), flat, seeds = lanes
    free, apply = carried.free, times if problem.shapes[0] else jnp.multiply

    def terms(x: Position, move: Move, target: Position | None, now: Tree) -> Pair:
        gap = move.u - tracked(lambda z: -apply(free.gain, z), now.steady, x, target)
        excess = (gap * apply(free.curvature, gap)).reshape(-1, x.shape[-1]).sum(0)
        return excess, problem.cost(x if target is None else x - target, move.u)

    def means(flat: Number) -> tuple[Number, Pair]:
        gain = jax.vmap(functools.partial(member, problem), -1, -1)(theta, flat)
        key = jax.random.key(seeds[0].astype(np.uint32))
        found = lane_means(problem, theta, controller._replace(gain=gain), key, sampling, terms)[1]
        return found[0].sum(), found

    if not slopes:
        return means(flat)[1]
    gradient, (excess, _) = jax.grad(means, has_aux=True)(flat)
    return excess, gradient
