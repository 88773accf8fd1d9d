"""Giving clicks to the estimator in portions that are efficient, and still short in time."""

import contextlib
import time
from collections.abc import Callable, Iterable

import numpy as np

from streamest.clicks.batch import Batch, as_batch
from streamest.clicks.regroup import coalesce, cut
from streamest.errors import InputError
from streamest.estimate import Estimator, score
from streamest.model import Experiment
from streamest.reference import cramer_rao_at

_FEWEST, _MOST = 2**10, 2**18
_LONG_RECORD = 2**13
_BRIEF_SECONDS, _LONG_SECONDS = 0.05, 0.5
_COMPILED: set[str] = set()


class Feeder:
    """Learns how many clicks make a portion.

    Args:
        heartbeat: called after each portion.
        refuse: called with the cause if the estimator will not take one. That leaves a gap.

    Attributes:
        refusal: the last such cause.
    """

    def __init__(self, heartbeat: Callable[[], None], refuse: Callable[[str], None]) -> None:
        self.portion = 2**14
        self.refusal: str | None = None
        self._heartbeat, self._refuse = heartbeat, refuse

    def feed(self, estimator: Estimator, batches: Iterable[Batch]) -> None:
        for batch in coalesce(batches, self.portion):
            for part in cut(batch, range(0, len(batch) - self.portion // 2, self.portion)):
                began = time.monotonic()
                try:
                    estimator.feed_batch(part)
                except InputError as error:
                    self.refusal = str(error)
                    self._refuse(self.refusal)
                    estimator.feed([], [], gap=True)
                took = time.monotonic() - began
                if took > _LONG_SECONDS:
                    self.portion = max(self.portion // 2, _FEWEST)
                elif took < _BRIEF_SECONDS and 2 * len(part) >= self.portion:
                    self.portion = min(self.portion * 2, _MOST)
                self._heartbeat()


def compile_kernels(experiment: Experiment, threads: int | None) -> None:
    """Do all the daemon's kinds of work on made-up clicks, so that the first real ones need not wait."""
    if experiment.digest not in _COMPILED:
        _compile(experiment, threads)
        _COMPILED.add(experiment.digest)


def _compile(experiment: Experiment, threads: int | None) -> None:
    if experiment.timed:
        with contextlib.suppress(InputError):  # The made-up period may not suit the pulses.
            _compile_timed_kernels(experiment, threads)
        return
    tick, detectors = experiment.record.tick, experiment.detectors
    dead = max(detector.dead_time for detector in detectors)
    waits = (dead + experiment.seconds_per_unit * np.geomspace(0.1, 100, 32)) / tick
    steps = np.resize(np.clip(waits, 1, 2.0**40).astype(np.int64), _LONG_RECORD)
    tags = (experiment.record.start or 0) + np.cumsum(steps)
    channels = np.resize(np.array([detector.channel for detector in detectors], np.int32), len(tags))
    spare = Estimator(experiment, threads=threads)
    spare.feed(tags[:32], channels[:32])
    spare.report()
    # The filter has shortcuts that it takes only on long records. One point is enough to reach them.
    score(experiment, [Batch(tags, channels)])
    cramer_rao_at(experiment, dict(zip(experiment.names, experiment.reference, strict=True)), 2)


def _compile_timed_kernels(experiment: Experiment, threads: int | None) -> None:
    """Without a search, which takes seconds however few the clicks, and uses the same kernels."""
    record, pulses = experiment.record, experiment.pulses
    period = None if pulses is None else pulses.period or 100 * experiment.seconds_per_unit
    longest = max(period or experiment.seconds_per_unit, *(one.dead_time for one in experiment.detectors))
    wait = min(max(round(7.3 * longest / record.tick), 1), 2**40)
    tags = (record.start or 0) + wait * np.arange(1, 65)
    channels = [detector.channel for detector in experiment.detectors]
    if pulses is not None and isinstance(pulses.sync, int) and period:
        sync = tags[0] + np.round(period / record.tick * np.arange(0, 8 * len(tags) * longest / period, 8))
        sync = sync[: 2**12].astype(np.int64)
        order = np.argsort(both := np.concatenate([tags, sync]), kind="stable")
        inputs = np.concatenate([np.resize(channels, len(tags)), np.full(len(sync), pulses.sync)])
        batch = as_batch(both[order], inputs[order])
    else:
        batch = as_batch(tags, np.resize(channels, len(tags)), period=period)
    spare = Estimator(experiment, threads=threads)
    spare.feed_batch(batch)
    spare.quick_report()
    score(experiment, [batch])
