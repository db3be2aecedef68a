"""`safelqr fit`: from a log to a plant, and on to a scenario file."""

import shlex
from pathlib import Path
from typing import Any

from safelqr_jax.cli import common, terminal
from safelqr_jax.cli.common import Value
from safelqr_jax.errors import InputError

_HEADER = """\
# Fitted from a log. Θ allows for sampling error and for the change along the log. The error in the
# holding input and the sensor's rounding are declared, and the noise covers the rest.
"""


def fit(
    log: list[Path],
    /,
    *,
    position: list[str],
    input: list[str],
    time: str | None = None,
    every: Value = "1",
    order: Value = "1",
    delay: Value = "0",
    setpoint: list[float] | None = None,
    band: list[tuple[float, float]] | None = None,
    control: list[tuple[float, float]] | None = None,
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
            Give several recordings of one plant for one fit.
        position: The measured position: a column by name or number from 1, a sensor or a label.
            Repeat it for several.
        input: The input, likewise.
        time: The column of times or dates. It reveals gaps and sets the time constant's unit.
        every: Keep every Nth position, and average the input between them.
        order: How many past readings, and how many inputs, the next reading depends on.
        delay: The steps before an input begins to act.
        setpoint: The position to hold, once or for each. With --band, a scenario is written.
        band: The lowest and highest allowed position, likewise.
        control: The lowest and highest possible input, likewise.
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

    from safelqr_jax.learners.registry import for_a_real_loop
    from safelqr_jax.logs.fitting import fit_log
    from safelqr_jax.logs.scenarios import verdict
    from safelqr_jax.problem.files import to_toml
    from safelqr_jax.problem.text import write_text
    from safelqr_jax.reports.diagnostics import fit_figure

    wants_scenario = any(each is not None for each in (setpoint, band, control, risk, r, out))
    if wants_scenario and (setpoint is None or band is None):
        raise InputError("setpoint, band: a scenario needs both. Add --setpoint X --band LOW HIGH.")
    stem = log[0].stem
    file = common.output_file("out", out, f"{stem}.toml", overwrite) if wants_scenario else None
    if file is not None and file.resolve() in map(Path.resolve, log):
        raise InputError(f"out: {file} is the log itself. Choose another name.")
    beside = Path() if out is None else out.parent
    picture = common.plot_file(plot, str(beside / f"{stem}-fit.png"), overwrite)
    options: Any = {"order": order, "delay": delay, "every": every, "sheet": sheet}
    found = fit_log(log, position, input, time, decimal=decimal, encoding=encoding, **options)
    common.save_plot(fit_figure(found), picture)
    warnings, scenario, refusal = list(found.warnings), None, None
    held, judgement = None, None
    try:
        if file is not None:
            middle, pairs, ends = map(_once_or_each, (setpoint, band, control))
            scenario = found.scenario(middle, pairs, control=ends, risk=risk, r=r)
            warnings[len(warnings) - len(found.doubts) :] = scenario.doubts
            held, judgement = verdict(scenario)
    except InputError as error:
        refusal = error
    for warning in warnings:
        terminal.complain(warning, "warning")
    if not json:
        _print_fit(found)
        print(f"Plot: {picture}")
    if refusal is not None:
        raise refusal
    if file is not None and scenario is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, _HEADER + to_toml(scenario.replace(name=file.stem)))
    hold_input = None if scenario is None else np.squeeze(scenario.hold_input).tolist()
    if json:
        details = ("a", "b", "order", "delay", "intervals", "time_constant", "time_unit")
        numbers = {name: getattr(found, name) for name in (*details, "correlation", "method")}
        blocks = [[each._asdict() for each in one.blocks] for one in found._fitted.validations]
        checks = {
            "warnings": warnings,
            "held_out": blocks if np.ndim(found.std) else blocks[0],
            "better": found.better and found.better._asdict(),
            "doubts": found.doubts if scenario is None else scenario.doubts,
            "band_held": held,
            "verdict": judgement,
        }
        files = {"plot": str(picture), "scenario": file and str(file)}
        rest = {"steps": len(found.residuals), "hold_input": hold_input, **files}
        terminal.print_json(found.estimates | numbers | checks | rest)
    elif hold_input is None:
        print("--setpoint and --band give a scenario.")
    else:
        holding = ", ".join(f"{each:.5g}" for each in np.ravel(hold_input))
        print(f"Scenario: {file}, with a holding input of {holding}\n{judgement}")
        if held and scenario is not None:
            learners = f"{for_a_real_loop(scenario)},static"
            print(f"To try it: safelqr run {shlex.quote(str(file))} --learner {learners}")


def _once_or_each(values: list[Any] | None) -> Any:
    return values[0] if values and len(values) == 1 else values


def _print_fit(found: Any) -> None:
    columns = {
        "": list(found.estimates),
        "estimate": [f"{value:.5g}" for value in found.estimates.values()],
        "95% interval": [f"{low:.5g} to {high:.5g}" for low, high in found.intervals.values()],
    }
    print(found.equation())
    terminal.print_table(f"From {len(found.residuals):,} steps, by {found.method}", columns)
    validations = found._fitted.validations
    for index, (blocks, *_) in enumerate(validations, 1):
        columns = {"steps": [f"{block.start:,} to {block.stop:,}" for block in blocks]}
        for name in ("rms", "mean", "largest"):
            columns[f"{name} error"] = [f"{getattr(block, name):.3g}" for block in blocks]
        whose = f" of x{index}" * (len(validations) > 1)
        if blocks:
            terminal.print_table(f"Each block{whose}, predicted by a fit to the others", columns)
    if found.time_constant is None:
        print("Time constant: none, since the slowest pole is not between 0 and 1.")
    else:
        print(f"Time constant: {found.time_constant:.4g} {found.time_unit}")
