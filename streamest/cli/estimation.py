"""The commands that filter recordings: score, scan, replay, fit and bench."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamest.cli.options import ExperimentPath, Json, Scheduler, Set, Threads, open_experiment, print_json
from streamest.cli.outputs import CurvesFolder, Html, Outputs, Plot, check_outputs
from streamest.cli.recordings import Clicks, Format, Keep, Merge, Unit, open_record, open_records
from streamest.cli.terminal.progress import progress, stages
from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.estimate import Report
    from streamest.model import Experiment

app = typer.Typer()

Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 unless the result is trusted.")]


@app.command()
def score(
    experiment_path: ExperimentPath,
    clicks: Clicks,
    merge: Merge = False,
    keep: Keep = "all",
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """The log-likelihood and tr ξ at the reference values."""
    from streamest import estimate
    from streamest.cli.terminal import render

    experiment = open_experiment(experiment_path, settings)
    record = open_record(experiment, clicks, merge, format, unit)
    with stages():
        result = asdict(estimate.score(experiment, record, keep=keep))
    if json:
        return print_json(result)
    facts = {"Clicks": render.describe_input(result), "Log-likelihood": f"{result['log_likelihood']:.10g}"}
    facts |= {f"tr ξ for {name}": f"{value:.10g}" for name, value in result["score"].items()}
    render.show(render.render_warnings(result["warnings"]), render.render_facts(facts))


@app.command()
def scan(
    experiment_path: ExperimentPath,
    clicks: Clicks,
    param: Annotated[str | None, typer.Option(metavar="NAME", help="Needed if several are free.")] = None,
    points: Annotated[int | None, typer.Option(metavar="N", help="Default: estimator.candidates.")] = None,
    plot: Plot = None,
    merge: Merge = False,
    keep: Keep = "all",
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """The log-likelihood and tr ξ across one parameter's range."""
    from streamest import estimate
    from streamest.cli.terminal import render

    experiment = open_experiment(experiment_path, settings)
    check_outputs([experiment_path, *clicks], plot)
    record = open_record(experiment, clicks, merge, format, unit)
    with stages():
        result = estimate.scan(experiment, record, param, points, threads=threads, keep=keep)
    if json:
        print_json(asdict(result))
    else:
        rows = zip(result.values, result.log_likelihood, result.score, strict=True)
        shown = experiment.free[experiment.names.index(result.parameter)].unit()
        headings = (
            result.parameter + f" ({shown.name})" * bool(shown.name),
            "tr ξ" + f" (per {shown.name})" * bool(shown.name),
        )
        table = [f"{headings[0]:>16} {'log-likelihood':>20} {headings[1]:>16}"]
        table += [
            f"{x / shown.size:16.8g} {height:20.12g} {slope * shown.size:16.8g}" for x, height, slope in rows
        ]
        render.show(render.render_warnings(result.warnings), *map(render.plain, table))
    if plot:
        from streamest.figures.result import draw_scan

        draw_scan(plot, experiment, result)


@app.command()
def replay(
    experiment_path: ExperimentPath,
    clicks: Clicks,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The estimate over time, as CSV.")] = None,
    every: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Clicks between rows of --out. Default: growing.")
    ] = None,
    plot: Plot = None,
    html: Html = None,
    curves: CurvesFolder = None,
    strict: Strict = False,
    merge: Merge = False,
    keep: Keep = "all",
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Run the daemon's estimator on a recording, in one pass."""
    from streamest.offline import analysis
    from streamest.offline.history import HistoryWriter

    experiment = open_experiment(experiment_path, settings)
    outputs = Outputs(experiment, experiment_path, clicks, plot=plot, html=html, curves=curves, others=[out])
    record = open_record(experiment, clicks, merge, format, unit)
    with ExitStack() as stack:
        takers: list[Callable[[Report], None]] = [outputs.on_report] if outputs.on_report else []
        if out:
            record.open()  # A recording that cannot be read must not cost the file its old contents.
            takers.append(HistoryWriter(stack.enter_context(out.open("w", encoding="utf-8")), experiment))
        stack.enter_context(stages())
        on_report = (lambda report: [take(report) for take in takers]) if takers else None
        report = analysis.replay(
            experiment, record, threads=threads, keep=keep, on_report=on_report, every=every
        )
    _conclude(report, outputs, json, strict)


