"""An experiment's delays, dead times and forbidden clicks, in ticks."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.filter.bank.program import DetectorModes
from streamest.model import Experiment
from streamest.propagation.timing import FWHM

# A tick is coarse if the brightest state that the ranges allow clicks in it with this chance.
_COARSE = 0.02


@dataclass(frozen=True, eq=False)
class Rules:
    """An experiment in ticks.

    Attributes:
        channels: of the detectors, then of the sync if it gives the phase.
        ignored: a sync channel that does not.
        delays, fractions: each channel's delay in whole ticks, and the rest.
        dead, shared: the shortest intervals between tags that are kept.
        after, entry: which clicks the model forbids, as in `Supports`.
        numbers: the rules of admission.
    """

    channels: list[int]
    ignored: int
    delays: list[int]
    fractions: Floats
    ties_matter: bool
    reorder: int
    dead: Integers
    shared: int
    after: NDArray[np.int32]
    entry: NDArray[np.int32]
    numbers: Floats


@lru_cache(maxsize=4)
def rules_of(modes: DetectorModes, tick: float) -> Rules:
    experiment, record, pulses = modes.experiment, modes.experiment.record, modes.experiment.pulses

    def ticks(seconds: float) -> float:
        return max(min(seconds / tick, 2.0**62), -(2.0**62))

    def shortest(seconds: float) -> int:
        """Rounding to ticks shortens an interval by less than one, and one of whole ticks not at all."""
        return max(math.floor(ticks(seconds) * (1 + 1e-14)), 0)

    channels, ignored = [d.channel for d in experiment.detectors], -1
    exact = [min(max(ticks(d.delay), -(2.0**56)), 2.0**56) for d in experiment.detectors]
    if pulses is not None and isinstance(pulses.sync, int):
        if pulses.envelopes:
            channels, exact = [*channels, pulses.sync], [*exact, 0.0]
        else:
            ignored = pulses.sync
    delays = [round(delay) for delay in exact]
    fractions = np.subtract(exact, delays)
    fractions[np.abs(fractions) < 1e-6] = 0
    early = _earliest_errors(experiment)
    dead = [shortest(d.dead_time - margin) for d, margin in zip(experiment.detectors, early, strict=True)]
    after, entry = modes.supports.after, modes.supports.entry
    if experiment.timed:
        # The supports know nothing of pulses, afterpulses or clicks that jitter has swapped.
        after, entry = np.ones_like(after), np.ones_like(entry)
    coarse = ((after[:, 1] < 0) & (after[:, 0] >= 0)).any() and tick * modes.click_rates[1] > _COARSE
    numbers = [
        modes.keep == "times", modes.keep == "channels", record.start is not None,
        # Two times within one tick lie a third of it apart, on average.
        1 / 3 if coarse else 0, (record.longest_silence or math.inf) / tick * (1 + 1e-14),
        tick, tick / experiment.seconds_per_unit,
    ]  # fmt: skip
    return Rules(
        channels, ignored, delays, fractions, bool(np.ptp(fractions)), round(ticks(record.reorder)),
        np.array(dead, np.int64), shortest(record.shared_dead_time), after, entry, np.array(numbers, float),
    )  # fmt: skip


def _earliest_errors(experiment: Experiment) -> list[float]:
    """By how many seconds jitter can put a tag before its detector's dead time is over."""
    if not any(detector.jitters for detector in experiment.detectors):
        return [0.0] * len(experiment.detectors)
    low, high = np.array([[p.low for p in experiment.free], [p.high for p in experiment.free]])
    corners = np.random.default_rng(0).random((16, len(low))) < 0.5
    timing = experiment.timing(np.where(np.vstack([corners, ~corners]), low, high))
    errors = 5 / FWHM * timing.fwhm.max(axis=0)
    for d, histogram in enumerate(timing.measured):
        if histogram is not None:
            times, counts = histogram
            errors[d] = max(np.diff(times).max(initial=0) - times[counts > 0][0], 0)
    return list(errors * experiment.seconds_per_unit)
