"""What each workaround in `numerics/xla.py` gains: the time without it, over the time with it.

Each measurement has a process of its own, with no cache. Name workarounds to measure only those.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import fresh_process, heading

from safelqr_jax.numerics import xla

RUNS = 256


def replace(**plain: Any) -> Callable[[], None]:
    """Before the modules that use them are imported."""
    return lambda: vars(xla).update(plain)


def without_option(name: str) -> Callable[[], None]:
    return lambda: xla._unknown_options.add(name)


def in_the_loop(name: str, plain: Callable[..., Any]) -> Callable[[], None]:
    def patch() -> None:
        from safelqr_jax.rollouts import inner_loop

        setattr(inner_loop._Blocks, name, plain)

    return patch


def one_by_one(self: Any, move: Any, block: Any, noise: Any, state: Any) -> Any:
    return self._one_by_one(move, block * np.uint64(self.size), noise, state)


WORKAROUNDS = {
    "earlier emitters": (without_option("xla_cpu_use_fusion_emitters"), "compiling"),
    "vector width": (without_option("xla_cpu_prefer_vector_width"), "one state"),
    "as_one_call": (replace(as_one_call=lambda function: function), "one state"),
    "at_most, at_least": (replace(at_most=jnp.minimum, at_least=jnp.maximum), "one state"),
    "sine_and_cosine": (replace(sine_and_cosine=lambda x: (jnp.sin(x), jnp.cos(x))), "one state"),
    "whole blocks": (in_the_loop("_in_pairs", one_by_one), "one state"),
    "materialised": (replace(materialised=lambda tree: tree), "several states"),
    "rough_best_index": (replace(rough_best_index=jnp.argmin), "planning"),
}


def stepping(name: str, steps: int) -> Callable[[], Any]:
    """A policy like `ellipsoid`'s after 4,096 steps, beside its baseline."""
    import safelqr_jax as sl
    from safelqr_jax.baselines.monte_carlo import controller_of
    from safelqr_jax.numerics.pytrees import spread
    from safelqr_jax.plants.kinds import plant_of
    from safelqr_jax.rollouts.inner_loop import Positions
    from safelqr_jax.rollouts.step import EpochConstants
    from safelqr_jax.rollouts.streams import Source
    from safelqr_jax.safe_sets.scaled import scaled
    from safelqr_jax.simulation.cores import Cores
    from safelqr_jax.simulation.segments import Segments

    problem = scaled(sl.load_scenario(name))
    plant, theta = plant_of(problem), jax.tree.map(jnp.asarray, problem.centre)
    gain = 0.4 * theta[1]

    @jax.jit
    def constants() -> EpochConstants:
        memory, sums = (
            plant.confidence.first_memory(problem),
            sl.Sums.prior(theta, (4096.0, 4096.0)),
        )
        epoch = sl.Epoch(problem, 4096.0, 512.0, None, None, sums=sums, memory=memory)
        policy = sl.Policy(theta, gain, plant.confidence.of(epoch, 10.0).region)
        baseline = controller_of(problem, theta, gain)
        return EpochConstants(theta, baseline, (policy.completed(problem).for_stepping(),))

    source = Source(np.uint64(0), np.arange(RUNS, dtype=np.uint64))
    stepper = Segments(Cores(problem), problem, source, np.float64, time_parallel=False)
    given = spread(constants(), RUNS), Positions.all_at(problem.start(np.zeros(RUNS)))
    return lambda: stepper.advance(*given, 0, steps, lambda _: None)


def planning() -> Callable[[], Any]:
    import safelqr_jax as sl
    from safelqr_jax.planning.scalar import look_up
    from safelqr_jax.planning.tables import table
    from safelqr_jax.safe_sets.scaled import scaled

    problem = scaled(sl.load_scenario("tight"))
    gains, plants = (
        table(problem, None).gains,
        np.random.default_rng(0).uniform(0.96, 1.04, (2, 2**18)),
    )
    return lambda: look_up(gains, problem, tuple(plants))


def seconds(workaround: str | None, task: str) -> float:
    """Of the processor, at best of a few."""
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", True)
    if workaround is not None:
        WORKAROUNDS[workaround][0]()
    began = time.process_time()
    if task == "several states":
        work = stepping("laplacian", 2**11)
    else:
        work = stepping("tight", 2**17) if task == "one state" else planning()
    work()
    if task == "compiling":
        return time.process_time() - began
    times = []
    for _ in range(9):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    print(
        heading(), "| workaround | timed | seconds with it | gain |", "|---|---|---|---|", sep="\n"
    )
    with_all: dict[str, float] = {}
    for name in sys.argv[1:] or WORKAROUNDS:
        task = WORKAROUNDS[name][1]
        if task not in with_all:
            with fresh_process() as process:
                with_all[task] = process.submit(seconds, None, task).result()
        with fresh_process() as process:
            without = process.submit(seconds, name, task).result()
        print(
            f"| {name} | {task} | {with_all[task]:.3g} | {without / with_all[task]:.2f} |",
            flush=True,
        )
