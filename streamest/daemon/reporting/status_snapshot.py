"""What the daemon shows to the outside: one immutable value, replaced whole."""

from dataclasses import dataclass, field
from typing import Any

from streamest.charts.history import History
from streamest.daemon.storage.folders import Disk
from streamest.estimate.reporting.report import Report

REJECTIONS = ("malformed", "oversized", "version", "tick", "second_sender", "overload")


@dataclass(frozen=True)
class Health:
    """The daemon's own condition. Counts run from the start of the process.

    Attributes:
        lag: the seconds for which the oldest message in the queue has waited.
        click_rates: by channel, per second of the record, over the last few seconds.
        last_click_at: the Unix time at which a click last arrived, or else the daemon started.
    """

    messages: int = 0
    repeated: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    connections: int = 0
    disconnects: int = 0
    lag: float = 0.0
    queue_fill: float = 0.0
    click_rates: dict[int, float] = field(default_factory=dict)
    last_click_at: float = 0.0
    disks: dict[str, Disk] = field(default_factory=dict)


@dataclass(frozen=True)
class StatusSnapshot:
    """A report, `provisional` unless it is what `replay` would say of the same clicks, and the health."""

    report: Report
    provisional: bool = False
    health: Health = Health()
    history: History = field(default_factory=History)
    estimated_clicks: int = 0

    def status(self) -> dict[str, Any]:
        """The body of /status."""
        behind = {"provisional": True, "estimated_clicks": self.estimated_clicks}
        return self.report.to_dict() | (behind if self.provisional else {})
