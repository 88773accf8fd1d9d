"""`states`: what the emitter was doing."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.clicks.batch import Batch
from streamest.estimate import progress
from streamest.estimate.errors.advice import forbidden_warnings, input_warnings, with_file_warnings
from streamest.estimate.reading import admitted
from streamest.filter.bank.program import DetectorModes, Program
from streamest.filter.events import BEGIN, KIND, Events
from streamest.filter.intake import Intake
from streamest.filter.smoothing import Smoother
from streamest.model import Experiment
from streamest.offline.files import Record, as_record

Taker = Callable[[Integers, NDArray[np.int32], Floats], object]

_ROW = np.dtype([("wait", np.float64), ("code", np.int16), ("tag", np.int64)])
_BLOCK = 1 << 15
_AVERAGED = (
    "these chances leave out the pulses' phase and the detectors' timing. They hold for what changes slowly "
    "against the period, the jitter and the afterpulses, such as blinking."
)


@dataclass(frozen=True)
class Occupation:
    """What `states` went through. `mean` is each level's chance, averaged over the clicks."""

    clicks: int
    mean: list[float]
    dropped: dict[str, int]
    gaps: int
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class States:
    """The N clicks that were used, in order of time.

    Attributes:
        tags: as the record has them; (N,).
        channels: (N,).
        chances: of each of the d levels just after each click; (N, d). Subsystem 0 counts slowest.
        warnings: as in a report.
    """

    tags: Integers
    channels: NDArray[np.int32]
    chances: Floats
    warnings: list[str]


def states(experiment: Experiment, record: Record, *, smooth: bool = False) -> States:
    """The chance of each level just after each click, at the reference values.

    Args:
        experiment: give it fitted values by `with_values`.
        record: batches of clicks, or the path of a recording.
        smooth: use the later clicks too. With coherence, the chances are those of the past quantum state:
            of the outcome of a measurement of the level, had one been made just then.
    """
    parts = [(np.empty(0, np.int64), np.empty(0, np.int32), np.empty((0, math.prod(experiment.dims))))]
    summary = follow_levels(
        experiment, as_record(experiment, record), smooth, lambda *part: parts.append(part)
    )
    tags, channels, chances = (np.concatenate(column) for column in zip(*parts, strict=True))
    return States(tags, channels, chances, summary.warnings)


def follow_levels(experiment: Experiment, record: Iterable[Batch], smooth: bool, take: Taker) -> Occupation:
    """Give `take` the tags, channels and chances block by block, in bounded memory."""
    modes = DetectorModes(experiment)
    smoother, size = Smoother(modes, experiment.reference), math.prod(experiment.dims)
    channels = np.array([detector.channel for detector in experiment.detectors], np.int32)
    with tempfile.SpooledTemporaryFile(32 << 20) as file:
        intake = _spill(modes, record, file)
        count = -(-file.tell() // (_BLOCK * _ROW.itemsize))
        cursors = [modes.start]

        def block(number: int) -> tuple[NDArray[np.void], Program]:
            file.seek(number * _BLOCK * _ROW.itemsize)
            rows = np.frombuffer(file.read(_BLOCK * _ROW.itemsize), _ROW)
            program, cursor = modes.compile(Events(rows["wait"].copy(), rows["code"].copy()), cursors[number])
            cursors[number + 1 : number + 2] = [cursor]
            return rows, program

        # The effect of all later blocks, at the end of each.
        effects = [modes.trace] * count
        if smooth:
            for number in range(count):
                block(number)
            for number in _counted("smooth", range(count - 1, 0, -1)):
                effects[number - 1] = smoother.walk(block(number)[1], effects[number], back=True)[0]
        state, sums, clicks, forbidden = modes.supports.nodes[0].astype(float), np.zeros(size), 0, 0
        for number in _counted("write", range(count)):
            rows, program = block(number)
            state, weights, refused = smoother.walk(program, state, back=False)
            weights = weights.clip(0)
            if smooth:
                both = weights * smoother.walk(program, effects[number], back=True)[1].clip(0)
                weights = np.where(both.any(axis=1, keepdims=True), both, weights)
            kept = rows["code"] < BEGIN
            chances = np.zeros((np.count_nonzero(kept), size))
            chances[:, smoother.levels] = weights[kept] / weights[kept].sum(axis=1, keepdims=True)
            take(rows["tag"][kept], channels[rows["code"][kept] % KIND], chances)
            sums, clicks, forbidden = sums + chances.sum(axis=0), clicks + len(chances), forbidden + refused
    tally = intake.tally()
    warnings = input_warnings(modes, tally, intake.resolution) + forbidden_warnings(forbidden)
    warnings = with_file_warnings(warnings + [_AVERAGED] * experiment.timed, [record])
    return Occupation(clicks, (sums / max(clicks, 1)).tolist(), tally.dropped, tally.gaps, warnings)


def _spill(modes: DetectorModes, record: Iterable[Batch], file: IO[bytes]) -> Intake:
    def write(events: Events, tags: Integers) -> None:
        rows = np.empty(len(events), _ROW)
        rows["wait"], rows["code"], rows["tag"] = events.waits, events.codes, tags
        file.write(rows.tobytes())

    intake = Intake(modes, write)
    for _ in admitted(intake, record):
        pass
    return intake


def _counted(stage: str, numbers: range) -> Iterator[int]:
    for done, number in enumerate(numbers):
        progress.aside(stage, done / len(numbers))
        yield number
