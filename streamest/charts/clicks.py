"""The clicks against the fitted model: the decay, the correlation, and the waiting times."""

import math
from dataclasses import dataclass, field

import numpy as np

from streamest.arrays import Floats
from streamest.charts.chart import DATA_COLOURS, MODEL, Axis, Chart, Style, Trace
from streamest.charts.units import time_unit
from streamest.estimate.checks.curves import Curve, Curves

_MOST_DECAYS, _MOST_BINS, _LEAST_CLICKS, _LEAST_PAIRS = 4, 256, 20, 20
_G2 = "g²(τ)"
POISSON_NOTE = "Residuals are in Poisson errors, which bunched light exceeds at long τ."


@dataclass
class _Comparison:
    """Histograms and their expectations, gathered for one chart."""

    # With 1, the model's line leaves out the first bin, which does not lead smoothly to the rest.
    first_row: int = 0
    columns: dict[str, Floats] = field(default_factory=dict)
    measured: list[Trace] = field(default_factory=list)
    modelled: list[Trace] = field(default_factory=list)

    def add(self, label: str, style: Style, x: tuple[str, Floats], y: str, curve: Curve, per: Floats) -> None:
        """Counts are drawn divided by `per`."""
        colour, per = len(self.measured) % DATA_COLOURS, np.where(per > 0, per, np.nan)
        value, error, model, residual, raw = (
            f"{label}: {heading}" for heading in (y, "error", "model", "residual", "counts")
        )
        self.columns |= {x[0]: x[1], raw: curve.counts, value: curve.counts / per}
        self.columns[error] = np.sqrt(curve.counts) / per
        self.measured.append(Trace(style, x[0], value, error, label, colour))
        if curve.expected is not None:
            self.columns |= {model: curve.expected / per, residual: residuals(curve.counts, curve.expected)}
            legend = "" if self.modelled else "model"
            self.modelled += [
                Trace("line", x[0], model, label=legend, colour=MODEL, first_row=self.first_row),
                Trace("residuals", x[0], residual, colour=colour),
            ]

    def chart(self, key: str, title: str, x: Axis, y: Axis, note: str = "") -> Chart:
        return Chart(key, "clicks", title, x, y, self.columns, (*self.measured, *self.modelled), (), note)

    def top(self) -> float:
        """Of the model, and of the points as far as they are more than noise."""
        points = [(self.columns[t.y], self.columns[t.error]) for t in self.measured if t.error]
        heights = [np.where(y > 5 * error, y + error, y - 2 * error) for y, error in points]
        heights += [self.columns[trace.y] for trace in self.modelled if trace.style == "line"]
        return float(np.fmax.reduce(np.concatenate(heights), initial=0))

    def g2_axis(self) -> Axis:
        top = max(1.1 * self.top(), 1.5)
        return Axis(_G2, limits=(-0.03 * top, top))


def click_charts(curves: Curves, seconds_per_unit: float) -> list[Chart]:
    """The correlation is that of the two channels with the most clicks, or of a lone one with itself."""
    clicks = curves.clicks
    lit = sorted((channel for channel in clicks if clicks[channel]), key=lambda c: -clicks[c])
    if sum(clicks.values()) < _LEAST_CLICKS:
        return []
    first, second = min(lit[:2]), max(lit[:2])
    pairs = [
        _near_zero(curves, first, second, seconds_per_unit),
        _over_decades(curves, first, second, seconds_per_unit),
    ]
    if curves.period is None:
        return [*pairs, _waits(curves, seconds_per_unit)]
    return [_decay(curves, sorted(lit[:_MOST_DECAYS]), seconds_per_unit), *pairs]


def residuals(counts: Floats, expected: Floats) -> Floats:
    """±√(2 (n ln(n/μ) − n + μ)), the root of Poisson's deviance: near to Gaussian even at a few counts."""
    mean = np.maximum(expected, 1e-9)
    deviance = 2 * (counts * np.log(np.maximum(counts, 1e-300) / mean) - counts + mean)
    return np.asarray(np.sign(counts - mean) * np.sqrt(np.maximum(deviance, 0)))


def _decay(curves: Curves, channels: list[int], seconds_per_unit: float) -> Chart:
    decays = {channel: decay for channel in channels if (decay := curves.decay(channel)) is not None}
    total = np.sum([decay.counts for decay in decays.values()], axis=0)
    start, end = _lit_part(total)
    # Bins are as fine as the part on show allows, and as the counts fill.
    most = min(_MOST_BINS, max(16, 2 * math.sqrt(total.sum())))
    step = 1 << max(0, math.ceil(math.log2((end - start) / most)))
    # A decay that runs over the end of the period is followed on into the next.
    turn = start // step * step if end > len(total) else 0
    unit = time_unit(4 * (curves.period or 0) * seconds_per_unit)
    width = (curves.period or 0) * seconds_per_unit / unit.size / len(total)
    x = unit.label("time in the period"), (np.arange(0, len(total), step) + turn + step / 2) * width
    comparison, lowest = _Comparison(), math.inf
    for channel, decay in decays.items():
        expected = None if decay.expected is None else np.roll(decay.expected, -turn)
        curve = Curve(decay.edges, np.roll(decay.counts, -turn), expected, decay.flat)
        curve = curve.merged(np.arange(0, len(total) + 1, step))
        comparison.add(f"channel {channel}", "steps", x, "counts", curve, np.ones(len(curve.counts)))
        lowest = min(lowest, float(np.quantile(curve.counts, 0.05)))
    size = time_unit(step * width * unit.size)
    label = f"counts in {step * width * unit.size / size.size:.3g} {size.name}"
    y = Axis(label, True, (max(lowest, 1) / 2, 2 * max(comparison.top(), 5)))
    return comparison.chart("decay", "Decay", Axis(x[0], limits=(start * width, end * width)), y)


