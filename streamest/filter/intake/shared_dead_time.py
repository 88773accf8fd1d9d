"""A dead time that all channels share. It counts in recorded tags, so the delays come off afterwards."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from streamest.arrays import Arrays, Integers, Mask
from streamest.clicks.order import EARLIEST, LATEST, Detectors, Ordered, Orderer
from streamest.jit import kernel


class SharedDeadTime:
    """Stands behind an `Orderer` that has no delays. It replaces its arrays and never changes them.

    Times are in ticks. Only the first `detectors` channels take part: a further one is the sync.
    """

    def __init__(self, dead: int, delays: Sequence[int], detectors: int, dropped: int = 0) -> None:
        self._dead, self._delays, self._detectors = dead, np.array(delays, np.int64), detectors
        self._held, self._last = Ordered(np.empty(0, np.int64), np.empty(0, np.int16)), EARLIEST
        self.dropped = dropped

    def delayed(self, tag: int) -> int:
        """The time before which all is known, when that holds of the recorded tags before this one."""
        return min(max(tag - int(self._delays.max()), EARLIEST), LATEST)

    def sift(self, pieces: Iterable[Ordered], orderer: Orderer, final: bool) -> Iterator[Ordered]:
        """From clicks in the order of their tags to those that were recorded, in order of time."""
        for tags, detectors, restart in pieces:
            kept = np.empty(len(tags), bool)
            self._last = _mark(tags, detectors, self._detectors, self._dead, self._last, kept)
            self.dropped += len(kept) - int(np.count_nonzero(kept))
            margin, detectors = int(np.abs(self._delays).max()), detectors[kept]
            times = tags[kept].clip(EARLIEST + margin + 1, LATEST - margin) - self._delays[detectors]
            times, detectors = np.append(self._held.tags, times), np.append(self._held.detectors, detectors)
            order = np.argsort(times, kind="stable")
            self._held = Ordered(times[order], detectors[order])
            if restart:
                self._last = EARLIEST
                yield self._release(len(times))._replace(restart=True)
        tags = self._held.tags
        yield self._release(len(tags) if final else int(np.searchsorted(tags, self.delayed(orderer.settled))))

    def state(self) -> Arrays:
        marks = np.array([self._last, self.dropped])
        return {"tags": self._held.tags, "detectors": self._held.detectors, "marks": marks}

    def load(self, state: Arrays) -> None:
        self._held = Ordered(state["tags"].copy(), state["detectors"].copy())
        self._last, self.dropped = state["marks"].tolist()

    def _release(self, count: int) -> Ordered:
        tags, detectors, _ = self._held
        self._held = Ordered(tags[count:].copy(), detectors[count:].copy())
        return Ordered(tags[:count].copy(), detectors[:count].copy())


@kernel()
def _mark(tags: Integers, detectors: Detectors, count: int, dead: int, last: int, kept: Mask) -> int:
    for i in range(len(tags)):
        kept[i] = detectors[i] >= count or np.uint64(tags[i]) - np.uint64(last) >= np.uint64(dead)
        if kept[i] and detectors[i] < count:
            last = tags[i]
    return last
