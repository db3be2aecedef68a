"""Scaling, memory and latency. Name some measurements to run only those."""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import fresh_process, heading, peak_megabytes, simulation_seconds, timed


def median(function: Callable[[], float], repeats: int = 3) -> float:
    """After one call that compiles."""
    return statistics.median([function() for _ in range(1 + repeats)][1:])


def scaling() -> str:
    def seconds(runs: int, horizon: int) -> float:
        return median(lambda: simulation_seconds("tight", "large_noise", runs, horizon))

    base, before = seconds(1024, 2**18), peak_megabytes()
    longer, after = seconds(1024, 10 * 2**18), peak_megabytes()
    return (
        f"10× the horizon takes {longer / base:.1f}× the time, and 10× the runs "
        f"{seconds(10240, 2**18) / base:.1f}×; peak {before:.0f} MB, and {after:.0f} MB at 10× T"
    )


def many_runs() -> str:
    peaks = []
    for learner in ("large_noise", "ellipsoid"):
        simulation_seconds("tight", learner, 100_000, 2**16)
        peaks.append(f"{learner} {peak_megabytes():.0f} MB")
    return f"peak at 100,000 runs × 2^16: {', '.join(peaks)}"


def gradients() -> str:
    import jax

    import safelqr_jax as sl

    jax.config.update("jax_enable_x64", True)
    tight = sl.load_scenario("tight")
    slope = jax.grad(lambda gain: sl.monte_carlo_cost(tight, (1.0, 1.0), gain, 10**5, 256))(0.5)
    report = f"reverse mode at 10^5 × 256 gives {slope:.3f}, peak {peak_megabytes():.0f} MB"
    batched = jax.jit(jax.vmap(lambda theta: sl.k_opt(tight, theta).K))
    plants = np.random.default_rng(0).uniform(0.96, 1.04, (4096, 2))
    seconds = median(lambda: timed(lambda: batched(plants).block_until_ready()), 1)
    return f"{report}; k_opt over 4096 θ takes {seconds:.1f} s"


def pure_rollouts() -> str:
    import jax

    import safelqr_jax as sl

    jax.config.update("jax_enable_x64", True)
    tight, keys, reports = sl.load_scenario("tight"), sl.run_keys(0, 1024), []
    for learner, horizon in (("large_noise", 2**18), ("ellipsoid", 2**18), ("ellipsoid", 2**19)):
        batched = jax.jit(jax.vmap(sl.make_rollout(tight, learner, horizon)))
        first, again = (timed(lambda f=batched: jax.block_until_ready(f(keys))) for _ in range(2))
        reports.append(
            f"{learner} at {horizon:,}: {1024 * horizon / again / 1e6:.0f} million steps/s, "
            f"compiling {first - again:.0f} s, peak {peak_megabytes():.0f} MB"
        )
    rollout = sl.make_rollout(tight, "ellipsoid", 2**14)

    def regret(delta: jax.Array) -> jax.Array:
        learner = sl.Ellipsoid(delta=delta)
        return jax.vmap(lambda key: rollout(key, learner=learner).regret)(keys[:256]).mean()

    slope = jax.grad(regret)(0.01)
    return f"{'; '.join(reports)}; reverse mode gives {slope:.0f}, peak {peak_megabytes():.0f} MB"


def shared_learners() -> str:
    import safelqr_jax as sl

    def seconds(*learners: str) -> float:
        return timed(lambda: sl.simulate(sl.load_scenario("tight"), learners, [2**18], 1024))

    three = "general", "large_noise", "ellipsoid"
    ratio = median(lambda: seconds(*three) / sum(map(seconds, three)), 5)
    return f"three learners in one call take {ratio:.2f} of their time apart"


def controller() -> str:
    import safelqr_jax as sl

    reports = []
    cases = ("tight", "ellipsoid"), ("thermostat", "membership"), ("laplacian", "ellipsoid")
    for name, learner in cases:
        scenario = sl.load_scenario(name)
        loop, x, times = sl.Controller(scenario, learner), 0 * scenario.setpoint, []
        a, b = sum(scenario.a) / 2, sum(scenario.b) / 2
        for w in scenario.noise.quantile(np.random.default_rng(0).random((20_000, *np.shape(x)))):
            controls: list[float] = []
            reading = scenario.setpoint + x
            times.append(timed(lambda c=controls, m=loop, r=reading: c.append(m.act(r))))
            x = np.dot(a, x) + np.dot(b, controls[0] - scenario.hold_input) + w
        reports.append(
            f"{name} {np.median(times) * 1e6:.0f} µs, at worst {max(times) * 1e3:.0f} ms"
        )
    return f"a step: {'; '.join(reports)}"


