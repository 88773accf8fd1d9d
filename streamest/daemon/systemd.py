"""Telling systemd how the daemon is, by the protocol of sd_notify."""

import contextlib
import math
import os
import socket
import threading
import time
from collections.abc import Iterator

_WORKING_SHARE = 0.2


class Notifier:
    """Does nothing unless the environment has a NOTIFY_SOCKET.

    Attributes:
        heartbeat_at: the `time.monotonic` of the last sign of life.
    """

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        watchdog = os.environ.get("WATCHDOG_USEC", "")
        self._period = min(max(int(watchdog) / 4e6, 0.01), 5.0) if watchdog.isdecimal() else 5.0
        self._sent_at, self._running = -math.inf, False
        self.heartbeat_at = time.monotonic()

    def ready(self) -> None:
        self._running = True
        self._send("READY=1")

    def stopping(self) -> None:
        self._running = False
        self._send("STOPPING=1")

    def heartbeat(self) -> None:
        """Give a sign of life. While starting or stopping, it also asks for more time."""
        self.heartbeat_at = time.monotonic()
        if self.heartbeat_at - self._sent_at >= self._period:
            self._sent_at = self.heartbeat_at
            self._send("WATCHDOG=1" if self._running else "WATCHDOG=1\nEXTEND_TIMEOUT_USEC=60000000")

    @contextlib.contextmanager
    def counting_work(self) -> Iterator[threading.Thread]:
        """Take hard work for a sign of life too: one step of a large model can outlast any watchdog."""
        done = threading.Event()

        def watch() -> None:
            before = time.process_time()
            while not done.wait(self._period):
                if (now := time.process_time()) - before > _WORKING_SHARE * self._period:
                    self.heartbeat()
                before = now

        thread = threading.Thread(target=watch, name="watchdog", daemon=True)
        thread.start()
        try:
            yield thread
        finally:
            done.set()

    def _send(self, text: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.setblocking(False)
                channel.sendto(text.encode(), self._address)
