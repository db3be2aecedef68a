"""What `gpu_report.py` measures. Each function fills one row, in a process of its own."""

import contextlib
import dataclasses
import functools
import io
import multiprocessing
import os
import signal
import statistics
import tempfile
import time
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import peak_megabytes, timed

import safelqr_jax as sl
from safelqr_jax.baselines.riccati import lqr
from safelqr_jax.numerics.host import host_device, on_cpu
from safelqr_jax.numerics.pytrees import cast
from safelqr_jax.problem.files import built_in_path
from safelqr_jax.problem.scaled import as_stated
from safelqr_jax.rollouts import epochs
from safelqr_jax.simulation import accelerator, devices
from safelqr_jax.simulation.benchmark import AGREEMENT, Agreement

Cells = dict[str, Any]
_CHECKED_RUNS, _TIMED_SECONDS = 16, 3.0
_SLOW = {"a": (0.97, 0.98), "b": (0.9, 1.1), "r": 1e4, "expected_position": (-30, 30)}
"""Its loop needs a longer lead-in than the first, so seams fail."""
_SWEEP = """
[sweep]
learners = ["large_noise"]
horizons = [{horizon}]
runs = {runs}
[sweep.vary]
"cost.r" = [1.0, 3.0, 10.0]
"""


@dataclasses.dataclass
class Card:
    """The device under test, as a row sees it.

    Attributes:
        name: as `simulate` takes it.
        tuning: changes to the accelerator's.
        began: when the row's process was started.
        alone: takes the cells so far, and returns once no other row is running.
    """

    name: str
    tuning: dict[str, Any]
    began: float = 0.0
    alone: Callable[[Cells], None] = lambda _: None

    def set_up(self) -> None:
        warnings.simplefilter("ignore", sl.SafeLQRWarning)
        accelerator.Accelerator.tuning = accelerator.Tuning(**self.tuning)
        if not self.name.startswith("cpu"):
            return
        # A rehearsal: a virtual device takes a card's path, and cuts even short epochs.
        devices.is_accelerator = lambda device: device != host_device()
        accelerator._SEAM_OVERHEAD, epochs._UNROLLED = 0, 2  # a CPU compiles more very slowly
        branch = {"platform_dependent": lambda *given, cpu, default: default(*given)}
        epochs.lax = types.SimpleNamespace(**vars(jax.lax) | branch)

    @property
    def device(self) -> Any:
        return devices.find_devices(self.name)[0]

    @contextlib.contextmanager
    def as_default(self) -> Any:
        with jax.default_device(self.device), jax.enable_x64(True):
            yield

    def measured(self, cells: Cells, work: Callable[[], float], steps: int) -> Cells:
        """`cells`, with the median of up to three rounds. `work` returns the seconds that count."""
        self.alone(cells)
        rounds: list[float] = []
        while len(rounds) < 3 and sum(rounds) < _TIMED_SECONDS:
            rounds.append(work())
        peak = (self.device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e6
        rate = steps / statistics.median(rounds)
        return cells | {"rate": rate, "memory": (peak, peak_megabytes())}


def _verdict(gap: float, agrees: bool) -> Cells:
    return {"result": f"{'agrees' if agrees else 'DIFFERS'}, {gap:.0e}", "failed": not agrees}


def _scenario(name: str) -> Any:
    return sl.Scenario(**_SLOW) if name == "slow" else sl.load_scenario(name)


def named(card: Card) -> Cells:
    return {"result": card.device.device_kind}


def agreement(card: Card, runs: int, horizon: int, plant: str, learner: str, **more: Any) -> Cells:
    """With the CPU, stepping in order in float64."""
    run = functools.partial(sl.simulate, _scenario(plant), [learner], [horizon], runs)
    return _verdict(
        *Agreement.of(run(device=card.name, **more), run(device="cpu", time_parallel=False))
    )


def gradient(card: Card, runs: int, horizon: int, plant: str) -> Cells:
    scenario = _scenario(plant)
    theta = sum(scenario.a) / 2, sum(scenario.b) / 2
    given = scenario, theta, 0.4 * theta[1], horizon, runs
    with card.as_default():
        found = jax.grad(sl.monte_carlo_cost, 2)(*given)
    with on_cpu():
        plain = np.asarray(jax.grad(sl.monte_carlo_cost, 2)(*given))
    gap = abs(np.asarray(found) - plain).max() / abs(plain).max()
    return _verdict(gap, gap < AGREEMENT and found.devices() == {card.device})


def single_precision(card: Card, runs: int, horizon: int, plant: str) -> Cells:
    """The LQR's gain in float32, whose products a card may round, against the CPU's float64."""
    problem = as_stated(_scenario(plant), horizon)
    with jax.default_device(card.device):
        single = cast(problem, np.float32)
        found = lqr(single, single.centre).gain
    with on_cpu():
        plain = np.asarray(lqr(problem, problem.centre).gain)
    gap = abs(np.asarray(found) - plain).max() / abs(plain).max()
    return _verdict(gap, gap < 10 * AGREEMENT and found.devices() == {card.device})


def _sweep_until_killed(name: str, tuning: dict[str, Any], file: Path, out: Path) -> None:
    Card(name, tuning).set_up()
    sl.run_sweep(file, out, device=name, progress=lambda _: os.kill(os.getpid(), signal.SIGKILL))


def sweep(card: Card, runs: int, horizon: int) -> Cells:
    """From its file to its report, killed after its first task. That task must be kept."""
    from safelqr_jax.cli import main

    with tempfile.TemporaryDirectory() as folder:
        file, out = Path(folder, "sweep.toml"), Path(folder, "out")
        text = built_in_path("tight").read_text("utf-8") + _SWEEP.format(runs=runs, horizon=horizon)
        file.write_text(text, "utf-8")
        given = card.name, card.tuning, file, out
        first = multiprocessing.get_context("spawn").Process(target=_sweep_until_killed, args=given)
        first.start()
        with sl.run_sweep(file, Path(folder, "plain"), device="cpu") as plain:
            first.join()
            (kept,) = out.glob("tasks/*.npz")
            written = kept.stat().st_mtime_ns
            with contextlib.redirect_stdout(io.StringIO()):
                status = main(["sweep", str(file), "--out", str(out), "--device", card.name])
            if status or kept.stat().st_mtime_ns != written or not (out / "report.html").exists():
                raise RuntimeError("the sweep did not resume")
            with sl.open_results(out) as resumed:
                return _verdict(*Agreement.of(resumed, plain))


def speed(
    card: Card, runs: int, horizon: int, plant: str, learner: str, device: str | None = None
) -> Cells:
    """`simulate` whole, without history. Its first runs are checked on the CPU."""
    run = functools.partial(sl.simulate, _scenario(plant), [learner], [horizon], history=False)
    work = functools.partial(run, runs, device=device or card.name)
    found, first = work(), time.time() - card.began
    few = min(runs, _CHECKED_RUNS)
    cells = _verdict(*Agreement.of(found.isel(run=slice(few)), run(few, device="cpu")))
    return card.measured(cells | {"first": first}, lambda: timed(work), runs * horizon)


def rollout(card: Card, runs: int, horizon: int, plant: str, learner: str) -> Cells:
    """`jit(vmap(rollout))`, as a user would write it."""
    scenario = _scenario(plant)
    with card.as_default():
        many = jax.jit(jax.vmap(sl.make_rollout(scenario, learner, horizon)))
        keys = sl.run_keys(0, runs)
        found = many(keys)
        plain = sl.simulate(scenario, [learner], [horizon], runs, history=False, device="cpu")
        fields = {name: getattr(found, name) for name in ("paired_regret", "violations")}
        ours = plain.assign(
            {k: plain[k].copy(data=np.array(v)[None, None]) for k, v in fields.items()}
        )
        return card.measured(
            _verdict(*Agreement.of(ours, plain)),
            lambda: timed(lambda: jax.block_until_ready(many(keys))),
            runs * horizon,
        )


def rival(card: Card, runs: int, horizon: int, name: str) -> Cells:
    """Only its epochs are timed: not its planning on the host, nor its copies to and fro."""
    import rivals

    epoch, put, fetch = rivals.scan_on_device, jax.device_put, np.array
    if name == "cuda":
        import cuda_kernel

        epoch, put, fetch = cuda_kernel.cuda_epoch, cuda_kernel.on_card, lambda x: x.copy_to_host()
    with on_cpu():
        table, truth, spent, held = rivals.gain_table(), rivals.plants(runs), [], []

    def timed_epoch(state: np.ndarray, parameters: np.ndarray, *rest: Any) -> np.ndarray:
        held.append(state.nbytes + parameters.nbytes)
        arrays = jax.block_until_ready((put(state), put(parameters)))
        began, found = time.perf_counter(), jax.block_until_ready(epoch(*arrays, *rest))
        spent.append(time.perf_counter() - began)
        return fetch(found)

    def regrets() -> np.ndarray:
        spent.clear()
        with card.as_default():
            return rivals.algorithm(timed_epoch, table, truth, horizon)

    def seconds() -> float:
        regrets()
        return sum(spent)

    ours = rivals.simulated(truth, horizon)
    gap, error, agrees = rivals.compared(ours, regrets())
    cells = _verdict(abs(gap), agrees)
    cells["result"] += f" ± {2 * error:.0e} in the mean"
    cells = card.measured(cells, seconds, runs * horizon)
    # JAX does not see what Numba allocates.
    return cells | {"memory": (max(cells["memory"][0], max(held) / 1e6), cells["memory"][1])}
