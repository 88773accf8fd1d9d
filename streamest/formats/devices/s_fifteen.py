"""The binary output of S-Fifteen's timestamp cards, in either order of a word's halves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.errors import InputError
from streamest.formats.records import Decoded, RecordDecoder

_TIME_SHIFT, _DUMMY, _INPUTS = 10, 16, 4
_LONGEST_STEP = 1 << 48  # 18 minutes


class SFifteenDecoder(RecordDecoder):
    """Bits 0 to 3 of a word are channels 1 to 4, bit 4 marks a dummy, and bits 10 to 63 are the time.

    A word with several channels is a click on each. The time rolls over every 19.5 hours; the tags run on.
    """

    record = np.dtype("<u8")
    tick = 1e-9 / 256
    _last: int | None = None

    def _take_header(self, data: bytes) -> int:
        self._swapped = _is_swapped(_words(self._head))
        return 0

    def _decode(self, records: NDArray[Any]) -> Decoded:
        words = _swap(records) if self._swapped else records
        last = int(words[0]) >> _TIME_SHIFT if self._last is None else self._last
        steps = _steps(np.concatenate((np.array([(last << _TIME_SHIFT) % 2**64], np.uint64), words)))
        if abs(last) + np.abs(steps).sum(dtype=float) > 2**62:
            raise InputError(
                f"after record {self.records}, the time jumps about: it is not S-Fifteen's format"
            )
        times = last + np.cumsum(steps)
        self._last = int(times[-1])
        patterns = words.astype(np.uint8)
        patterns[patterns & _DUMMY != 0] = 0
        where, inputs = np.unpackbits(patterns[:, None], axis=1, count=_INPUTS, bitorder="little").nonzero()
        return Decoded(times[where], (inputs + 1).astype(np.int32))


def resembles(head: bytes) -> bool:
    """There is no signature: the time rises, and every word names a channel, which most name alone.

    The lowest bits of a bare 64-bit tag are random instead.
    """
    words = _words(head)
    if len(words) < 4:
        return False
    words = _swap(words) if _is_swapped(words) else words
    steps, patterns = _steps(words), words & 31
    rising = np.mean((steps >= 0) & (steps < _LONGEST_STEP)) >= 0.95 and steps.any()
    few_flags = len(words) >= 32 and len(np.unique(words >> 5 & 31)) <= 4 and np.median(steps) > 0
    alone = np.mean(np.bitwise_count(patterns) == 1) >= (0.6 if len(words) >= 16 else 0.8)
    return bool(rising and np.mean(patterns == 0) <= 0.005 and (alone or few_flags))


def _words(head: bytes) -> NDArray[np.uint64]:
    return np.frombuffer(head, "<u8", len(head) // 8)


def _swap(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    return words << np.uint64(32) | words >> np.uint64(32)


def _steps(words: NDArray[np.uint64]) -> Integers:
    """From each time to the next, the shorter way round the clock."""
    times = words >> np.uint64(_TIME_SHIFT) << np.uint64(_TIME_SHIFT)
    return np.diff(times).view(np.int64) >> _TIME_SHIFT


def _is_swapped(words: NDArray[np.uint64]) -> bool:
    """In the right order the steps are small; in the wrong one, their lowest bits lead."""
    if len(words) < 2:
        return False
    return bool(np.median(np.abs(_steps(_swap(words)))) < np.median(np.abs(_steps(words))))
