"""What the figures share: colours, log axes, legends and saving."""

import functools
import io
import math
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from safelqr_jax.problem.text import atomic

_PALETTE = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"),
    *("#222222", "#8c8c8c", "#882255", "#999933"),
    *("#56b4e9", "#332288", "#aa4499", "#44aa99", "#a6761d", "#ee3377", "#117733", "#7570b3"),
)
_USUAL = (
    *("general", "large_noise", "ellipsoid", "membership", "switching"),
    *("unsafe", "static", "thompson", "optimistic"),
)
_MARKERS = "osD^vXP<>*hpdH8os"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN = 0.99e-4, 1.01e5
"""An axis whose ticks all lie in this range has plain numbers, and any other has powers."""
GREY = "#666666"


def styles(learners: Iterable[Any]) -> list[dict[str, Any]]:
    """A colour and marker for each learner, which it keeps in every figure.

    A built-in one has its own. Any other's follows from its name, unless another has that.
    """
    names = [str(name) for name in learners]
    slots = {name: _USUAL.index(name) for name in names if name in _USUAL}
    for name in sorted({*names} - slots.keys()):
        order = np.roll(np.arange(len(_USUAL), len(_PALETTE)), zlib.crc32(name.encode())).tolist()
        slots[name] = min(order, key=list(slots.values()).count)
    return [
        {"color": _PALETTE[i], "marker": _MARKERS[i], "markersize": 4}
        for i in map(slots.__getitem__, names)
    ]


def told_apart(style: dict[str, Any], curve: np.ndarray, drawn: list[np.ndarray]) -> Any:
    """A curve that would hide earlier ones gets dashes and larger, hollow markers."""
    near = (np.isclose(curve, other, rtol=0.08, atol=0, equal_nan=True) for other in drawn)
    hidden = sum(each.mean() > 0.5 for each in near)
    drawn.append(curve)
    if not hidden:
        return style
    size = style["markersize"] + 2.5 * hidden
    return style | {
        "linestyle": (2 * hidden, (2, 2 + hidden)),
        "fillstyle": "none",
        "markersize": size,
    }


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, without reading it as mathematics or hiding it."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _raised(base: Any, power: Any) -> str:
    return f"{base}{str(power).translate(_SUPERSCRIPTS)}"


def new_axes() -> Axes:
    """Axes on a figure of their own, outside pyplot. Fixed margins halve the drawing time."""
    return Figure(figsize=(7.2, 4.4)).add_axes((0.145, 0.12, 0.815, 0.78))


def with_true_type(ax: Axes) -> Axes:
    """Journals refuse Type 3 fonts. Matplotlib chooses as it saves, so the figure asks then."""
    figure: Any = ax.figure.figure
    figure.savefig = functools.partial(_saved, figure)
    return ax


def _saved(figure: Figure, fname: Any, **options: Any) -> None:
    # A PdfPages writes its fonts later, by the settings that it finds then.
    fonts: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
    with matplotlib.rc_context(fonts):
        type(figure).savefig(figure, fname, **options)


def log_axis(ax: Axes, which: str, base: int, values: Any = None) -> None:
    """A log scale, with ticks that suit these positive `values`."""
    axis, set_scale = (ax.xaxis, ax.set_xscale) if which == "x" else (ax.yaxis, ax.set_yscale)
    set_scale("log", base=base)
    span = math.inf if values is None or not len(values) else np.nanmax(values) / np.nanmin(values)
    powers = ticker.LogLocator(base, (1, 2, 5) if span < 100 else (1,), numticks=9)
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5]) if span < 5 else powers)
    axis.set_minor_locator(ticker.NullLocator())

    def label(value: float, _: Any) -> str:
        if value <= 0:
            return ""
        low, high = sorted(axis.get_view_interval())
        shown = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
        if base == 10 and all(_PLAIN[0] <= size <= _PLAIN[1] for size in shown):
            return f"{value:.9g}"
        power = math.floor(math.log(value, base) + 1e-9)
        factor = f"{value / float(base) ** power:.9g}×"
        return ("" if factor == "1×" else factor) + _raised(base, power)

    axis.set_major_formatter(ticker.FuncFormatter(label))


def finish(ax: Axes, title: str, xlabel: str, ylabel: str) -> Axes:
    title = re.sub(r"(?<=T = )2\^(\d+)", lambda found: _raised(2, found[1]), title)
    ax.set_title(literal(title), loc="left", fontsize=11, y=1.0)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    count = 0 if _is_explained(ax) else len(ax.get_legend_handles_labels()[0])
    if count > 5:
        # So many lines leave no free corner: make room above them.
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(np.array(ax.get_ylim()))
        top = high + 0.08 * math.ceil(count / 4) * (high - low)
        ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0])
        ax.legend(fontsize=8.5, ncols=4, loc="upper left", columnspacing=0.8, frameon=False)
    elif count:
        ax.legend(fontsize=8.5, edgecolor="none")
    return ax


def _is_explained(ax: Axes) -> bool:
    """Whether another panel's legend shows all of these curves, so that one legend will do."""

    def entries(panel: Axes) -> set[tuple[str, str]]:
        pairs = zip(*panel.get_legend_handles_labels(), strict=True)
        return {(label, str(getattr(line, "get_color", list)())) for line, label in pairs}

    others = [each for each in ax.figure.axes if each is not ax and each.get_legend()]
    return entries(ax) <= set().union(*map(entries, others))


def render(figure: Figure, kind: str) -> bytes:
    """The figure as `png`, `pdf` or `svg`."""
    _saved(figure, buffer := io.BytesIO(), format=kind, dpi=120)
    return buffer.getvalue()


def save(content: bytes, path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)
