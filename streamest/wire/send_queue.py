"""The messages that a sender still holds, and which of them to transmit next."""

from collections import deque
from dataclasses import replace

from streamest.clicks.batch import BYTES_PER_CLICK, Batch
from streamest.wire.messages import Message, Reply

# How many messages may be on their way unanswered. It bounds what a retry sends twice.
_WINDOW = 256
_FIRST_RETRY_SECONDS = 1.0
_LAST_RETRY_SECONDS = 4.0


def weight(batch: Batch) -> int:
    """About how many bytes a batch takes in memory."""
    return BYTES_PER_CLICK * len(batch) + 512


class SendQueue:
    """Numbered messages, kept until they are transmitted or, if `acknowledged`, until the daemon has them.

    Attributes:
        oldest: the `seq` of the first message held.
        cursor: the `seq` to transmit next.
        size: the bytes held.
        skipped: how many messages the daemon had before they were transmitted.
        lost: clicks never got in, so the next message follows a gap.
    """

    def __init__(self, *, acknowledged: bool) -> None:
        self.oldest = self.cursor = self.size = self.skipped = 0
        self.lost = False
        self._acknowledged = acknowledged
        self._messages: deque[Message] = deque()
        self._ack = self._seen = -1
        self._rewound_at: int | None = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._progress_time = 0.0

    def __len__(self) -> int:
        return len(self._messages)

    def append(self, message: Message, now: float) -> None:
        batch = message.batch
        if not self._messages:
            self._progress_time = now
        self._messages.append(replace(message, batch=replace(batch, gap=True)) if self.lost else message)
        self.lost = False
        self.size += weight(batch)
        if self.oldest <= self._ack:
            self.discard_oldest()
            self.skipped += 1

    def discard_oldest(self) -> Batch:
        batch = self._messages.popleft().batch
        self.size -= weight(batch)
        self.oldest += 1
        self.cursor = max(self.cursor, self.oldest)
        return batch

    def due(self) -> Message | None:
        """The message numbered `cursor`, if it may go now."""
        place = self.cursor - self.oldest
        if place >= len(self._messages) or self.cursor - max(self._seen + 1, self.oldest) >= _WINDOW:
            return None
        return self._messages[place]

    def transmitted(self) -> None:
        if self._acknowledged:
            self.cursor += 1
        else:
            self.discard_oldest()

    def answer(self, reply: Reply, now: float) -> None:
        """Take in what the daemon says it has."""
        if (reply.ack, reply.seen) != (self._ack, self._seen):
            self._progress_time, self._retry_seconds = now, _FIRST_RETRY_SECONDS
        self._ack, self._seen = reply.ack, reply.seen
        while self._messages and self.oldest <= reply.ack:
            self.skipped += self.oldest == self.cursor
            self.discard_oldest()
        # Every message behind a lost one asks for it again; going back once is enough.
        if reply.resend and self._rewound_at != reply.seen:
            self._rewound_at = reply.seen
            self.cursor = max(self.oldest, min(self.cursor, reply.seen + 1))

    def retry_if_stalled(self, now: float) -> None:
        """Go back when the daemon has said nothing new for a while."""
        if self._messages and now - self._progress_time > self._retry_seconds:
            # At least one message goes again, even if all were seen: its answer tells of a restart.
            self.cursor = max(self.oldest, min(self.cursor - 1, self._seen + 1))
            self._progress_time, self._rewound_at = now, None
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
