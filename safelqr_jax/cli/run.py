"""`safelqr run` and `safelqr scenarios`."""

from pathlib import Path

from safelqr_jax.cli import common, terminal
from safelqr_jax.cli.common import Value
from safelqr_jax.errors import InputError

_PLOTTED_STEPS = 256


def run(
    scenario: str,
    /,
    *,
    learner: list[str] | None = None,
    horizon: list[Value] | None = None,
    runs: Value = "256",
    seed: Value = "0",
    out: Path | None = None,
    json: bool = False,
    overwrite: bool = False,
    baseline: str | None = None,
    set: list[str] | None = None,
    truth: common.Pair | None = None,
    option: list[str] | None = None,
    fast_forward: bool = False,
    decompose: bool = False,
    against_best: bool = False,
    trajectories: Value | None = None,
    no_history: bool = False,
    precision: str = "float64",
    device: str | None = None,
) -> None:
    """Simulate learners, and write results, plots and a report.

    Args:
        scenario: A built-in name or a TOML file.
        learner: A list with commas. general, large_noise, ellipsoid and static by default; also
            switching, membership, thompson, optimistic and unsafe.
        horizon: A list with commas, as 65536,1e6,2^20. By default 2^10,2^12,2^14,2^16.
        runs: Runs for each learner and horizon.
        seed: From 0 to 2^32 - 1.
        out: The folder for the results. By default a new one under results/.
        json: Print the summary as JSON.
        overwrite: Replace earlier results in the folder.
        baseline: truncated_linear, safe_linear, truncated_affine, truncated_tanh or optimal; with
            several states, projected_linear or truncated_linear.
        set: Repeatable. Changes a key of the scenario, as cost.r=3. The value none removes it.
        truth: Fixes the true plant: a and b, or two matrices as in a file.
        option: Repeatable. A learner option, as delta=0.01 or switching.threshold=2.
        fast_forward: Approximate long epochs by their stationary law, for horizons up to 2^62.
        decompose: Split regret into warm-up, estimation, randomness and safety.
        against_best: Also report regret against the best of all safe controllers.
        trajectories: Record every step of this many runs. By default, the last 256 of one run.
        no_history: Keep no curves or per-epoch estimates, which are most of the file.
        precision: float64, or float32 for the state with float64 totals.
        device: cpu, gpu, or one such as gpu:1. By default all that JAX sees.
    """
    folder = _results_folder(scenario, out, overwrite)
    from safelqr_jax.simulation.request import DEFAULT_HORIZONS, DEFAULT_LEARNERS
    from safelqr_jax.simulation.simulate import simulate
    from safelqr_jax.simulation.storage import RESULTS, save_results

    chosen = common.scenario_from(scenario, baseline, set, truth)
    with terminal.progress_bar("simulating") as progress:
        result = simulate(
            chosen,
            common.listed("learner", learner) or (*DEFAULT_LEARNERS, "static"),
            common.listed("horizon", horizon) or DEFAULT_HORIZONS,
            runs,  # type: ignore[arg-type]
            seed,  # type: ignore[arg-type]
            options=common.parse_assignments("option", option or [], "delta=0.01"),
            fast_forward=fast_forward,
            decompose=decompose,
            against_best=against_best,
            history=not no_history,
            trajectories=trajectories or int(not fast_forward),  # type: ignore[arg-type]
            trajectory_steps=None if trajectories else _PLOTTED_STEPS,
            precision=precision,
            device=device,
            progress=progress,
        )
    if (folder / RESULTS).exists() and not overwrite:
        folder = common.unused(folder)  # another run finished there in the meantime
    folder.mkdir(parents=True, exist_ok=True)
    save_results(result, folder / RESULTS)
    terminal.present(result, folder, as_json=json)


def _results_folder(scenario: str, out: Path | None, overwrite: bool) -> Path:
    default = Path("results") / (Path(scenario).stem or "run")
    folder = out or (default if overwrite else common.unused(default))
    common.check_writable("out", folder)
    if (folder / "sweep.json").exists():
        raise InputError(f"out: {folder} belongs to a sweep. Choose another folder.")
    earlier = [
        name for name in ("results.nc", "report.html", "summary.csv") if (folder / name).exists()
    ]
    if earlier and not overwrite:
        raise InputError(
            f"out: {folder / earlier[0]} exists. Choose another folder, or add --overwrite."
        )
    return folder


def scenarios(name: str | None = None, /) -> None:
    """List the built-in scenarios, or print one as a file to start from.

    Args:
        name: The scenario to print.
    """
    from safelqr_jax.problem.files import BUILT_IN, built_in_path

    if name is not None:
        print(built_in_path(name).read_text(encoding="utf-8"), end="")
        return
    width = max(map(len, BUILT_IN)) + 2
    for each in BUILT_IN:
        about = built_in_path(each).read_text(encoding="utf-8").partition("\n")[0]
        print(f"{each:<{width}}{about.removeprefix('# ')}")
    print("\nTo start your own: safelqr scenarios tight > mine.toml")
