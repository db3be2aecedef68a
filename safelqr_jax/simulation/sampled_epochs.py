"""Fast-forward without quadrature: step a sample of each epoch, and scale its sums.

    Σ z z' over the epoch = (steps / sample's steps) · Σ z z' over the sample

Every run has samples of its own, so their error shows in the spread between runs. With moving
targets, a sample is of whole cycles.

A sample's excess cost has a term of first order in the estimate's error and in the dither. It is
nearly all noise, and scaled up it would drown the regret. So the learner also plans from sums whose
noise has the opposite sign, and dithers the other way. That twin is as likely as the learner, and
the mean of their two costs on the same sample has no such term. These are antithetic variates.
What a learner draws in other ways, as Thompson sampling does, keeps its noise.
"""

import math

import jax
import numpy as np

from safelqr_jax.baselines.riccati import lqr, riccati
from safelqr_jax.learners.policy import Policy
from safelqr_jax.numerics.batch_last import joined, product
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.types import Flag, Number, Pair, Tree
from safelqr_jax.plants.kinds import plant_of
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.run_state import is_held
from safelqr_jax.rollouts.stationary import Draws, skipped_sums
from safelqr_jax.rollouts.step import EpochConstants
from safelqr_jax.rollouts.totals import Totals
from safelqr_jax.simulation.batch import Batch
from safelqr_jax.simulation.fast_forward import Skipped, SkippedEpoch, Skipper


class SampledEpochs(Skipper):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._advance = batch.stepper(streams.SAMPLES)
        self._value = cpu_map(_value, batch.problem, batch.reference.truth, Tiling(32, 256))
        self._twin_memory: Tree = None

    def _skipped(self, epoch: SkippedEpoch) -> Skipped:
        known = epoch.state.known
        memory = known.memory if epoch.index == self.first else self._twin_memory
        sums = known.sums.mirrored(self.batch.reference.truth)
        twin = epoch.plan(known._replace(sums=sums, memory=memory))
        self._twin_memory, dither = twin.memory, twin.dither
        return self.of(
            epoch, twin.for_stepping().replace(dither=dither if dither is None else -dither)
        )

    def of(self, epoch: SkippedEpoch, *twins: Policy) -> Skipped:
        """From one sample. Only the costs are averaged with those of any twin."""
        problem, reference, policies = (
            self.batch.problem,
            self.batch.reference,
            (epoch.policy, *twins),
        )
        constants = EpochConstants(reference.truth, reference.controller, policies, self._value)
        # The loop first forgets its start, in 32 relaxation times or more.
        length, lead = math.ceil(self.shortest) // 4, math.ceil(self.shortest) // 16
        if problem.targets is not None:
            length -= length % int(problem.targets.cycle)
        first = epoch.index * (length + lead) % (streams.MAX_STEPS // 2)
        times = first, first + lead, first + lead + length
        (sample, *others), baseline = self.sample(self._advance, constants, times)
        escapes, sums = ~is_held(problem, sample.sums, length, baseline), sample.sums
        for other in others:
            sample = _averaged(sample, other, is_held(problem, other.sums, length, baseline))
        totals = jax.tree.map(lambda leaf: leaf * (epoch.steps / length), sample)
        if problem.shapes[0]:
            sums = self._sums(np.where(escapes, 0.0, totals.sums.zz), epoch.index)
        else:
            draws = Draws.of(self.batch.source, epoch.index)
            sums = skipped_sums(problem, sums, reference.truth, epoch.steps / length, draws)
        # The scatter of a sampled Gram matrix biases what is planned from its inverse.
        error = abs(totals.excess) * self.relaxation / length
        return Skipped(totals._replace(sums=sums), escapes, error)

    def _sums(self, gram: np.ndarray, epoch: int) -> Tree:
        """Σ w z' is one Gaussian draw with the covariance that the Gram matrix gives it."""
        batch, sizes = self.batch, np.sqrt(np.diagonal(gram)) + 1e-150
        values, vectors = np.linalg.eigh(gram.T / sizes[:, None] / sizes[:, :, None])
        # The symmetric root does not depend on the eigenvectors' signs.
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None] @ vectors.transpose(0, 2, 1)
        roots = (sizes[:, :, None] * roots).T
        plants = joined(*batch.reference.truth, axis=1)
        entries = np.arange(plants[..., 0].size, dtype=np.uint64).reshape(*plants.shape[:2], 1)
        words = streams.bits(
            batch.source, streams.FAST_FORWARD, np.uint64(epoch * entries.size) + entries
        )
        normals = Noise().quantile(streams.uniforms(words)[0])
        noise = batch.problem.disturbance(product(normals, roots))
        return plant_of(batch.problem).sums(gram, product(plants, gram) + noise)


def _value(problem: Problem, plants: Pair) -> Number:
    if not problem.shapes[0]:
        return riccati(problem, plants)[1]
    return jax.vmap(lambda theta: lqr(problem, theta).value, -1, -1)(plants)


def _averaged(own: Totals, twin: Totals, held: Flag) -> Totals:
    """A twin that has diverged says nothing about the learner."""
    pairs = [(each.excess, each.shadow_excess, each.cost) for each in (own, twin)]
    means = jax.tree.map(lambda one, other: np.where(held, (one + other) / 2, one), *pairs)
    return own._replace(excess=means[0], shadow_excess=means[1], cost=means[2])
