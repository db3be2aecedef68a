"""What a user's own device can do: whether it agrees with the CPU, and how fast it is."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from safelqr_jax.problem.files import load_scenario
from safelqr_jax.simulation.devices import find_devices, is_accelerator
from safelqr_jax.simulation.simulate import simulate

SCENARIO, LEARNER = "tight", "large_noise"
BATCHES = (2**8, 2**12, 2**16)
FEW_RUNS = 4
MATRIX_SCENARIO, MATRIX_RUNS = "laplacian", 2**10
AGREEMENT = 1e-4
"""Relative to the mean regret. Devices round the float32 steps that make the noise differently."""
_SHORTEST, _LONGEST, _SECONDS = 2**12, 2**32, 2.0
_SHORTEST_WITH_MATRICES = 2**6


class Rate(NamedTuple):
    precision: str
    runs: int
    horizon: int
    steps_per_second: float
    scenario: str


class Benchmark(NamedTuple):
    """`gap` is the largest difference in a run's paired regret from the CPU's, stepped in order."""

    device: str
    gap: float
    agrees: bool
    rates: list[Rate]
    batch_size: int


def benchmark(device: str | None, progress: Callable[[float], None]) -> Benchmark:
    """Rates are of `simulate` whole, once it has compiled."""
    found, scenario = find_devices(device), load_scenario(SCENARIO)
    name = f"{len(found)} × {found[0].device_kind}" if is_accelerator(found[0]) else "the CPU"
    given, plain = (
        simulate(scenario, [LEARNER], [2**16], BATCHES[0], history=False, **where)
        for where in ({"device": device}, {"device": "cpu", "time_parallel": False})
    )
    gap = float(abs(given.paired_regret - plain.paired_regret).max() / plain.paired_regret.mean())
    rates: list[Rate] = []

    def measure(runs: int, precision: str = "float64", plant: str = SCENARIO) -> float:
        options: Any = {"history": False, "precision": precision, "device": device}

        def seconds(horizon: int) -> float:
            began = time.perf_counter()
            simulate(load_scenario(plant), [LEARNER], [horizon], runs, **options)
            return time.perf_counter() - began

        def compiled_seconds(horizon: int) -> float:
            """A longer call may compile more, since a GPU cuts only long epochs into segments."""
            return taken if (taken := seconds(horizon)) < _SECONDS / 2 else seconds(horizon)

        horizon = _SHORTEST if plant == SCENARIO else _SHORTEST_WITH_MATRICES
        while (taken := compiled_seconds(horizon)) < _SECONDS / 2 and horizon < _LONGEST:
            horizon = min(horizon * 2 ** int(np.log2(_SECONDS / taken)), _LONGEST)
        rates.append(Rate(precision, runs, horizon, runs * horizon / taken, plant))
        progress(len(rates) / (len(BATCHES) + 3))
        return rates[-1].steps_per_second

    speeds = {runs: measure(runs) for runs in (FEW_RUNS, *BATCHES)}
    size = next(runs for runs, speed in speeds.items() if speed > 0.8 * max(speeds.values()))
    measure(size, "float32")
    measure(MATRIX_RUNS, plant=MATRIX_SCENARIO)
    agrees = gap < AGREEMENT and given.violations.equals(plain.violations)
    return Benchmark(name, gap, agrees, rates, size)
