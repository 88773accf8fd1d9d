"""The arguments by which commands are given their clicks."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.model import Experiment
    from streamest.offline.files import ClickFiles

Clicks = Annotated[
    list[Path],
    typer.Argument(metavar="CLICKS...", help="A recording, or a --record folder. Several need --merge."),
]
Format = Annotated[str | None, typer.Option("--format", help="The recording's format. Default: by content.")]
Unit = Annotated[
    str | None, typer.Option("--unit", help="The unit of the times in a text file that does not state it.")
]
Merge = Annotated[bool, typer.Option("--merge", help="The files are channels of one recording.")]
Keep = Annotated[Literal["all", "channels", "times"], typer.Option(help="What to use of each click.")]


def open_records(
    experiment: "Experiment",
    paths: list[Path],
    merge: bool,
    format: str | None,
    unit: str | None,
    elsewhere: bool = False,
) -> list["ClickFiles"]:
    """Independent records, or with `merge` one. Unless they are read `elsewhere`, each is tried at once."""
    from streamest.offline.files import ClickFiles

    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError(
            "a recording is named twice: its clicks would count twice, and shrink the error bars"
        )
    paths = [path.absolute() for path in paths] if elsewhere else paths
    groups = [paths] if merge else [[path] for path in paths]
    records = [ClickFiles(experiment, group, format, unit) for group in groups]
    if len(records) > 1 and not elsewhere:
        for record in records:
            record.open()
    return records


def open_record(
    experiment: "Experiment", paths: list[Path], merge: bool, format: str | None, unit: str | None
) -> "ClickFiles":
    check_one(paths, merge)
    return open_records(experiment, paths, True, format, unit)[0]


def check_one(paths: list[Path], merge: bool) -> None:
    if len(paths) > 1 and not merge:
        raise InputError(
            f"{paths[1]}: this command reads one recording. If the files are its channels, add --merge. "
            "`streamest fit` takes independent recordings"
        )
