"""The commands serve, publish, watch, keygen and demo."""

import math
import re
import signal
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from streamest.cli.options import ExperimentPath, Json, Set, Threads, open_experiment, print_json
from streamest.cli.recordings import Clicks, Format, Merge, Unit, check_one
from streamest.errors import InputError, RunFailed

app = typer.Typer()

Insecure = Annotated[bool, typer.Option("--insecure", help="Allow binding beyond loopback without keys.")]

_SIZE = re.compile(r"(\d{1,18}\.?\d*) *(?:([kmgt])(i?))?b?", re.IGNORECASE)


@app.command()
def serve(
    experiment_path: ExperimentPath,
    socket: Annotated[
        Literal["pull", "sub", "router"], typer.Option(help="With router, messages are acknowledged.")
    ] = "pull",
    bind: Annotated[
        str | None, typer.Option(metavar="URL", help="Listen here. Default: tcp://127.0.0.1:5555.")
    ] = None,
    connect: Annotated[str | None, typer.Option(metavar="URL", help="Connect to a sender instead.")] = None,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For /status, /metrics and /healthz.")
    ] = "127.0.0.1:9464",
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Save here, and resume from here.")
    ] = None,
    record: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the stream here.")] = None,
    record_limit: Annotated[
        str, typer.Option(metavar="SIZE", help="Delete the oldest of --record beyond this.")
    ] = "10GB",
    new_run: Annotated[
        bool, typer.Option("--new-run", help="Put aside what --state and --record hold, and start afresh.")
    ] = False,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="The daemon's .key_secret file.")] = None,
    allow: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="A sender's .key file, or a folder of them.")
    ] = None,
    insecure: Insecure = False,
    settings: Set = None,
    threads: Threads = None,
    json: Annotated[bool, typer.Option("--json", help="Print the last report on stopping.")] = False,
) -> None:
    """Run the daemon. SIGTERM or Ctrl-C saves and stops; SIGUSR1 starts a new run."""
    if hasattr(signal, "SIGUSR1"):  # Until there is a run to end, it must not end the process.
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    from streamest.daemon import Daemon, Settings

    options = Settings(
        socket=socket,
        bind=bind,
        connect=connect,
        http=http,
        state=state,
        record=record,
        record_limit=_bytes(record_limit),
        new_run=new_run,
        key=key,
        allow=allow or (),
        insecure=insecure,
        threads=threads,
    )
    daemon = Daemon(open_experiment(experiment_path, settings), options)
    for name in ("SIGINT", "SIGTERM", "SIGBREAK"):  # The last is how Windows' supervisors ask.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: daemon.stop())
    if hasattr(signal, "SIGUSR1"):
        signal.signal(signal.SIGUSR1, lambda *_: daemon.new_run())
    # The loop gives up the GIL at every kernel, and by default would wait 5 ms each time to get it back.
    sys.setswitchinterval(0.0005)
    failure = None
    try:
        daemon.run()
    except RunFailed as error:
        failure = error
    if json:
        print_json(daemon.report().to_dict())
    if failure is not None:
        raise failure


@app.command()
def publish(
    clicks: Clicks,
    to: Annotated[str, typer.Option(metavar="URL", help="The daemon, as in tcp://127.0.0.1:5555.")],
    socket: Annotated[
        Literal["push", "pub", "dealer"], typer.Option(help="For a daemon on pull, sub or router.")
    ] = "push",
    speed: Annotated[str, typer.Option(metavar="X|max", help="1 is the speed it was recorded at.")] = "max",
    bind: Annotated[bool, typer.Option("--bind", help="Listen on URL, for serve --connect.")] = False,
    key: Annotated[Path | None, typer.Option(metavar="FILE", help="This sender's .key_secret file.")] = None,
    server_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The daemon's .key file.")] = None,
    insecure: Insecure = False,
    timeout: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", min=0, help="Give up if nothing is taken for this long."),
    ] = None,
    merge: Merge = False,
    format: Format = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Send a recording to the daemon. With dealer, it ends once all is acknowledged."""
    from streamest.cli.terminal.render import render_warnings, show
    from streamest.formats.recording import merge_clicks
    from streamest.wire.playback import play
    from streamest.wire.publisher import Publisher

    check_one(clicks, merge)
    pace, recording = _speed(speed), merge_clicks(clicks, format=format, unit=unit)
    sent = told = 0
    try:
        with Publisher(
            to,
            socket=socket,
            bind=bind,
            key=key,
            server_key=server_key,
            insecure=insecure,
            backlog=2**25,
            block=True,
            timeout=timeout,
        ) as publisher:
            for batch in play(recording, pace):
                if len(recording.warnings) > told:  # The report must not look sound until the file ends.
                    publisher.warn(recording.warnings)
                    told = len(recording.warnings)
                publisher.send_batch(batch)
                sent += len(batch)
            publisher.warn(recording.warnings)
    except TimeoutError as error:
        raise InputError(str(error)) from None
    if json:
        print_json({"clicks": sent, "stream": publisher.stream, "warnings": recording.warnings})
    else:
        show(render_warnings(recording.warnings), f"Sent {sent:,} clicks.")


@app.command()
def watch(
    url: Annotated[
        str, typer.Argument(metavar="[URL]", help="The daemon's --http.")
    ] = "http://127.0.0.1:9464",
    once: Annotated[bool, typer.Option("--once", help="Show the report once, and exit.")] = False,
    json: Json = False,
) -> None:
    """Show a daemon's estimate as it changes. Ctrl-C ends it."""
    from streamest.cli import watching

    if json:
        print_json(watching.fetch_status(url))
    else:
        watching.watch(url, once)


@app.command()
def keygen(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")],
    json: Json = False,
) -> None:
    """Make a CURVE key pair, for the daemon or for one sender."""
    from streamest.cli.terminal.render import plain, show
    from streamest.wire.keys import write_keys

    public, secret = write_keys(name)
    if json:
        print_json({"public": str(public), "secret": str(secret)})
    else:
        show(plain(f"Give {public} to the other side. Keep {secret} on this computer."))


@app.command()
def demo(
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep the clicks and the page going until Ctrl-C.")
    ] = False,
    http: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="For the page. Port 0 is any.")
    ] = "127.0.0.1:0",
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Send a bundled record through ZeroMQ into the daemon, and show the estimate as it sharpens."""
    from streamest.cli.demo import run_demo

    report = run_demo(threads, quiet=json, stay=stay, http=http)
    if json:
        print_json(report)


def _bytes(text: str) -> int:
    if not (match := _SIZE.fullmatch(text.strip())):
        raise InputError(f"--record-limit takes a size such as 500MB or 10GB; got {text!r}")
    number, prefix, binary = match.groups()
    return int(float(number) * (1024 if binary else 1000) ** " kmgt".index((prefix or " ").lower()))


def _speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--speed takes a number above 0, or max; got {text!r}")
    return speed
