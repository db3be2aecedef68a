"""Fast-forward for several states: step a sample of each epoch, and scale its sums.

Every run has samples of its own, so their error shows in the spread between runs.
"""

import jax
import numpy as np

from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.learners.policy import Policy
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.noise import Noise
from safelqr_jax.pytrees import Number, Pair
from safelqr_jax.rollouts import streams
from safelqr_jax.rollouts.ledger import Totals, is_held
from safelqr_jax.rollouts.step import Actors, Events
from safelqr_jax.rollouts.stretch import Positions
from safelqr_jax.safety.matrix_sums import MatrixSums
from safelqr_jax.simulation.dataset import Cell
from safelqr_jax.simulation.skipping import Skip, Skipped
from safelqr_jax.simulation.stepping import Batch
from safelqr_jax.tensors import joined, product
from safelqr_jax.tiles import Tiling, over_lanes


class SampledEpochs:
    checks = ()

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._advance = batch._replace(source=batch.source.channel(streams.SAMPLES)).stepper()
        self._value = over_lanes(_value, batch.problem, batch.reference.truth, Tiling(32, 256))

    def __call__(self, skip: Skip, policy: Policy, diverged: np.ndarray, checks: Cell) -> Skipped:
        problem, reference = self._batch.problem, self._batch.reference
        actors = Actors(reference.truth, reference.ready, (policy,), self._value)
        # The loop first forgets its start, in 32 relaxation times or more.
        length, lead = skip.shortest // 4, skip.shortest // 16
        start = skip.index * (length + lead) % (streams.MAX_STEPS // 2)
        positions = Positions.all_at(problem.rest(np.zeros(len(diverged)))[0])
        for first, steps in ((start, lead), (start + lead, length)):
            positions, (tally,) = self._advance(
                actors, positions, first, first + steps, lambda _: None
            )
        sample, factor = Totals.of(problem, tally), skip.steps / length
        escapes = ~is_held(problem, sample.sums, length, positions.baseline)
        gram = np.where(escapes, 0.0, factor * tally.evidence.products.zz)  # type: ignore[attr-defined]
        totals = Totals(
            self._sums(gram, skip.index),  # type: ignore[arg-type]
            None,
            Events(*(factor * each for each in sample.events)),
            factor * sample.cost,
            factor * sample.excess,
            None,
        )
        return Skipped(totals, escapes, checks)

    def _sums(self, gram: np.ndarray, epoch: int) -> MatrixSums:
        """Σ w z' is one Gaussian draw with the covariance that the Gram matrix gives it."""
        batch, sizes = self._batch, np.sqrt(np.diagonal(gram)) + 1e-150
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
        noise = product(batch.problem.mixing, product(normals, roots))  # type: ignore[attr-defined]
        return MatrixSums(gram, product(plants, gram) + noise)


def _value(problem: Problem, plants: Pair) -> Number:
    return jax.vmap(lambda theta: lqr(problem, theta).value, -1, -1)(plants)
