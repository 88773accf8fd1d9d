"""The unit in which clicks travel from a file or the wire to the estimator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamest.errors import InputError

# The tick of tags whose source does not state one, and the channel of a PicoQuant sync input.
USUAL_TICK, SYNC_INPUT = 1e-12, -1
# A tag and a channel.
BYTES_PER_CLICK = 12


@dataclass(frozen=True, eq=False)
class Batch:
    """Clicks in the order of arrival, with the tags and channel numbers that the device gave them.

    Attributes:
        tags: time tags, shape (N,).
        channels: channel numbers, shape (N,).
        tick: seconds per tag unit, or None where the source does not say.
        until: every click before this tag has now been delivered.
        gap: clicks were lost, or the clock restarted, just before this batch.
        period: seconds between pulses, counted from tag 0, where the source knows it.
    """

    tags: NDArray[np.int64]
    channels: NDArray[np.int32]
    tick: float | None = None
    until: int | None = None
    gap: bool = False
    period: float | None = None

    def __len__(self) -> int:
        return len(self.tags)


def no_clicks(tick: float | None, *, gap: bool = False, period: float | None = None) -> Batch:
    """A batch that only tells of the clock, or of a gap."""
    return Batch(np.empty(0, np.int64), np.empty(0, np.int32), tick, gap=gap, period=period)


def as_batch(
    tags: ArrayLike,
    channels: ArrayLike,
    tick: float | None = None,
    until: int | None = None,
    gap: bool = False,
    period: float | None = None,
) -> Batch:
    """A batch from any sequences of integers. Floats are refused: they cannot hold a real tag."""
    columns = {"tags": np.asarray(tags), "channels": np.asarray(channels)}
    for (name, column), kind in zip(columns.items(), ("int64", "int32"), strict=True):
        if column.ndim != 1 or len(column) != len(columns["tags"]):
            shapes = " and ".join(str(column.shape) for column in columns.values())
            raise InputError(f"tags and channels must be one-dimensional and equally long; got {shapes}")
        if len(column) and not np.can_cast(column.dtype, kind):
            limits = np.iinfo(kind)
            if (
                column.dtype.kind not in "iu"
                or int(column.min()) < limits.min
                or int(column.max()) > limits.max
            ):
                raise InputError(f"{name} must be integers of at most {limits.bits} bits; got {column.dtype}")
    return Batch(
        columns["tags"].astype(np.int64, copy=False),
        columns["channels"].astype(np.int32, copy=False),
        tick,
        until,
        gap,
        period,
    )
