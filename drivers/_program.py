"""What the drivers share: their options, the loop that sends, and how they end."""

import argparse
import importlib
import logging
import math
import signal
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from streamest.clicks.batch import Batch
from streamest.console import repeat_lost_interrupts, spell_out_missing_characters
from streamest.errors import InputError, RunFailed
from streamest.wire.publisher import Publisher


class FromFile(NamedTuple):
    """A batch, with the name of its recording and the number of clicks before it there."""

    batch: Batch
    recording: tuple[str, int]


class Doubts(NamedTuple):
    """What the daemon's report is to say of the clicks."""

    warnings: list[str]


Batches = Generator[Batch | FromFile | Doubts, None, None]

log = logging.getLogger("streamest")

# A clock is started again at this tag, about 100 days of picoseconds, before it outgrows int64.
CLOCK_LIMIT = 87 * 10**17
_PEERS = {"push": "pull", "pub": "sub", "dealer": "router"}


def parser(name: str, description: str | None) -> argparse.ArgumentParser:
    """A parser with the options of every driver.

    A source that can wait for the daemon sets `patient`, and one that is no hardware clears `device`.
    """
    parser = argparse.ArgumentParser(prog=f"python -m streamest.drivers.{name}", description=description)
    parser.set_defaults(patient=False, device=True)
    add = parser.add_argument_group("sending").add_argument
    add("--to", required=True, metavar="URL", help="the daemon's address, such as tcp://127.0.0.1:5555")
    add(
        "--socket",
        choices=list(_PEERS),
        default="push",
        help="for a daemon on pull, sub or router; dealer sends again what a crash lost (default: push)",
    )
    add("--bind", action="store_true", help="listen on URL, for a daemon started with --connect")
    add("--key", type=Path, metavar="FILE", help="for CURVE, this sender's .key_secret file")
    add("--server-key", type=Path, metavar="FILE", help="for CURVE, the daemon's .key file")
    add("--insecure", action="store_true", help="allow --bind beyond loopback without keys")
    add(
        "--backlog",
        type=positive,
        default=128.0,
        metavar="MB",
        help="how much to hold while the daemon is away or slow, at 12 bytes a click (default: 128)",
    )
    return parser


def positive(text: str) -> float:
    """An argparse type."""
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number above 0, not {text!r}")


def import_vendor(modules: Sequence[str], package: str, tested: str) -> ModuleType:
    """The first of a vendor's modules that loads. A missing shared library raises OSError."""
    causes = []
    for module in modules:
        try:
            return importlib.import_module(module)
        except (ImportError, OSError) as error:
            causes.append(str(error))
    raise InputError(
        f"cannot load the vendor's library ({'; '.join(causes)}). "
        f"Install the device's software, and run: pip install {package} (tested with version {tested})"
    )


def run(parser: argparse.ArgumentParser, acquire: Callable[[argparse.Namespace], Batches]) -> None:
    """Send what `acquire` yields until it ends or is interrupted. Closing it must release the device.

    It raises RunFailed if the device stops unasked. What it gave before is still delivered.
    """
    spell_out_missing_characters()
    repeat_lost_interrupts()
    options = parser.parse_args()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    log.setLevel(logging.INFO)
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    try:
        _send(options, acquire)
    except KeyboardInterrupt:
        pass
    except (InputError, OSError, RunFailed) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunFailed) else 2)


def _send(options: argparse.Namespace, acquire: Callable[[argparse.Namespace], Batches]) -> None:
    publisher = Publisher(
        options.to,
        socket=options.socket,
        bind=options.bind,
        key=options.key,
        server_key=options.server_key,
        insecure=options.insecure,
        backlog=int(options.backlog * 1e6),
        block=options.patient,
    )
    peer = _PEERS[options.socket]
    log.info("sending over %s to `streamest serve --socket %s`; Ctrl-C stops", publisher.url, peer)
    clicks = gaps = 0
    begun = False
    try:
        with publisher:
            try:
                with closing(acquire(options)) as items:
                    for item in items:
                        if isinstance(item, Doubts):
                            publisher.warn(item.warnings)
                            continue
                        batch, recording = item if isinstance(item, FromFile) else (item, None)
                        publisher.send_batch(batch, recording=recording)
                        clicks, gaps, begun = clicks + len(batch), gaps + batch.gap, True
            except (InputError, OSError, RunFailed) as error:
                # A device that has worked and then fails is no bad input: another start may mend it.
                if not (isinstance(error, RunFailed) or (begun and options.device)):
                    raise
                log.warning("%s; delivering the last clicks", error)
                publisher.flush()
                raise RunFailed(str(error)) from error
            publisher.flush()
    finally:
        if clicks:
            log.info(
                "%d clicks, %d gaps; %d clicks discarded for want of room", clicks, gaps, publisher.discarded
            )
