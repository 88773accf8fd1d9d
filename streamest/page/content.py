"""What the page's script is given, as JSON. Every text is finished here, and shown there as plain text."""

import base64
import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import PurePath
from typing import Any

from streamest.charts.chart import COLOURS, Chart
from streamest.charts.units import duration_text, rate_unit, unit_note
from streamest.estimate.checks.evidence import BAD_FIT
from streamest.estimate.reporting.report import Estimate, Report
from streamest.estimate.reporting.rounding import measurement, unit_after_number
from streamest.estimate.reporting.verdict import remarks, unit_of, verdict
from streamest.model import Experiment

# A label, its text, and whether it deserves a second look.
Fact = tuple[str, str, bool]


def summary_of(experiment: Experiment, report: Report, more: Iterable[Fact] = ()) -> dict[str, Any]:
    """All but the charts."""
    kind, headline = verdict(report)
    estimates = report.estimates | report.derived
    return {
        "title": PurePath(experiment.source).name,
        "units": unit_note(experiment.time_unit),
        "verdict": {"kind": kind, "headline": headline, "remarks": remarks(report)},
        "estimates": [_card(report, name, estimate) for name, estimate in estimates.items()],
        "clicks": report.clicks,
        "seconds": report.duration_seconds,
        "facts": [*_facts(report), *more],
        # Neither a prior nor a stretch's own parameter gains from a longer record.
        "slower_than_root": any(p.prior or p.per for p in experiment.free),
    }


def drawings_of(charts: Iterable[Chart]) -> dict[str, Any]:
    """Columns are little-endian doubles in base64: exact, and far cheaper to write than decimals."""
    drawings = [
        vars(chart)
        | {
            "x": asdict(chart.x),
            "y": asdict(chart.y),
            "traces": [vars(trace) for trace in chart.traces],
            "columns": [
                (heading, base64.b64encode(column.astype("<f8").tobytes()).decode())
                for heading, column in chart.columns.items()
            ],
        }
        for chart in charts
    ]
    return {"colours": COLOURS, "charts": drawings}


def encoded(content: dict[str, Any]) -> bytes:
    """JSON that can also stand inside a <script> element."""
    return json.dumps(content, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c").encode()


def rate_text(per_second: float) -> str:
    unit = rate_unit(2 * per_second)
    return f"{float(f'{per_second / unit.size:.3g}'):g} {unit.name}"


def _card(report: Report, name: str, estimate: Estimate) -> dict[str, Any]:
    unit = unit_of(report, name)
    value, error = unit.shown(estimate.value), unit.shown(estimate.std_error)
    recent = report.recent and report.recent.estimates.get(name)
    details = {
        "95%": unit.interval(estimate),
        "recent": unit.text(recent) if recent and recent.value is not None else "",
        "Cramér-Rao": unit.error((report.cramer_rao or {}).get(name)),
    }
    return {
        "name": name,
        "derived": name not in report.estimates,
        "unit": unit_after_number(unit.name),
        "value": value if value is not None and math.isfinite(value) else None,
        "error": error if error and math.isfinite(error) else None,
        "digits": measurement(value, error),
        "details": [(label, text) for label, text in details.items() if text],
    }


def _facts(report: Report) -> list[Fact]:
    p_value = report.goodness_of_fit.p_value
    dropped = [f"{count:,} {reason.replace('_', ' ')}" for reason, count in report.dropped.items() if count]
    fit = "–" if p_value is None else "p < 1e-99" if p_value < 1e-99 else f"p = {p_value:.2g}"
    return [
        ("clicks", f"{report.clicks:,}", False),
        ("recorded", duration_text(report.duration_seconds), False),
        ("goodness of fit", fit, p_value is not None and p_value < BAD_FIT),
        ("gaps", f"{report.gaps:,}", report.gaps > 0),
        ("dropped clicks", ", ".join(dropped) or "0", bool(dropped)),
    ]
