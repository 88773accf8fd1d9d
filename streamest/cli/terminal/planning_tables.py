"""The results of fisher and study, as tables for the terminal or as CSV."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from rich.text import Text

from streamest.cli.terminal.render import render_facts, render_warnings, show, table_of
from streamest.model import Experiment, Unit
from streamest.planning.studies import Study
from streamest.planning.sweeps import Sweep
from streamest.reference import FisherResult


def write_table(path: Path, columns: Mapping[str, Sequence[float | None]]) -> None:
    """An empty cell stands for a figure that does not exist."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([x if x == x else None for x in row] for row in zip(*columns.values(), strict=True))


def show_fisher(experiment: Experiment, result: FisherResult) -> None:
    per = experiment.time_unit if result.timed else "click"
    rows = [
        [
            free.name,
            _figure(free.value, 0, free.unit()),
            _figure(result.cramer_rao[free.name], result.cramer_rao_error[free.name], free.unit()),
            _figure(result.fisher[i, i], result.fisher_error[i, i]),
            _figure(result.rate[i, i], result.rate_error[i, i]),
        ]
        for i, free in enumerate(experiment.free)
    ]
    seconds = result.time * experiment.seconds_per_unit
    about_clicks, about_time = ("about ", "") if result.timed else ("", "about ")
    duration = f"{result.time:.5g} {experiment.time_unit}" + f" ({seconds:.3g} s)" * (seconds != result.time)
    clicks = f"{result.clicks:,.0f}" if 100 <= result.clicks < 1e15 else f"{result.clicks:.3g}"
    facts = {
        "Record": f"{about_clicks}{clicks} clicks in {about_time}{duration}",
        "Kept": result.keep,
        "Method": result.method + f", {result.trajectories:,} trajectories" * (result.trajectories > 0),
    }
    if any(free.units for free in experiment.free):
        facts["Units"] = f"F is for times in {experiment.time_unit}, and rates per {experiment.time_unit}"
    if result.renewal is not None and result.keep == "all":
        for heading, matrix in (
            ("F a click", result.renewal.per_click),
            ("  in the channels", result.renewal.channels),
            ("  in times, given those", result.renewal.times_given_channels),
            ("  at least, by moments", result.renewal.moment_bound),
        ):
            facts[heading] = ", ".join(
                f"{name}: {matrix[i, i]:.6g}" for i, name in enumerate(result.parameters)
            )
    if (waits := result.waits) is not None:
        facts["Waits"] = (
            f"mean {waits.mean:.6g}, variance {waits.variance:.6g}, "
            f"with covariances {waits.long_run_variance:.6g}"
        )
    table = table_of(["", "value", "Cramér-Rao", "F", f"late growth of F, per {per}"], rows)
    show(render_warnings(result.warnings), table, Text(), render_facts(facts))


def show_sweep(experiment: Experiment, sweep: Sweep) -> None:
    rows = []
    for value, result in zip(sweep.values, sweep.results, strict=True):
        rows.append([_figure(value, 0, experiment.unit(sweep.name, value))])
        if result is not None:
            rows[-1] += [f"{result.clicks:.5g}", f"{result.time:.5g}"]
            rows[-1] += [
                _figure(result.cramer_rao[p.name], result.cramer_rao_error[p.name], p.unit())
                for p in experiment.free
            ]
    headings = [sweep.name, "clicks", f"time ({experiment.time_unit})"]
    show(
        render_warnings(sweep.warnings),
        table_of(headings + [f"Cramér-Rao {n}" for n in sweep.parameters], rows),
    )


def show_study(experiment: Experiment, study: Study) -> None:
    columns = dict(study.accuracy)
    if study.mean_wait is not None:
        columns["by the mean wait"] = study.mean_wait
    units = [free.unit() for free in experiment.free]
    pairs = list(zip(columns.values(), units + units[:1], strict=False))
    rows = [
        ["truth", *(_figure(a.truth, 0, unit) for a, unit in pairs)],
        ["bias", *(_figure(a.bias, a.bias_error, unit) for a, unit in pairs)],
        ["root mean squared error", *(_figure(a.mse and a.mse**0.5, None, unit) for a, unit in pairs)],
        ["mean error bar", *(_figure(a.mean_std_error, None, unit) for a, unit in pairs)],
        ["Cramér-Rao", *(_figure(a.cramer_rao, None, unit) for a, unit in pairs)],
        ["mean squared error / bound", *(_figure(a.mse_ratio, a.mse_ratio_error) for a in columns.values())],
        ["coverage of 95% intervals", *(_figure(a.coverage, a.coverage_error) for a in columns.values())],
    ]
    statuses = ", ".join(f"{count:,} {status}" for status, count in study.statuses.items())
    facts = render_facts({"Records": f"{study.records:,}: {statuses}"})
    show(render_warnings(study.warnings), table_of(["", *columns], rows), Text(), facts)


def _figure(value: float | None, error: float | None = None, unit: Unit | None = None) -> str:
    """With its error, unless that is beyond the digits shown."""
    if value is None:
        return "–"
    if unit and unit.name:
        return f"{_figure(value / unit.size, error and error / unit.size)} {unit.name}"
    if error is None:
        return f"{value:.4g}"
    return f"{value:.6g}" if error <= 1e-6 * abs(value) else f"{value:.4g} ± {error:.2g}"
