"""`simulate` beside a plain scan, a NumPy loop and a Numba kernel, on the same work."""

import contextlib
import functools
import statistics
from typing import Any

from harness import fresh_process, heading, peak_megabytes, simulation_seconds, timed

SHAPES = ((1, 2**28), (16, 2**24), (1024, 2**18), (16384, 2**14), (65536, 2**10))
RIVALS = ("numba", "scan", "numpy")
OTHER_LEARNERS = {"ellipsoid": "tight", "membership": "bounded"}
REPEATS = 5


@functools.cache
def rival(name: str) -> Any:
    import rivals

    return functools.partial(
        rivals.algorithm, getattr(rivals, f"{name}_epoch"), rivals.gain_table()
    )


def shortened(name: str, runs: int, horizon: int) -> int:
    """The slow contestants get a shorter horizon; their rate does not depend on it."""
    most = {"scan": min(2**25 // runs, 2**18), "numpy": min(2**24 // runs, 2**14)}
    return min(horizon, most.get(name, 2**26 if runs == 1 and name == "numba" else horizon))


def seconds(name: str, runs: int, horizon: int) -> float:
    if name in RIVALS:
        from rivals import plants

        return timed(functools.partial(rival(name), plants(runs), horizon))
    learner = "large_noise" if name == "simulate" else name
    return simulation_seconds(
        OTHER_LEARNERS.get(name, "tight"), learner, runs, horizon, history=False
    )


def check_agreement() -> list[str]:
    """The rivals that disagree."""
    import rivals

    truth, horizon, wrong = rivals.plants(1024), 2**14, []
    ours = rivals.simulated(truth, horizon)
    for name in RIVALS:
        gap, error, agrees = rivals.compared(ours, rival(name)(truth, horizon))
        print(
            f"paired regret: simulate {ours.mean():.0f}, less {name} {gap:.2%} ± {error:.2%}",
            flush=True,
        )
        wrong += [name] * (not agrees)
    return wrong


def race(runs: int, horizon: int) -> None:
    """Contestants take turns, so that a busy spell on the computer slows them alike."""
    names = ("simulate", *RIVALS, *(OTHER_LEARNERS if runs == 1024 else ()))
    lengths = {name: shortened(name, runs, horizon) for name in names}
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(fresh_process()) for name in names}
        rounds = [
            {
                name: processes[name].submit(seconds, name, runs, lengths[name]).result()
                for name in names
            }
            for _ in range(1 + REPEATS)
        ]
        peaks = {name: processes[name].submit(peak_megabytes).result() for name in names}
    typical = {name: statistics.median(each[name] for each in rounds[1:]) for name in names}
    rates = {name: runs * lengths[name] / typical[name] / 1e6 for name in names}
    for name in names:
        compiling = max(rounds[0][name] - typical[name], 0)
        print(
            f"| {runs} | {name} | {rates[name]:.4g} | {rates['simulate'] / rates[name]:.3g} "
            f"| {compiling:.1f} | {peaks[name]:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    print(heading())
    with fresh_process() as process:
        if wrong := process.submit(check_agreement).result():
            raise SystemExit(f"These disagree with simulate: {', '.join(wrong)}")
    print("\n| runs | contestant | million steps/s | simulate's ratio | compiling, s | peak MB |")
    print("|---|---|---|---|---|---|")
    for shape in SHAPES:
        race(*shape)
