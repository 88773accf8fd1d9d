"""From frames to the messages that the estimator is to have, and the answers to their senders."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from streamest.daemon.receiving.inbox import Arrival, Connection
from streamest.daemon.receiving.senders import Delivery, Senders
from streamest.daemon.receiving.sequence import Sequencer, StreamRules
from streamest.daemon.throttled_log import ThrottledLog
from streamest.model.wording import quote
from streamest.wire import messages as wire

log = logging.getLogger(__name__)

_MOST_PEERS = 16


class Counts:
    """What became of the messages since the process started. Other threads may read it."""

    def __init__(self) -> None:
        self.used = self.repeated = 0
        self.rejected: Counter[str] = Counter()
        self.last_click_at = time.time()
        self.log = ThrottledLog()

    def reject(self, reason: str, cause: str) -> None:
        self.rejected[reason] += 1
        self.log.warn(reason, f"refused a message ({reason}): {cause}")


class Admission:
    """For one run, in the daemon's loop.

    Attributes:
        of_second_sender: how many messages of a second sender were refused.
        unverified: how many messages were ignored for a repeated `seq` that may have been a restart.
    """

    def __init__(self, sequencer: Sequencer, counts: Counts, rules: StreamRules) -> None:
        self.senders = Senders(sequencer.sender, sequencer.had, self._refuse_second_sender)
        self.of_second_sender = self.unverified = 0
        self._sequencer, self._counts, self._rules = sequencer, counts, rules
        self._connection: Connection | None = None
        self._peers: dict[str | None, bytes] = {}
        self._replies: dict[str | None, wire.Reply] = {}
        self._early: set[str | None] = set()

    def admit(self, arrivals: Iterable[Arrival], now: float | None) -> list[wire.Message]:
        """The messages to use. `now`, on the listening clock, is a time before which no more have come."""
        messages = list(filter(None, map(self._place, self._deliveries(arrivals, now))))
        self._counts.used += len(messages)
        if any(len(message.batch) for message in messages):
            self._counts.last_click_at = time.time()
        return messages

    def replies(self, durable: Callable[[str | None], int]) -> Iterator[tuple[bytes, wire.Reply]]:
        """An answer for each sender that has spoken, or has news."""
        for stream, peer in self._peers.items():
            reply = wire.Reply(
                stream, durable(stream), self._sequencer.position(stream), stream in self._early
            )
            if self._replies.get(stream) != reply:
                self._replies[stream] = reply
                yield peer, reply
        self._early.clear()

    def _deliveries(self, arrivals: Iterable[Arrival], now: float | None) -> Iterator[Delivery]:
        for arrival in arrivals:
            self._sequencer.lost |= arrival.after_loss
            try:
                if isinstance(arrival.frame, wire.BadMessage):
                    raise arrival.frame
                message = wire.decode(arrival.frame)
            except wire.BadMessage as error:
                self._counts.reject(error.reason, str(error))
                self._sequencer.doubtful = True
            else:
                yield from self.senders.offer(Delivery(message, arrival))
        if now is not None:
            yield from self.senders.decide(now)

    def _place(self, delivery: Delivery) -> wire.Message | None:
        message, arrival = delivery
        sequencer, stream = self._sequencer, message.stream
        sequencer.doubtful |= arrival.connection is not self._connection
        self._connection, before = arrival.connection, sequencer.stream
        if self._rules.acknowledged and message.seq is not None:
            self._expect_reply(stream, arrival.peer)
        outcome = sequencer.admit(message, self._rules)
        if isinstance(outcome, wire.Message):
            if sequencer.stream != before:
                log.info("receiving the stream %s", quote(outcome.stream))
            return outcome
        if outcome == "early":
            self._early.add(stream)
        elif outcome == "tick":
            self._counts.reject(
                "tick", "its `tick` differs from the last; that needs `gap` or a new `stream`"
            )
            sequencer.doubtful = True
        else:
            self._counts.repeated += 1
            expected = self._rules.acknowledged and message.seq != 0
            if not expected and sequencer.same_as_before(message) is None:
                self.unverified += 1
                advice = "a sender that counts from 0 again needs a new `stream`"
                self._counts.log.warn("repeated", f"ignored the repeated seq {message.seq}; {advice}")
        return None

    def _expect_reply(self, stream: str | None, peer: bytes) -> None:
        self._replies.pop(stream, None)
        self._peers.pop(stream, None)
        self._peers[stream] = peer
        if len(self._peers) > _MOST_PEERS:
            oldest = next(iter(self._peers))
            del self._peers[oldest]
            self._replies.pop(oldest, None)

    def _refuse_second_sender(self) -> None:
        self.of_second_sender += 1
        self._counts.reject("second_sender", "two senders are sending at once; only the first is used")
