"""Charts of the likelihood: across a parameter's range, as profiles, and as contours of pairs."""

import math
from collections.abc import Sequence

import numpy as np

from streamest.arrays import Floats
from streamest.charts.chart import GUIDE, MARK, Axis, Chart, Style, Trace, key_of
from streamest.charts.profiles import Profile, contour
from streamest.estimate.errors.uncertainty import Z95
from streamest.estimate.reporting.report import Report, Root
from streamest.estimate.reporting.verdict import Unit, unit_of

_HEIGHT = "Δ log-likelihood"
_GAUSSIAN = "The Gaussian approximation; fit computes profiles."
_POLES = "A change of sign with no mark is a pole, or is not resolved."
_MARKS: dict[str, Style] = {"maximum": "marks", "minimum": "rings"}


def scan_charts(
    name: str, unit: Unit, values: Floats, log_likelihood: Floats, score: Floats, roots: Sequence[Root] = ()
) -> list[Chart]:
    """ℓ and tr ξ across the range of one parameter, with the roots of tr ξ on both."""
    x, slope = unit.label(name), f"tr ξ (per {unit.name or f'unit of {name}'})"
    values = np.append(values, [root.value for root in roots])
    log_likelihood = np.append(log_likelihood, [root.log_likelihood for root in roots])
    score = np.append(score, np.zeros(len(roots)))
    order, top = np.argsort(values), log_likelihood[np.isfinite(log_likelihood)].max(initial=-np.inf)
    score = score[order] * unit.size
    columns = {x: values[order] / unit.size, _HEIGHT: log_likelihood[order] - top, slope: score}
    heights, slopes = [Trace("line", x, _HEIGHT)], [Trace("points", x, slope)]
    for kind, style in _MARKS.items():
        if chosen := [root for root in roots if root.kind == kind]:
            place, height, zero = (f"{kind}: {heading}" for heading in (x, _HEIGHT, slope))
            columns[place] = np.array([root.value / unit.size for root in chosen])
            columns[height] = np.array([root.log_likelihood - top for root in chosen])
            columns[zero] = np.zeros(len(chosen))
            heights.append(Trace(style, place, height, label=f"root: {kind}", colour=MARK))
            slopes.append(Trace(style, place, zero, label=f"root: {kind}", colour=MARK))
    title, slope_axis = "tr ξ and its roots" if roots else "tr ξ", Axis(slope, limits=_without_poles(score))
    return [
        Chart(key_of(key, name), "likelihood", heading, Axis(x), y, columns, tuple(traces), (name,), note)
        for key, heading, y, traces, note in (
            ("likelihood", "Likelihood across the range", Axis(_HEIGHT), heights, ""),
            ("score", title, slope_axis, slopes, _POLES),
        )
    ]


def profile_chart(report: Report, name: str, profile: Profile) -> Chart:
    unit, estimate = unit_of(report, name), report.estimates[name]
    x, ends = unit.label(name), unit.label("95% interval")
    columns = {x: profile.values / unit.size, _HEIGHT: -profile.fall}
    traces = [Trace("line", x, _HEIGHT, label="profile" if profile.exact else "Gaussian")]
    if profile.exact and estimate.value is not None and estimate.std_error:
        columns["Gaussian"] = -(((profile.values - estimate.value) / estimate.std_error) ** 2) / 2
        traces.append(Trace("dashed", x, "Gaussian", label="Gaussian", colour=GUIDE))
    if estimate.interval:
        columns |= {ends: np.array(estimate.interval) / unit.size, "95% level": np.full(2, -(Z95**2) / 2)}
        traces += [
            Trace("line", ends, "95% level", colour=MARK),
            Trace("marks", ends, "95% level", label="95%", colour=MARK),
        ]
    title, note = ("Profile likelihood", "") if profile.exact else ("Likelihood", _GAUSSIAN)
    key, y = key_of("profile", name), Axis(_HEIGHT, limits=(-5.0, 0.4))
    return Chart(
        key, "likelihood", title, Axis(x), y, columns, tuple(traces), (name,), note, unit.text(estimate)
    )


def contour_chart(
    report: Report, names: tuple[str, str], first: Profile, second: Profile, rho: float
) -> Chart:
    """The joint 68% and 95% regions of two parameters, whose correlation is `rho`."""
    units = [unit_of(report, name) for name in names]
    labels = [unit.label(name) for unit, name in zip(units, names, strict=True)]
    top = first.trace[first.fall.argmin(), [first.index, second.index]][:, None]
    shapes: list[tuple[Style, str, Floats, int]] = [
        ("line", "68%", contour(first, second, math.sqrt(-2 * math.log(1 - 0.6827))), 0),
        ("dashed", "95%", contour(first, second, math.sqrt(-2 * math.log(1 - 0.95))), 0),
        ("marks", "estimate", top, MARK),
    ]
    columns: dict[str, Floats] = {}
    traces = []
    for style, label, points, colour in shapes:
        x, y = (f"{label}: {heading}" for heading in labels)
        columns |= {x: points[0] / units[0].size, y: points[1] / units[1].size}
        traces.append(Trace(style, x, y, label="" if style == "marks" else label, colour=colour))
    title = f"Correlation {rho:+.2f}".replace("-", "−")
    note = "Joint regions, interpolated from the two profiles." if first.exact else _GAUSSIAN
    reaches = (columns[f"95%: {label}"] for label in labels)
    x_axis, y_axis = (
        Axis(label, limits=(reach.min() - 0.08 * np.ptp(reach), reach.max() + 0.08 * np.ptp(reach)))
        for label, reach in zip(labels, reaches, strict=True)
    )
    return Chart(
        key_of("contour", *names), "contour", title, x_axis, y_axis, columns, tuple(traces), names, note
    )


def _without_poles(score: Floats) -> tuple[float, float] | None:
    """Where a click's amplitude vanishes, tr ξ is as large as it likes."""
    score = score[np.isfinite(score)]
    if not len(score) or not (limit := 3 * float(np.quantile(np.abs(score), 0.7))):
        return None
    low = np.clip(1.05 * score.min(), -limit, -limit / 20)
    high = np.clip(1.05 * score.max(), limit / 20, limit)
    return float(low), float(high)
