"""Listening to one sender at a time.

A sender is known by the recording that it sends, by its `stream`, or else by its connection.
The messages of a new one are held for a moment.
If the old one is silent meanwhile, the new one follows it. If the old one carries on, or comes back later,
the two ran at once: the one that came first stays, and the other is refused for the rest of the run.
"""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from streamest.daemon.receiving.inbox import Arrival, Connection
from streamest.wire.messages import Message

Sender = str | Connection

# Seconds on the listening clock: the silence after which a sender is over, if it has hung up and if it has
# not; and how long its last messages may trail behind the first of its successor.
_GONE, _SILENT, _TRAILING = 0.1, 1.0, 0.25
_MOST_HELD = 2**25
_REMEMBERED = 64


class Delivery(NamedTuple):
    message: Message
    arrival: Arrival


class Senders:
    """Passes on the deliveries of one sender at a time.

    Args:
        stream: the name of the one that was being received when the state was saved.
        repeated: whether a message has been had before. Such a message proves nothing.
        refuse: called for each message of a second sender.

    Attributes:
        mixed: clicks were used from two senders that may have run at once.
    """

    def __init__(
        self, stream: str | None, repeated: Callable[[Message], bool], refuse: Callable[[], None]
    ) -> None:
        self.mixed = False
        self._repeated, self._refuse = repeated, refuse
        self._current: Sender | None = stream
        self._connection: Connection | None = None
        self._heard = 0.0
        self._held: list[Delivery] = []
        self._held_size = 0
        self._overlapped = False
        self._earlier: deque[Sender | None] = deque(maxlen=_REMEMBERED)
        self._barred: deque[Sender] = deque(maxlen=_REMEMBERED)

    def offer(self, delivery: Delivery) -> Iterator[Delivery]:
        """Those that may be used now. Each must be dealt with before the next is asked for."""
        yield from self.decide(delivery.arrival.heard)
        yield from self._sort(delivery)

    def decide(self, now: float) -> Iterator[Delivery]:
        """Release or refuse what is held, as far as the time on the listening clock allows."""
        while self._held and (follows := self._follows(now)) is not None:
            held, newcomer = self._held, self._sender(self._held[0])
            if follows:
                self.mixed |= self._overlapped
                self._earlier.append(self._current)
                self._current = newcomer
            else:
                self._barred.append(newcomer)
            self._held, self._held_size, self._overlapped = [], 0, False
            for delivery in held:
                yield from self._sort(delivery)

    def _follows(self, now: float) -> bool | None:
        """Whether the first sender held follows the current one; None if it is too early to say."""
        first, connection = self._held[0].arrival, self._connection
        shared = first.connection is connection
        if self._overlapped and (shared or self._heard - first.heard > _TRAILING):
            return False
        gone = shared or (connection is not None and connection.closed_at is not None)
        if self._held_size > _MOST_HELD or now - max(self._heard, first.heard) > (_GONE if gone else _SILENT):
            return gone or not self._overlapped
        return None

    def _sort(self, delivery: Delivery) -> Iterator[Delivery]:
        sender, arrival = self._sender(delivery), delivery.arrival
        if sender != self._current and self._repeated(delivery.message):
            yield delivery
            return
        if sender in self._barred:
            self._refuse()
            return
        if self._current is not None and sender != self._current:
            if sender not in self._earlier:
                self._held.append(delivery)
                self._held_size += arrival.weight
                return
            self._barred.append(self._current)
            self.mixed = True
        self._current, self._connection, self._heard = sender, arrival.connection, arrival.heard
        self._overlapped = bool(self._held)
        yield delivery

    def _sender(self, delivery: Delivery) -> Sender:
        message, connection = delivery.message, delivery.arrival.connection
        if message.recording_id is not None and message.click_index is not None:
            return message.recording_id
        if message.stream is not None:
            return message.stream
        return self._current if connection is self._connection and self._current is not None else connection
