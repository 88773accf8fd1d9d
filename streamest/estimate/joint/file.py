"""One file of a joint fit, and all that is asked of it."""

import tempfile
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.estimate.assembly import empty_report
from streamest.estimate.exact import Spill
from streamest.estimate.joint.group import Best, PieceGroup
from streamest.estimate.joint.parts import GroupResult, result_of
from streamest.estimate.joint.stretches import Continuation, Piece, cut
from streamest.estimate.likelihood.exact import Likelihood, is_informative
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import problem_of
from streamest.estimate.reading import reading
from streamest.estimate.reporting.provenance import Origin
from streamest.estimate.reporting.report import Report
from streamest.estimate.search import find_peaks
from streamest.filter.dynamics import Keep
from streamest.filter.intake import Intake
from streamest.model import Experiment

# The events of a file or a stretch on which starting points are sought.
_SEARCHED = 1 << 15


@dataclass(frozen=True)
class Outline:
    """What a file holds.

    Attributes:
        report: what went in, with no estimate.
        labels: for each group, the free parameter and the stretch of each of its local values; (L, 2).
    """

    report: Report
    origin: Origin
    labels: list[Indices]
    pieces: int


class JointFile:
    """It reads its record when first asked, and travels without the clicks."""

    def __init__(
        self, experiment: Experiment, record: Iterable[Batch], keep: Keep, threads: int, memory: int
    ) -> None:
        """Beyond `memory` bytes, the events go to a temporary file."""
        self._arguments = experiment, record, keep, threads, memory
        self._experiment, self._record, self._keep, self._threads = experiment, record, keep, threads
        self._file = tempfile.SpooledTemporaryFile(memory)  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)
        self._shared = [p for p, parameter in enumerate(experiment.free) if parameter.per is None]

    def __reduce__(self) -> tuple[Any, ...]:
        return JointFile, self._arguments

    def outline(self) -> Outline:
        return self._contents.outline

    def seeds(self, place: float | None) -> list[Floats]:
        """The shared parameters at the best maxima of the whole file, or of the piece this far through it."""
        contents, pieces = self._contents, self._contents.pieces
        record = contents.events if place is None else replace(pieces[int(place * len(pieces))], alone=True)
        peaks = find_peaks(Likelihood(contents.groups[0].whole, record, self._threads).sample(_SEARCHED))
        return [peak.theta[self._shared] for peak in peaks[:2]]

    def best(
        self, theta: Floats, starts: dict[int, Floats], central: bool, survey: bool, events: int | None
    ) -> dict[int, list[Best]]:
        """These groups at the shared points (K, S), from the local `starts` (K, L), on about so many events.

        With `survey`, or without starts, the best local values are sought across their ranges.
        """
        found = {}
        for number, local in starts.items():
            group = self._contents.groups[number]
            group = group if events is None else group.sample(events)
            if survey or not len(local):
                found[number] = group.surveyed(theta, local, central)
            else:
                found[number] = group.best(np.hstack([theta, local]), central)
        return found

    def height(self, theta: Floats, local: dict[int, Floats]) -> Floats:
        """The sum over these groups at the shared points (K, S), with these local values (K, L)."""
        groups = self._contents.groups
        return sum(
            (groups[g].values(np.hstack([theta, own])) for g, own in local.items()), np.zeros(len(theta))
        )

    def results(
        self, peak: Expansion, best: list[Best], varying: list[str], curves: bool, parts: int
    ) -> list[GroupResult]:
        """Of each group at the joint maximum, where `peak` is the profile of the shared parameters."""
        contents = self._contents
        return [
            result_of(group, peak, best[number], varying, contents.intake, curves and not number, parts)
            for number, group in enumerate(contents.groups)
        ]

    @cached_property
    def _contents(self) -> "_Contents":
        problem = problem_of(self._experiment, self._keep)
        intake, events = Intake(problem.modes), Spill(self._file)
        with reading() as read:
            for batch in read(self._record):
                events.append(intake.feed(batch))
            events.append(intake.close(finished=True))
            pieces, numbers = cut(self._experiment, events)
        report, origin = empty_report(problem, intake.tally(), intake.resolution), Origin.of(self._record)
        if not report.clicks or not is_informative(events):
            causes = "".join(f" {warning}" for warning in report.warnings[:1])
            raise InputError(f"{origin.path}: has no click that a joint fit could use.{causes}")

        local = [p for p in range(len(problem.names)) if p not in self._shared]
        # A new group begins where every local parameter takes a new value.
        fresh = (np.diff(numbers[:, local], axis=0) != 0).all(axis=1)
        bare = problem.knowing(replace(problem.prior, information=0 * problem.prior.information))
        groups, labels = [], []
        for tied in np.split(np.arange(len(pieces)), 1 + np.flatnonzero(fresh)):
            pairs = sorted({(p, int(numbers[k, p])) for k in tied for p in local})
            place = {pair: at for at, pair in enumerate([*((p, 0) for p in self._shared), *pairs])}
            places = np.array([[place[pair] for pair in enumerate(numbers[k].tolist())] for k in tied])
            parts = tuple(Continuation(bare, pieces[k], self._threads, pieces[k].lead()) for k in tied)
            groups.append(
                PieceGroup(problem, parts, places, np.array([p for p, _ in place]), len(self._shared))
            )
            labels.append(np.array(pairs, np.intp).reshape(-1, 2))
        return _Contents(intake, events, pieces, groups, Outline(report, origin, labels, len(pieces)))


@dataclass(frozen=True, eq=False)
class _Contents:
    intake: Intake
    events: Spill
    pieces: list[Piece]
    groups: list[PieceGroup]
    outline: Outline
