"""K_opt for every θ of Θ: searched for once at the centre, and scheduled from there.

    K(θ) = K(centre) + the move that follows the LQR's gain + slopes · (θ − centre)

The slopes are 0 unless the schedule fails its test. Every test is on fresh noise.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from safelqr_jax.baselines.projected import ProjectedGain
from safelqr_jax.numerics.batch_last import apart, joined
from safelqr_jax.numerics.cpu_map import Tiling, cpu_map
from safelqr_jax.numerics.packing import as_vector
from safelqr_jax.numerics.types import Pair, Tree
from safelqr_jax.numerics.xla import BRIEF, jit
from safelqr_jax.planning.base import LOSS, MARGINS, Reference
from safelqr_jax.planning.matrix_optima import LEAST_GAIN, SampledPlant
from safelqr_jax.planning.near_lqr import WEIGHTS, GainSchedule, control_gaps
from safelqr_jax.planning.sampled import SampledPlanner, worst_loss
from safelqr_jax.problem.matrix_problem import MatrixProblem

_TEST_PAIRS, _CORRECTED = 2, 6
"""Of opposite corners to test at, and of unknowns to correct for. Each costs two searches."""
_NOISY, _LONGER = 1e-3, 8
"""If a probe on fresh noise gains more than this, the search goes on with longer rollouts."""


class MatrixPlanner(SampledPlanner):
    problem: MatrixProblem

    def reference(self, horizon: int, truth: Pair, *, against_best: bool = False) -> Reference:
        problem, (schedule, loss) = self.problem, self._tested
        if not problem.holds(truth).all():  # then also at the two plants furthest outside Θ
            middle, half = problem.box()
            rows = np.unique(np.moveaxis(joined(*truth, axis=1), -1, 0), axis=0)
            beyond = (abs(rows - middle) - half) * problem.units / problem.state_units[:, None]
            furthest = [apart(each) for each in rows[np.argsort(-beyond.max((1, 2)))[:2]]]
            loss = max(loss, self._loss(schedule, furthest, list(map(self._least, furthest))))
        controller = cpu_map(_scheduled, (schedule, problem), truth, Tiling(32, 256))
        return Reference(truth, controller.gain, controller, loss=np.full(truth[0].shape[-1], loss))

    @functools.cached_property
    def _shifts(self) -> Tree:
        problem, home, (faces, bounds) = self.problem, self._home[0], self.problem.limits

        def shift(margin: float) -> Tree:
            narrowed = problem.replace(limits=(faces, bounds * (1 - margin)))
            other = self._tuned(narrowed, problem.centre, home.gain) if margin else home.gain
            return jax.device_get(_towards(problem, home, problem.centre, home.gain, other))

        return jax.tree.map(lambda *each: np.stack(each), *map(shift, MARGINS))

    @functools.cached_property
    def _home(self) -> tuple[GainSchedule, float]:
        """The schedule through the centre of Θ, and by what share a probe beats it there."""
        plant, guess, node = SampledPlant(self.problem, self.problem.centre, 1, LEAST_GAIN), None, 0
        for longer in (1, _LONGER):
            found = plant._replace(longer=longer).tuned(guess, self.method.optimizer, node)
            guess, node = found.gain, int(np.searchsorted(WEIGHTS, found.weight))
            loss = worst_loss([plant.fresh_cost(found.gain)], [plant.least_probed(found.gain)])
            if not _NOISY < loss < np.inf:
                break
        return found, loss

    @functools.cached_property
    def _tested(self) -> tuple[GainSchedule, float]:
        """With its loss: at the centre, or over a K that is tuned on the spot at a few corners."""
        (home, loss), unknowns = self._home, self.problem.unknowns
        (half, middle), random = unknowns.box, np.random.default_rng(0)
        signs = random.choice((-1, 1), (_TEST_PAIRS * int(half.any()), *half.shape))
        signs[1:] = np.where(np.cumsum(half > 0).reshape(half.shape) % 2, 1, -1) * signs[:1]
        corners = np.unique(np.vstack([signs, -signs]) * half, axis=0)
        plants = [apart(unknowns.plant(middle + corner)) for corner in corners]
        best = list(map(self._least, plants))

        def tested(found: GainSchedule) -> tuple[GainSchedule, float]:
            return found, max(loss, self._loss(found, plants, best))

        if (plain := tested(home))[1] <= max(LOSS / 2, loss):
            return plain
        if self.problem.targets is not None:
            # A K that anticipates the moves may be so unlike the LQR's that it must not follow it.
            fixed = tested(home.replace(inverse=0 * home.inverse))
            plain = min(plain, fixed, key=lambda each: each[1])
        return min(plain, tested(self._corrected(plain[0])), key=lambda each: each[1])

    def _loss(self, schedule: GainSchedule, plants: list[Pair], best: list[float]) -> float:
        ours = [
            SampledPlant(self.problem, theta).fresh_cost(_optimum(schedule, self.problem, theta)[0])
            for theta in plants
        ]
        return worst_loss(ours, best)

    def _least(self, theta: Pair) -> float:
        plant = SampledPlant(self.problem, theta)
        return plant.fresh_cost(plant.tuned(_optimum(self._home[0], self.problem, theta)[0]).gain)

    def _tuned(self, problem: MatrixProblem, theta: Pair, guess: Tree) -> Tree:
        return SampledPlant(problem, theta).tuned(guess, self.method.optimizer).gain

    def _corrected(self, home: GainSchedule) -> GainSchedule:
        """With slopes from tuning at both ends of the unknowns that move the LQR's cost most."""
        problem, unknowns, slopes = self.problem, self.problem.unknowns, np.zeros_like(home.slopes)
        half, middle = unknowns.box

        def only(entry: int) -> np.ndarray:
            return 1.0 * (np.arange(half.size) == entry).reshape(half.shape)

        def end(entry: int, side: int) -> Pair:
            return apart(unknowns.plant(middle + side * half * only(entry)))

        def effect(entry: int) -> float:
            costs = [float(_optimum(home, problem, end(entry, side))[1]) for side in (-1, 1)]
            return abs(costs[1] - costs[0])

        for entry in sorted(np.flatnonzero(half).tolist(), key=effect, reverse=True)[:_CORRECTED]:
            for side in (-1, 1):
                carried = _optimum(home, problem, theta := end(entry, side))[0]
                change = _towards(
                    problem, home, theta, carried, self._tuned(problem, theta, carried)
                )
                readout = unknowns.onto_rows(only(entry), unknowns.readout) / (2 * half.flat[entry])
                slopes += side * np.outer(np.nan_to_num(as_vector(change)[0]), readout)
        return home.replace(slopes=slopes)


@functools.partial(jit, level=BRIEF)
def _towards(
    problem: MatrixProblem, home: GainSchedule, theta: Pair, start: Tree, goal: Tree
) -> Tree:
    """By the controls, since two good K of a network may be unrelated."""
    ours, theirs = (
        control_gaps(problem, theta, home.positions, jnp.zeros_like(problem.b[0].T), each)
        for each in (start, goal)
    )
    return ravel_pytree(home.gain)[1](home.inverse @ (theirs - ours).ravel())


def _scheduled(shared: tuple[GainSchedule, MatrixProblem], plants: Pair) -> ProjectedGain:
    schedule, problem = shared

    def one(theta: Pair) -> ProjectedGain:
        return ProjectedGain.of(problem, theta, schedule.optimum(problem, theta)[0])

    return jax.vmap(one, -1, -1)(plants)


_optimum = jit(GainSchedule.optimum, level=BRIEF)
