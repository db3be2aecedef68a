"""Counts what the accelerator's path would ask of an H100, and times compiling, with no GPU.

`simulate` runs on a device that only notes its calls. XLA then compiles each of them for the card.
The limits are relative to the release `EARLIER`. Arguments choose rows by the words in them.
"""

import contextlib
import functools
import os
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from h100 import README_CURVE, card
from harness import heading

import safelqr_jax as sl
from safelqr_jax.numerics.programs import Program, compile_side_by_side
from safelqr_jax.simulation import accelerator, batches, benchmark

EARLIER = "45e0be1"
EARLIER_KERNELS = {
    ("general", "tight", 256, 2**16): (0.20, 6_263),
    ("large_noise", "tight", 256, 2**16): (0.20, 4_056),
    ("switching", "tight", 256, 2**16): (0.20, 4_206),
    ("ellipsoid", "tight", 256, 2**16): (0.20, 18_057),
    ("membership", "bounded", 256, 2**16): (0.58, 35_226),
    ("thompson", "tight", 256, 2**16): (0.20, 18_014),
    ("optimistic", "tight", 256, 2**16): (0.20, 19_326),
    ("unsafe", "tight", 256, 2**16): (0.20, 4_423),
    ("static", "tight", 256, 2**16): (0.20, 5_073),
    ("ellipsoid", "tight", 256, 2**20): (0.20, 30_693),
    ("ellipsoid", "tight", 4, 2**26): (0.64, 60_886),
    ("ellipsoid", "laplacian", 256, 2**16): (114, 5_056_718),
    ("ellipsoid", "cart", 256, 2**16): (55, 2_456_602),
}
"""That release's, for each step and in all, by learner, scenario, runs and horizon."""
MOST_KERNELS, MOST_COMPILING = 1.25, 0.5
"""As ratios to that release."""
MOST_STEPPING_KERNELS = 8
"""That `safelqr benchmark` compiles."""
MATRIX_KERNELS = {"laplacian": 150, "cart": 60}
"""In a step, which must also never wait for the host."""


class Counter(accelerator.Tracing):
    """Also notes what crosses to the host."""

    traffic = waits = 0

    def share(self, tree: Any) -> Any:
        self.traffic += size(tree)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(*_outline(leaf)), tree)

    def fetch(self, lanes: Any, runs: int) -> Any:
        self.traffic, self.waits = self.traffic + size(lanes), self.waits + 1
        return super().fetch(lanes, runs)

    def wait(self, tree: Any) -> None:
        self.waits += 1

    def call(self, program: Program, leaves: list[Any]) -> Any:
        self.traffic += size([x for x in leaves if not isinstance(x, jax.ShapeDtypeStruct)])
        return super().call(program, leaves)

    def compile_ahead(self, work: Any) -> None:
        pass


def _outline(leaf: Any) -> tuple[Any, Any]:
    return jax.typeof(leaf).shape, jax.typeof(leaf).dtype


def size(tree: Any) -> int:
    outlines = map(_outline, jax.tree.leaves(tree))
    return sum(np.prod(shape, dtype=int) * dtype.itemsize for shape, dtype in outlines)


@contextlib.contextmanager
def counting() -> Iterator[list[Counter]]:
    """Each call of `simulate` that does not ask for the CPU adds a device to the list."""
    made, chosen = [], batches.chosen_devices

    def counter(choice: str | None, problem: Any, **options: Any) -> list[Any]:
        if choice == "cpu":
            return chosen(choice, problem, **options)
        made.append(Counter(card(), problem))
        return made[-1:]

    with mock.patch.object(batches, "chosen_devices", counter):
        yield made


