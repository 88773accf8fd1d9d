"""The live view of a daemon."""

import contextlib
import http.client
import json
import time
import urllib.error
import urllib.request
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.text import Text

from streamest.cli.terminal.render import plain, render_facts, render_report, show
from streamest.errors import InputError

Status = dict[str, Any]

_BARS = "▁▂▃▄▅▆▇█"
_HISTORY = 48
_POLL_SECONDS = 0.5
_LINE_SECONDS = 1.0
_LARGEST_STATUS = 2**22


def fetch_status(url: str) -> Status:
    """The report of the daemon at HOST:PORT, or at a URL with or without /status."""
    base = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/status")
    if not base.startswith(("http://", "https://")):
        raise InputError(f"watch takes the daemon's --http address, as in http://127.0.0.1:9464; got {url!r}")
    try:
        # No proxy: a lab's is for the way out, and does not know the daemon.
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
            f"{base}/status", None, 5
        ) as reply:
            status: Status = json.loads(reply.read(_LARGEST_STATUS))
        render_report(status)
    except urllib.error.HTTPError as error:
        cause = "it is still starting" if error.code == 503 else f"it answers with status {error.code}"
    except (OSError, http.client.HTTPException) as error:
        cause = f"{getattr(error, 'reason', error)}. Is `streamest serve` running, with this --http?"
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        cause = "what answers there is not a streamest daemon"
    else:
        return status
    raise InputError(plain(f"no report from {base}: {cause}").plain)


def watch(url: str, once: bool) -> None:
    """Until Ctrl-C. A daemon that goes away later is waited for."""
    status = fetch_status(url)
    if once:
        show(_rendered(status))
        return
    with contextlib.suppress(KeyboardInterrupt), live_view(Console(highlight=False)) as update:
        note = url
        while True:
            update(status, note)
            time.sleep(_POLL_SECONDS)
            try:
                status, note = fetch_status(url), url
            except InputError as error:
                note = f"This report is old; {error}"


@contextlib.contextmanager
def live_view(console: Console, transient: bool = False) -> Iterator[Callable[[Status, str], None]]:
    """Gives a function to call with each report and a heading. Without a terminal it prints changes."""
    if not console.is_terminal:
        yield _Lines(console)
        return
    history: deque[Status] = deque(maxlen=_HISTORY)
    with Live(console=console, auto_refresh=False, transient=transient) as live:

        def update(status: Status, note: str) -> None:
            if history and status["clicks"] < history[-1]["clicks"]:
                history.clear()
            if not history or status["estimates"] != history[-1]["estimates"]:
                history.append(status)
            live.update(Group(plain(note, "dim"), Text(), _rendered(status), _trends(history)), refresh=True)

        yield update


class _Lines:
    def __init__(self, console: Console) -> None:
        self._console, self._note, self._line, self._due = console, "", "", 0.0

    def __call__(self, status: Status, note: str) -> None:
        if note != self._note:
            self._note = note
            self._console.print(plain(note), soft_wrap=True)
        parts = [f"{status['clicks']:,} clicks", str(status["status"])]
        for name, estimate in status["estimates"].items():
            if estimate["value"] is not None and estimate["std_error"] is not None:
                parts.append(f"{name} = {estimate['value']:.6g} ± {estimate['std_error']:.2g}")
        line = "; ".join(parts + status["warnings"])
        if line != self._line and time.monotonic() >= self._due:
            self._line, self._due = line, time.monotonic() + _LINE_SECONDS
            self._console.print(plain(line), soft_wrap=True)


def _rendered(status: Status) -> RenderableType:
    note = "Provisional: the estimate may not hold the latest clicks yet." if "provisional" in status else ""
    return Group(render_report(status), Text(note, "dim"))


def _trends(history: deque[Status]) -> RenderableType:
    """Each parameter's recent estimates as a row of bars."""
    rows = {}
    for name in history[-1]["estimates"]:
        values = [status["estimates"].get(name, {}).get("value") for status in history]
        if len(known := [value for value in values if value is not None]) > 1 and min(known) < max(known):
            low, high = min(known), max(known)
            bars = "".join(_BARS[round((value - low) / (high - low) * (len(_BARS) - 1))] for value in known)
            rows[f"{name} over time"] = f"{bars}  {low:.5g} to {high:.5g}"
    return render_facts(rows)
