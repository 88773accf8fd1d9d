"""The commands simulate, fisher and the studies built on them."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamest.cli.options import ExperimentPath, Json, Scheduler, Set, Threads, open_experiment, print_json
from streamest.cli.outputs import check_outputs
from streamest.cli.terminal.progress import progress
from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.clicks.batch import Batch
    from streamest.model import Experiment

app = typer.Typer()

Clicks = Annotated[str | None, typer.Option(metavar="N", help="The length of the record in clicks.")]
Time = Annotated[
    str | None, typer.Option(metavar="T", help='Its duration: in the file\'s time unit, or as in "2 ms".')
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]


@app.command()
def simulate(
    experiment_path: ExperimentPath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Where the clicks go: .csv or .npy.")],
    clicks: Clicks = None,
    time: Time = None,
    seed: Seed = 0,
    trajectory: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write populations and tr ξ over time, as CSV.")
    ] = None,
    points: Annotated[int, typer.Option(min=2, help="Rows of --trajectory.")] = 1001,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Simulate a record at the reference values."""
    import numpy as np

    from streamest import simulation
    from streamest.clicks.files import write_clicks
    from streamest.simulation.untimed import check_trajectory

    experiment = open_experiment(experiment_path, settings)
    count, duration = _length(experiment, clicks, time)
    check_outputs([experiment_path], None, out, trajectory)
    if trajectory is not None:
        check_trajectory(experiment)
    record = experiment.record
    tick_length, elapsed = record.tick / experiment.seconds_per_unit, 0.0
    channels, drawn = [detector.channel for detector in experiment.detectors], 0

    def watched(show: Callable[[float], None]) -> Iterator["Batch"]:
        nonlocal elapsed, drawn
        for batch in simulation.simulate_batches(experiment, clicks=count, time=duration, seed=seed):
            drawn += int(np.isin(batch.channels, channels).sum())  # A sync's tags are no clicks.
            if len(batch):
                elapsed = (int(batch.tags[-1]) + 1 - (record.start or 0)) * tick_length
            show(drawn / count if count else elapsed / (duration or 1))
            yield batch

    with progress("simulating") as show:
        write_clicks(out, watched(show))
    elapsed = duration or max(elapsed, tick_length)
    if trajectory is not None:
        from streamest.cli.terminal.planning_tables import write_table

        path = simulation.trajectory(experiment, time=elapsed, seed=seed, points=points)
        columns: dict[str, Any] = {"time": path.times, "clicks": path.clicks}
        columns |= {f"population_{i}": path.states[:, i, i].real for i in range(path.states.shape[1])}
        for name, score in zip(experiment.names, path.scores.T, strict=True):
            columns |= {f"score_{name}": score, f"stochastic_fisher_{name}": score**2}
        write_table(trajectory, {name: column.tolist() for name, column in columns.items()})
    if json:
        seconds = elapsed * experiment.seconds_per_unit
        print_json({"clicks": drawn, "duration_seconds": seconds, "tick": record.tick, "seed": seed})
    else:
        print(f"{out}: {drawn:,} clicks in {elapsed:.6g} {experiment.time_unit}, tick {record.tick:g} s")


