"""Spreads lanes over cores or devices, in tiles of one size so that nothing recompiles."""

import contextlib
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from safelqr_jax.compiling import usable_cores
from safelqr_jax.errors import InputError
from safelqr_jax.pytrees import Tree

_CPU_LANES, _ACCELERATOR_LANES = 128, 2**16


def find_devices(choice: str | None) -> list[Any]:
    """All local devices of the default platform or of a named one, or one such as `gpu:1`."""
    if choice is None:
        return jax.local_devices()
    match = re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::(\d+))?", str(choice).lower())
    if not match:
        raise InputError(f"device: expected cpu, gpu or one such as gpu:0, got {choice!r}.")
    try:
        devices = jax.local_devices(backend=match[1])
    except RuntimeError:
        raise InputError(
            f"device: JAX sees no {match[1]}. Install the extra `cuda`, or use cpu."
        ) from None
    if match[2] and int(match[2]) >= len(devices):
        raise InputError(
            f"device: there is no {choice}. The last is {match[1]}:{len(devices) - 1}."
        )
    return [devices[int(match[2])]] if match[2] else devices


class Pool:
    """One host thread for each device, or for each core when there is a single CPU device.

    Inside its `with` block JAX computes in float64.
    """

    def __init__(self, device: str | None = None, threads: int | None = None) -> None:
        self.devices = find_devices(device)
        self.platform: str = self.devices[0].platform
        on_cpu = self.platform == "cpu"
        self.width = _CPU_LANES if on_cpu else _ACCELERATOR_LANES
        # A plan has dozens of arguments, so its calls cost more and want wider tiles.
        self.plan_width = 4 * self.width if on_cpu else self.width
        alone = on_cpu and len(self.devices) == 1
        self.workers = (threads or usable_cores()) if alone else len(self.devices)
        self._executor = ThreadPoolExecutor(self.workers, thread_name_prefix="safelqr")

    def __enter__(self) -> Self:
        self._scope = self._precise(self.devices[0])
        self._scope.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown(cancel_futures=True)
        self._scope.__exit__(None, None, None)

    @staticmethod
    @contextlib.contextmanager
    def _precise(device: Any) -> Iterator[None]:
        """Float64 on one device, for the calling thread alone."""
        with jax.enable_x64(True), jax.default_device(device):
            yield

    def map(self, function: Callable[..., Tree], *lanes: Tree, width: int | None = None) -> Tree:
        """`function` over tiles of the last axis. The last tile is filled with repeats."""
        width = width or self.width
        leaves, structure = jax.tree.flatten(lanes)
        count = leaves[0].shape[-1]
        if count % width:
            index = np.minimum(np.arange(count + -count % width), count - 1)
            leaves = [leaf[..., index] for leaf in leaves]

        def tile(start: int) -> Tree:
            part = [np.ascontiguousarray(leaf[..., start : start + width]) for leaf in leaves]
            device = self.devices[start // width % len(self.devices)]
            with self._precise(device):
                results, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, part)))
                return [np.asarray(result) for result in results], shape

        starts = range(0, count, width)
        done = [tile(0)] if len(starts) == 1 else list(self._executor.map(tile, starts))
        columns = zip(*(results for results, _ in done), strict=True)
        return done[0][1].unflatten([np.concatenate(each, -1)[..., :count] for each in columns])
