"""Eight candidates with like timing, laid out for the kernels."""

import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats
from streamest.filter.events import Events
from streamest.filter.timed.kernels import memory
from streamest.filter.timed.kernels.flow import STAGES
from streamest.filter.timed.kernels.maps import LADDER, POWERS
from streamest.filter.timed.kernels.run import run
from streamest.filter.timed.kernels.slow import SLOW_POWERS
from streamest.filter.timed.subspace import slow_subspace
from streamest.jit.simd import WIDTH
from streamest.propagation.jitter_table import ErrorTable, Fineness, error_table
from streamest.propagation.periodic.cycle import Cycle, cycle_of, norms_of
from streamest.propagation.pieces import TERMS
from streamest.propagation.timing import Timing

_TABLE_BYTES, _MATRIX_BYTES = 24 << 20, 64 << 20
# Fewer events than this do not repay the search for a slow subspace.
_WORTH_PREPARING = 400
# Afterpulses are over after this many of their times. Tables take them as linear to within this.
_FADED, _CALM = 30.0, 2e-4


@dataclass(frozen=True, eq=False)
class DetectorTiming:
    """What is the same for all candidates.

    Attributes:
        nominal: the delays that were taken off the tags to give the events; (D,).
        jitters: (D,).
        least: the narrowest jitter that is told from none.
    """

    nominal: Floats
    jitters: list[bool]
    least: float


@dataclass(frozen=True, eq=False)
class Sums:
    """What events add for each of the eight: the likelihood is weight · 2^exponent."""

    weight: Floats
    exponent: Floats
    forbidden: Floats

    @property
    def first(self) -> float:
        """The first candidate's log-likelihood."""
        return float(math.log(self.weight[0]) + math.log(2) * self.exponent[0])

    @property
    def excess(self) -> Floats:
        """Each log-likelihood less the first, without the rounding of either."""
        return np.asarray(
            np.log(self.weight / self.weight[0]) + math.log(2) * (self.exponent - self.exponent[0])
        )


def _address(array: NDArray[Any] | None) -> int:
    return 0 if array is None else int(array.ctypes.data)


def _rows(count: int) -> Floats:
    """Room that begins on a cache line. Its pages cost nothing until they are used."""
    room = np.empty((count + 1) * WIDTH)
    first = -_address(room) % memory.ROW // 8
    return room[first : first + count * WIDTH].reshape(count, WIDTH)


