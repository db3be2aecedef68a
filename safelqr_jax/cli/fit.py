"""`safelqr fit`: from a log to a plant, and on to a scenario file."""

from pathlib import Path

from safelqr_jax.cli import common, terminal
from safelqr_jax.cli.common import Value
from safelqr_jax.errors import InputError

_HEADER = """\
# Fitted from a log. The box holds the 99.9% intervals of a and b.
# The holding input is treated as known; the noise law is an assumption, sized from the residuals.
"""


def fit(
    log: Path,
    /,
    *,
    position: str,
    input: str,
    time: str | None = None,
    every: Value = "1",
    setpoint: float | None = None,
    band: tuple[float, float] | None = None,
    control: tuple[float, float] | None = None,
    risk: float | None = None,
    r: float | None = None,
    out: Path | None = None,
    plot: Path | None = None,
    overwrite: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    json: bool = False,
) -> None:
    """Fit x' = a x + b u + c to a logged plant, and write a scenario for it.

    Args:
        log: A table of up to 256 MiB, such as a CSV file.
        position: The column of the measured position, by name or by number from 1.
        input: The column of the input.
        time: The column of times or dates. It reveals gaps and sets the time constant's unit.
        every: Keep every Nth position, and average the input between them.
        setpoint: The position to hold. With --band, a scenario is written.
        band: The lowest and highest allowed position.
        control: The lowest and highest possible input.
        risk: Take the noise as Gaussian, with this chance of ever leaving the band.
        r: The cost of a unit of input squared. By default b squared.
        out: The scenario file. By default a new file here.
        plot: A .png, .pdf or .svg file. By default a new file here, or beside --out.
        overwrite: Replace these files if they exist.
        decimal: The decimal mark, for a file that leaves it open.
        encoding: The file's encoding, if it is neither Unicode nor Western European.
        json: Print JSON.
    """
    from safelqr_jax.logs.fitting import fit_log
    from safelqr_jax.problem.files import to_toml
    from safelqr_jax.problem.text import write_text
    from safelqr_jax.reports.diagnostics import fit_figure

    wants_scenario = any(each is not None for each in (setpoint, band, control, risk, r, out))
    if wants_scenario and (setpoint is None or band is None):
        raise InputError("setpoint, band: a scenario needs both. Add --setpoint X --band LOW HIGH.")
    file = common.output_file("out", out, f"{log.stem}.toml", overwrite) if wants_scenario else None
    if file is not None and file.resolve() == log.resolve():
        raise InputError(f"out: {file} is the log itself. Choose another name.")
    beside = Path() if out is None else out.parent
    picture = common.plot_file(plot, str(beside / f"{log.stem}-fit.png"), overwrite)
    found = fit_log(log, position, input, time, every, decimal=decimal, encoding=encoding)  # type: ignore[arg-type]
    for warning in found.warnings:
        terminal.complain(warning, "warning")
    hold_input = None
    if file is not None and setpoint is not None and band is not None:
        scenario = found.scenario(setpoint, band, control=control, risk=risk, r=r)
        scenario.limits(2)
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, _HEADER + to_toml(scenario.replace(name=file.stem)))
        hold_input = scenario.hold_input
    common.save_plot(fit_figure(found), picture)

    estimates = {name: getattr(found, name) for name in found.intervals}
    if json:
        details = ("intervals", "time_constant", "time_unit", "correlation", "warnings")
        files = {"plot": str(picture), "scenario": file and str(file)}
        rest = {"steps": len(found.residuals), "hold_input": hold_input, **files}
        terminal.print_json(estimates | {name: getattr(found, name) for name in details} | rest)
        return
    columns = {
        "": list(estimates),
        "estimate": [f"{value:.5g}" for value in estimates.values()],
        "95% interval": [f"{low:.5g} to {high:.5g}" for low, high in found.intervals.values()],
    }
    terminal.print_table(f"x' = a x + b u + c, from {len(found.residuals):,} steps", columns)
    if found.time_constant is None:
        print("Time constant: none, since a is not between 0 and 1.")
    else:
        print(f"Time constant: {found.time_constant:.4g} {found.time_unit}")
    print(f"Plot: {picture}")
    if file is None:
        print("--setpoint and --band give a scenario; its holding input is treated as known.")
    else:
        print(f"Scenario: {file}\nIts holding input, {hold_input:.5g}, is treated as known.")
