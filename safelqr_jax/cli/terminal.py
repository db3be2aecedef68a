"""Terminal output. Results go to standard output; progress, warnings and errors do not."""

import contextlib
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from safelqr_jax.cli.common import UNREADABLE_ENTRY, drop_damaged_entry
from safelqr_jax.errors import SafeLQRWarning
from safelqr_jax.waiting import doing

if TYPE_CHECKING:
    import xarray as xr


def complain(message: str, kind: str = "error") -> None:
    print(f"{kind}: {message}", file=sys.stderr)


def show_warnings() -> None:
    """Each warning once, as one plain line."""
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if not drop_damaged_entry(text := str(message)) and text not in seen:
            seen.add(text)
            complain(text, "warning")

    warnings.simplefilter("always", SafeLQRWarning)
    warnings.filterwarnings("always", UNREADABLE_ENTRY)
    warnings.showwarning = show


@contextlib.contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left {task.fields[work]}", markup=False),
    )
    quiet = not console.is_terminal
    with progress.Progress(*columns, console=console, transient=True, disable=quiet) as bar:
        task = bar.add_task(label, total=1.0, work="")
        with doing("", lambda text: bar.update(task, work=text)):
            yield lambda share: bar.update(task, completed=share)


def print_table(title: str, columns: dict[str, list[str]], *, text: bool = False) -> None:
    """Cells are never read as markup. `text` aligns all columns left."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    words = [max(map(len, " ".join(["-", key, *cells]).split())) for key, cells in columns.items()]
    for index, (heading, longest) in enumerate(zip(columns, words, strict=True)):
        justify: Any = "left" if text or not index else "right"
        table.add_column(Text(heading), justify=justify, min_width=longest)
    for row in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, row))
    # Lines break only between words, and in a pipe only prose breaks at all.
    width = Console().width if sys.stdout.isatty() else 110 if text else 10_000
    console = Console(width=max(width, sum(words) + 3 * len(words)))
    console.print(Text(title, style="bold"), table, "", crop=False)


def print_json(content: Any) -> None:
    """Strict JSON: a number that is not finite becomes null."""

    def clean(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {key: clean(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [clean(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(clean(content), indent=2, allow_nan=False))


def present(result: "xr.Dataset", folder: Any, *, as_json: bool) -> None:
    """Prints the report's tables, and writes it into `folder`."""
    from safelqr_jax.reports import summary, tables
    from safelqr_jax.reports.page import write_page
    from safelqr_jax.simulation.result_warnings import result_warnings

    rows, fields = summary.summarize(result), summary.swept_fields(result)
    report = folder / tables.REPORT
    write_page(result, rows, folder)
    notices = list(tables.notices(result, rows))
    if as_json:
        header = {"format_version": 1, "scenario": result.attrs["scenario_name"]}
        files = {"results": str(folder / "results.nc"), "report": str(report)}
        print_json(
            header
            | files
            | {"notices": [*notices, *result_warnings(result)], "summary": rows.to_dict("records")}
        )
        return
    if len(rows) <= 120:
        title = f"{result.attrs['scenario_name']}: {tables.regret_title(result)}"
        approximate = " (fast-forward)" if summary.is_fast_forward(result) else ""
        doubted = ". Θ is in doubt: see the warning" if "doubts" in rows else ""
        print_table(title + approximate + doubted, tables.regret_table(rows, fields))
        if result.sizes["horizon"] > 1:
            print_table("Slope of log paired regret on log T", tables.slope_table(rows, fields))
        if summary.PARTS[0] in rows:
            print_table("Where regret comes from", tables.parts_table(rows, fields))
        print_table(f"Safety. {tables.safety_note(result)}", tables.safety_table(rows, fields))
    for notice in notices:
        print(notice)
    print(f"Report: {report}\nData, tables and figures: {folder}")
