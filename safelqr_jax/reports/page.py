"""The report: one self-contained page, its figures as PNG and PDF, and its tables as CSV."""

import base64
import functools
import html
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from safelqr_jax.problem.text import write_text
from safelqr_jax.reports import plots, tables
from safelqr_jax.reports.style import render, save
from safelqr_jax.reports.summary import (
    PARTS,
    compare,
    grid_points,
    summarize,
    swept_fields,
    to_csv,
)
from safelqr_jax.simulation.recording import REPLAYED
from safelqr_jax.simulation.result_warnings import result_warnings
from safelqr_jax.waiting import doing

_MOST_POINTS, _MOST_ROWS, _FOLDED_ROWS = 6, 2000, 30
_FIGURE = re.compile(
    r"(regret|curves|swept|pair|margin|radius|parameter|trajectory|path|plane|parts)"
    r"(-\d+)?\.(png|pdf)"
)
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c1c1c;background:#fff;max-width:1180px;
margin:2rem auto;padding:0 1rem;overflow-wrap:anywhere}
h2{margin-top:2.2rem;border-bottom:1px solid #ddd}p{max-width:80ch}
.figures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(480px,100%),1fr));gap:1rem}
figure{margin:0}img{width:100%}figcaption{color:#555;font-size:13px}
.table{overflow-x:auto;margin:1rem 0}
table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.2rem .8rem;text-align:right;border-bottom:1px solid #eee;white-space:nowrap}
th:first-child,td:first-child{text-align:left}summary{cursor:pointer}
.notice{background:#fff4e0;border-left:4px solid #e69f00;padding:.6rem 1rem}
pre{background:#f6f6f6;padding:1rem;white-space:pre-wrap}
"""
Drawing = tuple[str, str, Callable[[], Any]]
"""A figure's file name, its caption, and the function that draws it."""


def write_report(result: xr.Dataset, folder: str | os.PathLike[str]) -> Path:
    """Writes `report.html`, `summary.csv`, `comparisons.csv` and `figures/`.

    Args:
        result: a dataset from `simulate`, `run_sweep` or `open_results`.
        folder: where to write. It is made if need be.

    Returns:
        The path of the page.

    Examples:
        >>> import safelqr_jax as sl
        >>> result = sl.simulate(sl.load_scenario("tight"), ["static"], [256], runs=4)
        >>> sl.write_report(result, "report").name
        'report.html'
    """
    return write_page(result, summarize(result), Path(folder))


@doing("Writing the report")
def write_page(result: xr.Dataset, summary: pd.DataFrame, folder: Path) -> Path:
    """`write_report`, for a caller that has the summary already."""
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    for file in (folder / "figures").iterdir():
        if _FIGURE.fullmatch(file.name):  # of an earlier report, which this one may not replace
            file.unlink()
    comparisons, fields = compare(result), swept_fields(result)
    write_text(folder / "summary.csv", to_csv(summary))
    write_text(folder / "comparisons.csv", to_csv(comparisons))
    finished = [
        (values, point) for values, point in grid_points(result) if _has_runs(summary, values)
    ]
    figures = functools.partial(_figures, folder)
    name = html.escape(str(result.attrs.get("scenario_name", "")))
    body = [
        f"<h1>{name}</h1>",
        *(
            _text(each, "notice")
            for each in (*tables.notices(result, summary), *result_warnings(result))
        ),
    ]
    body += [
        "<h2>Regret</h2>",
        _text(
            f"{tables.regret_title(result).capitalize()}. Paired regret is against the baseline "
            "on the same noise. It agrees on average with the paper's regret, which is against "
            "the baseline's expected cost."
        ),
        figures(_regret_figures(finished)),
        _table(tables.regret_table(summary, fields)),
    ]
    if result.sizes["horizon"] > 1:
        note = "A slope of p means that mean paired regret grows like T^p. It is fitted to the last"
        note += " horizons over which the curve is straight."
        if result.sizes["run"] > 1:
            note += " The intervals come from a bootstrap over runs."
        else:
            note += " These are of a single run, and have no interval."
        body += ["<h2>Slopes</h2>", _text(note), _table(tables.slope_table(summary, fields))]
    body += ["<h2>Safety audit</h2>", _text(tables.safety_note(result))]
    if fields:
        body += [_table(tables.safety_totals(summary))]
    body += [_table(tables.safety_table(summary, fields))]
    if len(comparisons):
        longest = comparisons[comparisons["horizon"] == comparisons["horizon"].max()]
        note = "These are differences in paired regret at the longest horizon, run by run."
        body += ["<h2>Learners compared</h2>", _text(note)]
        body += [_table(tables.comparison_table(longest, fields))]
    if PARTS[0] in result:
        body += ["<h2>Where regret comes from</h2>", _table(tables.parts_table(summary, fields))]
    if finished and fields:
        body += ["<h2>Over the swept fields</h2>", figures(_swept_figures(result, fields))]
    if finished:
        body += ["<h2>Inside the runs</h2>", figures(_detail_figures(*finished[0]))]
    body += ["<h2>Configuration</h2>", *_configuration(result)]
    write_text(
        folder / tables.REPORT,
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{name}: safelqr report</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n",
    )
    return folder / tables.REPORT


def _has_runs(summary: pd.DataFrame, values: dict[str, Any]) -> bool:
    chosen = summary["runs"].to_numpy() > 0
    for field, value in values.items():
        chosen &= summary[field].to_numpy() == value
    return bool(chosen.any())


def _caption(values: dict[str, Any]) -> str:
    return ", ".join(f"{field} = {value}" for field, value in values.items())


def _regret_figures(points: list[tuple[dict[str, Any], xr.Dataset]]) -> Iterator[Drawing]:
    for index, (values, point) in enumerate(itertools.islice(points, _MOST_POINTS)):
        caption = _caption(values)
        if len(points) > _MOST_POINTS:
            caption += f" (grid point {index + 1} of {len(points)})"
        # At a single horizon the curve inside the run says more than one point would.
        single = point.sizes["horizon"] == 1 and "time" in point.dims
        draw = functools.partial(plots.curves if single else plots.regret, point)
        yield (f"regret-{index + 1}" if values else "regret"), caption, draw
        if not values and not single and "time" in point.dims:
            yield "curves", caption, functools.partial(plots.curves, point)


def _swept_figures(result: xr.Dataset, fields: list[str]) -> Iterator[Drawing]:
    for index, field in enumerate(fields):
        yield f"swept-{index + 1}", "", functools.partial(plots.swept, result, field=field)
    if len(pair := [field for field in fields if result.sizes[field] > 1][:2]) == 2:
        for index, learner in enumerate(result["learner"].values):
            draw = functools.partial(plots.swept_pair, result, fields=pair, learner=learner)
            yield f"pair-{index + 1}", "", draw


def _detail_figures(values: dict[str, Any], point: xr.Dataset) -> Iterator[Drawing]:
    caption = _caption(values)
    if "margin" in point:
        yield "margin", caption, functools.partial(plots.margin, point)
    if "radius" in point:
        note = "The radius can stay large while the margin shrinks: the set may be long and thin"
        yield "radius", note, functools.partial(plots.radius, point)
    last = max(reversed(point["learner"].values), key=lambda name: name not in ("unsafe", "static"))
    if "parameter_low" in point:
        for index, name in enumerate(point["parameter"].values.tolist()):
            draw = functools.partial(plots.parameter, point, name=name, learner=last)
            yield f"parameter-{index + 1}", caption, draw
    states = point.sizes.get("state", 0)
    if "position" in point:
        note = point.attrs.get(REPLAYED, caption)
        for state in range(states or 1):
            name = f"trajectory-{state + 1}" if states else "trajectory"
            yield name, note, functools.partial(plots.trajectory, point, learner=last, state=state)
        if states == 2:
            yield "path", note, functools.partial(plots.path, point, learner=last)
    varied = not states and any(np.nanmin(point[k]) < np.nanmax(point[k]) for k in "ab")
    for index, learner in enumerate(point["learner"].values):
        usable = np.isfinite(point["paired_regret"].isel(learner=index, horizon=-1).values).sum()
        if varied and usable >= 32:
            yield (
                f"plane-{index + 1}",
                caption,
                functools.partial(plots.plane, point, learner=learner),
            )
        if PARTS[0] in point and point.sizes["horizon"] > 1:
            yield (
                f"parts-{index + 1}",
                caption,
                functools.partial(plots.parts, point, learner=learner),
            )


def _figures(folder: Path, drawings: Iterator[Drawing]) -> str:
    shown = []
    for name, caption, draw in drawings:
        ax = draw()
        files = {kind: render(ax.figure, kind) for kind in ("png", "pdf")}
        for kind, content in files.items():
            save(content, folder / "figures" / f"{name}.{kind}")
        source = f"data:image/png;base64,{base64.b64encode(files['png']).decode()}"
        label = " · ".join(filter(None, (caption, f"figures/{name}.pdf")))
        shown.append(
            f'<figure><img alt="{html.escape(ax.get_title("left"))}" src="{source}">'
            f"<figcaption>{html.escape(label)}</figcaption></figure>"
        )
    return f'<div class="figures">{"".join(shown)}</div>'


def _text(text: str, kind: str = "plain") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>'


def _table(columns: tables.Columns) -> str:
    def row(tag: str, cells: Any) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = list(zip(*columns.values(), strict=True))
    content = row("th", columns) + "".join(row("td", cells) for cells in rows[:_MOST_ROWS])
    table = f'<div class="table"><table>{content}</table></div>'
    if len(rows) <= _FOLDED_ROWS:
        return table
    cut = f", the first {_MOST_ROWS:,} shown; the CSV has all" if len(rows) > _MOST_ROWS else ""
    return f"<details><summary>Table of {len(rows):,} rows{cut}</summary>{table}</details>"


def _configuration(result: xr.Dataset) -> list[str]:
    attributes = result.attrs
    run = {
        "horizons": result["horizon"].values.tolist(),
        "runs": result.sizes["run"],
        "seed": int(attributes["seed"]),
        **({"vary": json.loads(attributes["vary"])} if "vary" in attributes else {}),
        **json.loads(attributes["options"]),
        "versions": json.loads(attributes["versions"]),
    }
    lines = [f"{key}: {json.dumps(value, ensure_ascii=False)}" for key, value in run.items()]
    return [
        f"<pre>{html.escape(text)}</pre>" for text in (attributes["scenario"], "\n".join(lines))
    ]
