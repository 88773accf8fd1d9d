"""What the daemon adds to a report: the faults of the stream, and of its own running."""

from collections.abc import Iterator
from dataclasses import replace

from streamest.daemon.receiving.admission import Admission
from streamest.daemon.run import Run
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


def with_stream_notes(report: Report, run: Run, admission: Admission, *, shed: int, stale: bool) -> Report:
    """The report with the warnings and findings of this run.

    Args:
        shed: how many messages were thrown away for want of room.
        stale: computing the report fails.
    """
    notes: list[tuple[str | None, str]] = [("model", MIXED)] if run.mixed else []
    for code, text in map(split_warning, run.sequencer.warnings):
        notes.append((code if code in FINDING_CODES else None, f"the sender warns: {printable(text)}"))
    findings = [Finding(code, text) for code, text in notes if code]
    warnings = [*report.warnings, *(text for _, text in notes), *_faults(run, admission, shed, stale)]
    return replace(report, warnings=warnings, findings=findings + report.findings)


def _faults(run: Run, admission: Admission, shed: int, stale: bool) -> Iterator[str]:
    if refusal := run.feeder.refusal:
        yield f"clicks were refused, and count as a gap: {printable(refusal)}"
    if admission.of_second_sender:
        yield (
            f"two senders ran at once: {admission.of_second_sender} of the second's messages were refused. "
            "To use it, stop the first and start the second again"
        )
    if restarts := run.sequencer.restarted:
        yield (
            f"a stream was begun again with other clicks {restarts} time(s); each is a gap. "
            "If two senders share its name, stop one and start a new run"
        )
    if admission.unverified:
        yield (
            f"{admission.unverified} messages were ignored for a `seq` that their stream has had. "
            "If its sender was restarted, their clicks are lost: give it a new `stream`"
        )
    if stale:
        yield "computing the estimate fails, so this one is old; the log has the cause"
    if shed:
        yield f"{shed} messages were dropped because the daemon could not keep up; they are gaps"
    for option, folder in run.folders.items():
        if folder.disk.failing:
            yield f"writing to the --{option} folder fails; the log has the cause"
