"""What the scenarios of both kinds of plant share."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.types import Number
from safelqr_jax.problem import checks, labels
from safelqr_jax.problem.noise import Noise

DEPARTURES = {
    "true_noise": "the noise follows another law",
    "offset": "the plant has an offset",
    "drift": "θ* drifts",
    "sensor_noise": "the sensor is noisy",
    "x0": "the start is off the setpoint",
}
"""The fields that change the simulated plant's step or its start, each with a phrase."""


class BaseScenario:
    """Each kind declares these fields itself, since their order is that of its arguments."""

    noise: Noise
    name: str
    learner_options: Any
    doubts: tuple[str, ...]
    misspecified: bool
    true_noise: Noise | None
    setpoint: Number
    model_error: Number
    sensor_error: Number
    states: Any
    inputs: Any
    targets: Any
    dwell: int | None

    @property
    def counts(self) -> tuple[int, int]:
        """Of states and of inputs."""
        return 1, 1

    @property
    def state_labels(self) -> tuple[labels.Label, ...]:
        return labels.or_numbered("states", self.states, self.counts[0])

    @property
    def input_labels(self) -> tuple[labels.Label, ...]:
        return labels.or_numbered("inputs", self.inputs, self.counts[1])

    @property
    def noise_width(self) -> Number:
        """The largest standard deviation of any state's noise."""
        return self.noise.std

    @property
    def declares_errors(self) -> bool:
        return self.model_error is not None or self.sensor_error is not None

    def target_at(self, time: Any) -> Any:
        """The target of a step, or of each of several; without targets, the setpoint."""
        if self.targets is None:
            return self.setpoint
        return self.targets[time // (self.dwell or 1) % len(self.targets)]

    def departures(self) -> dict[str, str]:
        """Those of `DEPARTURES` that are in use."""
        usual = {"x0": self.setpoint}

        def departs(name: str, value: Any) -> bool:
            if name == "true_noise":
                return bool(value != self.noise.replace(std=self.noise_width))
            return any(np.any(part != usual.get(name, 0)) for part in jax.tree.leaves(value))

        given = {name: getattr(self, name) for name in DEPARTURES}
        return {
            name: DEPARTURES[name]
            for name, value in given.items()
            if value is not None and departs(name, value)
        }

    def _check_shared_fields(self) -> None:
        """Cleans, in place, the fields that both kinds of scenario have."""
        fields = vars(self)
        fields["noise"] = _law("noise", self.noise, None)
        fields["misspecified"] = checks.flag("plant.misspecified", self.misspecified)
        labels.line("name", self.name, 200)
        doubts = self.doubts
        if not isinstance(doubts, list | tuple) or len(doubts) > 32:
            raise InputError(
                'doubts: expected a list of up to 32 sentences, such as ["It drifts."].'
            )
        fields["doubts"] = tuple(labels.line("doubts", each, 1000) for each in doubts)
        if isinstance(self.learner_options, Mapping):
            fields["learner_options"] = tuple(sorted(self.learner_options.items()))

    def _check_labels(self) -> None:
        for kind, count in zip(labels.KINDS, self.counts, strict=True):
            vars(self)[kind] = labels.checked(kind, getattr(self, kind), count)

    def _check_true_noise(self) -> None:
        """A law given by its name is as wide as the assumed one."""
        if self.true_noise is not None:
            vars(self)["true_noise"] = _law("true_noise", self.true_noise, self.noise_width)


def _law(field: str, given: Any, std: Number | None) -> Noise:
    law = Noise(given, std) if isinstance(given, str) else given
    if not isinstance(law, Noise):
        raise InputError(f"{field}: expected a law such as Noise('uniform', std=0.5).")
    return law


def listed_plants(given: Any) -> np.ndarray:
    """As floats, or else empty."""
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        return np.zeros(0)
