"""Sending clicks to the daemon. Needs only NumPy, pyzmq and msgpack."""

import contextlib
import logging
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike, NDArray

from streamest.clicks.batch import BYTES_PER_CLICK, Batch, no_clicks
from streamest.clicks.regroup import cut
from streamest.errors import InputError
from streamest.wire import messages as wire
from streamest.wire.endpoints import attach, check_endpoint
from streamest.wire.keys import read_key_pair, read_public_key
from streamest.wire.send_queue import SendQueue, weight
from streamest.wire.wakeup import Wakeup

log = logging.getLogger(__name__)

_MESSAGE_CLICKS = 2**14
_PARTING_SECONDS = 2.0
_PATIENCE_SECONDS = 5.0
# XPUB is a PUB that can tell when somebody has subscribed.
_SOCKET_TYPES = {"push": zmq.PUSH, "pub": zmq.XPUB, "dealer": zmq.DEALER}


class Publisher:
    """Numbers clicks into messages and sends them from a thread of its own. Call it from one thread.

        with Publisher("tcp://127.0.0.1:5555", tick=1e-12) as publisher:
            publisher.send(tags, channels, until=now)

    Messages wait in a bounded backlog until a daemon is there. With "dealer" they stay until the daemon
    has acknowledged them, and are sent again as needed.

    Args:
        url: the daemon's address or, with `bind`, the address to listen on.
        socket: "push", "pub" or "dealer", for a daemon on "pull", "sub" or "router".
        tick: seconds per tag unit. Without it the daemon takes the experiment file's.
        period: seconds between pulses, counted from tag 0, where the device knows it.
        stream: a name for this run of the clock; by default a random one. The daemon ignores messages that
            it has had before, with the same name and number.
        bind: listen, for a daemon started with --connect.
        key, server_key: for CURVE, this sender's .key_secret file and the daemon's .key file.
        insecure: allow binding beyond loopback without CURVE.
        backlog: the most bytes to hold, at 12 a click.
        block: whether `send` waits when the backlog is full. If not, the oldest messages are discarded and
            the daemon counts a gap. By default only "pub" discards.
        timeout: seconds without progress after which a wait raises TimeoutError; by default, never.

    Attributes:
        url: the address, with the port that a wildcard was given.
        stream: the stream's name.
        discarded: how many clicks were discarded from a full backlog.
    """

    def __init__(
        self,
        url: str,
        *,
        socket: Literal["push", "pub", "dealer"] = "push",
        tick: float | None = None,
        period: float | None = None,
        stream: str | None = None,
        bind: bool = False,
        key: str | Path | None = None,
        server_key: str | Path | None = None,
        insecure: bool = False,
        backlog: int = 2**27,
        block: bool | None = None,
        timeout: float | None = None,
    ) -> None:
        if socket not in _SOCKET_TYPES:
            raise InputError(f"socket must be push, pub or dealer; got {socket!r}")
        if (key is None) != (server_key is None):
            raise InputError("CURVE needs both this sender's secret key and the daemon's public key")
        if stream is not None and len(stream) > wire.MAX_STREAM_LENGTH:
            raise InputError(f"a stream's name has at most {wire.MAX_STREAM_LENGTH} characters")
        url = check_endpoint(url, bind=bind, protected=insecure or key is not None)
        self.stream = uuid.uuid4().hex if stream is None else stream
        self.discarded = 0
        self._kind, self._limit, self._timeout = socket, backlog, timeout
        self._tick, self._period = _checked_seconds(tick, "tick"), _checked_seconds(period, "period")
        self._block = socket != "pub" if block is None else block
        self._backlog = SendQueue(acknowledged=socket == "dealer")
        self._changed = threading.Condition()
        self._subscribed = socket != "pub"
        self._begun = self._closed = False
        self._recording: str | None = None
        self._index = 0

        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        try:
            self._socket = self._open_socket()
            if key is not None and server_key is not None:
                self._socket.curve_publickey, self._socket.curve_secretkey = read_key_pair(Path(key))
                self._socket.curve_serverkey = read_public_key(Path(server_key))
            self.url = attach(self._socket, url, bind=bind)
        except BaseException:
            self._context.destroy(linger=0)
            raise
        self._wakeup = Wakeup(self._context)
        self._thread = threading.Thread(target=self._pump, name="publisher", daemon=True)
        self._thread.start()

    @property
    def skipped(self) -> int:
        """How many messages were never transmitted, because the daemon had them from an earlier run."""
        return self._backlog.skipped

    def send(
        self, tags: ArrayLike, channels: ArrayLike, *, until: int | None = None, gap: bool = False
    ) -> None:
        """Queue any number of clicks, or none. The arrays are copied, so the device may reuse them.

        Args:
            tags: integer time tags, shape (N,).
            channels: channel numbers, shape (N,), or one number for all.
            until: every click before this tag has now been sent.
            gap: clicks were lost just before these.
        """
        self._send(tags, channels, until, gap)

    def send_batch(self, batch: Batch, *, recording: tuple[str, int] | None = None) -> None:
        """Queue a batch. A tick or a period that it states holds from here on; a change of tick is a gap.

        Args:
            recording: for clicks from a file, a name for it and how many clicks precede these in it. The
                daemon then uses each click once, even if the file is sent again by another publisher.
        """
        if recording is not None and not (
            0 < len(recording[0]) <= wire.MAX_STREAM_LENGTH and recording[1] >= 0
        ):
            raise InputError(f"recording must be a short name and an index from 0; got {recording!r}")
        tick = _checked_seconds(batch.tick, "tick") or self._tick
        self._period = _checked_seconds(batch.period, "period") or self._period
        changed, self._tick = self._begun and tick != self._tick, tick
        self._send(batch.tags, batch.channels, batch.until, batch.gap or changed, recording)

    def warn(self, warnings: Sequence[str]) -> None:
        """Have the daemon's report say what is wrong with the clicks, such as a loss at an unknown time."""
        if warnings:
            self._append(
                no_clicks(self._tick, period=self._period), tuple(wire.merged_warnings([], warnings))
            )

    def _send(
        self,
        tags: ArrayLike,
        channels: ArrayLike,
        until: int | None,
        gap: bool,
        recording: tuple[str, int] | None = None,
    ) -> None:
        all_tags, all_channels = _integers(tags, "tags", np.int64), _integers(channels, "channels", np.int32)
        if all_channels.ndim == 0:
            all_channels = np.broadcast_to(all_channels, all_tags.shape)
        if all_tags.ndim != 1 or all_tags.shape != all_channels.shape:
            raise InputError(
                f"tags and channels must both have shape (N,); got {all_tags.shape} and {all_channels.shape}"
            )
        if until is not None:
            until = int(_integers(until, "until", np.int64))
        whole = Batch(all_tags, all_channels, self._tick, until, bool(gap), self._period)
        self._recording, self._index = (recording[0], int(recording[1])) if recording else (None, 0)
        for part in cut(whole, range(0, len(whole), _MESSAGE_CLICKS)):
            self._append(
                replace(part, tags=part.tags.astype(np.int64), channels=part.channels.astype(np.int32))
            )

    def flush(self) -> None:
        """Wait until all is acknowledged ("dealer"), or handed to a connection with a daemon."""
        with self._changed:
            self._wait(lambda: not self._backlog)

    def close(self) -> None:
        """Flush and disconnect. A publisher that does not block gives up after two seconds."""
        self._finish(patient=self._block)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._finish(patient=self._block and error_type is None)

    def _open_socket(self) -> zmq.Socket[bytes]:
        socket = self._context.socket(_SOCKET_TYPES[self._kind])
        socket.maxmsgsize = 4096
        socket.sndhwm = 64
        if self._kind != "pub":
            socket.immediate = True
        elif self._block:
            socket.xpub_nodrop = True
        else:  # Each subscriber has its own queue, so that a slow one cannot hold up the others.
            socket.sndhwm = max(64, self._limit // (BYTES_PER_CLICK * _MESSAGE_CLICKS))
        return socket

    def _append(self, batch: Batch, warnings: tuple[str, ...] = ()) -> None:
        if self._closed:
            raise InputError("this Publisher is closed")
        self._require_thread()
        backlog, index = self._backlog, None if self._recording is None else self._index
        message = wire.Message(batch, self.stream, None, None, self._recording, index, warnings)
        self._index += len(batch)

        def fits() -> bool:
            return not backlog or backlog.size + weight(batch) <= self._limit

        with self._changed:
            if self._block:
                try:
                    self._wait(fits)
                except BaseException:  # The caller may go on, without these clicks.
                    backlog.lost = True
                    raise
            while not fits():
                if not self.discarded:
                    log.warning("the backlog for %s is full; discarding its oldest clicks", self.url)
                self.discarded += len(backlog.discard_oldest())
            backlog.append(message, time.monotonic())
        self._begun = True
        self._wakeup.signal()

    def _require_thread(self) -> None:
        if not self._thread.is_alive():
            raise RuntimeError("the publisher's thread has ended")

    def _wait(self, done: Callable[[], bool]) -> None:
        """With the lock held. Waits in short steps, because Windows delivers Ctrl-C only between them."""
        start, told = time.monotonic(), False
        oldest = self._backlog.oldest
        while not self._changed.wait_for(done, 0.1):
            self._require_thread()
            if self._backlog.oldest != oldest:
                start, oldest = time.monotonic(), self._backlog.oldest
            waited = time.monotonic() - start
            if self._timeout is not None and waited > self._timeout:
                raise TimeoutError(f"no daemon at {self.url} took any clicks for {self._timeout:g} s")
            if waited > _PATIENCE_SECONDS and not told:
                told = True
                log.warning("waiting for a daemon at %s; do its socket kind and keys match?", self.url)

    def _finish(self, *, patient: bool) -> None:
        if self._closed:
            return
        linger: float | None = _PARTING_SECONDS
        try:
            if patient:
                self.flush()
                linger = self._timeout
            else:
                with self._changed:
                    if not self._changed.wait_for(lambda: not self._backlog, _PARTING_SECONDS):
                        log.warning("%d messages did not reach %s", len(self._backlog), self.url)
        finally:
            self._closed = True
            self._wakeup.signal()
            self._thread.join()
            if self._kind == "dealer":
                linger = 0
            self._socket.close(linger=-1 if linger is None else int(1000 * linger))
            self._context.destroy(linger=0)

    def _pump(self) -> None:
        """The only user of the socket while the publisher is open."""
        poller = zmq.Poller()
        poller.register(self._wakeup.socket, zmq.POLLIN)
        while not self._closed:
            with self._changed:
                self._listen()
                refused = self._transmit()
                self._changed.notify_all()
            # An XPUB always claims to be writable, so it is tried again by the clock.
            by_clock = refused and self._kind == "pub"
            poller.register(self._socket, zmq.POLLIN | (zmq.POLLOUT if refused and not by_clock else 0))
            poller.poll(2 if by_clock else 200)
            self._wakeup.clear()

    def _listen(self) -> None:
        while self._kind != "push" and self._socket.poll(0):
            frame = self._socket.recv()
            if self._kind == "pub":
                self._subscribed = frame[:1] == b"\x01"
                continue
            with contextlib.suppress(wire.BadMessage):
                reply = wire.decode_reply(frame)
                if reply.stream == self.stream:
                    self._backlog.answer(reply, time.monotonic())
        if self._kind == "dealer":
            self._backlog.retry_if_stalled(time.monotonic())

    def _transmit(self) -> bool:
        """Send what is due. True if the socket would take no more."""
        backlog = self._backlog
        while self._subscribed and (message := backlog.due()) is not None:
            oldest = backlog.oldest if self._kind == "dealer" else None
            try:
                frame = wire.encode(replace(message, seq=backlog.cursor, oldest=oldest))
                self._socket.send(frame, zmq.NOBLOCK)
            except zmq.Again:
                return True
            backlog.transmitted()
        return False


def _checked_seconds(value: float | None, name: str) -> float | None:
    if value is not None and not wire.MIN_TICK <= value <= wire.MAX_TICK:
        raise InputError(f"{name} must be from {wire.MIN_TICK:g} to {wire.MAX_TICK:g} seconds; got {value!r}")
    return None if value is None else float(value)


def _integers(values: ArrayLike, name: str, dtype: type[np.signedinteger[Any]]) -> NDArray[Any]:
    array, limits = np.asarray(values), np.iinfo(dtype)
    if array.size and not np.can_cast(array.dtype, dtype):
        if array.dtype.kind not in "iu":
            raise InputError(f"{name} must be integers, since floats lose ticks; got {array.dtype}")
        if int(array.min()) < limits.min or int(array.max()) > limits.max:
            raise InputError(f"{name} must fit in {limits.dtype}; got {array.min()} to {array.max()}")
    return array
