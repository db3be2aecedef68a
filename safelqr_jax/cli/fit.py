"""`safelqr fit`: from a log to a plant, and on to a scenario file."""

from pathlib import Path
from typing import Any

from safelqr_jax.cli import common, terminal
from safelqr_jax.cli.common import Value
from safelqr_jax.errors import InputError

_HEADER = """\
# Fitted from a log. The box allows for sampling error and for the change along the log.
# The noise covers the log's residuals over that box, and the error in the holding input.
"""


def fit(
    log: Path,
    /,
    *,
    position: str,
    input: str,
    time: str | None = None,
    every: Value = "1",
    order: Value = "1",
    delay: Value = "0",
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
    sheet: str | None = None,
    json: bool = False,
) -> None:
    """Fit x' = a x + b u + c to a logged plant, and write a scenario for it.

    Args:
        log: A table, a workbook, a long-form export or label:value lines, of up to 256 MiB.
        position: The measured position: a column by name or number from 1, a sensor or a label.
        input: The input, likewise.
        time: The column of times or dates. It reveals gaps and sets the time constant's unit.
        every: Keep every Nth position, and average the input between them.
        order: How many past readings, and how many inputs, the next reading depends on.
        delay: The steps before an input begins to act.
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
        sheet: The sheet of a workbook. By default the one that has the columns.
        json: Print JSON.
    """
    import numpy as np

    from safelqr_jax.logs.fitting import fit_log
    from safelqr_jax.problem.files import to_toml
    from safelqr_jax.problem.scaled import scaled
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
    options: Any = {"order": order, "delay": delay, "every": every, "sheet": sheet}
    found = fit_log(log, position, input, time, decimal=decimal, encoding=encoding, **options)
    for warning in found.warnings:
        terminal.complain(warning, "warning")
    hold_input, doubts = None, found.doubts
    if file is not None and setpoint is not None and band is not None:
        scenario = found.scenario(setpoint, band, control=control, risk=risk, r=r)
        scaled(scenario, 2)
        doubts = scenario.doubts
        for doubt in doubts[len(found.doubts) :]:
            terminal.complain(doubt, "warning")
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, _HEADER + to_toml(scenario.replace(name=file.stem)))
        hold_input = np.ravel(scenario.hold_input).item()
    common.save_plot(fit_figure(found), picture)

    if json:
        details = ("a", "b", "order", "delay", "intervals", "time_constant", "time_unit")
        numbers = {name: getattr(found, name) for name in (*details, "correlation", "warnings")}
        checks = {
            "held_out": [block._asdict() for block in found.held_out],
            "better": found.better and found.better._asdict(),
            "doubts": doubts,
        }
        files = {"plot": str(picture), "scenario": file and str(file)}
        rest = {"steps": len(found.residuals), "hold_input": hold_input, **files}
        terminal.print_json(found.estimates | numbers | checks | rest)
        return
    _print_fit(found)
    print(f"Plot: {picture}")
    if file is None:
        print("--setpoint and --band give a scenario.")
    else:
        print(f"Scenario: {file}, with a holding input of {hold_input:.5g}")


def _print_fit(found: Any) -> None:
    columns = {
        "": list(found.estimates),
        "estimate": [f"{value:.5g}" for value in found.estimates.values()],
        "95% interval": [f"{low:.5g} to {high:.5g}" for low, high in found.intervals.values()],
    }
    print(found.equation())
    terminal.print_table(f"From {len(found.residuals):,} steps", columns)
    if blocks := found.held_out:
        columns = {"steps": [f"{block.start:,} to {block.stop:,}" for block in blocks]}
        for name in ("rms", "mean", "largest"):
            columns[f"{name} error"] = [f"{getattr(block, name):.3g}" for block in blocks]
        terminal.print_table("Each block, predicted by a fit to the others", columns)
    if found.time_constant is None:
        print("Time constant: none, since the slowest pole is not between 0 and 1.")
    else:
        print(f"Time constant: {found.time_constant:.4g} {found.time_unit}")
