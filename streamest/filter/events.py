"""The record as the likelihood sees it: a wait, then what ended the wait."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Floats, Indices, Mask

# A code is a kind times KIND, plus a detector's index. Saved states hold these numbers.
KIND = 64
CLICK = 0 * KIND
RESTART = 1 * KIND  # The first click after a gap: it conditions the steady state.
FIRST = 2 * KIND  # The first click of a record with no `start`: it conditions the initial state.
BEGIN = 3 * KIND  # `start`: the initial state, with no click.
SILENCE = 4 * KIND  # The end of the watch, with no click.

_ROW = np.dtype([("wait", np.float64), ("code", np.int16)])
_CLOCKED_ROW = np.dtype([*_ROW.descr, ("clock", np.float64, (2,))])


@dataclass(frozen=True, eq=False)
class Events:
    """Waits in the experiment's time unit, and their codes. Before a reset, a wait is watched silence.

    Attributes:
        clock: with pulses, each event's phase and the period, shape (N, 2), in the time unit. The phase lies
            in [0, period), and the period is constant along a record. Between two events lie
            round((wait + previous phase - phase) / period) starts of a period.
    """

    waits: Floats
    codes: NDArray[np.int16]
    clock: Floats | None = None

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, part: slice | Indices | Mask) -> "Events":
        return Events(self.waits[part], self.codes[part], None if self.clock is None else self.clock[part])

    def alone(self) -> "Events":
        """This piece of a record as a record of its own: as if a gap came before it."""
        if not len(self):
            return self
        waits, codes = self.waits.copy(), self.codes.copy()
        waits[0] = 0
        if codes[0] < RESTART:
            codes[0] += RESTART
        return Events(waits, codes, self.clock)

    def arrays(self, prefix: str = "") -> Arrays:
        """Named arrays for a saved state. Without pulses there is no clock among them."""
        named: dict[str, Any] = {"waits": self.waits, "codes": self.codes, "phases": self.clock}
        return {prefix + name: array for name, array in named.items() if array is not None}

    @staticmethod
    def from_arrays(arrays: Mapping[str, NDArray[Any]], prefix: str = "") -> "Events":
        """The inverse of `arrays`, as copies. Other names are ignored."""
        clock = arrays.get(prefix + "phases")
        waits, codes = arrays[prefix + "waits"], arrays[prefix + "codes"]
        return Events(waits.copy(), codes.copy(), None if clock is None else clock.copy())

    def rows(self) -> NDArray[np.void]:
        """One packed row for each event, for a file. Its type depends only on whether there is a clock."""
        rows = np.empty(len(self), _ROW if self.clock is None else _CLOCKED_ROW)
        rows["wait"], rows["code"] = self.waits, self.codes
        if self.clock is not None:
            rows["clock"] = self.clock
        return rows

    @staticmethod
    def from_rows(rows: NDArray[np.void]) -> "Events":
        clock = rows["clock"].copy() if rows.dtype == _CLOCKED_ROW else None
        return Events(rows["wait"].copy(), rows["code"].copy(), clock)


NO_EVENTS = Events(np.empty(0), np.empty(0, np.int16))


def join(pieces: Iterable[Events]) -> Events:
    """The pieces in a row, in new arrays. An empty piece needs no clock."""
    parts = [NO_EVENTS, *pieces]
    waits, codes = np.concatenate([p.waits for p in parts]), np.concatenate([p.codes for p in parts])
    clocks = [p.clock for p in parts if p.clock is not None]
    if not clocks or not len(codes):
        return Events(waits, codes)
    if sum(map(len, clocks)) != len(codes):
        raise ValueError("events with a clock cannot be joined to events without one")
    return Events(waits, codes, np.concatenate(clocks))


class Backlog:
    """Events that wait their turn. It never changes an array, so copies may share them."""

    def __init__(self, pieces: Iterable[Events] = ()) -> None:
        self._pieces = list(pieces)
        self._count = sum(map(len, self._pieces))

    def __len__(self) -> int:
        return self._count

    def add(self, events: Events) -> None:
        pieces = self._pieces
        if len(events):
            # A short view must not keep a long array alive, and short pieces must not pile up.
            pieces.append(join([events]) if len(events) < 1024 else events)
            self._count += len(events)
            while len(pieces) > 1 and len(pieces[-2]) < min(2 * len(pieces[-1]), 1024):
                pieces[-2:] = [join(pieces[-2:])]

    def first(self, count: int) -> Events:
        """At most this many of the oldest."""
        parts = []
        for piece in self._pieces:
            if count > 0:
                parts.append(piece[:count])
                count -= len(piece)
        return join(parts)

    def take(self, count: int) -> Events:
        """Remove and return them."""
        taken = self.first(count)
        self._count, count = self._count - len(taken), len(taken)
        while count and count >= len(self._pieces[0]):
            count -= len(self._pieces.pop(0))
        if count:
            self._pieces[0] = self._pieces[0][count:]
        return taken

    def copy(self) -> "Backlog":
        return Backlog(self._pieces)
