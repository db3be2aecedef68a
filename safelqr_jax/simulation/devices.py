"""Chooses the devices."""

import os
import re
import shutil
import subprocess
from importlib import metadata
from typing import Any

import jax

from safelqr_jax.errors import InputError
from safelqr_jax.numerics.host import host_device
from safelqr_jax.problem.base import Problem
from safelqr_jax.simulation.accelerator import Accelerator
from safelqr_jax.simulation.cores import Cores
from safelqr_jax.simulation.device import Device


def chosen_devices(
    choice: str | None, problem: Problem, *, fast_forward: bool = False
) -> list[Device]:
    """One for each accelerator, or one for all the CPU's cores.

    Fast-forward is almost all quadrature, which a CPU does better.
    """
    devices = find_devices(choice)
    if fast_forward or not is_accelerator(devices[0]):
        return [Cores(problem)]
    return [Accelerator(device, problem) for device in devices]


def is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def find_devices(choice: str | None) -> list[Any]:
    """All local devices of the default platform or of a named one, or one such as `gpu:1`."""
    host_device()  # before JAX starts, since that may be the last chance to add it
    if choice is None:
        return jax.local_devices()
    match = re.fullmatch(r"(cpu|gpu|cuda|rocm|tpu)(?::(\d+))?", str(choice).lower())
    if not match:
        raise InputError(f"device: expected cpu, gpu or one such as gpu:0, got {choice!r}.")
    try:
        devices = jax.local_devices(backend=match[1])
    except RuntimeError:
        raise InputError(f"device: JAX sees no {match[1]}. {_mend(match[1])}") from None
    if match[2] and int(match[2]) >= len(devices):
        raise InputError(
            f"device: there is no {choice}. The last is {match[1]}:{len(devices) - 1}."
        )
    return [devices[int(match[2])]] if match[2] else devices


def gpus_to_share(choice: str | None) -> list[str]:
    """The CUDA devices to deal out among workers, found without claiming any."""
    platforms = jax.config.values["jax_platforms"] or "cuda"
    wanted = str(choice).lower() in ("none", "gpu", "cuda") and re.search("cuda|gpu", platforms)
    if not (wanted and _has_cuda_plugin()):
        return []
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [each for each in visible.replace(" ", "").split(",") if each not in ("", "-1")]
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, stderr=subprocess.DEVNULL).split()
    except (OSError, subprocess.CalledProcessError):
        return []


def _has_cuda_plugin() -> bool:
    return any("cuda" in each.name for each in metadata.entry_points(group="jax_plugins"))


def _mend(platform: str) -> str:
    if platform in ("rocm", "tpu"):
        return "Install JAX's plugin for it, or use cpu."
    if jax.config.values["jax_platforms"]:
        return "JAX_PLATFORMS leaves it out. Unset that variable."
    driver = shutil.which("nvidia-smi") is not None
    if not _has_cuda_plugin():
        mend = "Install the extra `cuda`, or `cuda12` for a V100 or a driver before 580"
        return f"{mend}{'' if driver else ', and the NVIDIA driver, which is missing too'}."
    if not driver:
        return "Its CUDA plugin is installed, but the NVIDIA driver is missing. Install that."
    return (
        "Its CUDA plugin and a driver are installed. Check nvidia-smi and CUDA_VISIBLE_DEVICES; a "
        "V100 or a driver before 580 needs the extra `cuda12` in place of `cuda`."
    )