@app.command()
def fit(
    experiment_path: ExperimentPath,
    clicks: Annotated[list[Path], typer.Argument(metavar="CLICKS...", help="Independent recordings.")],
    each: Annotated[bool, typer.Option("--each", help="Fit every file by itself.")] = False,
    scheduler: Scheduler = None,
    plot: Plot = None,
    html: Html = None,
    curves: CurvesFolder = None,
    strict: Strict = False,
    merge: Merge = False,
    keep: Keep = "all",
    format: Format = None,
    unit: Unit = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Find the exact maximum over all recordings, with profile-likelihood intervals."""
    from streamest.offline import analysis

    experiment = open_experiment(experiment_path, settings)
    if each:
        from streamest.planning.workers import parallel_map

        if plot or html or curves or merge:
            raise InputError("--plot, --html, --curves and --merge are for one fit: leave out --each")
        files = list(
            zip(experiment.for_files(len(clicks)), [path.absolute() for path in clicks], strict=True)
        )
        with progress("fit") as show:
            work = partial(_fit_one, format, unit, keep)
            reports = parallel_map(work, files, scheduler=scheduler, workers=threads, progress=show)
        fits = [{"file": str(path), **report} for path, report in zip(clicks, reports, strict=True)]
        return _conclude_each(fits, json, strict)
    outputs = Outputs(experiment, experiment_path, clicks, plot=plot, html=html, curves=curves)
    records = open_records(experiment, clicks, merge, format, unit, scheduler is not None)
    with stages():
        report = analysis.fit(
            experiment,
            *records,
            threads=threads,
            keep=keep,
            scheduler=scheduler,
            on_maximum=outputs.on_maximum,
        )
    _conclude(report, outputs, json, strict)


@app.command()
def bench(
    experiment_path: ExperimentPath, settings: Set = None, threads: Threads = None, json: Json = False
) -> None:
    """Measure the click rate that this machine sustains on an experiment."""
    from streamest.offline import speed

    result = speed.bench(open_experiment(experiment_path, settings), threads=threads)
    if json:
        return print_json(asdict(result))
    print(f"The estimator takes {result.clicks_per_second:,.0f} clicks a second (threads: {result.threads}).")
    print(f"At its reference values the source gives {result.source_clicks_per_second:,.0f}.")


def _conclude(report: "Report", outputs: Outputs, json: bool, strict: bool) -> None:
    if json:
        print_json(report.to_dict())
    else:
        from streamest.cli.terminal import render

        render.show(render.render_report(report.to_dict()))
    outputs.write(report)
    if strict and not report.trusted:
        raise typer.Exit(3)


def _fit_one(
    format: str | None, unit: str | None, keep: Any, file: tuple["Experiment", Path]
) -> dict[str, Any]:
    """A file that cannot be read costs none of the other results."""
    from streamest.offline import analysis

    experiment, path = file
    try:
        record = open_record(experiment, [path], False, format, unit)
        return analysis.fit(experiment, record, threads=1, keep=keep).to_dict()
    except InputError as error:
        return {"error": str(error)}


def _conclude_each(fits: list[dict[str, Any]], json: bool, strict: bool) -> None:
    from streamest.cli.terminal import render

    if json:
        print_json({"fits": fits})
    else:
        for result in fits:
            if "error" not in result:
                render.show(render.plain(result["file"], "bold underline"), render.render_report(result), "")
    if errors := [result["error"] for result in fits if "error" in result]:
        raise InputError("\nerror: ".join(errors))
    if strict and not all(result["trusted"] for result in fits):
        raise typer.Exit(3)
