"""The read-only HTTP server: the page at /, and /status, /metrics and /healthz."""

import contextlib
import ipaddress
import json
import socket
import socketserver
import sys
import threading
import time
from collections.abc import Callable, Mapping
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import ProcessCollector, generate_latest

from streamest.charts.result import estimate_charts, record_charts
from streamest.daemon.reporting.metrics import DaemonCollector
from streamest.daemon.reporting.status_snapshot import StatusSnapshot
from streamest.errors import InputError
from streamest.model import Experiment
from streamest.page.content import Fact, encoded, rate_text, summary_of
from streamest.page.document import document, policy
from streamest.page.live import LiveCharts

_TEXT = "text/plain; charset=utf-8"
_JSON, _HTML = "application/json", "text/html; charset=utf-8"
_MOST_CLIENTS = 64
_IDLE_SECONDS, _LONG_LAG_SECONDS = 3.0, 1.0


class WebServer(socketserver.ThreadingTCPServer):
    """Listens on HOST:PORT at once, from threads of its own.

    Args:
        snapshot: what to show, or None while the daemon is starting.
        alive: whether the daemon's loop is turning.
        info: the labels of streamest_info.
        experiment: the one that the page is about.
    """

    allow_reuse_address = sys.platform != "win32"  # There it would allow sharing a port in use.
    daemon_threads = True
    request_queue_size = _MOST_CLIENTS

    def __init__(
        self,
        address: str,
        snapshot: Callable[[], StatusSnapshot | None],
        alive: Callable[[], bool],
        info: Mapping[str, str],
        experiment: Experiment,
    ) -> None:
        host, _, port = address.rpartition(":")
        if not (port.isdecimal() and int(port) < 2**16):
            raise InputError(f"--http takes HOST:PORT, as in 127.0.0.1:9464; got {address!r}")
        host = host or "127.0.0.1"
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host.strip("[]"), int(port)), _Handler)
        except (OSError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot listen on --http {address}: {cause}. Give another address") from None
        self.url = f"http://{host}:{self.server_address[1]}"
        self._snapshot, self._alive, self._info = snapshot, alive, info
        self._experiment = experiment
        self._charts = {
            "/page/clicks": LiveCharts(lambda report, _: record_charts(experiment, report)),
            "/page/charts": LiveCharts(partial(estimate_charts, experiment)),
        }
        self._own_name = host.lower() if _is_loopback(str(self.server_address[0])) else None
        self._client_slots = threading.BoundedSemaphore(_MOST_CLIENTS)
        self._process = ProcessCollector(registry=None)
        self.thread = threading.Thread(target=self.serve_forever, args=(0.05,), name="http", daemon=True)
        self.thread.start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._client_slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):
                super().finish_request(request, client_address)
        finally:
            self._client_slots.release()

    def admits(self, host: str | None) -> bool:
        """Whether to answer a request with this Host.

        A web site can point its own name at 127.0.0.1, and so have a browser read from loopback for it.
        """
        if self._own_name is None or host is None:
            return True
        try:
            name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
        except ValueError:
            return False
        return name in (self._own_name, "localhost") or _is_loopback(name)

    def answer(self, target: str) -> tuple[HTTPStatus, str, bytes]:
        """The status, the content type and the body."""
        path, _, query = target.partition("?")
        if path == "/":
            try:
                return HTTPStatus.OK, _HTML, document()
            except InputError as error:
                return HTTPStatus.INTERNAL_SERVER_ERROR, _TEXT, f"{error}\n".encode()
        if path not in ("/status", "/metrics", "/healthz", "/page/summary", *self._charts):
            return HTTPStatus.NOT_FOUND, _TEXT, b"streamest serves /, /status, /metrics and /healthz\n"
        if (snapshot := self._snapshot()) is None:
            if path.startswith("/page/"):
                return HTTPStatus.OK, _JSON, encoded({"starting": True})
            return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"starting\n"
        if path == "/page/summary":
            return HTTPStatus.OK, _JSON, encoded(self._summary(snapshot))
        if path in self._charts:
            version = query.removeprefix("have=")
            return HTTPStatus.OK, _JSON, self._charts[path].since(version, snapshot.report, snapshot.history)
        if path == "/status":
            return HTTPStatus.OK, _JSON, json.dumps(snapshot.status(), allow_nan=False).encode()
        if path == "/metrics":
            samples = generate_latest(DaemonCollector(snapshot, self._info)) + generate_latest(self._process)
            return HTTPStatus.OK, "text/plain; version=0.0.4; charset=utf-8", samples
        if self._alive():
            return HTTPStatus.OK, _TEXT, b"ok\n"
        return HTTPStatus.SERVICE_UNAVAILABLE, _TEXT, b"stuck or failing; see the log\n"

    def _summary(self, snapshot: StatusSnapshot) -> dict[str, Any]:
        health = snapshot.health
        facts: list[Fact] = [("lag", f"{health.lag:.1f} s", health.lag > _LONG_LAG_SECONDS)]
        if refused := sum(health.rejected.values()):
            facts.append(("refused messages", f"{refused:,}", True))
        facts += [
            (f"channel {channel}", rate_text(rate), False) for channel, rate in health.click_rates.items()
        ]
        idle = not snapshot.report.clicks or time.time() - health.last_click_at > _IDLE_SECONDS
        return summary_of(self._experiment, snapshot.report, facts) | {"idle": idle}


def _is_loopback(address: str) -> bool:
    try:
        parsed = ipaddress.ip_address(address)
    except ValueError:
        return False
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


class _Handler(BaseHTTPRequestHandler):
    server: WebServer
    timeout = 10
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        if self.server.admits(self.headers.get("Host")):
            self._send(*self.server.answer(self.path))
        else:
            refusal = f"this daemon listens on loopback, and answers only as localhost or {self.server.url}\n"
            self._send(HTTPStatus.FORBIDDEN, _TEXT, refusal.encode())

    def do_POST(self) -> None:
        self._send(HTTPStatus.METHOD_NOT_ALLOWED, _TEXT, b"read-only\n")

    do_HEAD = do_GET
    do_PUT = do_PATCH = do_DELETE = do_POST

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        allowed = policy(live=True) if kind == _HTML else "default-src 'none'"
        self.send_header("Content-Security-Policy", f"{allowed}; frame-ancestors 'none'")
        self.end_headers()
        if self.command != "HEAD":
            # The timeout is for each write, and the page is megabytes long.
            for first in range(0, len(body), 2**16):
                self.wfile.write(body[first : first + 2**16])

    def version_string(self) -> str:
        return "streamest"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged."""
