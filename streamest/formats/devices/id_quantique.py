"""Bare 64-bit tags, as ID Quantique's taggers write them in a file for each channel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError
from streamest.formats.doubts import NO_CHANNELS
from streamest.formats.records import Decoded, RecordDecoder

_FEWEST = 8
# As integers, doubles from 1e-12 to 1e19 lie here; tags in picoseconds only after 51 days.
_DOUBLES = (0x3D70 << 48, 0x43F0 << 48)


class IdQuantiqueDecoder(RecordDecoder):
    """The file states neither its channel nor its tick, which is 1 ps on these taggers."""

    record = np.dtype("<i8")
    notes: tuple[str, ...] = (NO_CHANNELS,)

    def _decode(self, records: NDArray[Any]) -> Decoded:
        if records.min() < 0:
            raise InputError(f"record {self.records + np.argmax(records < 0) + 1} is no tag: it exceeds 2^63")
        return Decoded(records.astype(np.int64), np.ones(len(records), np.int32))


def resembles(head: bytes) -> bool:
    """The tags rise. Raises InputError for the other bare layouts whose words do."""
    words = np.frombuffer(head, "<i8", len(head) // 8)
    if len(words) < _FEWEST or words.min() < 0:
        return False
    if not _rises(words):
        first, second = words[: len(words) // 2 * 2].reshape(-1, 2).T
        if len(first) >= _FEWEST and second[-1] > second[0] + 64 and np.all(second[1:] >= second[:-1]):
            raise InputError(
                "seems to hold pairs of a delay and the index of a reference pulse, as ID Quantique taggers "
                "can write, and not the period. Save index × period + delay, or record without a reference."
            )
        return False
    if _DOUBLES[0] < np.median(words) < _DOUBLES[1]:
        raise InputError(
            "seems to hold bare floating-point times. Save them with numpy.save and pass --unit; if they are "
            "64-bit integers after all, pass --format id-quantique."
        )
    if _rises(words.view("<u4")):
        raise InputError(
            "seems to hold bare 32-bit tags. Undo their rollovers, and save them with numpy.save."
        )
    return True


def _rises(words: NDArray[Any]) -> bool:
    return bool(np.count_nonzero(words[1:] <= words[:-1]) <= len(words) // 50)
