"""The figure of `make demo`, for the README."""

from shared import Outcome

import safelqr_jax as sl


def run() -> Outcome:
    horizons = [2**power for power in (8, 12, 18, 26, 34, 42, 50)]
    learners = ["general", "large_noise", "ellipsoid", "static"]
    result = sl.simulate(sl.load_scenario("tight"), learners, horizons, 32, fast_forward=True)
    return sl.plots.regret(result).figure, {}
