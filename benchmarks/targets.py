"""What looking up a target and heading for it adds to a step.

The targets lie at the setpoint, so that the filter has the same work with and without them.
"""

import functools
import statistics

import numpy as np
from harness import heading, timed

import safelqr_jax as sl

CASES = {"tight": (2**18, 1024), "cart": (2**14, 512), "laplacian": (2**13, 512)}

if __name__ == "__main__":
    print(f"{heading()}\n| plant | seconds | with targets | ratio |\n|---|---|---|---|")
    for name, (horizon, runs) in CASES.items():
        resting = sl.load_scenario(name)
        moving = resting.replace(targets=np.array([resting.setpoint] * 4), dwell=50)
        calls = [
            functools.partial(sl.simulate, each, ["static"], [horizon], runs, history=False)
            for each in (resting, moving)
        ]
        rounds = [[timed(call) for call in calls] for _ in range(6)][1:]  # the first compiles
        plain, ours = map(statistics.median, zip(*rounds, strict=True))
        print(f"| `{name}` | {plain:.2f} | {ours:.2f} | {ours / plain:.2f} |", flush=True)
