"""The Prometheus metrics. A value that the clicks do not determine has no sample."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamest.daemon.reporting.status_snapshot import REJECTIONS, Health, StatusSnapshot
from streamest.daemon.reporting.stream_notes import FINDING_CODES
from streamest.estimate.reporting.report import Estimate, Report, Status


class DaemonCollector(Collector):
    """Turns a snapshot into samples. `info` holds the labels of streamest_info."""

    def __init__(self, snapshot: StatusSnapshot, info: Mapping[str, str]) -> None:
        self._snapshot, self._info = snapshot, info

    def collect(self) -> Iterable[Metric]:
        snapshot = self._snapshot
        yield _family("info", "What this daemon runs.", {tuple(self._info.values()): 1}, *self._info)
        yield _family("provisional", "1 while the full report is behind the clicks.", snapshot.provisional)
        yield from _estimates(snapshot.report)
        yield from _likelihood(snapshot.report)
        yield from _trust(snapshot.report)
        yield from _clicks(snapshot.report, snapshot.health)
        yield from _health(snapshot.health)


def _family(name: str, description: str, samples: Any, *labels: str) -> Metric:
    """A counter if the name ends in _total, else a gauge, from a number or from {label values: number}."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"streamest_{name}", description, labels=labels)
    for key, value in (samples if labels else {(): samples}).items():
        if value is not None and math.isfinite(value):
            family.add_metric([str(part) for part in (key if isinstance(key, tuple) else (key,))], value)
    return family


def _per_parameter(
    name: str,
    description: str,
    estimates: Mapping[str, Estimate],
    field: str,
    end: int | None = None,
    label: str = "parameter",
) -> Metric:
    values = {parameter: getattr(estimate, field) for parameter, estimate in estimates.items()}
    if end is not None:
        values = {parameter: pair[end] for parameter, pair in values.items() if pair}
    return _family(name, description, values, label)


def _estimates(report: Report) -> Iterator[Metric]:
    statuses = {status: status == report.status for status in get_args(Status)}
    yield _family("status", "1 for the status of the estimate, 0 for the others.", statuses, "status")
    whole = report.estimates
    yield _per_parameter("estimate", "The maximum-likelihood estimate.", whole, "value")
    yield _per_parameter("std_error", "Standard error from the observed information.", whole, "std_error")
    yield _per_parameter("robust_error", "Standard error from block scores.", whole, "robust_error")
    yield _per_parameter("posterior_mean", "Posterior mean under a flat prior.", whole, "posterior_mean")
    end: int | None
    for end, side in enumerate(("lower", "upper")):
        description = f"The {side} end of the 95% {{}} interval."
        yield _per_parameter(f"interval_{side}", description.format("confidence"), whole, "interval", end)
        yield _per_parameter(
            f"credible_{side}", description.format("credible"), whole, "credible_interval", end
        )
    yield _family(
        "cramer_rao", "Cramer-Rao standard deviation at the estimate.", report.cramer_rao or {}, "parameter"
    )
    for name, description, field, end in (
        ("derived", "A quantity derived from the estimate.", "value", None),
        ("derived_std_error", "Its standard error.", "std_error", None),
        ("derived_interval_lower", "The lower end of its 95% interval.", "interval", 0),
        ("derived_interval_upper", "The upper end of its 95% interval.", "interval", 1),
    ):
        yield _per_parameter(name, description, report.derived, field, end, "quantity")
    recent = report.recent.estimates if report.recent else {}
    yield _per_parameter("recent_estimate", "The estimate from the last window.", recent, "value")
    yield _per_parameter("recent_std_error", "Standard error of the recent estimate.", recent, "std_error")


def _likelihood(report: Report) -> Iterator[Metric]:
    names = list(report.estimates)
    yield _family("log_likelihood", "The log-likelihood at the estimate.", report.log_likelihood)
    yield _family("score", "tr xi at the reference values.", report.score or {}, "parameter")
    for name, description, matrix in (
        ("stochastic_fisher", "tr xi_i tr xi_j at the reference values.", report.stochastic_fisher),
        ("observed_fisher", "Minus the Hessian of the log-likelihood.", report.observed_fisher),
    ):
        entries = {
            (names[i], names[j]): value for i, row in enumerate(matrix or []) for j, value in enumerate(row)
        }
        yield _family(name, description, entries, "parameter", "other")
    roots = {(names[0], root.kind, index): root for index, root in enumerate(report.roots)}
    labels = ("parameter", "kind", "index")
    yield _family("root", "A zero of tr xi.", {key: root.value for key, root in roots.items()}, *labels)
    heights = {key: root.log_likelihood for key, root in roots.items()}
    yield _family("root_log_likelihood", "The log-likelihood at a zero of tr xi.", heights, *labels)


def _trust(report: Report) -> Iterator[Metric]:
    found = dict.fromkeys(FINDING_CODES, False) | {finding.code: True for finding in report.findings}
    yield _family("trusted", "1 if the status is ok and there is no finding.", report.trusted)
    yield _family("finding", "1 for each reason to doubt the numbers, 0 for the others.", found, "code")
    fit = report.goodness_of_fit
    yield _family("goodness_of_fit_statistic", "Effect size of the misfit.", fit.statistic)
    yield _family("goodness_of_fit_p_value", "P-value of the model, by time rescaling.", fit.p_value)
    yield _family("change_alarm", "1 if the source has changed during the run.", report.change.alarm)
    yield _family("change_p_value", "P-value of a steady source.", report.change.p_value)
    yield _family("warnings", "How many warnings /status holds.", len(report.warnings))


def _clicks(report: Report, health: Health) -> Iterator[Metric]:
    yield _family("clicks_total", "Clicks used.", report.clicks)
    yield _family("channel_clicks_total", "Clicks used, by channel.", report.channels, "channel")
    yield _family("dropped_clicks_total", "Clicks that could not be used.", report.dropped, "reason")
    yield _family("gaps_total", "Stretches in which clicks were lost.", report.gaps)
    yield _family("duration_seconds", "Length of the record so far.", report.duration_seconds)
    yield _family("click_rate_hertz", "Recent clicks per second of record.", health.click_rates, "channel")
    yield _family(
        "last_click_timestamp_seconds", "When a click last arrived, or else start-up.", health.last_click_at
    )


def _health(health: Health) -> Iterator[Metric]:
    yield _family("messages_total", "Messages used.", health.messages)
    yield _family("repeated_messages_total", "Messages ignored for a repeated seq.", health.repeated)
    rejected = {reason: health.rejected.get(reason, 0) for reason in REJECTIONS}
    yield _family("rejected_messages_total", "Messages refused.", rejected, "reason")
    yield _family("connections", "Open ZeroMQ connections.", health.connections)
    yield _family("disconnects_total", "ZeroMQ connections that ended.", health.disconnects)
    yield _family("lag_seconds", "How long the oldest message in the queue has waited.", health.lag)
    yield _family("queue_fill_ratio", "How full the queue is; at 1 senders are held up.", health.queue_fill)
    for name, description, field in (
        ("write_failing", "1 while writing to the folder fails.", "failing"),
        ("write_errors_total", "Failed writes to the folder.", "errors"),
        ("last_write_timestamp_seconds", "When writing to the folder last succeeded.", "written_at"),
    ):
        values = {folder: getattr(disk, field) for folder, disk in health.disks.items()}
        yield _family(name, description, values, "folder")
