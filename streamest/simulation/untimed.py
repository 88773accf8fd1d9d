"""Records of a constant generator, with the state and the score along them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Complexes, Floats, Integers
from streamest.clicks.batch import Batch
from streamest.errors import InputError
from streamest.model import Experiment
from streamest.propagation.constant.tables import build_tables, padded
from streamest.propagation.process import Process, goes_dark
from streamest.simulation import gillespie
from streamest.simulation.extent import LAST_TAG, Extent, check_end, checked_seed, too_long
from streamest.simulation.random import stream_of

logger = logging.getLogger("streamest")


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What an observer knows at K moments of a simulated record.

    Attributes:
        times: from the start, in the experiment's unit; (K,).
        states: the density matrix given the clicks so far, (K, d, d).
        scores: tr ξ for each free parameter, (K, P).
        clicks: the number of clicks before each moment, (K,).
    """

    times: Floats
    states: Complexes
    scores: Floats
    clicks: Integers

    @property
    def stochastic_fisher(self) -> Floats:
        """tr ξ_i tr ξ_j, (K, P, P)."""
        return self.scores[:, :, None] * self.scores[:, None, :]


class _Piece(NamedTuple):
    """Clicks before their delays, with tags from 0, and the tag that the simulation has reached."""

    tags: Integers
    detectors: NDArray[np.int32]
    reached: int
    last: bool


def untimed_batches(experiment: Experiment, extent: Extent, seed: int, batch_size: int) -> Iterator[Batch]:
    """The record of an experiment whose generator is constant and whose detectors have no jitter."""
    process = Process.of(experiment, derivatives=False)
    tick_length = experiment.record.tick / experiment.seconds_per_unit
    if tick_length * process.click_rate > 0.05:
        _warn_once(
            f"record.tick is {tick_length * process.click_rate:.2g} of the mean wait between clicks: "
            "rounding to it will bias estimates"
        )
    pieces = _draw(experiment, process, extent, seed, batch_size, _snapshots(process, np.empty(0)))
    return _as_tagged(experiment, pieces, extent.timed)


def trajectory(experiment: Experiment, *, time: float, seed: int, points: int = 1001) -> Trajectory:
    """The conditional state and tr ξ along the record that `simulate` gives for the same seed."""
    extent = Extent.of(None, time)
    check_trajectory(experiment)
    process = Process.of(experiment.for_files(1)[0])
    if not 2 <= points <= 2**27 // process.initial.size:
        raise InputError(f"points must lie between 2 and {2**27 // process.initial.size}; got {points}")
    times = np.linspace(0, time, points)
    snapshots = _snapshots(process, times * experiment.seconds_per_unit / experiment.record.tick)
    clicks = np.zeros(points, np.int64)
    for piece in _draw(experiment, process, extent, checked_seed(seed), 65536, snapshots):
        clicks += np.searchsorted(np.sort(piece.tags), snapshots.ticks)
    states = snapshots.states[..., : len(process.trace)]
    traces = states @ process.trace
    matrices = experiment.density_matrix(states[:, 0] / traces[:, :1])
    return Trajectory(times, matrices, traces[:, 1:] / traces[:, :1], clicks)


def check_trajectory(experiment: Experiment) -> None:
    """Refuse an experiment that has no `trajectory`."""
    if experiment.timed or experiment.pulses:
        raise InputError(
            f"{experiment.source}: a trajectory is for experiments without pulses, jitter, afterpulsing or a "
            "shared dead time. `streamest states` gives the levels at each click of any record"
        )


def _snapshots(process: Process, ticks: Floats) -> gillespie.Snapshots:
    states = np.zeros((len(ticks), *padded(process.initial, 1).shape))
    return gillespie.Snapshots(ticks, states, np.zeros(1, np.int64))


def _draw(
    experiment: Experiment,
    process: Process,
    extent: Extent,
    seed: int,
    size: int,
    snapshots: gillespie.Snapshots,
) -> Iterator[_Piece]:
    tick = experiment.record.tick
    ticks_per_unit = experiment.seconds_per_unit / tick
    room = LAST_TAG - max(experiment.record.start or 0, 0)
    if extent.timed and extent.size * ticks_per_unit > room:
        raise too_long(experiment)
    end = round(extent.size * ticks_per_unit) if extent.timed else -1
    span, blind = (extent.size if extent.timed else 0.0), 2
    tables = build_tables(process, blind=blind, span=span)
    walker = gillespie.new_walker(tables)
    walker.state[:] = padded(process.initial, 1)
    random = np.random.default_rng(seed)
    # A dead time of whole ticks must not gain one from the rounding of its quotient.
    dead_ticks = np.ceil(process.dead * ticks_per_unit * (1 - 1e-14)).astype(np.int64)
    live_from = np.zeros_like(dead_ticks)
    tag, fraction, drawn = 0, 0.0, 0
    while True:
        length = size if extent.timed else min(size, int(extent.size) - drawn)
        tags, detectors = np.empty(length, np.int64), np.empty(length, np.int32)
        reason, count, tag, fraction = gillespie.draw_clicks(
            tables,
            walker,
            stream_of(random),
            tables.step * ticks_per_unit,
            tag,
            fraction,
            end,
            dead_ticks,
            live_from,
            tags,
            detectors,
            snapshots,
        )
        drawn += count
        if reason == gillespie.DARK:
            raise InputError(f"{experiment.source}: {goes_dark(f'after {drawn} of {extent.size} clicks')}")
        if reason == gillespie.OVERFLOW or tag > room:
            raise too_long(experiment)
        if reason == gillespie.NO_TABLE:
            blind += 1
            tables = build_tables(process, blind=blind, span=span)
        finished = reason == gillespie.DONE or (not extent.timed and drawn == extent.size)
        yield _Piece(tags[:count], detectors[:count], tag, finished)
        if finished:
            return


def _as_tagged(experiment: Experiment, pieces: Iterator[_Piece], timed: bool) -> Iterator[Batch]:
    """Add the start and the delays, and hold back clicks that a later one could still precede."""
    record = experiment.record
    start = record.start or 0
    numbers = np.array([detector.channel for detector in experiment.detectors], dtype=np.int32)
    offsets = np.array([start + round(detector.delay / record.tick) for detector in experiment.detectors])
    tags, channels = np.empty(0, np.int64), np.empty(0, np.int32)
    for piece in pieces:
        tags = np.concatenate([tags, piece.tags + offsets[piece.detectors]])
        channels = np.concatenate([channels, numbers[piece.detectors]])
        if (tags[1:] < tags[:-1]).any():
            order = np.argsort(tags, kind="stable")
            tags, channels = tags[order], channels[order]
        if piece.last:
            check_end(record.end, start + piece.reached, timed)
            yield Batch(tags, channels, record.tick, piece.reached + int(offsets.max()) if timed else None)
        elif ready := int(np.searchsorted(tags, piece.reached + offsets.min(), side="right")):
            yield Batch(tags[:ready], channels[:ready], record.tick)
            tags, channels = tags[ready:], channels[ready:]


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    logger.warning("%s", message)
