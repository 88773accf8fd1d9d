"""What the daemon adds to a report: the faults of the stream, and of its own running."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from streamest.errors import printable
from streamest.estimate.reporting.report import Finding, Report
from streamest.wire.messages import split_warning

FINDING_CODES = (
    "jitter", "delay", "afterpulsing", "dead_time", "shared_dead_time", "pulsed", "blind_window", "drift",
    "long_silence", "missing_channel", "coarse_tick", "search", "model",
)  # fmt: skip
MIXED = (
    "two senders overlapped, and the estimate holds clicks from both. "
    "If they watch different sources, stop one and start a new run"
)


@dataclass(frozen=True)
class StreamNotes:
    """Counts are of this run.

    Attributes:
        mixed: clicks were used from two senders that may have run at once.
        strangers, unverified, shed: messages of a second sender, with an old `seq`, and without room.
        restarts: how often a stream was begun again.
        senders: their own warnings.
        refusal: why the estimator last refused clicks.
        stale: computing the report fails.
        unwritable: the options whose folders cannot be written.
    """

    mixed: bool
    strangers: int
    unverified: int
    shed: int
    restarts: int
    senders: Sequence[str]
    refusal: str | None
    stale: bool
    unwritable: Sequence[str]

    def added_to(self, report: Report) -> Report:
        notes: list[tuple[str | None, str]] = [("model", MIXED)] if self.mixed else []
        for code, text in map(split_warning, self.senders):
            notes.append((code if code in FINDING_CODES else None, f"the sender warns: {printable(text)}"))
        findings = [Finding(code, text) for code, text in notes if code]
        warnings = [text for _, text in notes] + self._warnings()
        if not warnings:
            return report
        return replace(report, warnings=report.warnings + warnings, findings=findings + report.findings)

    def _warnings(self) -> list[str]:
        texts = (
            self.refusal and f"clicks were refused, and count as a gap: {printable(self.refusal)}",
            self.strangers
            and f"two senders ran at once: {self.strangers} of the second's messages were refused. "
            "To use it, stop the first and start the second again",
            self.restarts
            and f"a stream was begun again with other clicks {self.restarts} time(s); each is a gap. "
            "If two senders share its name, stop one and start a new run",
            self.unverified
            and f"{self.unverified} messages were ignored for a `seq` that their stream has had. "
            "If its sender was restarted, their clicks are lost: give it a new `stream`",
            self.stale and "computing the estimate fails, so this one is old; the log has the cause",
            self.shed
            and f"{self.shed} messages were dropped because the daemon could not keep up; they are gaps",
            *(f"writing to the --{name} folder fails; the log has the cause" for name in self.unwritable),
        )
        return [text for text in texts if isinstance(text, str)]
