"""`compare`: rival models on the same clicks."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.estimate import Report, progress
from streamest.estimate.reading import admitted
from streamest.filter.bank.program import DetectorModes
from streamest.filter.dynamics import Keep
from streamest.filter.events import RESTART
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.offline.analysis import fit
from streamest.offline.files import Record, as_record

# A lead in BIC below this is odds of less than 20 to 1.
_DECISIVE = 6.0


@dataclass(frozen=True)
class Contender:
    """One model's fit.

    Attributes:
        experiment: the name of its file.
        log_likelihood: ℓ at the maximum, without priors, as a density in the first model's `time_unit`.
        free: k, the number of free parameters, those of every file and stretch too.
        aic: 2k − 2ℓ. None, as is `bic`, for a model that could not use all the clicks that another did.
        bic: k ln(clicks) − 2ℓ. The least is the best.
        trusted: as in its report.
        report: the whole result of `fit`.
    """

    experiment: str
    log_likelihood: float | None
    free: int
    aic: float | None
    bic: float | None
    trusted: bool
    report: Report


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`.

    Attributes:
        models: in the order given.
        best: the index of the one with the least BIC.
        warnings: these say if that one does not fit either, or if its lead is small.
    """

    models: list[Contender]
    best: int
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As JSON holds it."""
        models = [
            {field.name: getattr(model, field.name) for field in fields(model)}
            | {"report": model.report.to_dict()}
            for model in self.models
        ]
        return {"models": models, "best": self.best, "warnings": self.warnings}


def compare(
    experiments: Sequence[Experiment],
    *records: Record,
    threads: int | None = None,
    keep: Keep = "all",
    scheduler: str | None = None,
) -> Comparison:
    """Fit each experiment to the same records, and rank them by BIC. The other arguments are those of `fit`.

    Raises:
        InputError: if the experiments do not describe the same clicks, so that their likelihoods cannot be
            compared.
    """
    if not experiments or not records:
        raise InputError("compare needs at least one experiment, and one recording to fit it to")
    first = experiments[0]
    for other in experiments:
        other.for_files(len(records))
        _check_alike(first, other)
    # Every model reads the records anew.
    records = tuple(list(record) if isinstance(record, Iterator) else record for record in records)
    reports = []
    for experiment in experiments:
        with progress.prefixed(experiment.source):
            reports.append(fit(experiment, *records, threads=threads, keep=keep, scheduler=scheduler))
    most = max(report.clicks * (report.log_likelihood is not None) for report in reports)
    if not most:
        raise InputError(f"no model could use any click. {' '.join(reports[0].warnings[:1])}".strip())

    models, warnings = [], []
    for experiment, report in zip(experiments, reports, strict=True):
        value, free, aic, bic = report.log_likelihood, len(report.estimates), None, None
        if value is not None and experiment.time_unit != first.time_unit:
            waits = _densities(experiment, [as_record(experiment, record) for record in records], keep)
            value += waits * math.log(first.seconds_per_unit / experiment.seconds_per_unit)
            warnings.append(f"{experiment.source}: its log-likelihood is restated in {first.time_unit}.")
        if value is not None and report.clicks == most:
            aic, bic = 2 * free - 2 * value, free * math.log(most) - 2 * value
        else:
            dropped = ", ".join(f"{count} {reason}" for reason, count in report.dropped.items() if count)
            warnings.append(
                f"{experiment.source} is not ranked: it used {report.clicks} clicks, where another model "
                f"used {most}. It dropped {dropped or 'none'}."
            )
        models.append(Contender(experiment.source, value, free, aic, bic, report.trusted, report))
    ranking = sorted((model.bic, k) for k, model in enumerate(models) if model.bic is not None)
    best = ranking[0][1]
    close = [models[k] for bic, k in ranking[1:] if bic - ranking[0][0] < _DECISIVE]
    return Comparison(models, best, _doubts(models[best], close, models) + warnings)


def _doubts(best: Contender, close: list[Contender], models: list[Contender]) -> list[str]:
    doubts, report = [], best.report
    if misfits := [finding for finding in report.findings if finding.code != "search"]:
        doubts.append(
            f"the best model, {best.experiment}, does not fit the clicks either: {misfits[0].message}"
        )
    elif report.status != "ok":
        doubts.append(f"the best model, {best.experiment}, is not trusted: its status is {report.status}.")
    doubts += [
        f"the clicks do not decide between {best.experiment} and {other.experiment}." for other in close
    ]
    return doubts + [
        f"{model.experiment}: the search cannot vouch for its maximum, so it may rank too low."
        for model in models
        if any(finding.code == "search" for finding in model.report.findings)
    ]


def _check_alike(first: Experiment, other: Experiment) -> None:
    def terms(experiment: Experiment) -> dict[str, object]:
        record = experiment.record
        keys = "times", "start", "end", "longest_silence", "tick"
        channels = sorted(detector.channel for detector in experiment.detectors)
        return {"the detectors' channels": channels} | {f"record.{key}": getattr(record, key) for key in keys}

    for (name, one), another in zip(terms(first).items(), terms(other).values(), strict=True):
        if one != another:
            raise InputError(
                f"{other.source}: {name}: {another}, against {one} in {first.source}. Likelihoods can be "
                "compared only if they are of the same clicks: make the two agree"
            )


def _densities(experiment: Experiment, records: list[Iterable[Batch]], keep: Keep) -> int:
    """How many factors of the likelihood are densities in time."""
    count = 0
    for own, record in zip(experiment.for_files(len(records)), records, strict=True):
        if (modes := DetectorModes(own, keep)).keep != "channels":
            count += sum(int((events.codes < RESTART).sum()) for events in admitted(Intake(modes), record))
    return count
