"""Each file or stretch at the joint maximum.

To it, all the other clicks are a Gaussian prior. With that prior it is an ordinary fit that has the joint
estimates and errors, so its own checks, derived quantities and profiles follow as they do for any fit.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.estimate.assembly import report_at
from streamest.estimate.derived import quantities as derived
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.joint.group import Best, PieceGroup
from streamest.estimate.joint.stretches import Continuation, Piece
from streamest.estimate.likelihood.exact import Likelihood, blocks
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.reporting.report import Report
from streamest.filter.events import BEGIN, KIND
from streamest.filter.intake import Intake, Tally


@dataclass(frozen=True, eq=False)
class GroupResult:
    """A group at the joint maximum, in the order of its vector (θ, φ).

    Attributes:
        clicks: its log-likelihood, without priors.
        covariance: of φ at fixed θ; (L, L).
        scatter: of the scores along its events; (S + L, S + L).
        reports: of each piece, in which the parameters have their plain names.
        places: where each piece's parameters stand in the vector; (pieces, P).
    """

    best: Best
    clicks: Expansion
    covariance: Floats
    scatter: Floats
    reports: list[Report]
    places: Indices


def result_of(
    group: PieceGroup,
    peak: Expansion,
    best: Best,
    varying: Collection[str],
    intake: Intake,
    curves: bool,
    parts: int,
) -> GroupResult:
    """`peak` is the profile of the shared parameters in the whole fit of so many `parts`.

    `intake` has read the file.
    The local parameters get profile intervals, and so do the derived quantities that are named `varying`.
    With `curves`, the first piece's report keeps its histograms.
    """
    [own] = group.expand([np.append(peak.theta, best.local)])
    rest, spare = peak.minus(group.eliminated(own).shared), (0, len(best.local))
    total = own.plus(Expansion(own.theta, 0.0, np.pad(rest.gradient, spare), np.pad(rest.information, spare)))
    reports = [
        _report(piece, top, varying, intake, curves and piece is group.pieces[0], parts)
        for piece, top in zip(group.pieces, _marginals(group, total), strict=True)
    ]
    covariance, scatter = group.local_covariance(own), group.scatter(own.theta)
    return GroupResult(best, own.minus(group.prior), covariance, scatter, reports, group.places)


def _marginals(group: PieceGroup, total: Expansion) -> list[Expansion]:
    """For each piece, the joint maximum as a function of its own parameters, with the others eliminated."""
    informations = [total.information[np.ix_(places, places)] for places in group.places]
    if len(group.pieces) > 1:
        box = group.problem
        # The first term keeps an open direction finite, and the second is how firmly a range's end holds.
        held = box.margin(total.theta) == 0
        firm = np.where(held, total.gradient**2 + 2 * np.abs(total.information.diagonal()), 0)
        loose = 1e-3 / box.width**2 + 1e-10 * np.abs(total.information.diagonal())
        covariance = np.linalg.inv(total.information + np.diag(loose + firm))
        informations = [
            np.linalg.inv(covariance[np.ix_(places, places)]) - np.diag(firm[places])
            for places in group.places
        ]
    return [
        Expansion(total.theta[places], total.value, total.gradient[places], information)
        for places, information in zip(group.places, informations, strict=True)
    ]


def _report(
    piece: Continuation, top: Expansion, varying: Collection[str], intake: Intake, curves: bool, parts: int
) -> Report:
    record, experiment = replace(piece.record, alone=True), piece.problem.modes.experiment
    [own] = Likelihood(piece.problem, record, piece.threads).expand([top.theta])
    problem = piece.problem.knowing(top.minus(own), parts)
    exact = Likelihood(problem, record, piece.threads)
    tally = intake.tally()
    if len(record) < len(record.record):
        tally = _tally(record, tally, experiment.seconds_per_unit)
    report, spread = report_at(exact, [top], tally, intake.resolution), assess(problem, top)

    columns = [p for p, parameter in enumerate(experiment.free) if parameter.per is not None]
    functions = {name: f for name, f in derived.functions_of(experiment).items() if name in varying}
    intervals = derived.all_profiled(exact, top, spread, functions, columns)
    return replace(
        report,
        estimates=derived.with_intervals(report.estimates, intervals),
        derived=derived.with_intervals(report.derived, intervals),
        curves=report.curves if curves else None,
    )


def _tally(piece: Piece, whole: Tally, unit: float) -> Tally:
    """What went into a stretch. What was dropped counts for the file."""
    counts, time = np.zeros(KIND, np.int64), 0.0
    for events in blocks(piece):
        counts += np.bincount(events.codes[events.codes < BEGIN] % KIND, minlength=KIND)
        time += float(events.waits.sum())
    silences = tuple(silence for silence in whole.silences if piece.first < silence.events < piece.end)
    channels = dict(zip(whole.channels, counts.tolist(), strict=False))
    dropped = dict.fromkeys(whole.dropped, 0)
    return Tally(channels, dropped, 0, time * unit, 0, 0, [], silences=silences, period=whole.period)
