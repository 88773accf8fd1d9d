"""Opening recordings. docs/formats.md describes the formats."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from streamest.clicks.batch import Batch
from streamest.errors import InputError, printable
from streamest.formats.detect import DECODERS, detect, format_named
from streamest.formats.devices.ttbin import Ttbin
from streamest.formats.doubts import NO_CHANNELS, CoarseTimes, Doubt
from streamest.formats.interleave import Interleaved, number_files
from streamest.formats.photon_hdf5.reader import PhotonHdf5
from streamest.formats.records import BinaryFile
from streamest.formats.source import RawFile, naming
from streamest.formats.stream import RecordedStream
from streamest.formats.tables.matlab import open_matlab
from streamest.formats.tables.numpy_files import open_npy, open_npz
from streamest.formats.tables.units import parse_unit
from streamest.formats.text.reader import open_text
from streamest.wire.recorded import is_recorded

_TABLES = {"text": open_text, "npy": open_npy, "npz": open_npz, "matlab": open_matlab}


class _Reader(Protocol):
    @property
    def tick(self) -> float | None: ...

    def read(self, warnings: list[str]) -> Iterator[Batch]: ...


# What knows how far a pass has come, and whether its bytes were cut short.
_Origin = RawFile | RecordedStream | Interleaved


class Recording:
    """The clicks of one file, from `open_clicks`. Each iteration reads them anew, in bounded memory.

    Attributes:
        path: the file; the first, if several are merged.
        paths: all of its files.
        format: the name of its format, as --format takes it.
        warnings: what the user should know about the file; complete once a pass has ended.
        progress: how far the pass under way has come, from 0 to 1.
    """

    progress = 0.0

    def __init__(self, path: Path, format: str, reader: _Reader, source: _Origin, channel: int) -> None:
        self.path = path
        self.paths: tuple[Path, ...] = (path,)
        self.format = format
        self.warnings: list[str] = []
        self._reader, self._source, self._channel = reader, source, channel
        self._merged = False

    @property
    def findings(self) -> list[tuple[str, str]]:
        """The warnings that make an estimate untrustworthy, each after its code among a report's findings."""
        return [(warning.code, str(warning)) for warning in self.warnings if isinstance(warning, Doubt)]

    @property
    def tick(self) -> float | None:
        """Seconds per tag unit, or None where the file does not say."""
        with naming(self.path):
            return self._reader.tick

    def __iter__(self) -> Iterator[Batch]:
        self.warnings.clear()
        self.progress = 0.0
        clicks = repeated = backwards = 0
        with naming(*self.paths):
            for batch in self._reader.read(self.warnings):
                clicks += len(batch)
                if len(stalls := (batch.tags[1:] <= batch.tags[:-1]).nonzero()[0]):
                    stalls = stalls[batch.channels[stalls] == batch.channels[stalls + 1]]
                    same = int(np.count_nonzero(batch.tags[stalls] == batch.tags[stalls + 1]))
                    repeated, backwards = repeated + same, backwards + len(stalls) - same
                self.progress = self._source.progress
                if self._channel != 1 and NO_CHANNELS in self.warnings:
                    channels = np.where(batch.channels == 1, np.int32(self._channel), batch.channels)
                    batch = replace(batch, channels=channels)
                yield batch
        self.progress = 1.0
        self.warnings[:] = [type(warning)(printable(warning, keep_spaces=True)) for warning in self.warnings]
        if len(self.paths) > 1:  # Each file has been judged by itself.
            return
        if NO_CHANNELS in self.warnings and self._merged:
            self.warnings.remove(NO_CHANNELS)
        elif NO_CHANNELS in self.warnings:
            self.warnings[self.warnings.index(NO_CHANNELS)] = NO_CHANNELS.replace("1", str(self._channel))
        if self._source.cut_short:
            self.warnings.append("the gzip stream is truncated. All whole records before its end were read.")
        if repeated > 0.01 * clicks and not any(isinstance(said, CoarseTimes) for said in self.warnings):
            self.warnings.append(
                f"{repeated} of {clicks} clicks repeat the time and channel of the click before: "
                "the times may have been rounded, or rows written twice"
            )
        if backwards > 0.01 * clicks and self.format in DECODERS:
            self.warnings.append(
                Doubt(
                    f"time steps back within one channel at {backwards} of {clicks} clicks: "
                    f"the file may be damaged, or not in the {self.format} format"
                )
            )


