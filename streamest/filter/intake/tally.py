"""The count of all that went into a record, and where it fell silent."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats, Integers

_MOST_SILENCES = 8


class Silence(NamedTuple):
    """A wait that entered the likelihood.

    Attributes:
        seconds: its length.
        start: the seconds watched before it, gaps left out.
        tag: of the event that ended it, less that detector's delay.
        events: how many came before that one.
    """

    seconds: float
    start: float
    tag: int
    events: int


class Absence(NamedTuple):
    """So many `clicks` came on the other channels, and none on this one, between these seconds watched."""

    clicks: int
    start: float
    end: float


@dataclass(frozen=True)
class Tally:
    """What went in. `wild` clicks are among the late ones, and clock `restarts` among the gaps.

    Attributes:
        strangers: the first few channel numbers that no detector has.
        stranger_clicks: how many clicks came on each of them.
        silences: the longest few waits, the longest first.
        absences: each channel's longest.
        sync_tags: on the sync channel, or on a PicoQuant sync input. They are no clicks and no drops.
        period: the seconds between pulses, as the events or else the input have it.
        phase_doubts: what went wrong with the phase, in sentences that say what to change.
    """

    channels: dict[int, int]
    dropped: dict[str, int]
    gaps: int
    seconds: float
    wild: int
    restarts: int
    strangers: list[int]
    stranger_clicks: dict[int, int] = field(default_factory=dict)
    silences: tuple[Silence, ...] = ()
    absences: dict[int, Absence] = field(default_factory=dict)
    sync_tags: int = 0
    period: float | None = None
    phase_doubts: tuple[str, ...] = ()

    @property
    def clicks(self) -> int:
        return sum(self.channels.values())


def longest_silences(
    known: tuple[Silence, ...], waits: Floats, tags: Integers, unit: float, start: float, events: int
) -> tuple[Silence, ...]:
    """With further waits, in units of so many seconds, which follow `start` seconds and so many events."""
    least = known[-1].seconds if len(known) == _MOST_SILENCES else 0.0
    if waits.max(initial=0) * unit <= least:
        return known
    if len(waits) > _MOST_SILENCES:
        least = max(least, np.partition(waits, -_MOST_SILENCES)[-_MOST_SILENCES] * unit * (1 - 1e-15))
    places = np.flatnonzero(waits * unit > least)
    places = places[np.argsort(-waits[places], kind="stable")[:_MOST_SILENCES]].tolist()
    found = [
        Silence(float(waits[k] * unit), start + float(waits[:k].sum()) * unit, int(tags[k]), events + k)
        for k in places
    ]
    return tuple(sorted([*known, *found], key=lambda silence: -silence.seconds)[:_MOST_SILENCES])