def fast_forward() -> str:
    reports = []
    for learner in ("large_noise", "ellipsoid"):
        first, again = (
            simulation_seconds("tight", learner, 256, 2**60, fast_forward=True) for _ in range(2)
        )
        reports.append(f"{learner} {again:.1f} s ({first:.1f} s with compilation)")
    return f"256 runs at 2^60: {', '.join(reports)}"


def float32() -> str:
    import safelqr_jax as sl

    reports = []
    for name, learner in (("tight", "large_noise"), ("tight", "ellipsoid"), ("loose", "ellipsoid")):
        exact, single = (
            sl.simulate(sl.load_scenario(name), [learner], [2**20], 256, precision=precision)
            for precision in ("float64", "float32")
        )
        gap, size = single.paired_regret - exact.paired_regret, exact.paired_regret.mean()
        reports.append(
            f"{name} {learner}: mean {abs(gap.mean()) / size:.0e}, worst run "
            f"{abs(gap).max() / size:.0e}, {single.violations.sum():.0f} violations"
        )
    return f"error in paired regret at 2^20, relative to its mean: {'; '.join(reports)}"


def sweep() -> str:
    import safelqr_jax as sl
    from safelqr_jax.planning.base import forget_tables

    tight, costs, work = (
        sl.load_scenario("tight"),
        np.linspace(1, 10, 100),
        (["large_noise"], [2**16], 1024),
    )
    sl.simulate(tight, *work)
    peaks, direct = [], []

    def after_task(_: float) -> None:
        # Each task is followed by its twin, so that a busy spell on the computer slows both.
        forget_tables()
        direct.append(timed(lambda: sl.simulate(tight.replace(r=costs[len(peaks)]), *work)))
        peaks.append(peak_megabytes())

    with tempfile.TemporaryDirectory() as folder:
        grid = sl.Sweep(tight, *work, vary={"cost.r": costs})
        both = timed(lambda: sl.run_sweep(grid, folder, progress=after_task).close())
        with sl.open_results(folder) as result:
            reported = timed(lambda: sl.write_report(result, folder))
    alone = sum(direct)
    swept = both - alone
    return (
        f"100 points of 1024 × 2^16 take {swept / alone:.2f}× their simulations ({alone:.0f} s), "
        f"and the report {reported:.0f} s; peak {peaks[9]:.0f} MB after 10 tasks, "
        f"{peaks[-1]:.0f} after 100"
    )


def log() -> str:
    import pandas as pd
    from scipy.signal import lfilter

    import safelqr_jax as sl

    u, w = np.random.default_rng(0).normal(size=(2, 10**6))
    times = pd.date_range("2026-01-01", periods=len(u), freq="s")
    table = pd.DataFrame({"t": times, "u": u, "x": lfilter([0, 1], [1, -0.9], u + w)})
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "log.csv"
        table.to_csv(file, sep=";", decimal=",", float_format="%.5f")
        seconds = timed(lambda: sl.fit_log(file, "x", "u", "t"))
    return f"a million rows with dates and decimal commas fit in {seconds:.1f} s"


def wide_log() -> str:
    import safelqr_jax as sl

    with tempfile.TemporaryDirectory() as folder:
        file, rows = Path(folder) / "log.csv", np.random.default_rng(0).random((200_000, 2))
        np.savetxt(file, rows, "%.4f", ",", header="x,u" + "," * 3000)
        sl.fit_log(file, "x", "u")
    return f"200,000 rows under a header with 3,000 empty cells: peak {peak_megabytes():.0f} MB"


def start_up() -> str:
    command = str(Path(sys.executable).with_name("safelqr"))
    small = ["run", "tight", "--learner", "large_noise", "--horizon", "4096", "--runs", "16"]
    with tempfile.TemporaryDirectory() as folder:

        def seconds(arguments: list[str]) -> float:
            line = [command, *arguments]
            return median(lambda: timed(lambda: subprocess.check_output(line, cwd=folder)), 5)

        return f"--help {seconds(['--help']):.2f} s; a repeated small run {seconds(small):.1f} s"


MEASUREMENTS = (
    scaling,
    many_runs,
    gradients,
    pure_rollouts,
    shared_learners,
    controller,
    fast_forward,
    float32,
    sweep,
    log,
    wide_log,
    start_up,
)

if __name__ == "__main__":
    print(heading())
    for measure in MEASUREMENTS:
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            with fresh_process() as process:
                print(f"{measure.__name__}: {process.submit(measure).result()}", flush=True)
