"""From events to the filter's steps: a span under one generator, then a link to the next.

Dead time makes the generator piecewise constant. A mode is a subspace with a set of blind detectors. Modes
and links are numbered as records first need them, since there can be too many to list.
"""

import math
import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.filter.bank.kets import keeps_purity
from streamest.filter.bank.supports import Supports
from streamest.filter.dynamics import Dynamics, Keep, check_keep, dynamics
from streamest.filter.events import BEGIN, KIND, RESTART, SILENCE, Events
from streamest.jit import kernel
from streamest.model import Experiment
from streamest.model.ranges import Ranges

REVIVE = 5 * KIND  # Plus a detector's index: its dead time ends.


@dataclass(frozen=True, eq=False)
class Cursor:
    """Where a record stands: the node of its support, and how long each detector stays blind."""

    node: int
    blind: Floats


@dataclass(frozen=True, eq=False)
class Program:
    """Steps that are the same for every candidate."""

    spans: Floats
    steps: NDArray[np.int32]
    first_mode: int
    last_mode: int
    events: int


class DetectorModes:
    """The modes and links of one experiment. Safe to share between threads: its lists only grow.

    Attributes:
        listed: each mode, as (closure, bit mask of blind detectors). Mode 0 stands before any record.
        links: (mode, code, next mode).
        keep: the part of each click whose chance the likelihood gives. With `given` times, the channels.
    """

    def __init__(self, experiment: Experiment, keep: Keep = "all") -> None:
        check_keep(experiment, keep)
        if experiment.timed and keep != "all":
            raise InputError(
                f"--keep {keep} has no likelihood with pulses, jitter, afterpulses or a shared dead time. "
                "Use --keep all."
            )
        if experiment.values:
            [experiment] = experiment.for_files(1)
        self.given = experiment.record.times == "given"
        keep = "channels" if self.given else keep
        self.experiment, self.keep = experiment, keep
        dead = np.array([detector.dead_time for detector in experiment.detectors])
        self.dead_times: Floats = (dead[:1] if keep == "times" else dead) / experiment.seconds_per_unit
        ranges = Ranges(experiment.free)
        generic = ranges.low + ranges.width * np.random.default_rng(0).uniform(
            0.01, 0.99, (8, len(ranges.low))
        )
        probe = dynamics(experiment, "all" if keep == "channels" else keep, generic, [])
        self.trace = probe.trace
        if experiment.timed:
            # With jitter or pulses, no order of clicks can be ruled out beforehand.
            anything = np.ones_like(probe.conditioning)
            probe = replace(
                probe, conditioning=anything, initial=anything[:, :, 0, 0], steady=anything[:, :, 0, 0]
            )
        self.supports = Supports(probe, self.dead_times > 0)
        # Whether every long wait takes place in one subspace, from which every detector can click.
        self.can_forget = bool(
            keep != "channels"
            and len(self.supports.closures) == 2
            and (self.supports.after[1:, 0] >= 0).all()
        )
        smaller = 2 * math.prod(experiment.dims) + 1 < len(self.trace)
        self.keeps_purity = keep == "all" and smaller and keeps_purity(experiment, generic)
        self.listed: list[tuple[int, int]] = [(0, 0)]
        self.links: list[tuple[int, int, int]] = []
        self._table = np.full((1, 6, len(self.dead_times), len(self.supports.closures), 2), -1, np.int32)
        self._lock = threading.Lock()
        self.start = Cursor(0, np.zeros(len(self.dead_times)))

    def dynamics(self, theta: Floats, derivatives: list[int]) -> Dynamics:
        return dynamics(self.experiment, self.keep, theta, derivatives)

    @cached_property
    def click_rates(self) -> tuple[float, float]:
        """About the least and the greatest number of clicks a second that the ranges allow."""
        if self.given:
            return 0.0, math.inf
        ranges, count = Ranges(self.experiment.free), 8 if len(self.trace) > 64 else 128
        # Crowded towards the ends, where the extremes mostly are.
        places = np.random.default_rng(0).beta(0.2, 0.2, (count, len(ranges.low)))
        maps = self.dynamics(ranges.low + ranges.width * places.clip(0, 1 - 1e-9), [])
        functionals = self.trace @ maps.conditioning[:, 0]
        rates = np.maximum((functionals * maps.steady).sum(axis=2), 0)
        slowest = (rates / (1 + rates * self.dead_times)).sum(axis=1).min()
        # A source that blinks, or runs down, can be far brighter for a while than on average.
        fastest = np.abs(functionals.sum(axis=1)).max()
        unit = self.experiment.seconds_per_unit
        return float(slowest / unit), float(fastest / unit)

    def compile(self, events: Events, cursor: Cursor) -> tuple[Program, Cursor]:
        """The steps of these events, and the cursor after them."""
        supports = self.supports
        waits = np.ones(len(events)) if self.keep == "channels" and not self.given else events.waits
        room = len(events) * (2 if self.dead_times.any() else 1) + len(self.dead_times)
        spans, steps = np.empty(room), np.empty(room, np.int32)
        with self._lock:
            mask = sum(1 << int(d) for d in np.flatnonzero(cursor.blind))
            first = self._mode(int(supports.closure[cursor.node]), mask)
        while True:
            blind = cursor.blind.copy()
            count, mode, node, missing = _expand(
                waits, events.codes, cursor.node, first, blind, self.dead_times,
                supports.after, supports.entry, supports.closure, self._table, spans, steps,
            )  # fmt: skip
            if missing < 0:
                return Program(spans[:count], steps[:count], first, mode, len(events)), Cursor(node, blind)
            self.link(mode, missing, int(supports.closure[node]))

    def link(self, mode: int, code: int, closure: int) -> int:
        """The number of the link that leaves a mode by a code for a subspace."""
        kind, d = divmod(code, KIND)
        with self._lock:
            if self._table[mode, kind, d, closure, 0] < 0:
                mask = 0 if RESTART <= code < SILENCE else self.listed[mode][1]
                if code >= REVIVE:
                    mask &= ~(1 << d)
                elif code < BEGIN and self.dead_times[d] > 0:
                    mask |= 1 << d
                target = self._mode(closure, mask)
                self.links.append((mode, code, target))
                table = self._table.copy()  # Another thread may be reading the old one.
                table[mode, kind, d, closure] = len(self.links) - 1, target
                self._table = table
            return int(self._table[mode, kind, d, closure, 0])

    def known(self) -> tuple[list[tuple[int, int]], list[tuple[int, int, int]]]:
        """The modes and links so far."""
        with self._lock:
            return list(self.listed), list(self.links)

    def _mode(self, closure: int, mask: int) -> int:
        if (closure, mask) not in self.listed:
            self.listed.append((closure, mask))
            self._table = np.concatenate([self._table, np.full_like(self._table[:1], -1)])
        return self.listed.index((closure, mask))


