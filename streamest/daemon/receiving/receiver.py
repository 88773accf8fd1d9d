"""The thread that owns the ZeroMQ socket: frames in, acknowledgements out."""

import contextlib
import threading
import time
from collections import deque

import zmq

from streamest.daemon.receiving.authentication import Authenticator
from streamest.daemon.receiving.connections import Connections
from streamest.daemon.receiving.inbox import Arrival, Connection, Inbox
from streamest.daemon.settings import Settings
from streamest.daemon.throttled_log import ThrottledLog
from streamest.wire import messages as wire
from streamest.wire.endpoints import attach
from streamest.wire.wakeup import Wakeup

_SOCKET_TYPES = {"pull": zmq.PULL, "sub": zmq.SUB, "router": zmq.ROUTER}
# ZeroMQ cuts the connection at a larger frame. One between the wire's limit and this is read, and counted.
_CUT_OFF = 4 * wire.MAX_BYTES
_BURST = 64
_DRAIN_SECONDS, _DRAINED_SECONDS, _DRAIN_FILL = 1.0, 0.05, 1.5


class Receiver:
    """Fills the inbox. When that is full, PULL and ROUTER stop reading, and SUB throws frames away.

    Attributes:
        url: the address, with the port that a wildcard was given.
        heard: the listening clock; see `Arrival`.
        shed: how many frames were thrown away.
        stopped: set once no more frames will be put.
    """

    def __init__(self, settings: Settings, inbox: Inbox) -> None:
        self.heard, self.shed = 0.0, 0
        self._log = ThrottledLog()
        self.stopped = threading.Event()
        self._kind, self._connects, self._inbox = settings.socket, settings.connect is not None, inbox
        self._replies: deque[list[bytes]] = deque()
        self._stop_at: float | None = None
        self._closing = self._shedding = False
        with contextlib.ExitStack() as self._resources:
            context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
            self._resources.callback(context.destroy, linger=0)
            self._socket = socket = context.socket(_SOCKET_TYPES[self._kind])
            socket.maxmsgsize, socket.rcvhwm = _CUT_OFF, 8
            if self._kind == "sub":
                socket.subscribe(b"")
            self._authenticator = (
                Authenticator(socket, settings.key, settings.allow) if settings.key else None
            )
            self.connections = Connections(socket)
            self._resources.callback(self._close_socket)
            self.url = attach(socket, settings.url, bind=not self._connects)
            self._wakeup = Wakeup(context)
            self._resources = self._resources.pop_all()
        self._thread = threading.Thread(target=self._run, name="receiver", daemon=True)
        self._thread.start()

    @property
    def failed(self) -> bool:
        return not self._thread.is_alive() and not self.stopped.is_set()

    def reply(self, peer: bytes, reply: wire.Reply) -> None:
        self._replies.append([peer, wire.encode_reply(reply)])
        self._wakeup.signal()

    def stop_reading(self) -> None:
        """Take in what is on its way, and then no more."""
        if self._stop_at is None:
            self._stop_at = time.monotonic() + _DRAIN_SECONDS
            self._wakeup.signal()

    def close(self) -> None:
        self._closing = True
        self._wakeup.signal()
        self._thread.join()
        self._resources.close()

    def _close_socket(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._socket.close(linger=500 if self._kind == "router" else 0)

    def _run(self) -> None:
        poller = zmq.Poller()
        for socket in (self._wakeup.socket, self.connections.monitor):
            poller.register(socket, zmq.POLLIN)
        if self._authenticator is not None:
            poller.register(self._authenticator.requests, zmq.POLLIN)
        quiet_since = 0.0
        while not self._closing:
            reading, began = self._has_room() and not self.stopped.is_set(), time.monotonic()
            poller.register(self._socket, zmq.POLLIN if reading else 0)
            stop_at = self._stop_at
            if not (ready := dict(poller.poll(0))):
                ready = dict(poller.poll(50 if reading else 5))
                self.heard += (time.monotonic() - began) * reading
            if self._wakeup.socket in ready:
                self._wakeup.clear()
                self._send_replies()
            if self._authenticator is not None and self._authenticator.requests in ready:
                self._authenticator.answer()
            if self.connections.monitor in ready:
                self.connections.update(self.heard)
            if self._socket in ready:
                self._read()
            elif reading and self._connects and self.connections.abandoned:
                self._reconnect()
            # Quiet before the stop says nothing of what is on its way.
            if stop_at is None or self._socket in ready:
                quiet_since = self.heard
            if stop_at is not None and not self.stopped.is_set():
                drained = self.heard - quiet_since >= _DRAINED_SECONDS
                if drained or time.monotonic() > stop_at:
                    if self._kind != "router":  # So that senders keep their clicks for the next daemon.
                        self._close_socket()
                    self.stopped.set()
                    self._inbox.wake()
                    if self._kind != "router":
                        return
        self._send_replies()

    def _has_room(self) -> bool:
        return self._kind == "sub" or self._inbox.fill < (1.0 if self._stop_at is None else _DRAIN_FILL)

    def _read(self) -> None:
        for _ in range(_BURST):
            try:
                frame = self._socket.recv(zmq.NOBLOCK, copy=False)
            except zmq.Again:
                return
            peer = b""
            if self._kind == "router":
                peer, frame = frame.bytes, self._socket.recv(copy=False)
            self._put(self._content(frame), self.connections.of(frame, self.heard), peer)
            if not self._has_room():
                return

    def _content(self, frame: zmq.Frame) -> bytes | wire.BadMessage:
        if frame.more:
            while self._socket.recv(copy=False).more:
                pass
            return wire.BadMessage("malformed", "it has several frames; a message has one")
        return wire.size_fault(len(frame)) or frame.bytes

    def _put(self, content: bytes | wire.BadMessage, connection: Connection, peer: bytes) -> None:
        # Shedding down to half makes one long gap, where keeping the queue full would make thousands.
        if self._kind == "sub" and self._inbox.fill >= (0.5 if self._shedding else 1.0):
            self._shedding, self.shed = True, self.shed + 1
            self._log.warn("shed", "messages come faster than they can be used; dropping some")
            return
        self._inbox.put(Arrival(content, connection, peer, self.heard, time.monotonic(), self._shedding))
        self._shedding = False

    def _reconnect(self) -> None:
        """After a frame over the cut-off, a connecting socket stays away until it is told otherwise."""
        self.connections.retried()
        with contextlib.suppress(zmq.ZMQError):
            self._socket.disconnect(self.url)
        self._socket.connect(self.url)

    def _send_replies(self) -> None:
        while self._replies:
            self._socket.send_multipart(self._replies.popleft())