def _lit_part(counts: Floats) -> tuple[int, int]:
    """The bins above the background, with some of it to either side. The end may lie past the last bin."""
    size = len(counts)
    coarse = counts.reshape(128, -1).sum(axis=1)
    floor = float(np.median(np.sort(coarse)[:64]))
    lit = np.flatnonzero(coarse > max(1.5 * floor + 5 * math.sqrt(floor + 1), 1e-3 * coarse.max()))
    if not len(lit):
        return 0, size
    dark = np.diff(lit, append=lit[0] + len(coarse))
    start, length = lit[(dark.argmax() + 1) % len(lit)], len(coarse) + 1 - dark.max()
    start, length = (start - 0.15 * length) % len(coarse), min(1.45 * length, len(coarse))
    start, length = int(start * size / len(coarse)), int(length * size / len(coarse))
    return (
        (0, size) if length == size and lit[0] > 0 and lit[-1] < len(coarse) - 1 else (start, start + length)
    )


def _near_zero(curves: Curves, first: int, second: int, seconds_per_unit: float) -> Chart:
    pulsed, most = curves.period is not None, 256
    curve = curves.near_zero(first, second, bins=most)
    # Coarser bins while there are few pairs, so that a dip shows early.
    if (bins := max(10 + 70 * pulsed, int(math.sqrt(curve.counts.sum()) / (0.5 if pulsed else 5)))) < most:
        curve = curves.near_zero(first, second, bins=bins)
    unit = time_unit(curve.edges[-1] * seconds_per_unit)
    x = unit.label("τ"), curve.middles * seconds_per_unit / unit.size
    comparison = _Comparison()
    comparison.add(_pair(first, second), "points", x, _G2, curve, curve.flat)
    title = "Autocorrelation" if first == second else "Cross-correlation"
    return comparison.chart("correlation", title, Axis(x[0]), comparison.g2_axis())


def _over_decades(curves: Curves, first: int, second: int, seconds_per_unit: float) -> Chart:
    orders = dict.fromkeys([(first, second), (second, first)])
    both = {
        pair: _filled(curves.correlation(*pair, 4 // len(orders)), curves.period is not None)
        for pair in orders
    }
    unit = time_unit(300 * both[first, second].edges[1] * seconds_per_unit)
    comparison = _Comparison(first_row=int(curves.period is not None))
    for pair, curve in both.items():
        x = f"{_pair(*pair)}: {unit.label('τ')}", curve.middles * seconds_per_unit / unit.size
        comparison.add(_pair(*pair), "points", x, _G2, curve, curve.flat)
    title = f"{_G2} on logarithmic time" if curves.period is None else f"{_G2} over whole periods"
    x_axis = Axis(unit.label("τ"), True)
    return comparison.chart("correlation-log", title, x_axis, comparison.g2_axis(), POISSON_NOTE)


def _filled(curve: Curve, pulsed: bool) -> Curve:
    """With neighbours merged until uncorrelated clicks would give each bin a few pairs.

    With pulses the first bin, which is the peak at 0, stays by itself.
    """
    starts, total = [0], 0.0
    for index, flat in enumerate(curve.flat.tolist(), 1):
        if (total := total + flat) >= _LEAST_PAIRS or (pulsed and index == 1):
            starts.append(index)
            total = 0.0
    return curve.merged(np.array(starts if len(starts) > 1 else [0, len(curve.flat)]))


def _waits(curves: Curves, seconds_per_unit: float) -> Chart:
    curve = curves.waits()
    # Leave out the many decades that hold the few shortest waits.
    first = min(int(np.searchsorted(curve.counts.cumsum(), 5)), len(curve.counts) - 1)
    curve = curve.merged(np.arange(first, len(curve.edges)))
    unit = time_unit(curve.edges[-1] * seconds_per_unit / 10)
    edges = curve.edges * seconds_per_unit / unit.size
    x, y = (unit.label("waiting time"), (edges[1:] + edges[:-1]) / 2), f"density (per {unit.name})"
    per = curve.counts.sum() * np.diff(edges)
    comparison = _Comparison()
    comparison.add("all channels", "points", x, y, curve, per)
    seen = (curve.counts / np.where(per > 0, per, 1))[curve.counts > 0]
    limits = (seen.min() / 3, 3 * seen.max()) if len(seen) else None
    return comparison.chart("waits", "Waiting times", Axis(x[0], True), Axis(y, True, limits))


def _pair(first: int, second: int) -> str:
    return f"{first} → {second}"
