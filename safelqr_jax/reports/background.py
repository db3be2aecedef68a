"""Writes a report from a second process, which loads matplotlib while the first one simulates.

Loading and first use take about a second, a fifth of a small `safelqr run`.
"""

import contextlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path


@contextlib.contextmanager
def writer() -> Iterator[Callable[[Path], bool]]:
    """Yields a function that reports on a results file, once, and says whether that worked."""
    command = [sys.executable, "-P", "-m", __name__]
    silent = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=silent, stderr=silent) as process:

        def write(results: Path) -> bool:
            process.communicate(json.dumps(str(results)).encode())
            return process.returncode == 0

        try:
            yield write
        finally:
            process.kill()


def _serve() -> None:
    import gc
    import os

    gc.disable()
    import xarray as xr

    from safelqr_jax.reports import page, style

    ax = style.finish(style.new_axes(), "warm-up", "", "")
    for kind in ("png", "pdf"):
        style.render(ax.figure, kind)
    xr.DataArray([0], coords={"x": [0]}).sel(x=0)
    gc.freeze()
    gc.enable()
    if request := sys.stdin.read():
        results = Path(json.loads(request))
        with xr.open_dataset(results, engine="h5netcdf") as result:
            page.write_report(result, results.parent)
    os._exit(0)  # everything is on disk, and tearing the libraries down is slow


if __name__ == "__main__":
    _serve()