class Walk:
    """Where a record stands for one group. Once it has been run into, it never changes."""

    def __init__(self, n: int, detectors: int, most_open: int) -> None:
        # One block, since a fit makes thousands: the structure, its watches, sums, states, and marks.
        watches = -(-(memory.WALK.itemsize + detectors * memory.WATCH_BYTES) // memory.ROW)
        x = watches + memory.WALK_ROWS
        opens = x + ((n + 1) << (most_open + 1))
        marks = (most_open + 1 + memory.MOST_RAMPS + memory.MOST_MARKS) * memory.MARK_BYTES
        room = _rows(opens + marks // memory.ROW + 1)
        room[: x + n + 1] = 0
        self.rows, self.address = room[watches:x], _address(room)
        self.rows[memory.WEIGHT] = self.rows[memory.NOTED] = 1
        self.fields: Any = np.ndarray(1, memory.WALK, room)[0]
        self.fields["watches"] = self.address + memory.WALK.itemsize
        for name, row in (("rows", watches), ("x", x), ("opens", opens)):
            self.fields[name] = self.address + row * memory.ROW
        self.fields["ramps"] = self.fields["opens"] + (most_open + 1) * memory.MARK_BYTES
        self.fields["marks"] = self.fields["ramps"] + memory.MOST_RAMPS * memory.MARK_BYTES


class Group:
    """Candidates that take the same steps. Threads take turns at it.

    Args:
        timing: of eight candidates.
        period: of the pulses, if any.
        together: whether all must forbid a click if one does, as they must for difference quotients.
    """

    def __init__(
        self,
        timing: Timing,
        detectors: DetectorTiming,
        period: float | None,
        together: bool,
        accuracy: Fineness,
    ) -> None:
        self._arrays: list[NDArray[Any]] = []
        header = np.zeros(1, memory.GROUP)
        self.fields: Any = header[0]
        self.address = self.hold(header)
        self._lock, self._prepared = threading.Lock(), False
        n, count = len(timing.trace), len(detectors.nominal)
        jitters = [
            error_table(timing, d, detectors.least, accuracy) if detectors.jitters[d] else None
            for d in range(count)
        ]
        self.period = period or _steady_period(timing, jitters)
        cycle = cycle_of(timing, self.period, accuracy)
        most_open = (8 if n <= 16 else 5) * any(detectors.jitters)
        self._sizes = n, count, most_open
        shifts = np.vstack([np.zeros(WIDTH), (timing.delay[0] - timing.delay).T])
        shifts = np.vstack([shifts, *(segment.lateness for segment in cycle.segments)])
        self.set(n=n, detector_count=count, most_open=most_open, together=together, pulsed=period is not None)
        self.set(
            period=self.period, shared=timing.shared_dead_time, shifts=shifts, spread=np.abs(shifts).max()
        )
        self.set(tolerance=accuracy.tolerance * (1 if any(jitters) or len(cycle.gaussians) else 1e-4))
        self.set(trace=_lanes(timing.trace), origin=_lanes(timing.origin), steady=_rows(n))
        self.set(initial=0 if timing.initial is None else timing.initial.T)
        self._set_cycle(cycle)
        self._set_detectors(
            timing, detectors.nominal, jitters, np.array([s.end for s in cycle.segments[:-1]])
        )
        self._set_room(len(cycle.columns))
        self._trace = timing.trace
        self._general = 100.0 if any(jitters) else 30.0

    def hold(self, array: NDArray[Any]) -> int:
        """The address of an array that lives as long as the group."""
        self._arrays.append(array := np.ascontiguousarray(array))
        return _address(array)

    def set(self, **values: Any) -> None:
        for name, value in values.items():
            self.fields[name] = self.hold(value) if isinstance(value, np.ndarray) else value

    def start(self) -> Walk:
        return Walk(*self._sizes)

    def advance(self, walk: Walk, events: Events, ledger: Floats | None = None) -> tuple[Walk, Sums]:
        """After some events. A `ledger` of ones, (N, 8), gets their likelihoods over the first lane's."""
        after = self.start()
        with self._lock:
            if not self._prepared and len(events) >= _WORTH_PREPARING:
                self._prepare(events)
            self._run(walk, after, events, ledger, None)
            rows = self._view.rows[[memory.WEIGHT, memory.EXPONENT, memory.FORBIDDEN]]
        return after, Sums(*rows)

    def judge(self, events: Events) -> Floats:
        """For each event of a record, the log-likelihoods that `run` describes; (N, D + 2)."""
        judged = np.full((len(events), self._sizes[1] + 2), np.nan)
        with self._lock:
            self._run(self.start(), self.start(), events, None, judged)
        return judged

    def _run(
        self, walk: Walk, after: Walk, events: Events, ledger: Floats | None, judged: Floats | None
    ) -> int:
        waits, codes = (
            np.require(events.waits, float, ["C", "W"]),
            np.require(events.codes, np.int16, ["C", "W"]),
        )
        phases = waits if events.clock is None else events.clock[:, 0].copy()
        return run(
            self.address,
            walk.address,
            after.address,
            waits,
            codes,
            phases,
            _address(ledger),
            _address(judged),
        )

    def _prepare(self, events: Events) -> None:
        self._prepared, n = True, self._sizes[0]
        walk, taken = self.start(), self.fields["periods_before"] + self.fields["periods_after"]
        first = (self._run(walk, walk, events[:0], None, None) - self.fields["matrices"]) // memory.ROW
        maps = self._matrices[first : first + n * n].T.reshape(WIDTH, n, n)
        waits = events.waits[:: len(events) // _WORTH_PREPARING] / self.period - taken
        found = (
            slow_subspace(maps, waits, self._general * max(1, n * n / 25))
            if np.isfinite(maps).all()
            else None
        )
        if found is not None:
            rank = len(found.pivots)
            basis = np.concatenate([found.basis, (self._trace @ found.basis)[:, None]], axis=1)
            self.set(rank=rank, basis=basis.transpose(1, 2, 0), pivots=found.pivots.astype(np.int64))
            self.set(
                slow_powers=_rows(SLOW_POWERS * (rank**2 + 1)), slow_stamps=np.zeros(SLOW_POWERS, np.int64)
            )
            self.fields["periods_after"] += found.periods

    def _set_cycle(self, cycle: Cycle) -> None:
        (n, count, _), slot = self._sizes, 0
        records = np.zeros(len(cycle.segments), memory.SEGMENT)
        for s, segment in enumerate(cycle.segments):
            # The ladder's first rung is short enough for a quick series.
            levels = min(
                60, max(0, math.ceil(math.log2(16 * segment.norm * (segment.end - segment.start) + 1e-9)))
            )
            shifts = (count + s if s else 0), (count + s + 1 if s + 1 < len(records) else 0)
            kick = 0 if segment.kick is None else self.hold(segment.kick)
            parts = self.hold(segment.values), len(segment.values), self.hold(segment.powers)
            records[s] = (
                *shifts,
                kick,
                *parts,
                slot,
                levels,
                segment.start,
                segment.end,
                segment.norm,
                segment.step,
            )
            slot += LADDER + levels + 1
        slots, size = slot + POWERS, n * n + n + 1
        # An odd number, where not all fit, so that the modes of different detectors do not all collide.
        modes = min(1 << count, max(1, min(61, _MATRIX_BYTES // (slots * size * memory.ROW))) | 1)
        self._matrices = _rows(modes * slots * size)
        self.set(segments=records, segment_count=len(records), first_power=slot, slots=slots, modes=modes)
        self.set(cells=np.zeros(2 * modes * count * len(records), np.int64))
        self.set(matrices=self._matrices, stamps=np.zeros(modes * slots, np.int64))
        self.set(starts=cycle.starts.astype(np.int64), columns=cycle.columns.astype(np.int64))
        self.set(gaussians=cycle.gaussians, gaussian_count=len(cycle.gaussians), entries=len(cycle.columns))

    def _set_detectors(
        self, timing: Timing, nominal: Floats, jitters: list[ErrorTable | None], edges: Floats
    ) -> None:
        records = np.zeros(len(jitters), memory.DETECTOR)
        records["offset"], records["nominal"] = nominal - timing.delay[0], nominal
        records["dead"] = timing.dead_time
        for d, (record, jitter) in enumerate(zip(records, jitters, strict=True)):
            if jitter is not None:
                for name in (
                    "before",
                    "after",
                    "core",
                    "core_pieces",
                    "piece",
                    "tail_piece",
                    "step",
                    "tail_step",
                ):
                    record[name] = getattr(jitter, name)
                record["jitters"], record["piece_count"] = 1, len(jitter.pieces)
                record["pieces"] = self.hold(jitter.pieces)
            record["faded"] = np.inf
            if (chance := timing.afterpulse_chance[:, d]).any():
                time = timing.afterpulse_time[:, d]
                record["afterpulses"], record["faded"] = 1, _FADED * time.max()
                record["after_rows"] = self.hold(np.array([chance, 1 / time, np.exp(-chance)]))
                bend = chance.max() * (jitter.size if jitter else 0) / time[0] / _CALM
                record["calm"] = max(record["before"], time[0] * math.log(max(bend, 1)))
                record["step"], record["tail_step"] = np.minimum(
                    [record["step"], record["tail_step"]], time[0] / 2
                )
            if timing.initial is not None:
                record["from_initial"] = (timing.trace @ timing.clicks[0, :, d] @ timing.initial[0] > 0).any()
        windows = (
            np.array([-records["before"], np.zeros(len(records)), records["after"]]).T
            + records["offset"][:, None]
        )
        earliest, latest = 0.0, 0.0
        for d, record in enumerate(records):
            marks = [windows[d], windows[d, 1:2] + record["dead"]]
            if timing.shared_dead_time:
                mutes = (windows + (nominal[d] - nominal)[:, None]).ravel()
                marks += [mutes, mutes + timing.shared_dead_time]
            spans = np.concatenate(marks)
            earliest, latest = max(earliest, -spans.min()), max(latest, spans.max())
            for name, offsets in (("lone", spans), ("window", windows[d] - windows[d, 0])):
                cuts = np.unique(np.append((edges[:, None] - offsets) % self.period, [0, self.period]))
                record[f"{name}_cuts"], record[f"{name}_cut_count"] = self.hold(cuts), len(cuts)
        if timing.shared_dead_time:
            # A click mutes the other detectors' afterpulses too, which its table cannot know of.
            latest += records["faded"].max(initial=0, where=records["afterpulses"] > 0)
        self.set(detectors=records, before=earliest * (1 + 1e-9))
        self.set(periods_before=math.ceil(earliest * (1 + 1e-9) / self.period))
        self.set(periods_after=1 + math.ceil(latest * (1 + 1e-9) / self.period))

    def _set_room(self, entries: int) -> None:
        n, count, most_open = self._sizes
        stages, pool = _rows((STAGES + 1) * (n + 1) << most_open), _rows(_TABLE_BYTES // memory.ROW)
        stages[: (STAGES + 1) * (n + 1)] = 0
        self.set(stages=stages, spare=_rows(2 * n + TERMS), mixed=_rows(entries))
        self.set(weights=_rows(2 * count + 3 * most_open), products=_rows(2 * (n * n + 2 * n + 1)))
        self.set(tables=np.zeros((1 + self.fields["modes"]) * count * (memory.CELLS + 2), np.int64))
        self.set(panels=np.empty(memory.MOST_PANELS * memory.PANEL.itemsize, np.uint8), pool=pool)
        self.set(pool_end=self.fields["pool"] + _TABLE_BYTES)
        self._walks = [self.start() for _ in range(4)]
        self._view = self._walks[0]
        self.set(
            **dict(zip(("ahead", "column", "probe", "trial"), (w.address for w in self._walks), strict=True))
        )


def _lanes(values: Floats) -> Floats:
    return np.repeat(values[:, None], WIDTH, axis=1).astype(float)


def _steady_period(timing: Timing, jitters: list[ErrorTable | None]) -> float:
    """Without pulses any period will do. This one is short beside the waits, and holds a click's window."""
    whole, clicks = (float(norms[0]) + 1e-30 for norms in norms_of(timing))
    return max([min(4 / whole, 0.01 / clicks), *(j.before + j.after for j in jitters if j)])