@kernel(_nrt=False)
def _expand(
    waits: Floats,
    codes: NDArray[np.int16],
    node: int,
    mode: int,
    blind: Floats,
    dead_times: Floats,
    after: NDArray[np.int32],
    entry: NDArray[np.int32],
    closure: NDArray[np.int32],
    table: NDArray[np.int32],
    spans: Floats,
    steps: NDArray[np.int32],
) -> tuple[int, int, int, int]:
    """Returns the count of steps, the mode and node reached, and -1; or a code that has no link yet."""
    count, detectors = 0, len(blind)
    asleep = 0
    for d in range(detectors):
        asleep += blind[d] > 0
    for index in range(len(codes)):
        wait, code = waits[index], np.int64(codes[index])
        instant = 1 if wait == 0 else 0
        while asleep:
            soonest, span = 0, np.inf
            for d in range(detectors):
                if 0 < blind[d] < span:
                    soonest, span = d, blind[d]
            # A click may come at the very end of its detector's dead time, give or take rounding.
            if span > wait + 1e-12 * dead_times[soonest]:
                for d in range(detectors):
                    if blind[d] > 0:
                        blind[d] -= wait
                break
            link = table[mode, REVIVE // KIND, soonest, closure[node], 0]
            if link < 0:
                return count, mode, node, REVIVE + soonest
            spans[count], steps[count] = span, link
            count += 1
            mode = table[mode, REVIVE // KIND, soonest, closure[node], 1]
            wait = max(wait - span, 0.0)
            for d in range(detectors):
                if blind[d] > 0:
                    blind[d] = max(blind[d] - span, 1e-300)
            blind[soonest] = 0
            asleep -= 1
        kind, detector = np.uint64(code // KIND), np.uint64(code % KIND)
        if code < RESTART:
            node = after[np.uint64(node), instant, detector]
        elif code < SILENCE:
            node, asleep = entry[code], 0
            for d in range(detectors):
                blind[d] = 0
        if node < 0:  # Only in a piece cut from a record, which starts from another support.
            node = 1
        subspace = np.uint64(closure[np.uint64(node)])
        link = table[np.uint64(mode), kind, detector, subspace, 0]
        if link < 0:
            return count, mode, node, int(code)
        spans[count], steps[count] = wait, link
        count += 1
        mode = table[np.uint64(mode), kind, detector, subspace, 1]
        if code < BEGIN and dead_times[detector] > 0:
            asleep += blind[detector] == 0
            blind[detector] = dead_times[detector]
    return count, mode, node, -1
