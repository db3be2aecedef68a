"""Measuring in a fresh process, so that compilation and peak memory belong to one contestant."""

import multiprocessing
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from typing import Any


def fresh_process() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, warnings.simplefilter, ("ignore",))


def timed(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def simulation_seconds(
    scenario: str, learner: str, runs: int, horizon: int, **options: Any
) -> float:
    """`simulate` whole. The tables of K_opt are forgotten first, so planning is paid each time."""
    import safelqr_jax as sl
    from safelqr_jax.planning.base import forget_tables

    forget_tables()
    return timed(
        lambda: sl.simulate(sl.load_scenario(scenario), [learner], [horizon], runs, **options)
    )


def heading() -> str:
    cores = multiprocessing.cpu_count()
    return f"Python {platform.python_version()}, JAX {metadata.version('jax')}, {cores} cores"
