"""One /photon_data group of a Photon-HDF5 file: which records are clicks, and what their times are."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.formats.doubts import NO_CHANNELS
from streamest.formats.pulsed import PICOSECOND, SyncClock
from streamest.formats.records import CHUNK
from streamest.formats.source import RawFile
from streamest.formats.tables.disorder import split_by_channel

_MOST_VALUES = 1 << 16
# PicoQuant's overflow records keep these detector numbers in a conversion, and come at these times in T2.
_OVERFLOW_WRAPS = {15: (210_698_240,), 127: (1 << 25, 33_552_000)}
_PICOQUANT_MARKERS = range(65, 80)
_CLICKS_AT_EDGE = 10


@dataclass
class _Detector:
    """What one pass shows of a detector number."""

    records: int = 0
    longest_nanotime: int = 0
    at_wraps: int = 0


class Spot:
    """Surveys the group once; `read` then takes the same group, opened anew.

    Attributes:
        length: the number of records.
        channels: the detectors that saw photons.
        span: the first timestamp and the last, in seconds.
        period: that of the timestamps' clock, if the nanotimes count from it.
    """

    def __init__(self, group: Any, source: RawFile) -> None:
        self.length = len(group["timestamps"])
        source.check_expansion(self.length * group["timestamps"].dtype.itemsize)
        self._unit = _seconds(group, "timestamps_specs/timestamps_unit")
        self._notes = [NO_CHANNELS] * ("detectors" not in group and group.name == "/photon_data")
        self._clock: SyncClock | None = None
        self._steps: dict[int, float] = {}
        self._reversed = False
        detectors = self._survey(group)
        self._others = _non_photons(group, detectors)
        self.channels = set(detectors) - set(self._others)
        if "nanotimes" in group and self.channels:
            self._judge_nanotimes(group)
        self.tick, self.period = (PICOSECOND, self._unit) if self._clock else (self._unit, None)

    def _chunks(self, group: Any) -> Iterator[tuple[Integers, NDArray[np.int32], Integers]]:
        """Timestamps, detectors and nanotimes."""
        alone = int(group.name.removeprefix("/photon_data") or 1)
        for start in range(0, self.length, CHUNK):
            stamps = _integers(group, "timestamps", start, self.length)
            detectors, nanotimes = (
                _integers(group, name, start, self.length) if name in group else np.full(len(stamps), absent)
                for name, absent in (("detectors", alone), ("nanotimes", 0))
            )
            yield stamps, detectors.astype(np.int32), nanotimes

    def _survey(self, group: Any) -> dict[int, _Detector]:
        found: dict[int, _Detector] = {}
        ends: list[int] = []
        for stamps, detectors, nanotimes in self._chunks(group):
            ends = [min([*ends, int(stamps.min())]), max([*ends, int(stamps.max())])]
            for number, where in split_by_channel(detectors, found):
                detector = found.setdefault(number, _Detector())
                detector.records += len(where)
                detector.longest_nanotime = max(detector.longest_nanotime, int(nanotimes[where].max()))
                wraps = _OVERFLOW_WRAPS.get(number, ())
                detector.at_wraps += max(
                    (int(np.sum(stamps[where] % wrap < 1024)) for wrap in wraps), default=0
                )
        self.span = [end * self._unit for end in ends]
        return found

    def _delays(self, detectors: NDArray[np.int32], nanotimes: Integers) -> Floats:
        """The nanotimes in seconds."""
        ids = sorted(self._steps)
        return np.asarray(
            nanotimes * np.array([self._steps[id] for id in ids])[np.searchsorted(ids, detectors)]
        )

    def _photons(self, group: Any) -> Iterator[tuple[Integers, NDArray[np.int32], Integers]]:
        for stamps, detectors, nanotimes in self._chunks(group):
            if (keep := ~np.isin(detectors, self._others)).any():
                yield stamps[keep], detectors[keep], nanotimes[keep]

    def _judge_nanotimes(self, group: Any) -> None:
        """A nanotime counts from a laser pulse. It may be added only if the timestamps count those too."""
        self._steps = _nanotime_steps(group, self.channels)
        _, detectors, nanotimes = next(self._photons(group))
        delays, clock = self._delays(detectors, nanotimes), self._unit
        bins = numbers(group, "nanotimes_specs/tcspc_num_bins")
        window = float(bins[0]) * min(self._steps.values()) if bins is not None and bins[0] > 0 else np.inf
        # Delays that fill a range and stop at a sharp edge show where the recording stopped.
        reach, spread = window, delays.min() < delays.max() / 4
        if np.count_nonzero(delays > 0.95 * delays.max()) >= _CLICKS_AT_EDGE and spread:
            reach = min(window, float(delays.max()))
        rate = numbers(group, "measurement_specs/laser_repetition_rate")
        if rate is None:
            rate = numbers(group.file, "setup/laser_repetition_rates")
        pulses = float(rate.max()) * clock if rate is not None and 0 < rate.max() < 1e12 else None
        beyond = float(np.mean(delays > 1.01 * clock + max(self._steps.values())))

        if pulses and abs(pulses - 1) < 0.01:
            cause = ""
        elif beyond > 0.01:
            cause = f"{beyond:.0%} of the nanotimes exceed it (in a converted T3 file, a broken time base)"
        elif pulses and (reach < 0.9 * clock or abs(pulses / max(round(pulses), 1) - 1) > 0.01):
            cause = f"the laser's period is {clock / pulses * 1e9:.6g} ns"
        else:
            cause = f"the nanotimes span only {reach * 1e9:.4g} ns" * (reach < 0.9 * clock)
        if cause:
            self._notes.append(
                f"the timestamps alone were used, without the nanotimes: their clock of {clock * 1e9:.6g} ns "
                f"does not seem to count the laser's pulses, because {cause}. If it does, state its rate as "
                "measurement_specs/laser_repetition_rate."
            )
            return
        self._clock = SyncClock(clock, PICOSECOND, reach if reach < 0.98 * clock else window)
        flag = numbers(group, "nanotimes_specs/time_reversed")
        self._reversed = flag is not None and bool(flag[0])
        offsets = numbers(group.file, "setup/detectors/tcspc_offset")
        if offsets is not None and offsets.any():
            self._notes.append("its tcspc_offset was not subtracted: give each detector its `delay` instead")

    def read(self, group: Any, warnings: list[str]) -> Iterator[Batch]:
        warnings += [note for note in self._notes if note not in warnings]
        clock = copy.copy(self._clock)
        for tags, detectors, nanotimes in self._photons(group):
            if clock:
                delays = self._delays(detectors, nanotimes)
                tags = clock.tags(tags, (self._unit - delays if self._reversed else delays) / PICOSECOND)
            yield Batch(tags, detectors, self.tick, period=self.period)
        warnings += [doubt for doubt in (clock.doubts() if clock else []) if doubt not in warnings]


def _non_photons(group: Any, detectors: dict[int, _Detector]) -> list[int]:
    """Those that the file names, and PicoQuant's overflow and marker records, which have no nanotime."""
    specs = group.get("measurement_specs/detectors_specs", {})
    named = (numbers(specs, name) for name in specs if name.startswith("non_photon_id"))
    others = [int(id) for ids in named if ids is not None for id in ids]
    timed = any(detector.longest_nanotime > 15 for detector in detectors.values())
    for number, detector in detectors.items():
        special = number in _OVERFLOW_WRAPS or number in _PICOQUANT_MARKERS
        untimed = detector.longest_nanotime <= (15 if number == 15 else 0)
        if (special and timed and untimed) or (not timed and detector.at_wraps == detector.records):
            others.append(number)
    return others


