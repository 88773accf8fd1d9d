"""Making and saving a figure, with no window and no global state."""

from pathlib import Path
from typing import Any

from streamest.errors import InputError, import_extra


def check_figure(path: Path) -> None:
    """Raise now what saving to this file would raise later."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(
            f"{path}: a figure is saved as .png, .svg or .pdf; give the file one of these suffixes"
        )
    plotting("matplotlib")


def plotting(module: str) -> Any:
    """matplotlib or one of its modules; InputError if the extra is missing."""
    return import_extra(module, "plot", "a figure")


def new_figure(count: int) -> tuple[Any, list[Any]]:
    """A figure and so many panels, three to a row."""
    rows, columns = -(-count // 3), min(count, 3)
    size = 4.0 * columns, 2.9 * rows + 0.3
    figure = plotting("matplotlib.figure").Figure(figsize=size, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for index, panel in enumerate(panels):
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_visible(index < count)
    return figure, panels[:count]


def save_figure(figure: Any, path: Path) -> None:
    check_figure(path)
    figure.savefig(path, dpi=100)
