"""Figures of the Cramér-Rao reference: a sweep, or one record's growth and waiting times."""

from pathlib import Path
from typing import Any

import numpy as np

from streamest.figures.canvas import new_figure, save_figure
from streamest.model import Experiment
from streamest.planning.sweeps import Sweep
from streamest.reference import FisherResult


def draw_sweep(experiment: Experiment, sweep: Sweep, path: Path, *, durations: bool = False) -> None:
    """Each parameter's bound against the swept value; with `durations`, the time that the target takes."""
    table = {key: np.array(column, dtype=float) for key, column in sweep.columns().items()}
    values, unit = table[sweep.name], experiment.time_unit
    curves: list[tuple[str, Any, Any]]
    if durations:
        curves = [(f"time needed ({unit})", table["record_time"], None)]
    else:
        curves = [
            (f"least standard deviation of {p}", table[f"cramer_rao_{p}"], table[f"cramer_rao_error_{p}"])
            for p in sweep.parameters
        ]
    figure, panels = new_figure(len(curves))
    for panel, (label, heights, errors) in zip(panels, curves, strict=True):
        panel.errorbar(values, heights, errors, marker="o", markersize=3)
        panel.set(xlabel=f"dead time ({unit})" if sweep.name == "dead_time" else sweep.name, ylabel=label)
        known = heights[np.isfinite(heights)]
        if not len(known):
            panel.set_title("cannot be known")
        elif known.max() > 10 * known.min():
            panel.set_yscale("log")
        if values.min() > 0 and np.median(values) < values.max() / 4:
            panel.set_xscale("log")
    save_figure(figure, path)


def draw_growth(experiment: Experiment, result: FisherResult, path: Path) -> None:
    """F of each parameter against the length of the record and, for a renewal process, W(τ, k|q)."""
    source, unit, growth = result.renewal, experiment.time_unit, result.growth
    figure, panels = new_figure(len(result.parameters) + (source is not None))
    for index, (panel, name) in enumerate(zip(panels, result.parameters, strict=False)):
        heights, errors = growth.fisher[:, index, index], growth.fisher_error[:, index, index]
        panel.errorbar(growth.sizes, heights, errors, marker="o", markersize=3)
        panel.set(
            xlabel=f"time ({unit})" if result.timed else "clicks", ylabel=f"Fisher information on {name}"
        )
        if growth.sizes[-1] > 100 * growth.sizes[0] and heights.min() > 0:
            panel.set(xscale="log", yscale="log")
    if source is not None:
        panel, waits = panels[-1], np.linspace(0, 5 / source.click_rate, 500)
        density = source.density(waits)
        channels = [str(d.channel) for d in experiment.detectors] if result.keep != "times" else ["any"]
        for after, then in np.argwhere(source.transitions > 0):
            panel.plot(waits, density[:, after, then], label=f"{channels[after]} → {channels[then]}")
        panel.set(xlabel=f"wait ({unit})", ylabel=f"density (1/{unit})")
        panel.legend(title="channels", frameon=False, fontsize="small")
    save_figure(figure, path)
