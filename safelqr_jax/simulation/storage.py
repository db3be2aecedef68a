"""Results on disk."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import h5py
import xarray as xr

from safelqr_jax.errors import DISK_FULL, InputError
from safelqr_jax.problem import checksums
from safelqr_jax.problem.text import atomic
from safelqr_jax.simulation.dataset import FORMAT_VERSION

RESULTS = "results.nc"
_METADATA_BYTES = 2**19
_SEALED = "sealed"
"""An empty group that says a checksum must follow. A copy made by xarray has neither."""


class DamagedError(InputError):
    """The file fails its checksum, or is no NetCDF at all."""


def save_results(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Writes a dataset as NetCDF. An earlier file stays whole until the new one is.

    Args:
        result: a dataset from `simulate`, `run_sweep` or `open_results`.
        path: the file to write. It gets a checksum.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
        >>> sl.save_results(result, "results.nc")
    """
    require_space(Path(path), result.nbytes)
    with atomic(Path(path)) as scratch:
        result.to_netcdf(scratch, engine="h5netcdf")
        seal(scratch)


def seal(file: Path) -> None:
    """Adds a checksum after the end of the HDF5 data, where other readers ignore it."""
    with h5py.File(file, "r+") as raw:
        raw.create_group(_SEALED, track_order=True)
    checksums.append_trailer(file)


def require_space(path: Path, size: int, used: int = 0) -> None:
    """Raises `OSError` unless a file of `used` bytes can grow by `size`. HDF5 would crash."""
    size += _METADATA_BYTES
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path.parent))
    if hasattr(os, "posix_fallocate"):
        # A quota, or a limit on a file's size, does not show in the free space.
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            try:
                os.posix_fallocate(probe.fileno(), used, size)
            except OSError as error:
                if error.errno in DISK_FULL:
                    raise OSError(error.errno, error.strerror, str(path.parent)) from None


def open_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Opens `results.nc`, or the folder that holds it. Variables are read when they are used.

    The whole file is checked against its checksum first.

    Args:
        path: the file or its folder.

    Returns:
        The dataset. Close it, or use it in a `with` block.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
        >>> sl.save_results(result, "results.nc")
        >>> with sl.open_results("results.nc") as opened:
        ...     opened.regret.equals(result.regret)
        True
    """
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"results: there is no {file}. Give a folder made by run or sweep.")
    damaged = DamagedError(f"results: {file} is damaged, altered or not NetCDF. Run it again.")
    try:
        if (intact := checksums.trailer_matches(file)) is None:
            with h5py.File(file) as raw:
                intact = _SEALED not in raw
        if not intact:
            raise damaged
        result = xr.open_dataset(file, engine="h5netcdf", cache=False)
    except (OSError, ValueError, KeyError, RuntimeError):
        raise damaged from None
    version = result.attrs.get("format_version")
    if version is None or "paired_regret" not in result or version > FORMAT_VERSION:
        result.close()
        newer = version is not None and version > FORMAT_VERSION
        cause = "a newer release. Upgrade safelqr-jax" if newer else "another program"
        raise InputError(f"results: {file} was written by {cause}.")
    return result