def open_clicks(
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    unit: str | None = None,
    tick: float | None = None,
    channel: int = 1,
) -> Recording:
    """Open a recording of any supported format.

    Args:
        path: the file, or a folder that `serve --record` wrote.
        format: the format, where its content should not decide.
        unit: the unit of times that the file states none for, such as "ns" or "81 ps".
        tick: the tick, in seconds, to convert the times of a text file or an array to, where they have a
            unit. Pass the experiment's, so that its `start` and `end` mean the same as for a file of plain
            tags. Times that are not all multiples of it get another tick, and a warning.
        channel: the channel of a file that has only times. Pass the detector's, if the experiment has one.

    Raises:
        InputError: here or while iterating, if the file cannot be read.
    """
    path = Path(path)
    with naming(path):
        format = format and format_named(format)
        seconds = parse_unit(unit) if unit else None
        source: RawFile | RecordedStream
        reader: _Reader
        if format == "streamest" or (not format and is_recorded(path)):
            format = "streamest"
            reader = source = RecordedStream(path, seconds)
        else:
            source = RawFile(path)
            format = format or detect(source.head, path.suffix)
            if format in _TABLES:
                return Recording(path, format, _TABLES[format](source, seconds, tick), source, channel)
            if format in DECODERS:
                reader = BinaryFile(source, DECODERS[format], seconds)
            else:
                reader = Ttbin(source) if format == "ttbin" else PhotonHdf5(source)
        if seconds and reader.tick and not math.isclose(reader.tick, seconds):
            raise InputError(f"states its own tick, {reader.tick:g} s. Leave out --unit.")
        return Recording(path, format, reader, source, channel)


def merge_clicks(
    paths: Sequence[str | os.PathLike[str]],
    *,
    format: str | None = None,
    unit: str | None = None,
    tick: float | None = None,
    channels: Sequence[int] = (),
) -> Recording:
    """Open files that hold different channels of one recording, on one clock.

    Args:
        paths: the files. One alone is opened as by `open_clicks`, whose other arguments these are.
        channels: the experiment's channels, in its order. A file that has only times gets the number in
            its name, or else one of these by its place, and a warning says which.

    Raises:
        InputError: here or while iterating, if two files share a channel or cannot be on one clock.
    """
    if not paths:
        raise InputError("there is no file to merge")
    only = channels[0] if len(channels) == len(paths) == 1 else 1
    parts = [open_clicks(path, format=format, unit=unit, tick=tick, channel=only) for path in paths]
    if len(parts) == 1:
        return parts[0]
    bare, taken = [], set[int]()
    for at, part in enumerate(parts):
        if any(part.path.samefile(other.path) for other in parts[:at]):
            raise InputError(f"{part.path}: is given twice")
        first = next(iter(part), None)
        if NO_CHANNELS in part.warnings:
            bare.append(part)
        elif first is not None:
            taken.update(np.unique(first.channels).tolist())
    for part, number in zip(bare, number_files([part.path for part in bare], taken, channels), strict=True):
        part._channel, part._merged = number, True
    given = ", ".join(f"{part.path.name} as channel {part._channel}" for part in bare)
    reader = Interleaved(parts, tick, [f"some files have times but no channels: took {given}"] * bool(bare))
    formats = dict.fromkeys(part.format for part in parts)
    merged = Recording(parts[0].path, "+".join(formats), reader, reader, 1)
    merged.paths = tuple(part.path for part in parts)
    return merged
