"""Counts what the accelerator's path would ask of an A100. It needs no GPU, and measures no time.

`simulate` runs on a device that only notes its calls. XLA then compiles each of them for the card.
"""

import collections
import dataclasses
import functools
import re
import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import safelqr_jax as sl
from safelqr_jax.learners.registry import BUILT_IN
from safelqr_jax.simulation import accelerator, batches

CASES = [(name, "bounded" if name == "membership" else "tight", 256, 2**16) for name in BUILT_IN]
CASES += [("ellipsoid", "tight", 256, 2**20), ("ellipsoid", "tight", 4, 2**26)]
CASES += [("ellipsoid", name, 256, 2**16) for name in ("laplacian", "cart")]
MOST_KERNELS = {(256, 2**20): 40_000, (4, 2**26): 100_000}
"""Over a whole call with these runs and steps."""
MATRIX_KERNELS = {"laplacian": 150, "cart": 60}
"""In a step, which must also never wait for the host."""
_CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class OnDevice(np.ndarray):
    """Stands for an array that is already on the card."""


@dataclasses.dataclass
class Counter(accelerator.Accelerator):
    """A device that notes what crosses to the host, and computes nothing."""

    calls: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    traffic: int = 0
    waits: int = 0
    _unreported: int = 0

    def share(self, tree: Any) -> Any:
        self.traffic += size(tree)
        return jax.tree.map(lambda leaf: np.asarray(leaf).view(OnDevice), tree)

    def fetch(self, lanes: Any, runs: int) -> Any:
        self.traffic, self.waits = self.traffic + size(lanes), self.waits + 1
        if getattr(lanes, "shape", None) == (1,):
            return np.ones(1, bool)  # the seams held, or the passes were enough
        return super().fetch(jax.tree.map(np.asarray, lanes), runs)

    def wait(self, tree: Any) -> None:
        self.waits += 1

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        self.traffic += size([leaf for leaf in leaves if not isinstance(leaf, OnDevice)])
        shapes = tuple((np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
        self.calls[function, structure, shapes] += 1
        results = lowered(function, structure, shapes).out_info
        return jax.tree.map(lambda out: np.zeros(out.shape, out.dtype).view(OnDevice), results)


def size(tree: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree))


@functools.cache
def card() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 } device_description_str: "A100"'
    )
    found = topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


@functools.cache
def lowered(function: Callable[..., Any], structure: Any, shapes: Any) -> Any:
    leaves = [jax.ShapeDtypeStruct(*each, sharding=card()) for each in shapes]
    return jax.jit(function).lower(*structure.unflatten(leaves))


@functools.cache
def launches(call: Any) -> np.ndarray:
    """The kernels, the waits for the host and the loops of unknown length in one call."""
    text = lowered(*call).compile().as_text()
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


def row(learner: str, name: str, runs: int, horizon: int) -> bool:
    """Prints one case's counts, and says whether they meet their limits."""
    device, scenario = Counter(), sl.load_scenario(name)
    with mock.patch.object(batches, "chosen_devices", lambda *_, **__: [device]):
        sl.simulate(scenario, [learner], [horizon], runs)
    lengths = {
        accelerator.kernel(np.float64, blocks): blocks * accelerator.BLOCK
        for blocks in accelerator.LENGTHS
    }
    kernels, waits, unknown = sum(times * launches(call) for call, times in device.calls.items())
    longest = [call for call in device.calls if lengths.get(call[0]) == max(lengths.values())]
    per_step = max(launches(call)[0] for call in longest) / max(lengths.values())
    in_order = sum(times * lengths.get(call[0], 0) for call, times in device.calls.items())
    waits, megabytes = (waits + device.waits) * 4096 / horizon, device.traffic / 1e6
    print(
        f"| `{learner}` on `{name}` | {runs} × 2^{horizon.bit_length() - 1} | {per_step:,.2f} "
        f"| {in_order:,} | {kernels:,.0f} | {waits:,.2f} | {megabytes:.1f} |",
        flush=True,
    )
    if in_order > 2 * horizon or megabytes > 20:
        return False
    if isinstance(scenario, sl.MatrixScenario):
        stepping = [launches(call) for call in device.calls if call[0] in lengths]
        return per_step <= MATRIX_KERNELS[name] and not np.any(stepping, 0)[1:].any()
    few = per_step <= 1 and kernels <= MOST_KERNELS.get((runs, horizon), horizon)
    return few and waits <= 1 and not unknown


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # about the results, which are all zeros
    jax.config.update("jax_enable_x64", True)
    print(
        "| learner | runs × T | kernels per step | steps in order | kernels in all "
        "| waits per 4096 steps | MB to and from the host |\n|---|---|---|---|---|---|---|"
    )
    chosen = [case for case in CASES if {*sys.argv[1:]} <= {*map(str, case)}]
    missed = [" ".join(map(str, case)) for case in chosen if not row(*case)]
    sys.exit(f"Past a limit: {', '.join(missed)}" if missed else 0)