@functools.cache
def launches(program: Program) -> np.ndarray:
    """The kernels, the waits for the host and the loops of unknown length in one call."""
    text = program.compiled().as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*\n((?:  .*\n)+)", text, re.M))

    def count(name: str) -> np.ndarray:
        total = np.zeros(3)
        for line in bodies[name].splitlines():
            total[0] += bool(re.search(r" (fusion|copy|custom-call|sort)\(", line))
            if " while(" in line:
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                body = count(re.search(r"body=%([\w.-]+)", line)[1])
                # A loop of unknown length counts as one trip, and asks the host before and after.
                total += int(trips[1]) * body if trips else body + np.array([0, 2, 1])
            elif re.search(r" (conditional|call)\(", line):
                inner = [each for each in re.findall(r"%([\w.-]+)", line) if each in bodies]
                total += np.max([count(each) for each in inner], 0)
                total[1] += " conditional(" in line
        return total

    return count(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def stepping(device: Counter) -> list[Program]:
    return [program for program in device.calls if program.name == "steps"]


def counts(learner: str, name: str, runs: int, horizon: int) -> bool:
    """Prints one case's row, and says whether it meets its limits."""
    with counting() as made:
        sl.simulate(sl.load_scenario(name), [learner], [horizon], runs)
    (device,), length = made, made[0].sizes.call_overhead
    compile_side_by_side(device.calls)
    kernels, waits, unknown = sum(times * launches(each) for each, times in device.calls.items())
    per_step, *per_call = np.max([launches(each) for each in stepping(device)], 0) / length
    in_order = length * sum(device.calls[each] for each in stepping(device))
    waits, megabytes = (waits + device.waits) * 4096 / horizon, device.traffic / 1e6
    ratios = np.divide((per_step, kernels), EARLIER_KERNELS[learner, name, runs, horizon])
    print(
        f"| `{learner}` on `{name}` | {runs} × 2^{horizon.bit_length() - 1} "
        f"| {per_step:,.2f} ({ratios[0]:.2f}) | {in_order:,} | {kernels:,.0f} ({ratios[1]:.2f}) "
        f"| {waits:,.2f} | {megabytes:.1f} |",
        flush=True,
    )
    if max(ratios) > MOST_KERNELS or any(per_call) or in_order > 2 * horizon or megabytes > 20:
        return False
    return (
        per_step <= MATRIX_KERNELS[name] if name in MATRIX_KERNELS else waits <= 1 and not unknown
    )


def graph() -> bool:
    """Whether the scalar loop's body is launched as one CUDA graph."""
    with counting() as made, tempfile.TemporaryDirectory() as folder:
        sl.simulate(sl.load_scenario("tight"), ["static"], [64], 4)
        (program,) = stepping(made[0])
        program.lowered.compile(dict(program.options, xla_dump_to=folder))
        (file,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        captured = bool(re.search(r"body:\s+\d+: kCommandBuffer", file.read_text()))
    print(f"The scalar loop's body is {'' if captured else 'NOT '}one CUDA graph.", flush=True)
    return captured


def benchmark_kernels() -> bool:
    with counting() as made:
        benchmark.agreement(None)
        list(benchmark.rates(None))
    count = len({program for device in made for program in stepping(device)})
    print(f"`safelqr benchmark` compiles {count} stepping kernels.", flush=True)
    return count <= MOST_STEPPING_KERNELS


_EARLIER_COMPILING = """
import time, jax, gpu, safelqr_jax as sl
from h100 import README_CURVE, card
gpu.card = lambda: jax.sharding.SingleDeviceSharding(card())
gpu.batches.chosen_devices = lambda *_, device=gpu.Counter(), **__: made.append(device) or [device]
made = []
sl.simulate(sl.load_scenario("tight"), *README_CURVE)
began = time.perf_counter(), time.process_time()
for call in made[0].calls:
    gpu.lowered(*call).compile()
print(time.perf_counter() - began[0], time.process_time() - began[1])
"""


def compiling() -> bool:
    """The README's regret curve, here and in the earlier release, which git supplies."""
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", EARLIER], cwd=here.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        paths = os.pathsep.join((folder, f"{folder}/benchmarks", str(here)))
        settings = os.environ | {"PYTHONPATH": paths, "JAX_ENABLE_X64": "1"}
        line = [sys.executable, "-W", "ignore", "-c", _EARLIER_COMPILING]
        earlier = np.array(subprocess.check_output(line, env=settings, cwd=folder).split(), float)
    with counting() as made:
        sl.simulate(sl.load_scenario("tight"), *README_CURVE)
    began = np.array([time.perf_counter(), time.process_time()])
    compile_side_by_side(made[0].calls)
    taken = [time.perf_counter(), time.process_time()] - began
    print(
        f"The README's regret curve compiles in {taken[0]:.0f} s and {taken[1]:.0f} CPU-s, which "
        f"are {taken[0] / earlier[0]:.2f} and {taken[1] / earlier[1]:.2f} of {EARLIER}'s.",
        flush=True,
    )
    return taken[0] <= MOST_COMPILING * earlier[0]


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # about the results, which are all ones
    jax.config.update("jax_enable_x64", True)
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    jax.config.update("jax_enable_compilation_cache", False)
    print(heading())
    words = {*sys.argv[1:]}
    # Compiling comes first, while nothing is compiled yet.
    checks = [each for each in (compiling, benchmark_kernels, graph) if words <= {each.__name__}]
    missed = [each.__name__ for each in checks if not each()]
    print(
        "\n| learner | runs × T | kernels per step | steps in order | kernels in all "
        "| waits per 4096 steps | MB to and from the host |\n|---|---|---|---|---|---|---|"
    )
    chosen = [case for case in EARLIER_KERNELS if words <= {*map(str, case)}]
    missed += [" ".join(map(str, case)) for case in chosen if not counts(*case)]
    sys.exit(f"Past a limit: {', '.join(missed)}" if missed else 0)
