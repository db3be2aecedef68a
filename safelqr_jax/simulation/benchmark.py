"""What a user's own device can do: whether it agrees with the CPU, and how fast it is."""

import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from safelqr_jax.problem.files import load_scenario
from safelqr_jax.simulation import devices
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


class Agreement(NamedTuple):
    """`gap` is the largest difference in a run's paired regret, relative to their mean size."""

    gap: float
    agrees: bool

    @classmethod
    def of(cls, given: xr.Dataset, plain: xr.Dataset) -> "Agreement":
        ours, theirs = given.paired_regret.values, plain.paired_regret.values
        gap = float(abs(ours - theirs).max() / abs(theirs).mean())
        return cls(gap, gap < AGREEMENT and given.violations.equals(plain.violations))


def device_name(device: str | None) -> str:
    found = devices.find_devices(device)
    accelerator = devices.is_accelerator(found[0])
    return f"{len(found)} × {found[0].device_kind}" if accelerator else "the CPU"


def agreement(device: str | None) -> Agreement:
    """With the CPU, stepping in order."""
    given, plain = (
        simulate(load_scenario(SCENARIO), [LEARNER], [2**16], BATCHES[0], history=False, **where)
        for where in ({"device": device}, {"device": "cpu", "time_parallel": False})
    )
    return Agreement.of(given, plain)


def rates(device: str | None) -> Iterator[Rate]:
    """Of `simulate` whole, once it has compiled. Each comes as soon as it is measured."""
    found = []
    for runs in (FEW_RUNS, *BATCHES):
        found.append(_rate(device, runs))
        yield found[-1]
    yield _rate(device, batch_size(found), "float32")
    yield _rate(device, MATRIX_RUNS, plant=MATRIX_SCENARIO)


def batch_size(measured: Iterable[Rate]) -> int:
    """The fewest runs that gave 80% of the best rate with one state."""
    plain = (each for each in measured if (each.scenario, each.precision) == (SCENARIO, "float64"))
    speeds = {each.runs: each.steps_per_second for each in plain}
    return min(runs for runs, speed in speeds.items() if speed > 0.8 * max(speeds.values()))


def _rate(device: str | None, runs: int, precision: str = "float64", plant: str = SCENARIO) -> Rate:
    options: Any = {"history": False, "precision": precision, "device": device}

    def seconds(horizon: int) -> float:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Assumption 2")  # of no matter to the speed
            simulate(load_scenario(plant), [LEARNER], [horizon], runs, **options)
        return time.perf_counter() - began

    def compiled_seconds(horizon: int) -> float:
        """The first call at a horizon builds its tables, and may compile."""
        return taken if (taken := seconds(horizon)) < _SECONDS / 2 else seconds(horizon)

    horizon = _SHORTEST if plant == SCENARIO else _SHORTEST_WITH_MATRICES
    while (taken := compiled_seconds(horizon)) < _SECONDS / 2 and horizon < _LONGEST:
        horizon = min(horizon * 2 ** int(np.log2(_SECONDS / taken)), _LONGEST)
    return Rate(precision, runs, horizon, runs * horizon / taken, plant)
