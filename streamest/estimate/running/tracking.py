"""The estimate of a record of any length, in constant memory.

It begins with the exact maxima of a record that can be read again. From there a few candidates follow each
maximum. What they have filtered is kept as a quadratic expansion, and as the record grows they move to the
top of it. The error of an expansion stays bounded while the score's noise grows as √N, so the estimate stays
at the exact maximum to a small fraction of its error bar. Until the likelihood is quadratic across its error
bars, a sample of the record gives it its shape away from the candidates.

In a timed experiment a Hessian costs many gradients. There the candidates take it from a share of the events,
move only when they must, and keep no sample.
"""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from streamest.arrays import Arrays, Floats, part_of
from streamest.estimate.errors.residuals import Residuals
from streamest.estimate.errors.uncertainty import assess, is_quadratic
from streamest.estimate.likelihood.exact import Likelihood, blocks
from streamest.estimate.likelihood.expansion import Expansion, ascend, expansion_from, stencil
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.likelihood.sample import STRETCHES, Sample, StandIn
from streamest.estimate.search import climb, contenders, ranked
from streamest.estimate.search.roots import crossings
from streamest.filter.bank import Bank, State
from streamest.filter.bank.program import Cursor
from streamest.filter.banks import make_bank
from streamest.filter.events import Events, join

if TYPE_CHECKING:
    from streamest.filter.timed.bank import TimedBank


_MOST_TRACKS = 4
# The record grows by this factor between moves. A move by the sample is dearer, and sees further.
_GROWTH, _GROWTH_WITH_SAMPLE = 1.25, 2.0
# An estimate that may be this many standard errors from the exact maximum is called approximate.
_TOLERANCE = 0.3


@dataclass(frozen=True, eq=False)
class Top:
    """A maximum of the whole record, and what finding it has added to its track's errors.

    Attributes:
        moments: the sums over past events of (θ then − θ now) and of its square, for quadratic moves; (2, P).
        doubt: the variance that moves by the sample have added, in squared standard errors, times the events.
        stand_in, scores: with a sample, the likelihood that it gives and its stretches' scores at the top.
    """

    peak: Expansion
    moments: Floats
    doubt: float
    stand_in: StandIn | None = None
    scores: Floats | None = None


