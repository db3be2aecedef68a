"""What a user's own device can do: whether it agrees with the CPU, and how fast it is."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.files import load_scenario
from safelqr_jax.simulation.devices import find_devices, is_accelerator
from safelqr_jax.simulation.simulate import simulate

SCENARIO, LEARNER = "tight", "large_noise"
BATCHES = (2**8, 2**12, 2**16)
AGREEMENT = 1e-4
"""Relative to the mean regret. Devices round the float32 steps that make the noise differently."""
_SHORTEST, _SECONDS = 2**12, 2.0


class Rate(NamedTuple):
    precision: str
    runs: int
    horizon: int
    steps_per_second: float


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
        simulate(scenario, [LEARNER], [_SHORTEST], BATCHES[0], history=False, **where)
        for where in ({"device": device}, {"device": "cpu", "time_parallel": False})
    )
    gap = float(abs(given.paired_regret - plain.paired_regret).max() / plain.paired_regret.mean())
    rates: list[Rate] = []

    def measure(precision: str, runs: int) -> None:
        def seconds(horizon: int) -> float:
            began = time.perf_counter()
            options = {"history": False, "precision": precision, "device": device}
            simulate(scenario, [LEARNER], [horizon], runs, **options)  # type: ignore[arg-type]
            return time.perf_counter() - began

        horizon = _SHORTEST
        seconds(horizon)
        while (taken := seconds(horizon)) < _SECONDS / 2 and horizon < 2**21:
            horizon = min(horizon * 2 ** int(np.log2(_SECONDS / taken)), 2**21)
        rates.append(Rate(precision, runs, horizon, runs * horizon / taken))
        progress(len(rates) / (len(BATCHES) + 1))

    for runs in BATCHES:
        measure("float64", runs)
    fastest = max(each.steps_per_second for each in rates)
    size = next(each.runs for each in rates if each.steps_per_second > 0.8 * fastest)
    measure("float32", size)
    agrees = gap < AGREEMENT and given.violations.equals(plain.violations)
    return Benchmark(name, gap, agrees, rates, size)
