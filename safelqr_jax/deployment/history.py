"""The state of a plant that is known by its past readings and inputs."""

from typing import NamedTuple

import numpy as np

from safelqr_jax.problem.matrix_scenario import history_rows


class History(NamedTuple):
    """In scaled units. `known` counts the steps since the start or a break, this one included."""

    state: np.ndarray
    control: np.ndarray
    known: int = 0

    def after(self, reading: np.ndarray, order: int) -> "History":
        """After a break, the plant is taken to have rested at this reading."""
        copies = history_rows((len(self.state), len(self.control)), order, len(reading))
        state = np.append(reading, copies @ np.append(self.state, self.control))
        if not self.known:
            state[: order * len(reading)] = np.tile(reading, order)
        return History(state, self.control, min(self.known + 1, len(state) + 1))

    def is_exact(self, order: int, sensors: int) -> bool:
        """Whether nothing in the state is guessed, so that it may be learnt from."""
        return self.known >= max(
            order, (len(self.state) - order * sensors) // len(self.control) + 1
        )
