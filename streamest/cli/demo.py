"""The demonstration: a bundled record, a real socket and a real daemon, in one process."""

import contextlib
import logging
import math
import signal
import threading
import time
from collections.abc import Iterable, Iterator
from importlib import resources
from typing import Any

from rich.console import Console
from rich.text import Text

from streamest.cli.terminal.render import describe_reference, plain, render_report, show
from streamest.cli.watching import live_view
from streamest.clicks.batch import Batch
from streamest.clicks.files import open_clicks
from streamest.daemon import Daemon, Settings
from streamest.model import parse_experiment
from streamest.simulation import simulate_batches
from streamest.wire.playback import play
from streamest.wire.publisher import Publisher

_NAME, _SEED = "quantum-dot", 1
_HEADING = "A simulated quantum dot, pulsed and blinking, sent through ZeroMQ in slow motion."
_SECONDS, _PATIENCE_SECONDS = 10.0, 300.0
_ENDLESS = 10**11


def run_demo(
    threads: int | None, quiet: bool, stay: bool = False, http: str = "127.0.0.1:0"
) -> dict[str, Any]:
    """Gives the final report, and shows it unless `quiet`. With `stay`, clicks keep coming until a signal."""
    logging.getLogger("streamest.daemon").setLevel(logging.WARNING)
    data = resources.files("streamest.replay_data")
    experiment = parse_experiment((data / f"{_NAME}.toml").read_text("utf-8"), source=f"{_NAME}.toml")
    with resources.as_file(data / f"{_NAME}.npy") as path:
        bundled = list(open_clicks(path))
    duration = int(bundled[-1].tags[-1] - bundled[0].tags[0]) * experiment.record.tick
    speed = math.inf if quiet and not stay else duration / _SECONDS
    batches = simulate_batches(experiment, clicks=_ENDLESS, seed=_SEED) if stay else bundled
    with (
        Daemon(experiment, Settings(bind="tcp://127.0.0.1:*", http=http, threads=threads)) as daemon,
        _stop_signals() as stopped,
    ):
        hint = "Ctrl-C ends it." if stay else "--stay keeps it running."
        Console(stderr=True).print(plain(f"The page is at {daemon.http_url}/  {hint}"), soft_wrap=True)
        with live_view(Console(stderr=True, quiet=quiet, highlight=False), transient=True) as update:
            for _ in _steps(daemon, play(batches, speed)):
                if status := daemon.status():
                    update(status, _HEADING)
                if stopped.is_set():
                    break
    # Whoever has interrupted will not wait for one more estimate.
    report = status if stopped.is_set() and status else daemon.report().to_dict()
    if not quiet:
        show(
            Text(),
            render_report(report),
            Text(),
            plain(f"It was simulated with {describe_reference(experiment)}."),
        )
    return report


def _steps(daemon: Daemon, batches: Iterable[Batch]) -> Iterator[None]:
    """Send the batches, then wait for the estimate from all of them. Yields many times a second."""
    sent = 0
    with Publisher(daemon.url) as publisher:
        for batch in batches:
            publisher.send_batch(batch)
            sent += len(batch)
            yield
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        yield
        status = daemon.status()
        if (
            status
            and "provisional" not in status
            and status["clicks"] + sum(status["dropped"].values()) >= sent
        ):
            return
        time.sleep(0.1)


@contextlib.contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """Set by Ctrl-C or SIGTERM, so that the demo still ends with its report."""
    stopped = threading.Event()
    before = {n: signal.signal(n, lambda *_: stopped.set()) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
