"""A timed record as a time tagger delivers it: in order, with its period or its sync channel."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from streamest.arrays import Integers
from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.model import Experiment
from streamest.model.file.expressions import located
from streamest.propagation.process import goes_dark
from streamest.simulation.extent import LAST_TAG, Extent, check_end, too_long
from streamest.simulation.timed.arrivals import Arrivals, Emitter, StepClock
from streamest.simulation.timed.detectors import Detectors, Hits

# A piece spans about this many ticks at most, so that a float holds its times to a small part of one.
_LONGEST_PIECE = 2**41


@lru_cache(maxsize=1)
def emitter_of(experiment: Experiment) -> Emitter:
    """The tables of an experiment. The last are kept, since a study draws many records from one."""
    with located(experiment.source):
        if experiment.pulses and experiment.pulses.envelopes and not experiment.pulses.period:
            raise InputError(
                'pulses.period: is needed where no recording states it, as in period = "12.5 ns"'
            )
        return Emitter(experiment)


def kept_shares(experiment: Experiment) -> list[float]:
    """The tags that each detector gives for each arrival, over about 10^5 arrivals."""
    emitter, count = emitter_of(experiment), len(experiment.detectors)
    if emitter.dark:
        return [1.0] * count
    photons, electronics = np.random.default_rng(0).spawn(2)
    piece = Arrivals(emitter, photons).draw(100_000, 2**52, patient=True)
    detectors = Detectors(emitter.timing, experiment.record.tick / experiment.seconds_per_unit, electronics)
    arrived, tagged = (
        np.bincount(part, minlength=count) for part in (piece[2], detectors.detect(*piece, 2**52)[1])
    )
    return [
        after / before if before else 1.0
        for before, after in zip(arrived.tolist(), tagged.tolist(), strict=True)
    ]


def timed_batches(experiment: Experiment, extent: Extent, seed: int, size: int) -> Iterator[Batch]:
    """The record in batches of at most `size` tags."""
    record, pulses, emitter = experiment.record, experiment.pulses, emitter_of(experiment)
    start, tick = record.start or 0, record.tick / experiment.seconds_per_unit
    end = min(LAST_TAG - max(start, 0), LAST_TAG - 2**59)
    if extent.timed:
        if extent.size / tick > end:
            raise too_long(experiment)
        end = round(extent.size / tick)
    numbers = np.array([detector.channel for detector in experiment.detectors], np.int32)
    delays = np.rint(emitter.timing.delay[0] / tick).astype(np.int64)
    sync = pulses.sync if pulses and pulses.period and isinstance(pulses.sync, int) else None
    period = pulses.period if pulses and pulses.sync is None else None
    # A sync tag stands up to a period before a click's time without its delay.
    lead = 0 if sync is None else emitter.clock.whole + 2 + max(int(delays.max()), 0)
    until = end + int(delays.max())
    tags, channels, synced = np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0, np.int64)
    for new, detectors, complete in _clicks(experiment, emitter, extent, seed, end, int(delays.min()), until):
        tags, channels = np.append(tags, new), np.append(channels, numbers[detectors])
        if sync is not None:
            times = np.append(
                new - delays[detectors], [0] * (not len(synced)) + [end] * (complete is None) * extent.timed
            )
            fresh = np.setdiff1d(_pulses_around(emitter.clock, times.astype(np.int64)), synced)
            synced = np.append(synced[synced >= tags.min(initial=end) - 2 * lead], fresh)
            tags, channels = np.append(tags, fresh), np.append(channels, np.full(len(fresh), sync, np.int32))
        order = np.argsort(tags, kind="stable")
        tags, channels = tags[order], channels[order]
        ready = len(tags) if complete is None else int(np.searchsorted(tags, complete - lead))
        if complete is None:
            check_end(record.end, start + (end if extent.timed else int(tags[-1])), extent.timed)
        for first in range(0, max(ready, complete is None), size):
            part = slice(first, min(first + size, ready))
            last = complete is None and extent.timed and part.stop == ready
            yield Batch(
                start + tags[part],
                channels[part],
                record.tick,
                start + until if last else None,
                period=period,
            )
        tags, channels = tags[ready:], channels[ready:]


def _clicks(
    experiment: Experiment, emitter: Emitter, extent: Extent, seed: int, end: int, since: int, until: int
) -> Iterator[tuple[Integers, Hits, int | None]]:
    """Sorted tags in [since, until), their detectors, and the tag that they complete: None for the last.

    The pieces that are drawn do not depend on the extent, so a longer record begins with a shorter one.
    """
    photons, electronics = np.random.default_rng(seed).spawn(2)
    arrivals = Arrivals(emitter, photons)
    detectors = Detectors(emitter.timing, experiment.record.tick / experiment.seconds_per_unit, electronics)
    tags, indices = np.empty(0, np.int64), np.empty(0, np.int32)
    size, given = 128, 0
    while True:
        size = max(min(2 * size, 32768, int(_LONGEST_PIECE * emitter.rate)), 1)
        piece = arrivals.draw(size, end, patient=extent.timed)
        exhausted = len(piece[0]) < size
        new, clicked, complete = detectors.detect(*piece, end if exhausted else None)
        watched = (new >= since) & (new < until)
        tags, indices = np.append(tags, new[watched]), np.append(indices, clicked[watched])
        order = np.argsort(tags, kind="stable")
        tags, indices = tags[order], indices[order]
        ready = len(tags) if exhausted else int(np.searchsorted(tags, complete))
        if not extent.timed:
            ready = min(ready, int(extent.size) - given)
        given += ready
        finished = exhausted if extent.timed else given == extent.size
        if exhausted and not finished:
            dark = InputError(f"{experiment.source}: {goes_dark(f'after {given} of {extent.size} clicks')}")
            raise dark if emitter.dark else too_long(experiment)
        yield tags[:ready], indices[:ready], None if finished else complete
        if finished:
            return
        tags, indices = tags[ready:], indices[ready:]


def _pulses_around(clock: StepClock, times: Integers) -> Integers:
    """The tags of the pulses on either side of each time: what a conditional filter keeps of a sync."""
    cycles = np.floor((times + clock.offset) / (clock.whole + clock.fraction)).astype(np.int64)
    cycles = np.union1d(cycles, cycles + 1)
    return np.asarray(cycles * clock.whole + np.rint(cycles * clock.fraction - clock.offset).astype(np.int64))
