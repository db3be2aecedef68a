"""Some runs at one horizon, on one device."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from safelqr_jax.planning.base import Reference
from safelqr_jax.problem.base import Problem
from safelqr_jax.problem.misspecification import as_simulated
from safelqr_jax.rollouts.inner_loop import Outcome
from safelqr_jax.rollouts.streams import Source
from safelqr_jax.simulation.dataset import curve_times
from safelqr_jax.simulation.device import Device
from safelqr_jax.simulation.request import Request
from safelqr_jax.simulation.segments import Segments


@dataclasses.dataclass(frozen=True)
class Batch:
    """`progress` hears of work in steps of one run."""

    device: Device
    request: Request
    horizon: int
    source: Source
    reference: Reference
    progress: Callable[[float], None]

    @property
    def problem(self) -> Problem:
        return self.request.problems[self.horizon]

    @functools.cached_property
    def simulated(self) -> Problem:
        return as_simulated(self.problem, self.request.scenario)

    @functools.cached_property
    def times(self) -> list[int]:
        """Where the regret curve has a point, but for its last."""
        return curve_times([self.horizon])[:-1] if self.request.history else []

    @property
    def zero(self) -> np.ndarray:
        return np.zeros(len(self.source.run))

    def stepper(self, channel: int = 0) -> Callable[..., Outcome]:
        """Steps these runs over any span of time. Another channel gives other noise."""
        dtype, parallel = np.dtype(self.request.precision).type, self.request.time_parallel
        source = self.source.channel(channel)
        return Segments(self.device, self.simulated, source, dtype, time_parallel=parallel).advance
