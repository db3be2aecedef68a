"""Results on disk."""

import os
from pathlib import Path

import xarray as xr

from safelqr_jax.errors import InputError
from safelqr_jax.problem.text import atomic
from safelqr_jax.simulation.dataset import FORMAT_VERSION

RESULTS = "results.nc"


def save_results(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Writes a dataset as NetCDF. An earlier file stays whole until the new one is."""
    with atomic(Path(path)) as scratch:
        result.to_netcdf(scratch, engine="h5netcdf")


def open_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Opens `results.nc`, or the folder that holds it. Variables are read when they are used."""
    file = Path(path) / RESULTS if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"results: there is no {file}. Give a folder made by run or sweep.")
    try:
        result = xr.open_dataset(file, engine="h5netcdf", cache=False)
    except (OSError, ValueError, KeyError):
        raise InputError(f"results: {file} is damaged or not NetCDF. Run it again.") from None
    version = result.attrs.get("format_version")
    if version is None or "paired_regret" not in result or version > FORMAT_VERSION:
        result.close()
        newer = version is not None and version > FORMAT_VERSION
        cause = "a newer release. Upgrade safelqr-jax" if newer else "another program"
        raise InputError(f"results: {file} was written by {cause}.")
    return result
