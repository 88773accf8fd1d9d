"""Charts of a history: the count rates, and each estimate as the record grew."""

import numpy as np

from streamest.arrays import Floats
from streamest.charts.chart import DATA_COLOURS, GUIDE, MARK, Axis, Chart, Trace, key_of
from streamest.charts.history import History
from streamest.charts.units import rate_unit, time_unit
from streamest.estimate.reporting.report import Report
from streamest.estimate.reporting.verdict import Unit

# Fewer clicks than this in a step would show their own noise, and no rate.
_LEAST_CLICKS, _LONG_SECONDS = 50, 0.25


def rates_chart(history: History) -> Chart | None:
    rows, shortest = [np.zeros(history.counts.shape[1])], history.counts[:, 0].max(initial=0) / 128
    for row in history.counts:
        step = row - rows[-1]
        # A long step stands however few its clicks: that the light went out is news.
        if step[0] >= _LONG_SECONDS or (step[0] >= shortest and step[1:].sum() >= _LEAST_CLICKS):
            rows.append(row)
    if len(rows) < 3:
        return None
    table = np.array(rows)
    rates = np.diff(table[:, 1:], axis=0) / np.diff(table[:, :1], axis=0)
    clock, unit = time_unit(table[-1, 0]), rate_unit(rates.max())
    time = clock.label("time")
    columns, traces = {time: (table[1:, 0] + table[:-1, 0]) / 2 / clock.size}, []
    for index, channel in enumerate(history.channels):
        columns[heading := unit.label(f"channel {channel}")] = rates[:, index] / unit.size
        traces.append(Trace("line", time, heading, label=f"channel {channel}", colour=index % DATA_COLOURS))
    y = Axis(unit.label("count rate"), limits=(0, 1.3 * rates.max() / unit.size or 1))
    return Chart("rates", "rates", "Count rates", Axis(time), y, columns, tuple(traces))


def history_chart(history: History, report: Report, name: str, unit: Unit) -> Chart | None:
    if name not in history.names or len(history.estimates) < 2:
        return None
    (times, clicks, ok), numbers = history.estimates[:, :3].T, history.of(name) / unit.size
    values, errors, recent, recent_errors = numbers
    clock = time_unit(times[-1])
    time, value, error = clock.label("time"), unit.label("estimate"), unit.label("standard error")
    columns = {time: times / clock.size, "clicks": clicks, value: values, error: errors}
    traces = [Trace("band", time, value, error), Trace("line", time, value, label="estimate")]
    if np.isfinite(recent).any():
        value_now, error_now = unit.label("recent estimate"), unit.label("recent standard error")
        columns |= {value_now: recent, error_now: recent_errors}
        traces[:0] = [
            Trace("band", time, value_now, error_now, colour=1),
            Trace("line", time, value_now, label="recent", colour=1),
        ]
    # Where the Fisher information would take long to compute, the record's own stands in for it.
    bound, label = (report.cramer_rao or {}).get(name), "Cramér-Rao limit"
    if bound is None and name in report.estimates:
        bound, label = report.estimates[name].std_error, "Cramér-Rao, observed"
    if bound and np.isfinite(values[-1]):
        last, limit = unit.label("last estimate"), unit.label(label)
        columns[last] = np.full(len(times), values[-1])
        columns[limit] = bound / unit.size * np.sqrt(report.clicks / np.maximum(clicks, 1))
        traces.append(Trace("limits", time, last, limit, label, GUIDE))
    if not ok.all():
        columns[doubtful := unit.label("estimate where the status is not ok")] = np.where(ok, np.nan, values)
        traces.append(Trace("rings", time, doubtful, label="status not ok", colour=MARK))
    note = "To first order about the final estimate." if history.first_order else ""
    y = Axis(unit.label(name), limits=_limits(numbers[:, clicks >= clicks[-1] / 16]))
    title = f"{name} over time"
    return Chart(
        key_of("history", name), "history", title, Axis(time), y, columns, tuple(traces), (name,), note
    )


def _limits(numbers: Floats) -> tuple[float, float] | None:
    """From the later rows alone: the first few estimates would set the scale, and flatten the rest."""
    values, errors = numbers[::2], np.nan_to_num(numbers[1::2])
    ends = np.concatenate([values - 1.5 * errors, values + 1.5 * errors], axis=None)
    if not len(ends := ends[np.isfinite(ends)]) or not (span := np.ptp(ends)):
        return None
    return float(ends.min() - 0.1 * span), float(ends.max() + 0.1 * span)
