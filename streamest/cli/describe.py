"""The commands init and check."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamest.cli.options import ExperimentPath, Json, Set, open_experiment, print_json
from streamest.clicks.durations import duration

if TYPE_CHECKING:
    from streamest.model import Experiment, FreeParameter

app = typer.Typer()

_TEMPLATES = (
    "thermometry, fluorescence, coupled-qubits, micromaser, beam-splitter, blinking, lifetime, rabi, "
    "colour-centre, power-series or bursts."
)


@app.command()
def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help=_TEMPLATES)], as_json: Json = False
) -> None:
    """Print a commented experiment file to start from."""
    from streamest.model import template

    text = template(name)
    if as_json:
        print_json({"text": text})
    else:
        print(text, end="")


@app.command()
def check(path: ExperimentPath, settings: Set = None, as_json: Json = False) -> None:
    """Validate an experiment file, and explain what it predicts at the reference values."""
    from streamest.model import summarize
    from streamest.reference import is_renewal

    experiment = open_experiment(path, settings)
    summary = summarize(experiment, _kept_shares(experiment))
    derived = experiment.derive(experiment.reference)[0, 0].tolist()
    result = {
        "time_unit": experiment.time_unit,
        "dims": experiment.dims,
        "free": {
            free.name: {"range": [free.low, free.high], "value": free.value} for free in experiment.free
        },
        "fixed": dict(experiment.fixed),
        "values": dict(experiment.values),
        "derived": {item.name: value for item, value in zip(experiment.derived, derived, strict=True)},
        "timed": experiment.timed,
        "period_seconds": experiment.pulses and experiment.pulses.period,
        "renewal": is_renewal(experiment),
        "identifiable": not summary.unidentifiable,
        "clicks_per_second": sum(rate.counted for rate in summary.click_rates),
        **asdict(summary),
    }
    if as_json:
        print_json(result)
    else:
        _show(experiment, result)


def _kept_shares(experiment: "Experiment") -> list[float] | None:
    """What dead times and afterpulses do to the rates of a timed experiment, which has no closed form."""
    from streamest.simulation.timed.tagging import kept_shares

    if not experiment.timed or not (
        experiment.record.shared_dead_time or any(item.dead_time for item in experiment.detectors)
    ):
        return None
    if experiment.pulses and not experiment.pulses.period:
        experiment = experiment.with_period(experiment.likely_period * experiment.seconds_per_unit)
    return kept_shares(experiment)


def _show(experiment: "Experiment", result: dict[str, Any]) -> None:
    from streamest.cli.terminal import render

    render.show(render.plain(f"{experiment.source} is valid."), "", wrap=False)
    render.show(render.render_facts(_facts(experiment, result)))
    if result["warnings"]:
        render.show("", render.render_warnings(result["warnings"]), wrap=False)


def _facts(experiment: "Experiment", result: dict[str, Any]) -> dict[str, list[str]]:
    verdict = "yes" if result["identifiable"] else f"no: {', '.join(result['unidentifiable'])}"
    return {
        "State size": [
            f"{result['state_size']} real numbers, for Hilbert dimension {math.prod(result['dims'])}"
        ],
        "Time unit": [result["time_unit"]],
        "Free": [_free(item) for item in experiment.free],
        "Fixed": [_fixed(experiment, name) for name in experiment.fixed],
        "Derived": [
            f"{name} = {experiment.unit(name, x).written(x)}" for name, x in result["derived"].items()
        ],
        "Pulses": _pulses(experiment),
        "Timing": _effects(experiment),
        "Populations": ["  ".join(f"{share:.3g}" for share in levels) for levels in result["populations"]],
        "Click rates": [_rate(**rate) for rate in result["click_rates"]],
        "Unmonitored": [", ".join(result["unmonitored"])] if result["unmonitored"] else [],
        "Renewal": ["yes: each click resets the state" if result["renewal"] else "no"],
        "Identifiable": [verdict if result["free"] else "no parameter is free"],
    }


def _free(item: "FreeParameter") -> str:
    value, low, high = (item.unit(x).written(x) for x in (item.value, item.low, item.high))
    text = f"{item.name} = {value} in [{low}, {high}]"
    if item.per:
        text += f", one for each {item.per if isinstance(item.per, str) else duration(item.per, 9)}"
    if item.prior:
        unit = item.unit(item.prior.mean)
        text += f", prior {item.prior.mean / unit.size:.6g} ± {unit.written(item.prior.error)}"
    return text


def _fixed(experiment: "Experiment", name: str) -> str:
    values = experiment.values.get(name, [experiment.fixed[name]])
    text = ", ".join(experiment.unit(name, value).written(value) for value in values)
    return f"{name} = {text}" + " by file; the figures below are for the first" * (len(values) > 1)


def _pulses(experiment: "Experiment") -> list[str]:
    if (pulses := experiment.pulses) is None:
        return []
    period = f"every {duration(pulses.period, 9)}" if pulses.period else "at the recording's period"
    origin = {None: "tag 0", "clicks": "the clicks themselves"}.get(pulses.sync, f"channel {pulses.sync}")  # type: ignore[arg-type]
    return [f"{period}, counted from {origin}", *(f"{name}: {shape}" for name, shape in pulses.envelopes)]


def _effects(experiment: "Experiment") -> list[str]:
    lines = []
    for item in experiment.detectors:
        effects = {"jitter": item.jitters, "afterpulses": item.afterpulses, "a free delay": item.slack}
        if present := [name for name, flag in effects.items() if flag]:
            lines.append(f"channel {item.channel}: {', '.join(present)}")
    if experiment.record.shared_dead_time:
        lines.append(
            f"all channels: dead for {duration(experiment.record.shared_dead_time, 9)} after any tag"
        )
    return lines


def _rate(channel: int, signal: float, dark: float, counted: float) -> str:
    lost = 1 - counted / (signal + dark) if counted else 0
    notes = [f"{dark:.3g} dark"] if dark else []
    if lost > 1e-4:
        notes.append(f"{100 * lost:.3g}% lost to dead time")
    elif lost < -1e-4:
        notes.append(f"{-100 * lost:.2g}% added by afterpulses")
    return f"channel {channel}: {counted:.4g} a second" + (f" ({', '.join(notes)})" if notes else "")
