"""The report of a joint fit, put together from those of its files and stretches."""

import math
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import InitVar, dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.estimate.checks.curves import Curves
from streamest.estimate.derived import quantities as derived
from streamest.estimate.errors import advice
from streamest.estimate.errors.uncertainty import Spread
from streamest.estimate.joint import verdict
from streamest.estimate.joint.file import Outline
from streamest.estimate.joint.parts import GroupResult
from streamest.estimate.joint.robust import robust_variances
from streamest.estimate.joint.shared import Evaluation, Key
from streamest.estimate.reporting.report import Change, Estimate, GoodnessOfFit, Report, Rival, Status
from streamest.model import Experiment

# With more parameters than this, the report leaves out the matrices, whose size grows as the square.
MOST_IN_MATRICES = 500
_LEAST_FOR_SCATTER = 300
_WORST_FIRST: tuple[Status, ...] = ("unidentifiable", "ambiguous", "at_boundary", "ok")

Name = TypeVar("Name")


@dataclass(frozen=True)
class JointPart:
    """A file, or a stretch of one.

    Attributes:
        file: its place among the records, from 0.
        start_seconds: the time watched in that file before it.
        names: the name in the report of each local parameter's value here, such as {"eta": "eta[3]"}.
    """

    file: int
    start_seconds: float
    duration_seconds: float
    clicks: int
    names: dict[str, str]
    goodness_of_fit: GoodnessOfFit


@dataclass(frozen=True)
class JointReport(Report):
    """The result of a fit with parameters for each file or stretch.

    Attributes:
        parts: those files or stretches, in order.
        file_curves: for drawing: as `curves`, for the first stretch of each file.
    """

    parts: list[JointPart] = field(default_factory=list)
    if TYPE_CHECKING:
        file_curves: list[Curves] | None = None
    else:
        file_curves: InitVar[Any] = None

        def __post_init__(self, curves: Any, scan: Any, file_curves: Any) -> None:
            super().__post_init__(curves, scan)
            object.__setattr__(self, "file_curves", file_curves)


class _PieceResult(NamedTuple):
    """`columns` says where each of the experiment's free parameters stands among the report's."""

    key: Key
    label: str
    start: float
    report: Report
    columns: Indices


@dataclass(eq=False)
class Solution:
    """A joint maximum. The priors' `precision`, and the fields that follow it, are of what is shared.

    Attributes:
        names: of all parameters, as the report has them.
        columns: where each group's vector (θ, φ) stands among them.
        log_likelihood: of the clicks, without priors.
    """

    experiment: Experiment
    outlines: list[Outline]
    best: Evaluation
    groups: dict[Key, GroupResult]
    vouched: bool
    precision: Floats
    spread: Spread | None = None
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    rivals: list[Rival] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.names, self.columns = _numbered(self.experiment, self.outlines)
        self.pieces = list(_pieces(self))
        self.log_likelihood = sum(group.clicks.value for group in self.groups.values())


def reach_of(experiment: Experiment, names: Collection[str]) -> Literal["all", "file", "stretch"]:
    """Over how much of the clicks a function of these parameters keeps one value."""
    pers = {parameter.per for parameter in experiment.free if parameter.name in names} - {None}
    if pers - {"file"}:
        return "stretch"
    return "file" if pers or any(name in names for name in experiment.values) else "all"


def joint_report(solution: Solution) -> JointReport:
    experiment, pieces, estimates = solution.experiment, solution.pieces, _estimates(solution)
    inputs = [outline.report for outline in solution.outlines]
    quantities = derived.with_intervals(_derived(experiment, pieces), solution.intervals)
    rivals = _rivals(solution, estimates)

    labelled = [(piece.label, piece.report) for piece in pieces]
    stretched = [(outline.origin.path, outline.report) for outline in solution.outlines if outline.pieces > 1]
    labels = {piece.key: piece.label for piece in reversed(pieces)}
    findings, warnings = verdict.gathered(labelled, stretched)
    more = verdict.disagreement(experiment, solution.best, solution.spread, labels)
    more += [] if solution.vouched else [verdict.UNVOUCHED]
    warnings += advice.rival_warnings(rivals[:4]) + advice.skew_warnings(estimates)
    statuses = {piece.report.status for piece in pieces} | ({"ambiguous"} if rivals else set())
    return JointReport(
        next(status for status in _WORST_FIRST if status in statuses),
        sum(report.clicks for report in inputs),
        _summed([report.dropped for report in inputs]),
        sum(report.gaps for report in inputs),
        sum(report.duration_seconds for report in inputs),
        [f.message for f in findings + more] + warnings,
        estimates,
        log_likelihood=solution.log_likelihood,
        rivals=rivals,
        channels=_summed([report.channels for report in inputs]),
        goodness_of_fit=verdict.pooled_goodness([piece.report for piece in pieces]),
        change=_change(pieces),
        findings=findings + more,
        derived=quantities,
        curves=pieces[0].report.curves,
        file_curves=[piece.report.curves for piece in pieces if piece.report.curves],
        units=derived.units_of(experiment, estimates | quantities),
        parts=[_part(solution, piece) for piece in pieces],
        **_matrices(solution, estimates),
    )


def _numbered(experiment: Experiment, outlines: list[Outline]) -> tuple[list[str], dict[Key, Indices]]:
    free = experiment.free
    shared = [(p, 0, 0) for p, parameter in enumerate(free) if parameter.per is None]
    vectors = {
        (file, group): [*shared, *((p, file, stretch) for p, stretch in labels.tolist())]
        for file, outline in enumerate(outlines)
        for group, labels in enumerate(outline.labels)
    }
    entries = sorted({entry for vector in vectors.values() for entry in vector})
    column = {entry: at for at, entry in enumerate(entries)}
    names, counts = [], Counter[int]()
    for p, _, _ in entries:
        names.append(free[p].name if free[p].per is None else f"{free[p].name}[{counts[p]}]")
        counts[p] += 1
    return names, {key: np.array([column[entry] for entry in vector]) for key, vector in vectors.items()}


