"""The shapes that the core's annotations state, checked while both kinds of plant are traced."""

import subprocess
import sys

import jaxtyping
import pytest
from beartype import BeartypeConf, beartype

CHECKED = [
    "numerics.projection",
    "problem.base",
    "problem.scalar_problem",
    "problem.matrix_problem",
]
CHECKED += ["baselines.projected", "plants.matrix.filter", "plants.matrix.region"]
CHECKED += ["plants.matrix.plant", "plants.scalar.plant", "plants.scalar.filter"]
CHECKED += ["learners.policy", "rollouts.step", "rollouts.inner_loop", "rollouts.totals"]


def checked(function):
    """beartype cannot read `Self` outside a class."""
    return (
        function
        if "Self" in str(function.__annotations__)
        else beartype(conf=BeartypeConf(is_pep484_tower=True))(function)
    )


def trace_both_kinds():
    """In a process of its own, since the checks go in as the modules are imported."""
    jaxtyping.install_import_hook(
        [f"safelqr_jax.{name}" for name in CHECKED], "test_shapes.checked"
    )
    import jax
    import numpy as np

    import safelqr_jax as sl
    from safelqr_jax.baselines.monte_carlo import controller_of
    from safelqr_jax.numerics.pytrees import spread
    from safelqr_jax.problem.misspecification import as_simulated
    from safelqr_jax.rollouts.inner_loop import LoopOptions, Outcome, Positions, Span, advance
    from safelqr_jax.rollouts.step import EpochConstants
    from safelqr_jax.rollouts.streams import Source
    from safelqr_jax.safe_sets.scaled import scaled

    jax.config.update("jax_enable_x64", True)
    # No two axes have the same length, so a mistaken one cannot pass.
    matrices = sl.MatrixScenario(
        np.eye(3) / 2, np.eye(3, 2), A_spread=0.1, expected_position=(-1, 1), control=(-3, 3)
    )
    for scenario, gain in ((sl.load_scenario("tight"), 0.4), (matrices, np.eye(2, 3))):
        broken = scenario.replace(sensor_noise=0.1, offset=0.1)
        problem = as_simulated(scaled(broken), broken)

        def steps(runs, problem=problem, gain=gain):
            theta = jax.tree.map(jax.numpy.asarray, problem.centre)
            policy = sl.Policy(theta, gain, sl.Region.box(problem.a, problem.b)).completed(problem)
            constants = EpochConstants(theta, controller_of(problem, theta, gain), (policy,))
            constants = jax.tree.map(
                lambda leaf: jax.numpy.broadcast_to(
                    jax.numpy.asarray(leaf)[(..., *[None] * len(runs))], np.shape(leaf) + runs
                ),
                constants,
            )
            positions = Positions.all_at(problem.start(np.zeros(runs)), shadows=True)
            outcome = Outcome.empty(problem, constants, positions)
            source, span = (
                Source(np.uint64(0), np.zeros(runs, np.uint64)),
                Span(*np.uint64([0, 0, 9])),
            )
            return advance(LoopOptions(), problem, source, constants, outcome, span)[0]

        for runs in ((), (7,)):
            found = jax.eval_shape(lambda runs=runs, steps=steps: steps(runs))
            assert found.totals[0].excess.shape == runs
        x, u = spread(problem.rest(np.zeros(())), 7)
        with pytest.raises(jaxtyping.TypeCheckError):
            problem.saturate(u.astype(int))
    with pytest.raises(jaxtyping.TypeCheckError):
        problem.expected((np.ones((4, 3)), np.ones((4, 2))), x, u)


def test_annotated_shapes_hold_for_both_kinds_of_plant():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]


if __name__ == "__main__":
    trace_both_kinds()
