"""The figure of `make demo`, for the README."""

from shared import Outcome

import safelqr_jax as sl


def run() -> Outcome:
    horizons = [2**power for power in range(12, 21, 2)]
    learners = ["general", "large_noise", "ellipsoid", "static"]
    result = sl.simulate(sl.load_scenario("tight"), learners, horizons, 512, history=False)
    return sl.plots.regret(result).figure, {}
