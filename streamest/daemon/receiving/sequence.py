"""Where each message belongs in its stream: next, after a gap, or had before."""

import math
import secrets
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from streamest.clicks.batch import Batch, no_clicks
from streamest.wire import recordings
from streamest.wire.messages import Message, merged_warnings

Refusal = Literal["repeated", "early", "tick"]

_STREAMS = 64
_RECENT_TAGS = 1024
# Of the last few streams, the first and the last messages are remembered well enough to know them again.
_CHECKED_STREAMS, _CHECKED_MESSAGES, _CHECKED_CLICKS = 8, 64, 64
_ALTERED = (
    "a recording was sent again with other clicks than before, and those up to where the first one ended "
    "were skipped. To use them, start a new run"
)


class StreamRules(NamedTuple):
    """What the daemon's settings and the experiment decide.

    Attributes:
        acknowledged: senders can be asked for a message again.
        tick: that of messages which state none.
        has_start: the experiment counts the silence before the first click.
    """

    acknowledged: bool
    tick: float
    has_start: bool = False


@dataclass
class Sequencer:
    """Its fields are saved as JSON beside the estimator.

    Attributes:
        memory: names this memory of `seq`, for recorded streams.
        used: how many messages have been used.
        stream, tick, period: those in force. The last two hold until the stream states others, or ends.
        positions: the last `seq` used, of the most recent streams.
        checksums: by stream, the `seq` and the checksum of its first and its latest messages.
        restarts: by stream, how often it was begun again, and `used` just before the last time.
        progress: how far each recording that was sent with a `click_index` has been used.
        recording: the one that the last message was of.
        begun, clicked: a message, and a click, has been used in this run.
        lost: clicks were lost since the last message.
        crashed: the daemon died since the last message.
        doubtful: the connection changed, or a message was refused, since the last click.
        recent: the last tags of messages without a `seq`.
        warnings: what senders have said of their clicks in this run.
        restarted: how often a stream was begun again in this run.
    """

    memory: int = field(default_factory=lambda: secrets.randbits(63))
    used: int = 0
    stream: str | None = None
    tick: float | None = None
    period: float | None = None
    positions: list[tuple[str | None, int]] = field(default_factory=list)
    checksums: dict[str, list[tuple[int, int]]] = field(default_factory=dict)
    restarts: dict[str, tuple[int, int]] = field(default_factory=dict)
    progress: list[recordings.Progress] = field(default_factory=list)
    recording: str | None = None
    begun: bool = False
    clicked: bool = False
    lost: bool = False
    crashed: bool = False
    doubtful: bool = False
    recent: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    restarted: int = 0

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> "Sequencer":
        """From `dataclasses.asdict` of one, by this release or an earlier one."""
        progress = [recordings.Progress(**one) for one in saved.get("progress", [])]
        return replace(cls(**saved), progress=progress)

    def begin_run(self, has_start: bool) -> None:
        """Forget what belongs to the run before, but not which clicks it had."""
        # The clicks since `record.start` belong to the old run. To the new one they are no silence.
        self.lost, self.recording = has_start, None
        self.begun = self.clicked = self.crashed = False
        self.warnings, self.restarted = [], 0

    @property
    def sender(self) -> str | None:
        """The name of whoever sent the last message of this run."""
        return (self.recording or self.stream) if self.begun else None

    def position(self, stream: str | None) -> int:
        return next((seq for name, seq in reversed(self.positions) if name == stream), -1)

    def restarted_after(self, stream: str | None, used: int) -> bool:
        """Whether the stream was begun again after the first `used` messages."""
        return self.restarts.get(stream or "", (0, -1))[1] >= used

    def had(self, message: Message) -> bool:
        """Whether a message brings nothing new."""
        if message.click_index is not None and recordings.unused(self.progress, message) is None:
            return True
        return self._behind(message) and self.same_as_before(message) is not False

    def same_as_before(self, message: Message) -> bool | None:
        """Whether a message is the one that came with its `seq` before. None if that is not remembered."""
        if message.click_index is not None:
            return True
        for seq, checksum in self.checksums.get(message.stream or "", []):
            if seq == message.seq:
                return checksum == _checksum(message.batch)
        return None

    def admit(self, message: Message, rules: StreamRules) -> Message | Refusal:
        """The message as it is to be used, with its gap, tick and period filled in; or why it is not."""
        seq, restarts = message.seq, self.restarts.get(message.stream or "", (0, 0))[0]
        due = self.position(message.stream) + 1
        begun_again = self._behind(message)
        if begun_again and self.same_as_before(message) is not False:
            return "repeated"
        if rules.acknowledged and message.oldest is not None and (seq or 0) > max(due, message.oldest):
            return "early"
        message = replace(message, oldest=None, restarts_seen=restarts + begun_again)
        if message.click_index is not None:
            admitted = self._of_recording(message, rules)
        else:
            admitted = self._of_stream(message, rules, skipped=begun_again or (seq or 0) > due)
        if self._retimed(admitted.batch.tick, rules) and not admitted.batch.gap:
            return "tick"
        self.note(admitted)
        return admitted

    def note(self, message: Message) -> None:
        """Move past a message that `admit` gave, now or before a restart."""
        batch = message.batch
        if message.seq is not None:
            self._note_seq(message, message.seq)
        self.used += 1
        if message.sender_warnings:
            self.warnings = merged_warnings(self.warnings, message.sender_warnings)
        if message.holds_nothing_new:
            return
        if message.click_index is not None:
            recordings.advance(self.progress, message)
        self.stream, self.tick, self.period = message.stream, batch.tick, batch.period
        self.recording, self.begun = message.recording_id, True
        self.clicked |= len(batch) > 0
        self.doubtful &= not len(batch) and not batch.gap
        self.lost = self.crashed = False
        if message.seq is None:
            earlier = [] if batch.gap else self.recent
            self.recent = (earlier + batch.tags[-_RECENT_TAGS:].tolist())[-_RECENT_TAGS:]

    def _of_stream(self, message: Message, rules: StreamRules, skipped: bool) -> Message:
        batch, seq, stream = message.batch, message.seq, message.stream
        if stream is None and seq is None and not self.doubtful:
            stream = self.stream
        same = stream == self.stream and not (skipped and self._behind(message))
        gap = batch.gap or self.lost or (self.begun and not same)
        tick = batch.tick or (self.tick if same or self.tick is None else rules.tick)
        if seq is None:
            gap = (
                gap or self.crashed or (self.doubtful and (self._retimed(tick, rules) or self._jumps(batch)))
            )
        else:
            gap = gap or skipped or (self.crashed and not rules.acknowledged)
        batch = replace(batch, tick=tick, period=batch.period or (self.period if same else None), gap=gap)
        return replace(message, batch=batch, stream=stream, recording_id=None)

    def _of_recording(self, message: Message, rules: StreamRules) -> Message:
        """`click_index` tells whether clicks are missing, whatever befell the sender or the daemon."""
        if (new := recordings.unused(self.progress, message)) is None:
            return replace(message, batch=no_clicks(self.tick, period=self.period), click_index=None)
        message, batch = new.message, new.message.batch
        same = message.recording_id == self.recording
        missed_start = rules.has_start and (self.lost or message.click_index != 0)
        gap = batch.gap or (not (same and new.follows) and (self.clicked or missed_start))
        tick = batch.tick or (self.tick if same or self.tick is None else rules.tick)
        batch = replace(batch, tick=tick, period=batch.period or (self.period if same else None), gap=gap)
        warnings = (*message.sender_warnings, _ALTERED) if new.altered else message.sender_warnings
        return replace(message, batch=batch, sender_warnings=warnings)

    def _note_seq(self, message: Message, seq: int) -> None:
        key = message.stream or ""
        checksums = self.checksums.pop(key, [])
        if self._behind(message):
            self.restarts[key], checksums = (message.restarts_seen, self.used), []
            self.restarted += 1
        if len(checksums) >= 2 * _CHECKED_MESSAGES:
            del checksums[_CHECKED_MESSAGES]
        checksums.append((seq, _checksum(message.batch)))
        self.checksums[key] = checksums
        if len(self.checksums) > _CHECKED_STREAMS:
            del self.checksums[next(iter(self.checksums))]
        others = [(name, last) for name, last in self.positions if name != message.stream]
        if len(others) >= _STREAMS:
            self.restarts.pop(others.pop(0)[0] or "", None)
        self.positions = [*others, (message.stream, seq)]

    def _behind(self, message: Message) -> bool:
        return message.seq is not None and message.seq <= self.position(message.stream)

    def _retimed(self, tick: float | None, rules: StreamRules) -> bool:
        return self.clicked and not math.isclose(tick or rules.tick, self.tick or rules.tick)

    def _jumps(self, batch: Batch) -> bool:
        """Without a `seq`, only the tags can tell of a loss: by a wait far longer than any of late."""
        resumes = int(batch.tags[0]) if len(batch) else batch.until
        if resumes is None or not self.recent:
            return False
        longest = int(np.diff(self.recent).max(initial=0))
        return abs(resumes - self.recent[-1]) > 4 * longest


def _checksum(batch: Batch) -> int:
    """Of the clicks at both ends. A sender may bring `until` up to date when it sends clicks again."""
    checksum = zlib.crc32(str(len(batch) or ("until", batch.until)).encode())
    for column in (batch.tags, batch.channels):
        for end in (column[:_CHECKED_CLICKS], column[-_CHECKED_CLICKS:]):
            checksum = zlib.crc32(end.tobytes(), checksum)
    return checksum