def _pieces(solution: Solution) -> Iterator[_PieceResult]:
    starts = [0.0] * len(solution.outlines)
    for key, group in solution.groups.items():
        file, outline = key[0], solution.outlines[key[0]]
        for report, places in zip(group.reports, group.places, strict=True):
            label = f"{outline.origin.path}{f' from {starts[file]:.4g} s' if outline.pieces > 1 else ''}"
            yield _PieceResult(key, label, starts[file], report, solution.columns[key][places])
            starts[file] += report.duration_seconds


def _part(solution: Solution, piece: _PieceResult) -> JointPart:
    free, report = solution.experiment.free, piece.report
    own = {p.name: solution.names[at] for p, at in zip(free, piece.columns, strict=True) if p.per}
    return JointPart(
        piece.key[0], piece.start, report.duration_seconds, report.clicks, own, report.goodness_of_fit
    )


def _estimates(solution: Solution) -> dict[str, Estimate]:
    """Every piece gives a parameter the same value and error."""
    seen: dict[int, Estimate] = {}
    clicks, variances = np.zeros((2, len(solution.names)))
    for piece in solution.pieces:
        clicks[piece.columns] += piece.report.clicks
        seen.update(zip(piece.columns.tolist(), piece.report.estimates.values(), strict=True))
    covariance = solution.spread.covariance if solution.spread else np.zeros((0, 0))
    robust = robust_variances(list(solution.groups.values()), covariance, solution.precision)
    for places, own in zip(solution.columns.values(), robust, strict=True):
        variances[places] = own
    estimates = {}
    for at, name in enumerate(solution.names):
        e, error = seen[at], math.sqrt(max(variances[at], 0))
        # At a point of symmetry every score vanishes, and its scatter says nothing.
        known = e.std_error and error > 0.03 * e.std_error and clicks[at] >= _LEAST_FOR_SCATTER
        estimates[name] = Estimate(e.value, e.std_error, e.interval, error if known else None)
    return derived.with_intervals(estimates, solution.intervals)


def _derived(experiment: Experiment, pieces: list[_PieceResult]) -> dict[str, Estimate]:
    """A quantity that differs between files or stretches is numbered as they are."""
    uses = {item.name: item.uses for item in experiment.derived}
    files = {piece.key[0]: piece for piece in reversed(pieces)}
    found = {}
    for name in pieces[0].report.derived:
        reach = reach_of(experiment, uses.get(name, {*experiment.names, *experiment.values}))
        if reach == "all":
            found[name] = pieces[0].report.derived[name]
        else:
            series = dict(enumerate(pieces)) if reach == "stretch" else files
            found |= {f"{name}[{k}]": series[k].report.derived[name] for k in sorted(series)}
    return found


def _rivals(solution: Solution, estimates: dict[str, Estimate]) -> list[Rival]:
    """Each names the parameters in which it differs: the shared ones, or those of one group."""
    size, rivals = len(solution.precision), list(solution.rivals)
    for key, group in solution.groups.items():
        names = [solution.names[at] for at in solution.columns[key][size:]]
        if all(estimates[name].std_error for name in names):
            rivals += [
                Rival(dict(zip(names, local.tolist(), strict=True)), solution.log_likelihood - fall)
                for local, fall in group.best.rivals
            ]
    return rivals


def _matrices(solution: Solution, estimates: dict[str, Estimate]) -> dict[str, Any]:
    """With R = dφ/dθ and C the covariance of θ, that of φ is R C Rᵀ plus each group's own at fixed θ."""
    count, size = len(solution.names), len(solution.precision)
    score = np.zeros(count)
    for piece in solution.pieces:
        score[piece.columns] += list((piece.report.score or {}).values())
    found: dict[str, Any] = {"score": dict(zip(solution.names, score.tolist(), strict=True))}
    if count > MOST_IN_MATRICES:
        return found
    (information, covariance), response = np.zeros((2, count, count)), np.zeros((count, size))
    for key, at in solution.columns.items():
        group = solution.groups[key]
        information[np.ix_(at, at)] += group.clicks.information
        covariance[np.ix_(at[size:], at[size:])] = group.covariance
        response[at] = np.vstack([np.eye(size), group.best.response])
    found |= {"stochastic_fisher": np.outer(score, score).tolist(), "observed_fisher": information.tolist()}
    if solution.spread is not None:
        covariance += response @ solution.spread.covariance @ response.T
    if None not in (errors := [estimate.std_error for estimate in estimates.values()]):
        # The end of a range holds a parameter by its slope, which is in its error and in no curvature.
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), np.square(np.array(errors, float))))
        found["covariance"] = covariance.tolist()
    return found


def _change(pieces: list[_PieceResult]) -> Change:
    before, least = 0, [piece.report.change.p_value for piece in pieces]
    p_value = min((min(1.0, p * len(pieces)) for p in least if p is not None), default=None)
    for piece in pieces:
        if piece.report.change.alarm:
            return Change(True, p_value, before + (piece.report.change.after_clicks or 0))
        before += piece.report.clicks
    return Change(False, p_value)


def _summed(counts: list[dict[Name, int]]) -> dict[Name, int]:
    keys = dict.fromkeys(key for part in counts for key in part)
    return {key: sum(part.get(key, 0) for part in counts) for key in keys}
