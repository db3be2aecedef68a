"""Gathers task files into one labelled NetCDF file, holding one task in memory at a time."""

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from safelqr_jax.simulation import dataset
from safelqr_jax.simulation.dataset import VARIABLES, Block
from safelqr_jax.simulation.self_checks import failures, withhold
from safelqr_jax.simulation.storage import require_space, seal
from safelqr_jax.sweeps.folder import MOVES_TRUTH, Folder
from safelqr_jax.sweeps.tasks import by_run


def assemble(folder: Folder, manifest: dict[str, Any], target: Path) -> int:
    """Writes the dataset to `target`. Returns the number of runs missing; they read as NaN."""
    vary, horizons = manifest["vary"], manifest["horizons"]
    outer = {key: _labels(values) for key, values in vary.items()}
    outer |= {"learner": list(manifest["learners"]), "horizon": horizons}
    sizes = manifest["sizes"] | {dim: len(labels) for dim, labels in outer.items()}
    times = np.array(dataset.curve_times(horizons))
    coordinates = outer | {"run": np.arange(sizes["run"])}
    if manifest["identity"]["sweep.history"]:
        coordinates["time"] = times
    attributes = manifest["attributes"] | {"vary": json.dumps(vary)}
    coordinates |= dataset.parameter_labels(attributes)
    require_space(target, used := 8 * sizes["run"])
    xr.Dataset(coords=coordinates, attrs=attributes).to_netcdf(target, engine="h5netcdf")

    moved = [key for key in vary if re.match(MOVES_TRUTH, key)]
    lacking = len(manifest["jobs"]) * sizes["run"]
    with h5py.File(target, "r+") as raw, h5netcdf.File(raw, "r+") as file:
        stores: dict[str, tuple[Any, tuple[str, ...]]] = {}
        seen: set[frozenset[str]] = set()
        for position, first, block in _blocks(folder, manifest):
            lacking -= len(block["paired_regret"])
            seen.add(frozenset(block))
            place = dict(
                zip(outer, np.unravel_index(position, [sizes[d] for d in outer]), strict=True)
            )
            for name in (name for name in VARIABLES if name in block):
                if name not in stores:
                    swept = tuple(vary if VARIABLES[name].outer else moved)
                    dims = (*swept, *dataset.dimensions(name, sizes))
                    require_space(target, size := 8 * math.prod(sizes[dim] for dim in dims), used)
                    used += size
                    _create(file, name, dims, sizes, dataset.stored_type(name, block[name]))
                    stores[name] = raw[name], (*swept, *VARIABLES[name].outer)
                store, leading = stores[name]
                inner, values = dataset.placed(name, block, first, sizes, times)
                store[(*(int(place[dim]) for dim in leading), *inner)] = values.astype(store.dtype)
        # Some tasks may lack a variable, as where a band is varied in.
        gaps = {name for name in stores for names in seen if name not in names}
        if not lacking:
            _drop_fill_values({name: store for name, store in stores.items() if name not in gaps})
    if stores:
        with xr.open_dataset(target, engine="h5netcdf", cache=False) as result:
            failed = list(failures(result))
        with h5py.File(target, "r+") as raw:
            withhold(failed, raw)
    seal(target)
    return lacking


def _blocks(folder: Folder, manifest: dict[str, Any]) -> Iterator[tuple[int, int, Block]]:
    """(job's position, first run, block) for every readable task, cut to the runs still needed."""
    finished, runs = folder.finished(), manifest["sizes"]["run"]
    for position, key in enumerate(manifest["jobs"]):
        reached = 0
        for held in sorted(finished.get(key, []), key=lambda each: each.start):
            first, stop = max(held.start, reached), min(held.stop, runs)
            if first < stop and (block := folder.read(key, held)) is not None:
                part = slice(first - held.start, stop - held.start)
                yield (
                    position,
                    first,
                    {k: v[..., part] if by_run(k) else v for k, v in block.items()},
                )
                reached = stop


def _create(
    file: Any, name: str, dims: tuple[str, ...], sizes: dict[str, int], dtype: np.dtype
) -> None:
    for dim in dims:
        if dim not in file.dimensions:
            file.dimensions[dim] = sizes[dim]
    stored = np.dtype(np.int8) if dtype.kind == "b" else dtype
    fill = stored.type(np.nan if dtype.kind == "f" else -1)
    variable = file.create_variable(name, dims, stored, fillvalue=fill)
    variable.attrs["description"] = VARIABLES[name].meaning


def _drop_fill_values(stores: dict[str, tuple[Any, tuple[str, ...]]]) -> None:
    """With nothing missing, counts and flags can read as integers and booleans."""
    for store, _ in stores.values():
        if store.dtype.kind == "i":
            del store.attrs["_FillValue"]
            if store.dtype == np.int8:
                store.attrs["dtype"] = "bool"


def _labels(values: list[Any]) -> list[Any]:
    """Numbers and names label themselves; a pair becomes text such as "[-1.0, 1.0]"."""
    if all(type(value) is float for value in values):
        return values
    return [value if isinstance(value, str) else str(value).lower() for value in values]
