"""Charts as the lettered panels of one figure, as wide as a journal's page.

Margins are fixed and labels are plain text: matplotlib's own layout and its formulae would each
take longer than all the drawing.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np

from streamest.charts.chart import COLOURS, Axis, Chart, Trace
from streamest.estimate.reporting.rounding import power_of_ten
from streamest.figures.canvas import check_figure, plotting

# In inches. The margins are those of each panel, within its cell.
_WIDTH, _LEFT, _RIGHT, _BELOW, _ABOVE, _LINE = 7.2, 0.58, 0.1, 0.42, 0.24, 0.15
_TALL, _SHORT, _RESIDUALS = 2.55, 1.75, 0.36
_MARKERS = "osD^v"
_STYLE = {
    "font.size": 7,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "xtick.labelsize": 6.5,
    "ytick.labelsize": 6.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.pad": 2,
    "ytick.major.pad": 2,
    "legend.fontsize": 6,
    "legend.frameon": False,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.4,
    "legend.columnspacing": 0.9,
    "legend.labelspacing": 0.2,
    "legend.borderaxespad": 0.0,
    "text.parse_math": False,
    "text.usetex": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}


def draw_panels(path: Path, rows: Sequence[Sequence[Chart]], caption: Sequence[str]) -> None:
    """Each row shares the width out evenly. The `caption`'s lines stand below."""
    check_figure(path)
    with plotting("matplotlib").rc_context(_STYLE):
        heights = [_TALL if row[0].topic == "clicks" else _SHORT for row in rows]
        top = sum(heights) + _LINE * (len(caption) + 0.5)
        figure = plotting("matplotlib.figure").Figure(figsize=(_WIDTH, top))
        explained: set[tuple[str, ...]] = set()
        most = max((len(row) for row in rows if row[0].topic != "clicks"), default=1)
        count = 0
        for row, height in zip(rows, heights, strict=True):
            top, width = top - height, _WIDTH / (len(row) if row[0].topic == "clicks" else most)
            for column, chart in enumerate(row):
                box = column * width + _LEFT, top + _BELOW, width - _LEFT - _RIGHT, height - _BELOW - _ABOVE
                labels = tuple(trace.label for trace in chart.traces if trace.label)
                legend = bool(labels) and labels not in explained
                explained.add(labels)
                _draw(figure, box, chart, legend)
                letter = ascii_lowercase[count % 26] * (1 + count // 26)
                x, y = column * width + 0.08, top + height - _ABOVE + 0.07
                _write(figure, x, y, letter, weight="bold", size=9)
                title = re.sub(r"(?<!\w)-", "−", chart.result or chart.title)
                _write(figure, x + 0.2, y, title, size=min(7, 118 * (width - 0.25) / len(title)))
                count += 1
        for index, line in enumerate(caption):
            _write(figure, 0.08, _LINE * (len(caption) - index - 0.4), line, color="0.25", size=6.5)
        options = {"pil_kwargs": {"compress_level": 2}} if path.suffix.lower() == ".png" else {}
        figure.savefig(path, dpi=200, **options)


def _write(figure: Any, x: float, y: float, text: str, **style: Any) -> None:
    figure.text(x, y, text, transform=figure.dpi_scale_trans, **style)


def _panel(figure: Any, *box: float) -> Any:
    return figure.add_axes(np.array(box) / np.tile(figure.get_size_inches(), 2))


def _draw(figure: Any, box: tuple[float, ...], chart: Chart, legend: bool) -> None:
    left, bottom, width, height = box
    rise = _RESIDUALS + 0.06 if any(trace.style == "residuals" for trace in chart.traces) else 0.0
    main = lower = _panel(figure, left, bottom + rise, width, height - rise)
    if rise:
        lower = _panel(figure, left, bottom, width, _RESIDUALS)
        lower.axhspan(-2, 2, color="0.9", lw=0)
    for trace in chart.traces:
        _trace(lower if trace.style == "residuals" else main, chart, trace)
    main.margins(x=0.01 if rise else 0.05)
    _scale(main, "x", chart.x, width)
    _scale(main, "y", chart.y, height)
    if rise:
        _scale(lower, "x", Axis("", chart.x.log, main.get_xlim()), width)
        main.tick_params(labelbottom=False)
        reach = max(3.5, *np.abs(lower.get_ylim()))
        step = float(f"{0.7 * reach:.1g}")
        lower.set(ylim=(-reach, reach), yticks=(-step, 0, step), ylabel="resid. (σ)")
    lower.set_xlabel(chart.x.label)
    main.set_ylabel(chart.y.label)
    if legend:
        _legend(main, chart, width, height - rise)


def _legend(panel: Any, chart: Chart, width: float, height: float) -> None:
    """In room of its own at the top of the panel."""
    labels = [trace.label for trace in chart.traces if trace.label]
    across = max(1, int(width / (0.26 + 0.045 * max(map(len, labels)))))
    panel.legend(loc="upper left", ncols=across)
    share = min((0.04 + 0.105 * math.ceil(len(labels) / across)) / height, 0.5)
    low, high = np.log(panel.get_ylim()) if chart.y.log else panel.get_ylim()
    high += (high - low) * share / (1 - share)
    panel.set_ylim(top=math.exp(high) if chart.y.log else high)


def _scale(panel: Any, name: str, axis: Axis, inches: float) -> None:
    ticks = getattr(panel, f"{name}axis")
    if axis.log:
        panel.set(**{f"{name}scale": "log"})
        ticks.get_major_locator().set_params(numticks=int(3.5 * inches))
        ticks.set_major_formatter(_decade)
        ticks.set_minor_locator(plotting("matplotlib.ticker").NullLocator())
    if axis.limits:
        panel.set(**{f"{name}lim": axis.limits})
    if not axis.log:
        # The more digits it takes to tell the ticks apart, the fewer fit.
        low, high = ticks.get_view_interval()
        digits = 3 + math.log10(max(abs(low), abs(high), 1) / min(high - low, 1)) if name == "x" else 3
        panel.locator_params(axis=name, nbins=int(np.clip(inches / (0.07 * (digits + 1.2)), 2, 6)))


def _decade(value: float, _: object) -> str:
    power = round(math.log10(value))
    return f"{value:g}" if -2 <= power <= 2 else power_of_ten(power)


def _trace(panel: Any, chart: Chart, trace: Trace) -> None:
    x, y = chart.columns[trace.x][trace.first_row :], chart.columns[trace.y][trace.first_row :]
    error = chart.columns[trace.error][trace.first_row :] if trace.error else np.zeros(len(y))
    colour = COLOURS[trace.colour]
    if trace.style == "band":
        panel.fill_between(x, y - error, y + error, color=colour, alpha=0.22, lw=0)
        return
    if trace.style == "limits":
        x, y = np.r_[x, np.nan, x], np.r_[y - error, np.nan, y + error]
    elif trace.style == "points" and trace.error:
        bars = np.column_stack([y - error, y + error, np.full(len(y), np.nan)])
        panel.plot(np.repeat(x, 3), bars.ravel(), color=colour, alpha=0.5, lw=0.5)
    dots = {"ls": "", "marker": "o", "ms": 3.2, "mew": 0.7}
    styles: dict[str, dict[str, Any]] = {
        "line": {"lw": 0.6 if chart.topic == "clicks" else 0.9},
        "dashed": {"lw": 0.7, "ls": "--"},
        "limits": {"lw": 0.7, "ls": "--"},
        "steps": {"lw": 0.9, "drawstyle": "steps-mid"},
        "residuals": {"lw": 0.5, "drawstyle": "steps-mid"},
        "points": dots
        | {"marker": _MARKERS[trace.colour % len(_MARKERS)], "ms": 2.2 if len(x) < 200 else 1.6, "mew": 0},
        "marks": dots,
        "rings": dots | {"mfc": "white"},
    }
    panel.plot(x, y, color=colour, label=trace.label or None, **styles[trace.style])