def _nanotime_steps(group: Any, channels: set[int]) -> dict[int, float]:
    """The seconds in a nanotime's unit, by detector. What is stated for each detector wins."""
    ids = numbers(group.file, "setup/detectors/id")
    places = [(group.file, f"setup/detectors/{name}") for name in ("tcspc_unit", "tcspc_units")]
    for parent, name in (*places, (group, "nanotimes_specs/tcspc_unit")):
        steps = numbers(parent, name)
        if steps is None:
            continue
        listed = sorted(channels) if ids is None else ids.astype(int).tolist()
        if len(steps) == 1:
            listed, steps = list(channels), np.repeat(steps, len(channels))
        if len(steps) != len(listed) or not channels <= set(listed):
            raise InputError(
                f"{parent[name].name} has {len(steps)} values, and /setup/detectors/id does not say which is "
                f"for each of the detectors {sorted(channels)[:16]}"
            )
        spots = numbers(group.file, "setup/detectors/spot")
        own = spots == int(group.name.removeprefix("/photon_data") or 0) if spots is not None else None
        pairs = list(zip(listed, steps.tolist(), strict=True))
        found = dict(pairs)
        if own is not None and len(own) == len(pairs):
            found.update(pair for pair, is_own in zip(pairs, own, strict=True) if is_own)
        if not all(1e-15 <= found[number] <= 1 for number in channels):
            raise InputError(f"{parent[name].name} should hold times in seconds; it has {steps[:8].tolist()}")
        return {number: found[number] for number in channels}
    raise InputError(f"{group.name}/nanotimes_specs/tcspc_unit should be a time in seconds; it is missing")


def numbers(group: Any, name: str) -> Floats | None:
    """The values of a small field, or None if there are none."""
    field = group.get(name)
    if getattr(field, "dtype", np.dtype("O")).kind not in "biuf" or not 0 < (field.size or 0) <= _MOST_VALUES:
        return None
    values = np.ravel(field[()])
    with np.errstate(all="ignore"):
        # A float32 stands for the shortest decimal that rounds to it.
        values = (values.astype(str) if values.dtype.kind == "f" else values).astype(np.float64)
    return values if np.isfinite(values).all() else None


def _seconds(group: Any, name: str) -> float:
    values = numbers(group, name)
    value = float(values[0]) if values is not None and len(values) == 1 else None
    if value is None or not 1e-18 <= value <= 1000:
        raise InputError(f"{group.name}/{name} should be a time in seconds; it is {value or 'missing'}")
    return value


def _integers(group: Any, name: str, start: int, length: int) -> Integers:
    array = group[name]
    if array.shape != (length,) or array.dtype.kind not in "iub":
        raise InputError(
            f"{array.name} should be {length} integers; it is {array.dtype}, shape {array.shape}"
        )
    return np.asarray(array[start : start + CHUNK], np.int64)