class Tracking:
    """The wide bank, the candidates at each maximum and at the reference values, and the residuals."""

    def __init__(self, problem: Problem, threads: int, peaks: list[Expansion]) -> None:
        """Before any event, with candidates at these maxima."""
        self._problem, self._reference, self._threads = problem, problem.modes.experiment.reference, threads
        self.wide_bank = problem.wide(threads)
        self.wide = problem.with_prior(self.wide_bank, self.wide_bank.start())
        size, tracked = len(problem.names), peaks[: 1 if assess(problem, peaks[0]).ridges else _MOST_TRACKS]
        self._tracks = [Top(problem.prior.moved(p.theta), np.zeros((2, size)), 0.0) for p in tracked]
        self._bank = self._make_bank()
        self._state = self._bank.start()
        # Moved candidates filter the last two blocks, to take on the state that the record has left.
        self._tail: tuple[Events, ...] = ()
        self._sample: Sample | None = None
        self.events = self._moved_at = 0
        self.residuals = Residuals(peaks[0].information, 1)

    @classmethod
    def of(
        cls,
        exact: Likelihood,
        peaks: list[Expansion],
        resolution: float,
        wide: bool = True,
        lasting: bool = False,
    ) -> "Tracking":
        """After a whole record, whose maxima are known. Only one that is `wide` and `lasting` can go on."""
        tracking = cls(exact.problem, exact.threads, peaks)
        tracking.residuals = Residuals(peaks[0].information, len(exact.record))
        tracking._moved_at, timed = len(exact.record), exact.problem.timed
        if timed:
            tracking._bank = make_bank(
                exact.problem.modes, [peaks[0].theta, tracking._reference], True, exact.threads
            )
            tracking._state = tracking._bank.start()
        elif lasting and not all(is_quadratic(exact, peak) for peak in peaks[: len(tracking._tracks)]):
            tracking._sample = Sample(len(exact.record) // STRETCHES)
        if (surveyed := getattr(peaks, "wide", None)) is not None:
            tracking.wide, wide = surveyed, False
        for events in blocks(exact.record):
            tracking.advance(events, resolution, wide)
        if timed and lasting:
            # The peaks hold all that the record has said so far.
            tracking._start_from(
                [Top(p, t.moments, 0.0) for p, t in zip(peaks, tracking._tracks, strict=False)]
            )
        return tracking

    def advance(self, events: Events, resolution: float, wide: bool = True, move: bool = True) -> None:
        """Take in at most a block of events. `resolution` is the tick."""
        if move and self.events >= (_GROWTH_WITH_SAMPLE if self._sample else _GROWTH) * self._moved_at:
            self._move()
        if wide:
            self.wide = self.wide_bank.advance(self.wide, events)
        self._state, trail = self._bank.follow(self._state, events)
        self.residuals.add(events, trail, self._tracks[0].peak.theta, resolution)
        self._tail = (*self._tail[-1:], events)
        if self._sample is not None:
            self._sample = self._sample.add(events, self.events)
        self.events += len(events)

    @property
    def reference_score(self) -> Floats:
        return np.asarray(self._state.score[-1])

    @property
    def period(self) -> float | None:
        """That of the pulses in the latest events, in `time_unit`."""
        clock = self._tail[-1].clock if self._tail else None
        return None if clock is None or not len(clock) else float(clock[-1, 1])

    @property
    def crowded(self) -> int:
        """Clicks that overlapped with too many others within the jitter, and were taken at their tags."""
        return int(getattr(self._state.cursor, "crowded", 0))

    @property
    def forbidden(self) -> int:
        """Clicks since the last move that the leading candidate forbids."""
        return int(self._state.forbidden[0])

    def peaks(self) -> tuple[list[Expansion], Top | None, bool]:
        """The maxima, the best first; its track, if it has one; and whether it can be trusted to be exact."""
        tops = self._tops()
        peaks, top = [top.peak for top in tops], tops[0]
        best = top.peak
        # An expansion about a point d away misplaces the maximum by about d² / scale.
        bias = top.moments[1] / self.events / self._problem.fine_scale(best.theta)
        trusted = not (bias > _TOLERANCE * assess(self._problem, best).errors).any()
        trusted &= 2 * (top.doubt / self.events) ** 0.5 < _TOLERANCE
        values = np.nan_to_num(self.wide.log_likelihood, nan=-np.inf)
        if not len(values) or (trusted and values.max() < best.value + 3):
            return peaks, top, trusted
        leader = self.wide_bank.theta[values.argmax()]
        if len(leader) == 1:
            found = [c for c in crossings(self.wide_bank.theta[:, 0], self.wide) if c.value >= values.max()]
            if found:
                return ranked(found), None, False
        if (len(leader) == 1 and top.stand_in is None) or values.max() >= best.value + 3:
            return [Expansion(leader, float(values.max()), 0 * leader, best.information)], None, False
        return peaks, top, False

    def copy(self) -> "Tracking":
        twin = copy.copy(self)
        twin.residuals = self.residuals.copy()
        return twin

    def state(self) -> Arrays:
        state: Arrays = {f"residuals_{key}": value for key, value in self.residuals.state().items()}
        if self._sample is not None:
            state |= {f"sample_{key}": value for key, value in self._sample.state().items()}
        for name in ("theta", "value", "gradient", "information"):
            state[f"past_{name}"] = np.array([getattr(track.peak, name) for track in self._tracks])
        for prefix, bank in (("wide", self.wide), ("tracks", self._state)):
            state |= {f"{prefix}_{name}": getattr(bank, name) for name in ("vectors", "totals", "forbidden")}
            state[f"{prefix}_support"] = self._problem.modes.supports.saved(bank.cursor.node)
            state[f"{prefix}_blind"] = bank.cursor.blind
        state |= join(self._tail).arrays("tail_")
        if self._problem.timed:
            state["crowded"] = np.array([self.crowded])
        return state | {
            "wide_theta": self.wide_bank.theta,
            "tracks_theta": self._bank.theta,
            "moments": np.array([track.moments for track in self._tracks]),
            "doubts": np.array([track.doubt for track in self._tracks]),
            "counts": np.array([self.events, self._moved_at]),
        }

    @classmethod
    def restore(cls, problem: Problem, threads: int, state: Arrays) -> "Tracking":
        def bank_state(prefix: str) -> State:
            node = problem.modes.supports.find(state[f"{prefix}_support"])
            vectors, totals, forbidden = (state[f"{prefix}_{n}"] for n in ("vectors", "totals", "forbidden"))
            return State(vectors, totals, forbidden, Cursor(node, state[f"{prefix}_blind"]))

        columns = (state[f"past_{name}"] for name in ("theta", "value", "gradient", "information"))
        past = [Expansion(*row) for row in zip(*columns, strict=True)]
        tracking = cls(problem, threads, past)
        tracking._tracks = [Top(*row) for row in zip(past, state["moments"], state["doubts"], strict=True)]
        tracking.events, tracking._moved_at = state["counts"].tolist()
        tracking.wide_bank = make_bank(problem.modes, state["wide_theta"], len(problem.names) == 1, threads)
        tracking._bank = tracking._bank_at(state["tracks_theta"])
        tracking.wide, tracking._state = bank_state("wide"), bank_state("tracks")
        tracking._tail = tuple(blocks(Events.from_arrays(state, "tail_")))
        if problem.timed:
            crowded = int(state["crowded"][0])
            tracking.wide = tracking._resumed(tracking.wide_bank, tracking.wide, crowded)
            tracking._state = tracking._resumed(tracking._bank, tracking._state, crowded)
        tracking.residuals.load(part_of(state, "residuals_"))
        if sampled := part_of(state, "sample_"):
            tracking._sample = Sample.restore(sampled)
        return tracking

    def _make_bank(self) -> Bank:
        points = [
            *(stencil(self._problem, track.peak.theta) for track in self._tracks),
            self._reference[None],
        ]
        return self._bank_at(np.concatenate(points))

    def _bank_at(self, theta: Floats) -> Bank:
        return make_bank(self._problem.modes, theta, True, self._threads, "thin")

    def _resumed(self, bank: Bank, state: State, crowded: int) -> State:
        return cast("TimedBank", bank).resume(state, join(self._tail), self.events, crowded)

    def _tops(self) -> list[Top]:
        """Of the tracks that are still in the running, the best first."""
        shape = len(self._tracks), -1, len(self._reference)
        stencils, scores = self._bank.theta[:-1].reshape(shape), self._state.score[:-1].reshape(shape)
        values = self._state.log_likelihood[: -1 : stencils.shape[1]]
        tops = {}
        for k, track in enumerate(self._tracks):
            total = track.peak.plus(expansion_from(stencils[k], values[k], scores[k]))
            top = self._top_by_sample(track, total, self._sample) if self._sample else self._top(track, total)
            tops[top.peak] = top
        return [tops[peak] for peak in contenders(list(tops))]

    def _top(self, track: Top, total: Expansion) -> Top:
        peak = total.moved(ascend(self._problem, total, 0.5))
        return Top(peak, self._moments(track, peak), track.doubt)

    def _moments(self, track: Top, peak: Expansion) -> Floats:
        d, (first, second) = peak.theta - track.peak.theta, track.moments
        return np.array([first - self.events * d, second - 2 * d * first + self.events * d**2])

    def _top_by_sample(self, track: Top, total: Expansion, sample: Sample) -> Top:
        stand_in = StandIn.of(self._problem, sample, self._threads, total, self.events)
        # The last step of a climb leaves the Hessian behind, and the next weights would try to match that.
        [peak] = stand_in.expand([climb(stand_in, [total.theta])[0].theta])
        spread, scores = assess(self._problem, peak), stand_in.scores(peak.theta)
        variances = (spread.covariance @ stand_in.noise(scores) @ spread.covariance).diagonal()
        doubt = np.nan_to_num(variances / spread.errors**2).max() * self.events
        # Where the sample leaves much of the curvature unmatched, the move was by a quadratic after all.
        unmatched = np.abs(stand_in.rest.information.diagonal()) > 0.1 * np.abs(peak.information.diagonal())
        moments = np.where(unmatched, self._moments(track, peak), track.moments)
        return Top(peak, moments, track.doubt + doubt, stand_in, scores)

    def _move(self) -> None:
        tops = self._tops()
        if all(top.stand_in and is_quadratic(top.stand_in, top.peak) for top in tops):
            self._sample = None
        if self._problem.timed and len(tops) == len(self._tracks) == 1:
            here, there = self._tracks[0].peak.theta, tops[0].peak
            bias = (there.theta - here) ** 2 / self._problem.fine_scale(here)
            if (bias < 0.02 * assess(self._problem, there).errors).all():
                self._moved_at = self.events
                return
        self._start_from([Top(top.peak, top.moments, top.doubt) for top in tops])

    def _start_from(self, tracks: list[Top]) -> None:
        """Put the candidates at these maxima, which hold the record so far."""
        self._tracks, self._moved_at = tracks, self.events
        self._bank = self._make_bank()
        if self._problem.timed:
            state = self._resumed(self._bank, self._bank.start(), self.crowded)
        else:
            state = self._bank.advance(self._bank.start(), join(self._tail).alone()).zeroed()
            state = replace(state, cursor=self._state.cursor)
        # The candidate at the reference values never moves.
        for name in ("vectors", "totals", "forbidden"):
            getattr(state, name)[-1] = getattr(self._state, name)[-1]
        self._state = state
