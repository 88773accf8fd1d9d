"""The paper's figures, from the numbers of `planning.paper`."""

from pathlib import Path
from typing import Any

import numpy as np

from streamest.figures.canvas import new_figure, save_figure
from streamest.planning.paper import Numbers


def draw_paper(name: str, numbers: Numbers, path: Path) -> None:
    """The figure of one of `planning.paper.SYSTEMS`."""
    draw, count = _FIGURES[name]
    figure, panels = new_figure(count)
    draw(numbers, *panels)
    for letter, panel in zip("abcdef", panels, strict=False):
        panel.set_title(f"({letter}) {panel.get_title()}", loc="left", fontsize="medium")
        panel.set_title("")
        if panel.get_legend_handles_labels()[0]:
            panel.legend(edgecolor="none", framealpha=0.85, fontsize="small")
    save_figure(figure, path)


def _thermometry(numbers: Numbers, waits: Any, by_nbar: Any, shares: Any, by_drive: Any, *task: Any) -> None:
    for after, then in np.ndindex(2, 2):
        waits.plot(
            numbers["waits"], numbers["density"][:, after, then], label=f"{'+−'[after]} then {'+−'[then]}"
        )
    waits.set(title="waiting times, n̄ = 1.5", xlabel="γτ", ylabel="W(τ, k|q) / γ")
    parts = (("whole record", "-"), ("channels alone", "-"), ("bound from moments", ":"))
    for panel, x, key in ((by_nbar, "nbar", "by_nbar"), (by_drive, "drives", "by_drive")):
        for curve, (label, style) in zip(numbers[key], parts, strict=True):
            panel.plot(numbers[x], curve, style, label=label)
    by_nbar.set(title="Ω = γ", xlabel="n̄", ylabel="F a click", xscale="log", yscale="log")
    by_drive.plot(0, numbers["printed_limit"], "kx", label="the paper's formula for Ω = 0")
    by_drive.set(title="n̄ = 1.5", xlabel="Ω / γ", ylabel="F a click", ylim=(0, 0.7))
    for drive, share in zip(numbers["share_drives"], numbers["shares"], strict=True):
        shares.plot(numbers["nbar"], share, label=f"Ω = {drive:g} γ")
    shares.set(title="the channels' share of F", xlabel="n̄", ylabel="share", xscale="log")

    means, errors = task
    for key, label in (("mle", "MLE"), ("mean_wait", "mean wait, − then +")):
        rows = numbers[key]
        means.errorbar(
            numbers["clicks"], rows["truth"] + rows["bias"], rows["bias_error"], marker="o", label=label
        )
        errors.errorbar(numbers["clicks"], rows["mse"], rows["mse_error"], fmt="o", label=label)
    means.axhline(numbers["mle"]["truth"][0], color="k", linewidth=0.8)
    means.set(title="Ω = 0.1, γ = 0.02, n̄ = 1.2", xlabel="clicks", ylabel="mean estimate of n̄", xscale="log")
    _against_bound(errors, numbers["clicks"], numbers["mle"], "clicks")


def _fluorescence(numbers: Numbers, by_gamma: Any, by_clicks: Any) -> None:
    for keep, label in (("all", "whole record"), ("mean", "sample mean")):
        by_gamma.loglog(numbers["gamma"], numbers[f"{keep}_by_gamma"], label=label)
        by_clicks.plot(numbers["clicks"], numbers[f"{keep}_by_clicks"], label=label)
    by_gamma.set(title="Ω = 1", xlabel="Γ", ylabel="F on Ω, a click")
    by_clicks.set(title="Ω = Γ = 1", xlabel="clicks", ylabel="F on Ω")


def _qubits(
    numbers: Numbers, path: Any, growth: Any, rates: Any, clicks: Any, errors: Any, spread: Any
) -> None:
    for excitation, label in zip(numbers["excitations"], ("qubit A", "qubit B"), strict=True):
        path.plot(numbers["path_times"], excitation, linewidth=1, label=label)
    path.set(title="one trajectory, g = 0.1", xlabel="time", ylabel="excitation", ylim=(-0.03, 1.35))
    lines = growth.plot(
        numbers["single_times"], np.transpose(numbers["singles"]), color="0.75", linewidth=0.6
    )
    lines[0].set_label("(tr ξ)² of single records")
    mean = numbers["growth"]
    growth.errorbar(mean["times"], mean["fisher"], mean["error"], color="C3", zorder=3, label="F")
    growth.set(title="information on γ = 0.4", xlabel="time", ylabel="F", ylim=(0, 3 * mean["fisher"][-1]))
    rates.errorbar(numbers["gamma"], numbers["rates"]["value"], numbers["rates"]["error"], marker="o")
    rates.set(title="its rate", xlabel="γ", ylabel="dF/dt", ylim=(0, None))
    clicks.plot(numbers["gamma"], numbers["click_rates"], marker="o")
    clicks.set(title="the rate of clicks", xlabel="γ", ylabel="clicks per unit time")
    errors.errorbar(
        numbers["times"], numbers["mle"]["mse"], numbers["mle"]["mse_error"], fmt="o", label="MLE"
    )
    _against_bound(errors, numbers["times"], numbers["mle"], "time")
    _histogram(spread, numbers["histogram"], "γ")


def _micromaser(numbers: Numbers, path: Any, spread: Any, rates: Any) -> None:
    path.plot(numbers["path_times"], numbers["photons"], color="k", linewidth=1)
    for channel, label in enumerate(("atom in e", "atom in g", "photon in", "photon out"), start=1):
        times = numbers["click_times"][numbers["click_channels"] == channel]
        path.plot(times, np.full(len(times), -0.15 * channel), "|", label=label)
    path.set(title="one trajectory, angle π/4", xlabel="time", ylabel="photons in the cavity", xlim=(0, 62))
    path.set_xticks(range(0, 41, 10))
    _histogram(spread, numbers["histogram"], "g")
    rates.errorbar(
        numbers["angles"] / np.pi, numbers["rates"]["value"], numbers["rates"]["error"], marker="o"
    )
    rates.set(title="the rate of information on g", xlabel="angle / π", ylabel="dF/dt", yscale="log")


def _against_bound(panel: Any, lengths: Any, rows: Numbers, label: str) -> None:
    panel.loglog(lengths, rows["cramer_rao"] ** 2, "k", linewidth=1, label="Cramér-Rao bound")
    low, high = panel.get_ylim()
    panel.set_xticks(lengths, [f"{length:g}" for length in lengths])
    panel.set_xticks([], minor=True)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set_yticks([y for y in np.outer(10.0 ** np.arange(-6, 1), [1, 3]).flat if low < y < high])
    panel.set_yticks([], minor=True)
    panel.set(title="error against the bound", xlabel=label, ylabel="mean squared error")


def _histogram(panel: Any, numbers: Numbers, symbol: str) -> None:
    estimates, truth, deviation = numbers["estimates"], numbers["truth"], numbers["cramer_rao"]
    panel.hist(estimates[np.isfinite(estimates)], bins=30, density=True, color="0.75", label="MLE")
    steps = np.linspace(-4, 4, 200)
    normal = np.exp(-(steps**2) / 2) / (deviation * np.sqrt(2 * np.pi))
    panel.plot(truth + deviation * steps, normal, "k", linewidth=1, label="at the bound")
    panel.set(title="estimates at time 100", xlabel=symbol, ylabel="density")


_FIGURES: dict[str, tuple[Any, int]] = {
    "thermometry": (_thermometry, 6),
    "fluorescence": (_fluorescence, 2),
    "coupled-qubits": (_qubits, 6),
    "micromaser": (_micromaser, 3),
}
