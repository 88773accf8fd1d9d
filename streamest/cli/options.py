"""Arguments and output that the commands share."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.model import Experiment

ExperimentPath = Annotated[Path, typer.Argument(metavar="EXP", help="The experiment file.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a fixed parameter, or a free one's reference."),
]
Threads = Annotated[int | None, typer.Option(min=1, help="Threads to compute on. Default: every core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, not on local cores.")
]


def open_experiment(path: Path, settings: list[str] | None) -> "Experiment":
    """Load the experiment file with the --set options applied."""
    from streamest.model import load_experiment

    values = {}
    for setting in settings or []:
        name, _, text = setting.partition("=")
        if not text.strip():
            raise InputError(
                f"--set takes NAME=NUMBER, as in --set gamma=1.5 or --set t0=2ns; got {setting!r}"
            )
        values[name.strip()] = text
    return load_experiment(path, values)


def print_json(result: dict[str, Any]) -> None:
    """Write one object to standard output, with null in place of NaN and infinity."""
    from streamest.arrays import json_form

    print(json.dumps(json_form(result), allow_nan=False))
