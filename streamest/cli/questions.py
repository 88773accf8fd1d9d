"""The commands that ask which model, and which state: compare and states."""

import math
import os
from dataclasses import asdict
from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamest.cli.options import ExperimentPath, Json, Scheduler, Set, Threads, open_experiment, print_json
from streamest.cli.outputs import check_outputs
from streamest.cli.recordings import Clicks, Format, Keep, Merge, Unit, open_record, open_records
from streamest.cli.terminal.progress import stages
from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.model import Experiment

app = typer.Typer()


@app.command()
def compare(
    paths: Annotated[list[Path], typer.Argument(metavar="EXP...", help="The rival experiment files.")],
    on: Annotated[list[Path], typer.Option(metavar="CLICKS", help="A recording. Repeat it for several.")],
    merge: Merge = False,
    scheduler: Scheduler = None,
    keep: Keep = "all",
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Fit rival models to the same clicks, and rank them by BIC."""
    from streamest.cli.terminal import render
    from streamest.offline import comparison

    experiments = _open_rivals(paths, settings or [])
    records = open_records(experiments[0], on, merge, format, unit, scheduler is not None)
    with stages():
        result = comparison.compare(experiments, *records, threads=threads, keep=keep, scheduler=scheduler)
    if json:
        return print_json(result.to_dict())
    render.show(render.render_comparison(result.to_dict()))


@app.command()
def states(
    experiment_path: ExperimentPath,
    clicks: Clicks,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV to write: tag,channel,p0,p1,...")],
    smooth: Annotated[bool, typer.Option("--smooth", help="Use the later clicks too.")] = False,
    at: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take the values from this output of `fit --json`.")
    ] = None,
    merge: Merge = False,
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """The chance of each level just after each click, at the reference values."""
    from streamest.cli.terminal import render
    from streamest.offline.levels import follow_levels

    experiment = open_experiment(experiment_path, settings)
    if at is not None:
        set_by_hand = {setting.partition("=")[0].strip() for setting in settings or []}
        experiment = experiment.with_values(
            _fitted(at, [n for n in experiment.names if n not in set_by_hand])
        )
    check_outputs([experiment_path, *clicks, *filter(None, [at])], None, out)
    record, levels = open_record(experiment, clicks, merge, format, unit), range(math.prod(experiment.dims))
    row, unfinished = "%d,%d" + ",%.9g" * len(levels) + "\n", out.with_name(f"{out.name}.{os.getpid()}.part")
    try:
        with stages(), unfinished.open("w", encoding="ascii") as file:

            def write(tags: Any, channels: Any, chances: Any) -> None:
                file.writelines(
                    map(row.__mod__, zip(tags.tolist(), channels.tolist(), *chances.T.tolist(), strict=True))
                )

            file.write(",".join(["tag", "channel", *(f"p{level}" for level in levels)]) + "\n")
            result = asdict(follow_levels(experiment, record, smooth, write))
        unfinished.replace(out)
    finally:
        unfinished.unlink(missing_ok=True)
    if json:
        return print_json(
            result
            | {"out": str(out), "values": dict(zip(experiment.names, experiment.reference, strict=True))}
        )
    facts = {
        "Clicks": render.describe_input(result),
        "At": render.describe_reference(experiment),
        "Mean chance": ", ".join(f"p{level} = {mean:.3g}" for level, mean in enumerate(result["mean"])),
        "Written": str(out),
    }
    render.show(render.render_warnings(result["warnings"]), render.render_facts(facts))


def _open_rivals(paths: list[Path], settings: list[str]) -> list["Experiment"]:
    """Each takes the settings whose parameters it has. One that none has is refused by the first."""

    def has(experiment: "Experiment", setting: str) -> bool:
        return setting.partition("=")[0].strip() in (*experiment.names, *experiment.fixed)

    experiments = [open_experiment(path, None) for path in paths]
    if not settings:
        return experiments
    unknown = [setting for setting in settings if not any(has(other, setting) for other in experiments)]
    return [
        open_experiment(path, unknown + [setting for setting in settings if has(experiment, setting)])
        for path, experiment in zip(paths, experiments, strict=True)
    ]


def _fitted(path: Path, names: list[str]) -> dict[str, float]:
    content = path.read_bytes()
    try:
        estimates = loads(content)["estimates"]
        values = {name: float(e["value"]) for name, e in estimates.items() if e["value"] is not None}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise InputError(f"{path}: is not what `streamest fit --json` prints") from None
    if missing := [name for name in names if name not in values]:
        raise InputError(f"{path}: has no one value of {missing[0]}. Give it with --set {missing[0]}=VALUE")
    return {name: values[name] for name in names}