@app.command()
def fisher(
    experiment_path: ExperimentPath,
    clicks: Clicks = None,
    time: Time = None,
    target: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=ERROR", help="In place of a length: find how long this error bar takes."),
    ] = None,
    keep: Annotated[str, typer.Option(help="What is kept: all, channels, times or mean.")] = "all",
    method: Annotated[str, typer.Option(help="auto, renewal or gillespie.")] = "auto",
    tolerance: Annotated[float, typer.Option(help="The relative error at which sampling stops.")] = 0.01,
    estimator: Annotated[str, typer.Option(help="currents, or score for the mean of (tr ξ)².")] = "currents",
    budget: Annotated[float, typer.Option(help="Give up sampling after about so many core seconds.")] = 300,
    seed: Seed = 0,
    sweep: Annotated[
        str | None,
        typer.Option(metavar="NAME=VALUES", help="Vary a parameter: LOW:HIGH:POINTS[:log], or a list A,B,C."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The sweep, or F's growth, as CSV.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="The same as PNG, SVG or PDF.")] = None,
    scheduler: Scheduler = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """How well the parameters can be known: the Fisher information and the Cramér-Rao bound."""
    from streamest import reference
    from streamest.cli.terminal import planning_tables as tables
    from streamest.figures import sweep as figures
    from streamest.planning import duration, sweeps

    experiment = open_experiment(experiment_path, settings)
    check_outputs([experiment_path], plot, out)
    options: dict[str, Any] = {"keep": keep, "method": method, "tolerance": tolerance, "seed": seed}
    options |= {"estimator": estimator, "budget": budget}
    errors = dict(_target(experiment, text) for text in target or [])
    if not errors:
        options["clicks"], options["time"] = _length(experiment, clicks, time)
    elif clicks is not None or time is not None:
        raise InputError("--target finds the length of the record: give it without --clicks and --time")

    if sweep is not None:
        name, values = _values(experiment, sweep)
        with progress("sweeping") as show:
            where: dict[str, Any] = {"scheduler": scheduler, "workers": threads, "progress": show}
            swept = sweeps.sweep(experiment, name, values, errors=errors, **where, **options)
        if out is not None:
            tables.write_table(out, swept.columns())
        if plot is not None:
            figures.draw_sweep(experiment, swept, plot, durations=bool(errors))
        return print_json(swept.to_dict()) if json else tables.show_sweep(experiment, swept)

    if scheduler is not None:
        raise InputError("--scheduler shares out the points of a --sweep; one point runs on local threads")
    with progress("sampling") as show:
        options |= {"threads": threads, "progress": show}
        if errors:
            result = duration.duration_for(experiment, errors, **options)
        else:
            result = reference.fisher(experiment, **options)
    if out is not None:
        tables.write_table(out, result.columns())
    if plot is not None:
        figures.draw_growth(experiment, result, plot)
    seconds = {"duration_seconds": result.time * experiment.seconds_per_unit}
    return print_json(result.to_dict() | seconds) if json else tables.show_fisher(experiment, result)


@app.command()
def study(
    experiment_path: ExperimentPath,
    clicks: Clicks = None,
    time: Time = None,
    records: Annotated[int, typer.Option(min=2, max=10**7, help="How many records to simulate.")] = 200,
    keep: Annotated[str, typer.Option(help="What the estimator sees: all, channels or times.")] = "all",
    mean_wait: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="FROM TO", help="Also estimate from the mean wait between these channels."),
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Each record's estimates, as CSV.")] = None,
    scheduler: Scheduler = None,
    settings: Set = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Run simulated records through the estimator: its bias, its error against the bound, its coverage."""
    from streamest.cli.terminal import planning_tables as tables
    from streamest.planning import studies

    experiment = open_experiment(experiment_path, settings)
    check_outputs([experiment_path], None, out)
    options: dict[str, Any] = {"records": records, "keep": keep, "mean_wait": mean_wait, "seed": seed}
    options["clicks"], options["time"] = _length(experiment, clicks, time)
    with progress("estimating") as show:
        result = studies.study(experiment, scheduler=scheduler, workers=threads, progress=show, **options)
    if out is not None:
        tables.write_table(out, dict(zip(experiment.names, result.estimates.T.tolist(), strict=True)))
    return print_json(result.to_dict()) if json else tables.show_study(experiment, result)


@app.command()
def paper(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the figures go.")] = Path("paper"),
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="SYSTEM", help="thermometry, fluorescence, coupled-qubits or micromaser."),
    ] = None,
    records: Annotated[int, typer.Option(min=2, help="Records in each study of the MLE.")] = 500,
    tolerance: Annotated[float, typer.Option(help="The relative error of each sampled F.")] = 0.01,
    seed: Seed = 0,
    scheduler: Scheduler = None,
    threads: Threads = None,
    json: Json = False,
) -> None:
    """Redraw the numerical results of the paper that streamest is built on. --json gives the numbers."""
    from streamest.figures.canvas import check_figure
    from streamest.figures.paper import draw_paper
    from streamest.planning.paper import SYSTEMS, PaperSettings

    paths = {name: out / f"{name}.png" for name in only or SYSTEMS}
    for name, path in paths.items():
        if name not in SYSTEMS:
            raise InputError(f"--only takes one of {', '.join(SYSTEMS)}; got {name!r}")
        check_figure(path)
    out.mkdir(parents=True, exist_ok=True)
    numbers: dict[str, Any] = {}
    with progress("redrawing") as show:
        for name, path in paths.items():
            numbers[name] = SYSTEMS[name](PaperSettings(records, tolerance, seed, scheduler, threads))
            draw_paper(name, numbers[name], path)
            show(len(numbers) / len(paths))
    return print_json(numbers) if json else print(*paths.values(), sep="\n")


def _length(
    experiment: "Experiment", clicks: str | None, time: str | None
) -> tuple[int | None, float | None]:
    """--clicks and --time as numbers. People write 1e6 clicks, and durations with a unit."""
    from streamest.model.units import seconds

    count = duration = None
    if clicks is not None:
        try:
            count = int(float(clicks))
            if count != float(clicks):
                raise ValueError
        except (ValueError, OverflowError):
            raise InputError(f"--clicks takes a whole number, as in 5000 or 1e6; got {clicks!r}") from None
    if time is not None:
        try:
            duration = float(time)
        except ValueError:
            try:
                duration = seconds(time) / experiment.seconds_per_unit
            except InputError as error:
                raise InputError(f"--time: {error}") from None
    return count, duration


def _number(experiment: "Experiment", text: str) -> float:
    """A number in the time unit, or a quantity such as "5 ps". Raises ValueError for anything else."""
    from streamest.model.file.values import quantity

    try:
        return float(text)
    except ValueError:
        return quantity(text, experiment.seconds_per_unit).number


def _target(experiment: "Experiment", text: str) -> tuple[str, float]:
    name, _, error = text.partition("=")
    try:
        return name.strip(), _number(experiment, error)
    except ValueError:
        raise InputError(f"--target takes NAME=ERROR, as in --target Omega=0.01; got {text!r}") from None


def _values(experiment: "Experiment", text: str) -> tuple[str, list[float]]:
    """The name and the values of --sweep."""
    import numpy as np

    name, _, rest = text.partition("=")
    try:
        if ":" not in rest:
            return name.strip(), [_number(experiment, value) for value in rest.split(",")]
        low, high, points = rest.removesuffix(":log").split(":")
        ends, logarithmic = (_number(experiment, low), _number(experiment, high)), rest.endswith(":log")
        if not (2 <= int(points) <= 100_000 and np.isfinite(ends).all()) or (logarithmic and min(ends) <= 0):
            raise ValueError
    except ValueError:
        raise InputError(
            "--sweep takes NAME=LOW:HIGH:POINTS with 2 to 100000 points, the same with :log between positive "
            f"ends, or NAME=A,B,C; got {text!r}"
        ) from None
    return name.strip(), (np.geomspace if logarithmic else np.linspace)(*ends, int(points)).tolist()
