"""What the Dump measurement of a Swabian Instruments Time Tagger writes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError
from streamest.formats.records import Decoded, RecordDecoder, clicks_before

_TAG = 0
_LAST_TYPE = 4


class SwabianDecoder(RecordDecoder):
    """Every type of record but a tag (error, overflow, missed events) reports a loss."""

    record = np.dtype([("type", "u1"), ("pad", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("tag", "<i8")])
    tick = 1e-12

    def _decode(self, records: NDArray[Any]) -> Decoded:
        types = records["type"]
        if types.max() > _LAST_TYPE:
            first = int(np.argmax(types > _LAST_TYPE))
            raise InputError(
                f"record {self.records + first + 1} has type {types[first]}, which no Swabian dump holds"
            )
        is_click = types == _TAG
        return Decoded(
            records["tag"][is_click], records["channel"][is_click], clicks_before(~is_click, is_click)
        )


def resembles(head: bytes) -> bool:
    """A dump has no header: it is known by its types, its small channel numbers and its rising tags."""
    records = np.frombuffer(head, SwabianDecoder.record, len(head) // SwabianDecoder.record.itemsize)
    clicks = records[records["type"] == _TAG]
    return bool(
        len(clicks)
        and records["type"].max() <= _LAST_TYPE
        and np.abs(clicks["channel"].astype(np.int64)).max() < 1 << 16
        and np.count_nonzero(clicks["missed"]) <= len(clicks) // 2
        and clicks["tag"].any()
        and np.count_nonzero(clicks["tag"][1:] < clicks["tag"][:-1]) <= 0.2 * len(clicks)
    )
