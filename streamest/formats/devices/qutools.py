"""The 10-byte binary format of qutools' quTAG and quTAU."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.errors import InputError
from streamest.formats.records import Decoded, Incomplete, RecordDecoder

MAGIC = bytes.fromhex("87b391fa")
_HEADER_BYTES = 40
_FIRST_MARKER = 100


class QutoolsDecoder(RecordDecoder):
    """The tick depends on the instrument, and the file does not state it."""

    record = np.dtype([("tag", "<i8"), ("channel", "<u2")])
    _claimed_bytes = 0

    def _take_header(self, data: bytes) -> int:
        if len(data) < _HEADER_BYTES:
            raise Incomplete
        self._claimed_bytes = int.from_bytes(data[4:8], "little")
        return _HEADER_BYTES

    def _decode(self, records: NDArray[Any]) -> Decoded:
        channels = records["channel"].astype(np.int32)
        if channels.max() > 255:
            first = int(np.argmax(channels > 255))
            raise InputError(
                f"record {self.records + first + 1} has channel {channels[first]}: the file is damaged, or "
                "in qutools' compressed format, whose times are incomplete. Save it in the binary format."
            )
        is_click = channels < _FIRST_MARKER
        return Decoded(records["tag"][is_click], channels[is_click])

    def _count_doubts(self) -> list[str]:
        claimed, odd = divmod(self._claimed_bytes - _HEADER_BYTES, self.record.itemsize)
        if odd or claimed <= self.records:
            return []
        return [
            f"the file seems truncated: its header implies {claimed} records, and it holds {self.records}"
        ]
