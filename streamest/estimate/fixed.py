"""The log-likelihood and tr ξ of a record at fixed candidates."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.estimate.errors.advice import forbidden_warnings, input_warnings, with_file_warnings
from streamest.estimate.reading import admitted
from streamest.estimate.reporting.report import Matrix
from streamest.filter.bank import Bank, State
from streamest.filter.bank.program import DetectorModes
from streamest.filter.banks import make_bank
from streamest.filter.dynamics import Keep
from streamest.filter.events import Backlog
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.threads import thread_count

_PORTION = 1 << 17


@dataclass(frozen=True)
class Score:
    """A record at the reference values. `score` is tr ξ, and `stochastic_fisher` its outer product."""

    clicks: int
    log_likelihood: float
    score: dict[str, float]
    stochastic_fisher: Matrix
    dropped: dict[str, int]
    gaps: int
    warnings: list[str]


@dataclass(frozen=True)
class Scan:
    """A record across one parameter's range. A value that forbids a click pays log(1e-60) for each."""

    parameter: str
    values: list[float]
    log_likelihood: list[float]
    score: list[float]
    clicks: int
    dropped: dict[str, int]
    gaps: int
    warnings: list[str]


def score(experiment: Experiment, record: Iterable[Batch], *, keep: Keep = "all") -> Score:
    """The log-likelihood and tr ξ at the reference values. Clicks that they forbid count as impossible."""
    bank = make_bank(DetectorModes(experiment, keep), experiment.reference)
    state, intake = filter_record(bank, record)
    tally, forbidden, slopes = intake.tally(), int(state.forbidden[0]), state.score[0]
    warnings = input_warnings(bank.modes, tally, intake.resolution) + forbidden_warnings(forbidden)
    return Score(
        tally.clicks - forbidden,
        float(state.totals[0, 0]),
        dict(zip(experiment.names, slopes.tolist(), strict=True)),
        np.outer(slopes, slopes).tolist(),
        tally.dropped | {"impossible": tally.dropped["impossible"] + forbidden},
        tally.gaps,
        with_file_warnings(warnings, [record]),
    )


def scan(
    experiment: Experiment,
    record: Iterable[Batch],
    parameter: str | None = None,
    points: int | None = None,
    *,
    threads: int | None = None,
    keep: Keep = "all",
) -> Scan:
    """Evenly spaced values of one parameter, ends included, with the others at their reference values.

    `parameter` may be left out where only one is free. `points` defaults to `estimator.candidates`.
    """
    if parameter is None and len(experiment.names) == 1:
        parameter = experiment.names[0]
    if parameter not in experiment.names:
        free = ", ".join(experiment.names) or "none"
        raise InputError(
            f"{experiment.source}: --param must name a free parameter ({free}); got {parameter!r}"
        )
    points = experiment.estimator.candidates if points is None else points
    if not 1 <= points <= 1_000_000:
        raise InputError(f"points must be between 1 and 1000000; got {points}")
    p = experiment.names.index(parameter)
    theta = np.tile(experiment.reference, (points, 1))
    theta[:, p] = np.linspace(experiment.free[p].low, experiment.free[p].high, points)
    bank = make_bank(DetectorModes(experiment, keep), theta, [p], thread_count(threads))
    state, intake = filter_record(bank, record)
    tally = intake.tally()
    warnings = with_file_warnings(input_warnings(bank.modes, tally, intake.resolution), [record])
    if count := np.count_nonzero(state.forbidden):
        warnings.append(f"{count} of the values forbid some clicks, and pay log(1e-60) for each.")
    curves = theta[:, p].tolist(), state.log_likelihood.tolist(), state.score[:, 0].tolist()
    return Scan(parameter, *curves, tally.clicks, tally.dropped, tally.gaps, warnings)


def filter_record(bank: Bank, record: Iterable[Batch]) -> tuple[State, Intake]:
    """The state after a whole record, and what went in."""
    intake, state, backlog = Intake(bank.modes), bank.start(), Backlog()
    for events in admitted(intake, record):
        backlog.add(events)
        while len(backlog) >= _PORTION:
            state = bank.advance(state, backlog.take(_PORTION))
    return bank.advance(state, backlog.take(_PORTION)), intake
