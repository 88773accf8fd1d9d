"""Several files as the channels of one recording, interleaved by time in bounded memory."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.clicks.batch import USUAL_TICK, Batch, no_clicks
from streamest.errors import InputError
from streamest.formats.doubts import MissingChannel

_EARLIEST, _LATEST = -(2**63), 2**63 - 1
_BLOCK = 33
_MISSED_BY_CHANCE = 30


class MergedFile(Iterable[Batch], Protocol):
    """One of the files."""

    path: Path
    warnings: list[str]
    progress: float

    @property
    def tick(self) -> float | None: ...


class Interleaved:
    """Reads its parts side by side.

    While one file has a gap the recording is incomplete, so the others' clicks in that time are left out.

    Args:
        default_tick: what the tags of a part count if it does not say, and another does.
        notes: warnings that every pass gives.
    """

    cut_short, progress = False, 0.0

    def __init__(self, parts: Sequence[MergedFile], default_tick: float | None, notes: Sequence[str]) -> None:
        self._parts, self._notes = parts, notes
        ticks = [part.tick or default_tick or USUAL_TICK for part in parts]
        self.tick = min(ticks) if any(part.tick for part in parts) else None
        self._factors = [round(tick / min(ticks)) for tick in ticks]
        for part, tick, factor in zip(parts, ticks, self._factors, strict=True):
            if not math.isclose(tick, factor * min(ticks), rel_tol=1e-14):
                raise InputError(
                    f"{part.path}: its tick of {tick:g} s is no multiple of the {min(ticks):g} s of "
                    f"{parts[ticks.index(min(ticks))].path}, so they are not channels of one recording"
                )

    def read(self, warnings: list[str]) -> Iterator[Batch]:
        warnings += self._notes
        cursors = [_Cursor(part, factor) for part, factor in zip(self._parts, self._factors, strict=True)]
        losses: list[tuple[int, int]] = []
        gap, left_out = False, 0
        while unfinished := [cursor for cursor in cursors if not cursor.finished]:
            behind = min(unfinished, key=lambda cursor: cursor.frontier)
            losses += behind.advance()
            self.progress = min(part.progress for part in self._parts)
            period = _agree(behind, cursors)
            frontier = min(cursor.frontier for cursor in cursors)
            tags, channels = _take(cursors, frontier)
            for since, until in sorted(loss for loss in losses if loss[0] <= frontier):
                before = int(np.searchsorted(tags, since, "right"))
                after = max(int(np.searchsorted(tags, until)), before)
                if before:
                    yield Batch(tags[:before], channels[:before], self.tick, gap=gap, period=period)
                tags, channels, gap = tags[after:], channels[after:], True
                left_out += after - before
            losses = [loss for loss in losses if loss[1] > frontier]
            if len(tags):
                yield Batch(tags, channels, self.tick, gap=gap, period=period)
                gap = False
        if gap:
            yield no_clicks(self.tick, gap=True)
        for part in self._parts:
            warnings += [type(warning)(f"{part.path.name}: {warning}") for warning in part.warnings]
        if left_out:
            warnings.append(f"{left_out} clicks were left out, because another file has a gap at their time")
        warnings += _coverage_doubts(cursors)


class _Cursor:
    """How far one part has been read: all its clicks up to `frontier` are held or passed on."""

    def __init__(self, part: MergedFile, factor: int) -> None:
        self.path, self._batches, self._factor = part.path, iter(part), factor
        self.tags, self.channels = np.empty(0, np.int64), np.empty(0, np.int32)
        self.frontier, self.first, self.last = _EARLIEST, _LATEST, _EARLIEST
        self.numbers: set[int] = set()
        self.period: float | None = None
        self.clicks = self.others_before = self.others_after = 0
        self.finished = self._lost = False
        self._middle = _EARLIEST

    def advance(self) -> list[tuple[int, int]]:
        """Hold one more batch. Returns the times between which clicks were lost before it."""
        batch = next(self._batches, None)
        if batch is None:
            self.finished, self.frontier = True, _LATEST
            return [(self.last, _LATEST)] * self._lost
        self._lost |= batch.gap
        if not len(batch):
            return []
        if max(int(batch.tags.max()), -int(batch.tags.min())) * self._factor > _LATEST:
            raise InputError(f"{self.path}: its tags do not fit 64 bits in the finer tick of the other files")
        tags = batch.tags * self._factor
        # Medians, so that a wild tag or a slight disorder does not pass for the state of the clock.
        blocks = tags[: len(tags) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
        middles = np.concatenate(([self._middle], np.sort(blocks)[:, _BLOCK // 2]))
        if np.any(middles[2:] < middles[:-2]) or (self._lost and tags[0] < self.last):
            raise InputError(
                f"{self.path}: its time starts again, so it cannot be merged with other files. "
                "Save each run in files of its own."
            )
        losses = [(self.last, int(tags[0]))] * self._lost
        self._middle, self._lost = int(middles[max(len(middles) - 2, 0)]), False
        tail = np.sort(tags[-_BLOCK:])
        self.frontier = max(self.frontier, int(tail[(len(tail) - 1) // 2]))
        self.first, self.last = min(self.first, int(tags[0])), int(tags[-1])
        self.clicks, self.period = self.clicks + len(tags), batch.period
        uniform = batch.channels.min() == batch.channels.max()
        self.numbers.update((batch.channels[:1] if uniform else np.unique(batch.channels)).tolist())
        self.tags = np.concatenate((self.tags, tags))
        self.channels = np.concatenate((self.channels, batch.channels))
        return losses


def _agree(cursor: _Cursor, cursors: Sequence[_Cursor]) -> float | None:
    """The period of them all. Refuses a part that shares a channel with another, or has another period."""
    period = next((other.period for other in cursors if other.period), None)
    for other in cursors:
        if other is not cursor and (shared := cursor.numbers & other.numbers):
            raise InputError(
                f"{cursor.path}: has channel {min(shared)}, as {other.path} does, and --merge takes files "
                "that hold different channels. For separate runs leave it out; "
                "else number the channels apart."
            )
        if cursor.period and other.period and not math.isclose(cursor.period, other.period, rel_tol=1e-14):
            raise InputError(
                f"{cursor.path}: its period of {cursor.period!r} s is not the {other.period!r} s of "
                f"{other.path}, so their clocks drift apart and they cannot be merged"
            )
    return period


def _take(cursors: Sequence[_Cursor], frontier: int) -> tuple[Integers, NDArray[np.int32]]:
    """All that is held up to `frontier`, in order of time."""
    tags, channels = [], []
    for cursor in cursors:
        ready = cursor.tags <= frontier
        tags.append(cursor.tags[ready])
        channels.append(cursor.channels[ready])
        cursor.tags, cursor.channels = cursor.tags[~ready], cursor.channels[~ready]
    joined = np.concatenate(tags)
    order = np.argsort(joined, kind="stable")
    joined = joined[order]
    for cursor in cursors:
        cursor.others_before += int(np.searchsorted(joined, cursor.first))
        if len(joined) and joined[-1] > cursor.last and not len(cursor.tags):
            cursor.others_after += len(joined) - int(np.searchsorted(joined, cursor.last, "right"))
    return joined, np.concatenate(channels)[order]


def _coverage_doubts(cursors: Sequence[_Cursor]) -> list[str]:
    """A part that begins late or ends early: at its usual share, it would have had many clicks there."""
    total = sum(cursor.clicks for cursor in cursors)
    doubts: list[str] = []
    for cursor in cursors:
        beside = total - cursor.clicks - cursor.others_before - cursor.others_after
        for others, how in ((cursor.others_before, "begins after"), (cursor.others_after, "ends before")):
            if cursor.clicks and others * cursor.clicks > _MISSED_BY_CHANCE * max(beside, _MISSED_BY_CHANCE):
                message = (
                    f"{cursor.path.name} {how} {others} clicks of the other files, and that time counts as "
                    "silence on its channel. If it was not recording then, set `start` and `end` under "
                    "[record]; if the files are separate runs, leave out --merge."
                )
                doubts.append(MissingChannel(message))
        if not cursor.clicks:
            doubts.append(f"{cursor.path.name} holds no clicks")
    return doubts


def number_files(paths: Sequence[Path], taken: set[int], detectors: Sequence[int]) -> list[int]:
    """Channels for files that hold only times.

    They are the numbers that tell the files' names apart, if the experiment has such detectors; else its
    detectors in order, if there is one for each file; else the first numbers that are not `taken`.
    """
    free = [channel for channel in detectors if channel not in taken]
    names = [re.sub(r"(\.[a-z]\w{0,5})+$", "", path.name, flags=re.IGNORECASE) for path in paths]
    labelled = [re.findall(r"(?<![a-z])(?:channel|chan|ch|c|detector|det|apd|input)[ _-]?(\d{1,4})(?!\d)",
                           name.lower()) for name in names]  # fmt: skip
    for found in (labelled, [re.findall(r"(?<!\d)\d{1,3}(?!\d)", name) for name in names]):
        for column in zip(*(numbers[::-1] for numbers in found), strict=False):
            numbers = [int(number) for number in column]
            fits = set(numbers) <= set(free) if detectors else not taken & set(numbers)
            if fits and len(set(numbers)) == len(paths) and (found is labelled or len(paths) > 1):
                return numbers
    if len(free) == len(paths):
        return free
    return [number for number in range(1, len(paths) + len(taken) + 1) if number not in taken][: len(paths)]
