"""The command inspect."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import typer

from streamest.cli.options import Json, print_json
from streamest.cli.recordings import Clicks, Format, Merge, Unit, check_one
from streamest.cli.terminal.progress import progress
from streamest.clicks.durations import duration

if TYPE_CHECKING:
    from streamest.clicks.batch import Batch
    from streamest.formats.inspection import Summary
    from streamest.formats.recording import Recording

app = typer.Typer()


@app.command()
def inspect(
    clicks: Clicks,
    merge: Merge = False,
    format: Format = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Describe a recording: its channels, their rates, and their likely dead times and delays."""
    from streamest.formats.inspection import summarise
    from streamest.formats.recording import merge_clicks

    check_one(clicks, merge)
    recording = merge_clicks(clicks, format=format, unit=unit)
    summary = summarise(recording, _with_progress(recording))
    if json:
        print_json(summary.to_dict())
    else:
        _show(summary)


def _with_progress(recording: "Recording") -> Iterator["Batch"]:
    with progress("reading") as show:
        for batch in recording:
            show(recording.progress)
            yield batch


def _show(summary: "Summary") -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    for warning in summary.warnings:
        console.print(f"warning: {warning}", style="yellow", soft_wrap=True)
    assumed = "not in the file, so 1 ps is assumed (--unit sets another)"
    console.print(f"format    {summary.format}")
    console.print(f"clicks    {summary.clicks:,}")
    console.print(f"duration  {_time(summary.duration, 7)}")
    console.print(f"tick      {_time(summary.tick, 7) if summary.tick else assumed}")
    if summary.timing.period:
        origin = "" if summary.timing.stated else ", from the clicks"
        console.print(f"period    {_time(summary.timing.period, 8)}{origin}")
    console.print(f"gaps      {summary.gaps:,}")
    if not summary.channels:
        return

    table = Table(box=None, pad_edge=False)
    for title in ("channel", "clicks", "rate (1/s)", "shortest interval", "suggested dead_time"):
        table.add_column(title, justify="right")
    for number, channel in summary.channels.items():
        rate = channel.rate
        table.add_row(
            str(number),
            f"{channel.clicks:,}",
            "-" if rate is None else f"{rate:,.0f}" if 1e3 <= rate < 1e12 else f"{rate:.4g}",
            _time(channel.shortest_interval, 5),
            _time(channel.dead_time, 3),
        )
    console.print()
    console.print(table)
    if any(channel.dead_time is None for channel in summary.channels.values()):
        console.print("\nA dead time is suggested only where a detector's intervals begin at a sharp edge.")
    if lines := summary.timing.lines():
        console.print("\nSuggested for the experiment file:\n")
        console.print("\n".join(lines), soft_wrap=True)


def _time(seconds: float | None, digits: int) -> str:
    return "-" if seconds is None else duration(seconds, digits)
