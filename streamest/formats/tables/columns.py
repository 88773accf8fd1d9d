"""Which column of a table holds the times and which the channels, by name or by content."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.formats.doubts import NO_CHANNELS
from streamest.formats.tables.histogram import is_even, refuse_histogram
from streamest.formats.tables.units import UNIT

_UNIT = r"([fpnuµμm]?s)?"
_TIME_NAMES = (  # The surest first.
    rf"(time)?tags?{_UNIT}|ticks?",
    rf"(time)?stamps?{_UNIT}|arrivals?|toa|(true|abs|macro|arrival)times?",
    rf"times?{_UNIT}|t{_UNIT}|zeit(stempel)?|temps|tiempo|tempo",
)
_CHANNEL_NAMES = (
    r"channels?(id|no|nr|number)?|chans?|chn?|kanal|canal",
    r"detectors?|dets?|apd|input|routing",
)
_BURST_NAME = re.compile(r"bursts?[ _.-]?(id|no|nr|num|number|index|idx|#)?\.?|i_?burst", re.IGNORECASE)
_NOT_ARRIVALS = r"dt|tau|delta|diffs?|differences?|intervals?|inter|interarrival|wait|waiting|delays?|dead"


class Columns(NamedTuple):
    """Positions from 0, and a warning where the choice was not certain."""

    time: int
    channel: int | None
    warning: str | None = None
    burst: int | None = None


def is_column_name(name: str) -> bool:
    """Whether this could name the times or the channels."""
    known = any(_has_word(name, pattern) for pattern in (*_TIME_NAMES, *_CHANNEL_NAMES, _NOT_ARRIVALS))
    return known or bool(_BURST_NAME.fullmatch(name.strip()) or re.search(rf"[(\[]{UNIT}[)\]]", name.lower()))


def choose_columns(samples: Mapping[int, Floats], names: Sequence[str] = ()) -> Columns:
    """Pick from the numeric columns, given their first values by position and the names of all columns."""
    burst = next((at for at, name in enumerate(names) if _BURST_NAME.fullmatch(name.strip())), None)
    samples = {at: values for at, values in samples.items() if at != burst}
    named_times = [at for at, name in enumerate(names) if any(_has_word(name, word) for word in _TIME_NAMES)]
    refuse_histogram(samples, names, named_times)
    time, channel, warning, _ = _choose(samples, names)
    if channel in samples and could_be_channels(samples[time]) and _could_be_times(samples[channel]):
        time, channel = channel, time
        warning = f"{_guess(time, channel)}, though the line above the rows says otherwise"
    if channel in samples and not any(map(is_column_name, names[channel:][:1])) and len(samples[time]) >= 32:
        counts = samples[channel]
        if is_even(samples[time]) and counts.min() == 0 and counts.max() > 1:
            warning = "the times are evenly spaced: if the file is a histogram, it holds no clicks to read"
    return Columns(time, channel, warning, burst)


def _choose(samples: Mapping[int, Floats], names: Sequence[str]) -> Columns:
    intervals = [at for at, name in enumerate(names) if _has_word(name, _NOT_ARRIVALS)]
    usable = {at: name for at, name in enumerate(names) if at not in intervals}
    time = _named({at: name for at, name in usable.items() if at in samples}, _TIME_NAMES, "times")
    channel = _named({at: name for at, name in usable.items() if at != time}, _CHANNEL_NAMES, "channels")
    if time is not None and channel is not None:
        return Columns(time, channel)

    rest = {at: values for at, values in samples.items() if at not in (time, channel, *intervals)}
    if len(rest) > (time is None) + (channel is None):
        rest = {at: values for at, values in rest.items() if not _counts_rows(values)}
    if time is None:
        if intervals and not any(map(_could_be_times, rest.values())):
            raise InputError(
                f"column {names[intervals[0]]!r} holds intervals, and arrival times are needed: "
                "save their running sum under the name time"
            )
        time = _times_by_content(rest)
        del rest[time]
    if channel is None:
        likely = [at for at, values in rest.items() if could_be_channels(values)]
        channel = min(likely, key=lambda at: len(np.unique(rest[at])) == 1, default=None)
        if channel is None and rest and not names:
            raise InputError(
                f"column {min(rest) + 1} does not look like channel numbers. Add a header that names the "
                "columns, as in tag,channel; for one column with decimal commas, as in time (ns)."
            )
    if channel is None:
        return Columns(time, None, NO_CHANNELS)
    if len(samples) == 2 and not names:
        return Columns(time, channel)
    return Columns(time, channel, f"{_guess(time, channel)}; name them tag and channel if that is wrong")


def _guess(time: int, channel: int) -> str:
    return f"took column {time + 1} for the times and column {channel + 1} for the channels"


def could_be_channels(values: Floats) -> bool:
    """Whether these are a few small whole numbers."""
    distinct = np.unique(values)
    largest = np.abs(distinct).max(initial=0)
    few = len(distinct) <= min(64, max(8 if largest < 100 else 0, len(values) // 2))
    return bool(few and largest < 1 << 16 and np.all(distinct == np.rint(distinct)))


def _has_word(name: str, pattern: str) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower())
    return any(re.fullmatch(pattern, word) for word in words)


def _named(names: Mapping[int, str], patterns: Sequence[str], what: str) -> int | None:
    for pattern in patterns:
        found = [at for at, name in names.items() if _has_word(name, pattern)]
        found = [at for at in found if re.fullmatch(pattern, names[at].strip().lower())] or found
        if len(found) > 1:
            raise InputError(
                f"both {names[found[0]]!r} and {names[found[1]]!r} could hold the {what}. "
                "Save one row per click, with one column named tag and one named channel."
            )
        if found:
            return found[0]
    return None


def _counts_rows(values: Floats) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _could_be_times(values: Floats) -> bool:
    forwards = np.count_nonzero(values[1:] > values[:-1])
    backwards = np.count_nonzero(values[1:] < values[:-1])
    # Tags beyond 2^53 that are close together look equal here.
    varies = forwards > 0 or len(values) == 1 or np.abs(values).max(initial=0) > 2**53
    return bool(varies and backwards <= len(values) / 4 and not could_be_channels(values))


def _times_by_content(samples: Mapping[int, Floats]) -> int:
    found = [at for at, values in samples.items() if _could_be_times(values)]
    found = found or [at for at, values in samples.items() if not could_be_channels(values)]
    if not found and 0 < len(samples) <= 2:  # A handful of rows, with small tags.
        found = [max(samples, key=lambda at: (len(np.unique(samples[at])), samples[at].max(initial=0)))]
    if len(found) != 1:
        raise InputError(
            "cannot tell which column holds the times. Save one row per click, under the header tag,channel."
        )
    return found[0]
