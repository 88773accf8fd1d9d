"""The bank of a timed experiment: the interface of `Bank`, from log-likelihoods alone."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.filter.bank import Bank, Care, State, Trail
from streamest.filter.bank.program import Cursor, DetectorModes
from streamest.filter.events import Events
from streamest.filter.timed.differences import Differences, scale_of, timing_distances
from streamest.filter.timed.group import DetectorTiming, Group, Sums, Walk
from streamest.filter.timed.judging import judge, judged_count
from streamest.jit.simd import WIDTH
from streamest.propagation.jitter_table import EXACT, JUDGING, ROUGH
from streamest.propagation.timing import Timing
from streamest.threads import run_together

# Candidates share a group if their timing is this close. A stencil's lie within this share of their scale.
_ALIKE, _NEIGHBOUR = 0.06, 3e-5
_THINNING, _LEAST_PIECE = 8, 512
# So many events set the state of a walk, whatever came before them.
_REMEMBERED = 2048


@dataclass(frozen=True, eq=False)
class TimedCursor(Cursor):
    """Where a record stands for each group of one bank.

    Attributes:
        events: how many it has taken.
        crowded: how many clicks overlapped with too many others, and were taken to have no jitter.
    """

    period: float | None = None
    walks: tuple[Walk, ...] = ()
    events: int = 0
    crowded: int = 0


@dataclass(frozen=True, eq=False)
class _Family:
    """Rows of θ that are served by the groups from `first` on: a centre, then its neighbours."""

    rows: list[int]
    differences: Differences
    first: int

    @property
    def groups(self) -> range:
        return range(self.first, self.first - (-len(self.differences.points) // (WIDTH - 1)))

    def along(self, thin: bool) -> range:
        """The groups with the steps along the axes; if `thin`, only with those to the first side."""
        steps = len(self.differences.axes) if thin else self.differences.steps.size
        return range(self.first, self.first - (-steps // (WIDTH - 1)))


class TimedBank(Bank):
    """Candidates of an experiment with pulses, jitter, afterpulses, a free delay or a shared dead time.

    The candidates of a stencil, which follow their centre at a tiny distance, get their scores from its
    Hessian. A state's `vectors` are empty: its cursor holds the walks.

    With `care` "lean", mixed derivatives are one-sided. With "thin", Hessians also come from a falling share
    of the events, an 8th to a 32nd, and correct a one-sided tr ξ. With "quick", tr ξ is merely one-sided,
    which is good enough to climb by. With "rough", integrals are also good to only about 10⁻³ a click.
    """

    def __init__(
        self,
        modes: DetectorModes,
        theta: ArrayLike,
        derivatives: bool | list[int] = True,
        threads: int = 1,
        care: Care = "full",
    ) -> None:
        super().__init__(modes, theta, derivatives, threads)
        experiment, self._care = modes.experiment, care
        unit = experiment.seconds_per_unit
        self._detectors = DetectorTiming(
            np.array([detector.delay for detector in experiment.detectors]) / unit,
            [detector.jitters for detector in experiment.detectors],
            1e-14 / unit,
        )
        self._groups: tuple[float | None, list[Group]] | None = None
        self._judge: tuple[float | None, Group] | None = None

    @property
    def scales(self) -> Floats:
        """At the first candidate, the change in each parameter that makes a click look different."""
        return self._plan[2][0].differences.scales

    def start(self) -> State:
        count, depth = len(self.theta), 1 + len(self.derivatives)
        cursor = TimedCursor(1, self.modes.start.blind)
        return State(np.zeros((count, depth, 0)), np.zeros((count, depth)), np.zeros(count), cursor)

    def advance(self, state: State, events: Events) -> State:
        for piece in _by_period(events):
            state = self._take(state, piece, False)[0]
        return state

    def follow(self, state: State, events: Events) -> tuple[State, Trail]:
        """As `advance`. Survival and densities are NaN outside a sample of the events."""
        survival, densities = (
            np.full(len(events), np.nan),
            np.full((len(self._detectors.nominal), len(events)), np.nan),
        )
        pieces = _by_period(events)
        count = (
            min(judged_count(getattr(state.cursor, "events", 0), len(events)), len(pieces[0]))
            if pieces
            else 0
        )

        def judged() -> None:
            if count:
                survival[:count], densities[:, :count] = self.judge(events[:count])

        jobs: list[Callable[[], Any]] = [partial(self.scores, state, events), judged]
        state, scores = run_together(jobs, self.threads)[0]
        return state, Trail(survival, densities, scores)

    def scores(self, state: State, events: Events) -> tuple[State, Floats]:
        parts = [np.zeros((len(self.derivatives), 0))]
        for piece in _by_period(events):
            state, scores = self._take(state, piece, True)
            parts.append(scores)
        return state, np.hstack(parts)

    def judge(self, events: Events) -> tuple[Floats, Floats]:
        """The first candidate's survival and densities for all these events, as a record of their own."""
        period, detectors = self._period_of(events), self._detectors
        delays = detectors.nominal * bool(self.modes.experiment.record.shared_dead_time)
        if self._judge is None or self._judge[0] != period:
            timing = self.modes.experiment.timing(self.theta[:1]).select([0] * WIDTH)
            by_tags = replace(detectors, nominal=detectors.nominal - delays)
            self._judge = period, Group(timing, by_tags, period, True, JUDGING)
        return judge(self._judge[1], events, delays)

    def _period_of(self, events: Events) -> float | None:
        experiment = self.modes.experiment
        if experiment.pulses is None or not experiment.pulses.envelopes:
            return None
        if events.clock is None:
            raise InputError(
                f"{experiment.source}: the experiment is pulsed, but these events have no phases"
            )
        return float(events.clock[0, 1])

    @cached_property
    def _plan(self) -> tuple[Timing, list[list[int]], list[_Family]]:
        """The timing of all points, which of them make each group, and with derivatives the families."""
        experiment, theta = self.modes.experiment, self.theta
        if not len(theta):
            return experiment.timing(experiment.reference[None]), [], []
        if not self.derivatives:
            timing = experiment.timing(theta)
            return timing, self._packed(timing), []
        kin: list[list[int]] = []
        for k, point in enumerate(theta):
            if kin and self._is_neighbour(point, theta[kin[-1][0]]):
                kin[-1].append(k)
            else:
                kin.append([k])
        families: list[_Family] = []
        members: list[list[int]] = []
        points: list[Floats] = []
        for rows in kin:
            order = 2 + (self._care == "full") if len(rows) > 1 else int(self._care == "full")
            differences = Differences.at(experiment, self._detectors, theta[rows[0]], self.derivatives, order)
            families.append(_Family(rows, differences, len(members)))
            centre = len(points)
            points += [differences.centre, *differences.points]
            others = range(centre + 1, len(points))
            members += [[centre, *others[k : k + WIDTH - 1]] for k in range(0, len(others), WIDTH - 1)]
        return experiment.timing(np.array(points)), members, families

    def _is_neighbour(self, point: Floats, centre: Floats) -> bool:
        moved = np.flatnonzero(point != centre)
        if len(moved) != 1 or moved[0] not in self.derivatives:
            return False
        return bool((np.abs(point - centre) <= _NEIGHBOUR * scale_of(self.modes.experiment, centre)).all())

    def _packed(self, timing: Timing) -> list[list[int]]:
        members, left = [], np.ones(len(self.theta), bool)
        while left.any():
            first = int(left.argmax())
            alike = np.flatnonzero(left & (timing_distances(timing, self._detectors, first) <= _ALIKE))
            members.append(list(dict.fromkeys([first, *alike.tolist()]))[:WIDTH])
            left[members[-1]] = False
        return members

    def _groups_for(self, period: float | None) -> list[Group]:
        if (kept := self._groups) is None or kept[0] != period:
            timing, members, families = self._plan
            lanes = (timing.select(rows + rows[:1] * (WIDTH - len(rows))) for rows in members)
            accuracy = ROUGH if self._care == "rough" else EXACT
            groups = [Group(part, self._detectors, period, bool(families), accuracy) for part in lanes]
            kept = self._groups = period, groups
        return kept[1]

    def resume(self, state: State, tail: Events, events: int, crowded: int) -> State:
        """A state with these sums, whose walks stand as the last events of a record have left them."""
        cursor = self.advance(self.start(), tail[-_REMEMBERED:].alone()).cursor
        assert isinstance(cursor, TimedCursor)
        return replace(state, cursor=replace(cursor, events=events, crowded=crowded))

    def _take(self, state: State, events: Events, traced: bool) -> tuple[State, Floats]:
        period, cursor = self._period_of(events), state.cursor
        groups, (_, members, families) = self._groups_for(period), self._plan
        if not isinstance(cursor, TimedCursor):
            cursor = TimedCursor(1, cursor.blind)
        walks = list(
            cursor.walks if cursor.walks and cursor.period == period else (g.start() for g in groups)
        )
        thin = self._care == "thin" and bool(families)
        running = [k for family in families for k in family.along(thin)] if thin else range(len(groups))
        ledgers = {
            k: np.ones((len(events), WIDTH)) for k in (families[0].along(thin) if traced and families else ())
        }
        jobs = [partial(groups[k].advance, walks[k], events, ledgers.get(k)) for k in running]
        crowded = -int(walks[0].fields["crowded"]) if walks else 0
        sums = {}
        for k, result in zip(running, run_together(jobs, self.threads), strict=True):
            walks[k], sums[k] = result
        crowded += cursor.crowded + int(walks[0].fields["crowded"]) if walks else 0
        totals, forbidden = state.totals.copy(), state.forbidden.copy()
        for k, rows in enumerate(members if not families else ()):
            totals[rows, 0] += sums[k].first + sums[k].excess[: len(rows)]
            forbidden[rows] += sums[k].forbidden[: len(rows)]
        for family in families:
            differences, hessian = family.differences, np.zeros((len(self.derivatives),) * 2)
            if differences.mixed and thin and len(events) > 1:
                thinning = _THINNING << min(cursor.events >> 21, 2)
                piece = events[: max(len(events) // thinning, _LEAST_PIECE)].alone()
                jobs = [partial(groups[k].advance, groups[k].start(), piece) for k in family.groups]
                excess = _excess(family, [added for _, added in run_together(jobs, self.threads)])
                hessian = differences.hessian(excess) * len(events) / (len(piece) - 1)
            elif differences.mixed and not thin:
                hessian = differences.hessian(_excess(family, [sums[k] for k in family.groups]))
            slope = differences.slope(_excess(family, [sums[k] for k in family.along(thin)]), thin)
            if thin:
                slope = slope - differences.steps[0] * hessian.diagonal() / 2
            offsets = (self.theta[family.rows] - differences.centre)[:, self.derivatives]
            values = sums[family.first].first + (offsets * (slope + offsets @ hessian / 2)).sum(axis=1)
            totals[family.rows] += np.column_stack([values, slope + offsets @ hessian])
            forbidden[family.rows] += sums[family.first].forbidden[0]
        scores = np.zeros((len(self.derivatives), len(events) * traced))
        if ledgers:
            # These ratios are so near 1 that two terms of the logarithm's series are exact.
            excess = np.concatenate([ledger.T[1:] for ledger in ledgers.values()]) - 1
            scores = families[0].differences.slope(excess * (1 - excess / 2), thin)
        cursor = TimedCursor(1, cursor.blind, period, tuple(walks), cursor.events + len(events), crowded)
        return State(state.vectors, totals, forbidden, cursor), scores


def _excess(family: _Family, sums: list[Sums]) -> Floats:
    return np.concatenate([added.excess[1:] for added in sums])[: len(family.differences.points)]


def _by_period(events: Events) -> list[Events]:
    """Records of different periods may follow each other."""
    changes = [] if events.clock is None else (np.flatnonzero(np.diff(events.clock[:, 1])) + 1).tolist()
    return [events[first:end] for first, end in itertools.pairwise([0, *changes, len(events)]) if end > first]
