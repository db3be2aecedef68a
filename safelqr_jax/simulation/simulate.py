"""`simulate`: many runs of several learners, as one labelled dataset."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from safelqr_jax.errors import InputError, warnings_gathered
from safelqr_jax.learners.external import External, as_external, is_external
from safelqr_jax.learners.interface import Learner
from safelqr_jax.numerics.host import on_cpu
from safelqr_jax.numerics.pytrees import is_abstract
from safelqr_jax.problem.scaled import AnyScenario
from safelqr_jax.simulation import batches, dataset, devices
from safelqr_jax.simulation.recording import REPLAYED, REPLAYED_NOTE
from safelqr_jax.simulation.request import (
    DEFAULT_HORIZONS,
    DEFAULT_LEARNERS,
    Request,
    listed,
    make_request,
)
from safelqr_jax.simulation.result_warnings import warn_of_results
from safelqr_jax.simulation.self_checks import failures, withhold
from safelqr_jax.waiting import doing

Progress = Callable[[float], None]


@warnings_gathered()
@doing("Simulating")
@on_cpu()
def simulate(
    scenario: AnyScenario,
    learners: Iterable[str | Learner | External | Any] = DEFAULT_LEARNERS,
    horizons: Iterable[int | float | str] = DEFAULT_HORIZONS,
    runs: int | None = None,
    seed: int = 0,
    *,
    options: Mapping[str, Any] | None = None,
    truth: Any = None,
    misspecified: bool = False,
    fast_forward: bool = False,
    decompose: bool = False,
    against_best: bool = False,
    history: bool = True,
    trajectories: int = 0,
    trajectory_steps: int | None = None,
    precision: str = "float64",
    time_parallel: bool = True,
    device: str | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Runs each learner at each horizon, on all cores or devices.

    Run i sees the same θ* and noise whatever the batch size, learner or horizon. Another kind of
    device rounds that noise differently, by about 1e-6.

    Args:
        scenario: the problem.
        learners: built-in names, `Learner` objects, or controllers as `External` describes them.
        horizons: the values of T, as numbers or as text such as "2^20".
        runs: 256 by default, or the length of `truth`.
        seed: from 0 to 2^32 − 1, or a JAX key.
        options: learner options, such as `{"delta": 0.01, "general.ridge": 2}`.
        truth: θ* as an array with one row (a, b) for each run; or for matrices, the pair (A, B)
            with the runs first.
        misspecified: allows rows of `truth` outside Θ.
        fast_forward: replaces long epochs by their stationary law. An approximation.
        decompose: splits regret into warm-up, estimation, randomness and safety.
        against_best: adds regret against the best of all safe controllers.
        history: keeps regret curves and each epoch's estimates, most of the dataset's size.
        trajectories: records every step of this many runs.
        trajectory_steps: keeps only the last so many steps of those.
        precision: `float32` steps in single precision; totals stay float64.
        time_parallel: lets a long epoch run as segments in spare lanes.
        device: `cpu`, `gpu`, or one such as `gpu:1`.
        progress: called with the share of the work done.

    Returns:
        An xarray dataset with the dimensions learner, horizon and run. Its main variables are
        `regret`, `paired_regret` and `violations`.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
        >>> result.paired_regret.shape, int(result.violations.sum())
        ((1, 1, 4), 0)
    """
    if is_abstract(()):
        raise InputError("simulate: works on the host, so not inside jit. Use make_rollout there.")
    if misspecified and isinstance(scenario, AnyScenario):
        scenario = scenario.replace(misspecified=misspecified)
    given = listed(learners)
    request = make_request(
        scenario,
        [each for each in given if not is_external(each)],
        horizons,
        runs,
        seed,
        options,
        truth,
        fast_forward=fast_forward,
        decompose=decompose,
        against_best=against_best,
        history=history,
        trajectories=trajectories,
        trajectory_steps=trajectory_steps,
        precision=precision,
        time_parallel=time_parallel,
        externals=tuple(as_external(each) for each in given if is_external(each)),
    )
    sizes = batches.inner_sizes(request)
    _check_memory(dataset.estimated_bytes(request, sizes))
    times = np.array(dataset.curve_times(request.horizons))
    sizes |= {"learner": len(given), "horizon": len(request.horizons)}
    arrays: dict[str, np.ndarray] = {}
    report = _as_share(request, progress)
    rows = np.argsort([is_external(each) for each in given], kind="stable")
    for row, column, first, block in batches.blocks(device, request, range(request.runs), report):
        place = {"learner": rows[row], "horizon": column}
        for name in block.keys() & dataset.VARIABLES.keys():
            if name not in arrays:
                shape = [sizes[dim] for dim in dataset.dimensions(name, sizes)]
                unknown = name == "filtered_steps" and request.externals
                dtype = np.dtype(float) if unknown else dataset.stored_type(name, block[name])
                arrays[name] = np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)
            inner, values = dataset.placed(name, block, first, sizes, times)
            outer = tuple(place[dim] for dim in dataset.VARIABLES[name].outer)
            arrays[name][outer + inner] = values
    variables = {
        name: (dataset.dimensions(name, sizes), arrays[name], {"description": variable.meaning})
        for name, variable in dataset.VARIABLES.items()
        if name in arrays
    }
    coordinates = {
        "learner": [request.names[index] for index in np.argsort(rows)],
        "horizon": list(request.horizons),
        "run": np.arange(request.runs),
        **({"time": times} if history else {}),
    }
    attributes = dataset.attributes(request)
    on_accelerator = devices.is_accelerator(devices.find_devices(device)[0])
    if request.trajectories and (on_accelerator or precision != "float64"):
        attributes[REPLAYED] = REPLAYED_NOTE
    result = xr.Dataset(variables, coordinates | dataset.parameter_labels(attributes), attributes)
    withhold(list(failures(result)), result)
    warn_of_results(result)
    return result


def _as_share(request: Request, progress: Progress | None) -> Progress:
    total, done = request.runs * batches.work_per_run(request), 0.0

    def report(steps: float) -> None:
        nonlocal done
        done += steps
        if progress is not None:
            progress(min(done / total, 1.0))

    return report


def _check_memory(needed: int) -> None:
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, ValueError, OSError):
        limit = 2**33
    if needed > limit:
        raise InputError(
            f"runs: the results would take {needed / 2**30:,.1f} GiB, over half of this computer's "
            f"memory ({limit / 2**30:.1f} GiB). Ask for fewer runs or recorded steps, turn history "
            "off, or use a sweep, which writes to disk as it goes."
        )
