"""Running sums of how each click compares with what the estimate expected, in constant memory.

By time rescaling, the chance of a longer wait than the one seen is uniform on (0, 1) under the model, and
independent from click to click. So is the channel, once it is given a random place within its share of the
click rate. goodness.py and drift.py read these sums.
"""

import copy
import math

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Arrays, Codes, Floats
from streamest.filter.bank import Trail
from streamest.filter.events import KIND, RESTART, Events
from streamest.jit import kernel

# Sixteenths, with the outer two halved again and again: a wrong model often shows in the tails.
_TAIL = 2.0 ** np.arange(-12, -4)
EDGES = np.concatenate([[0], _TAIL, np.arange(1, 16) / 16, 1 - _TAIL[::-1], [1]])
_BINS, _CELLS = len(EDGES) - 1, 4096
_BIN_OF_CELL = (np.searchsorted(EDGES, (np.arange(_CELLS) + 0.5) / _CELLS) - 1).astype(np.uint8)
_MOST_STRETCHES = 256
# Features that drift.py watches besides the clipped scores: two of the wait, and one of the channel.
SHAPES = 3


class Residuals:
    """The sums for one record.

    Attributes:
        histograms: of waits, of channels, and of channels counted from the last one to click. Per bin, the
            count and then the sum of each parameter's score; (3, bins, 1 + P).
        stretches: the record in parts of equal length. Per part, the number of events, the sums of their
            scores, of the θ that they were judged at, of the features, and of their squares before clipping;
            (256, 1 + 2P + 2(P + SHAPES)).
        clip: the bound on each score as a feature; (P,).
        marks: the number of events, the length of a stretch, and the last detector.
        rarest: the least chance that any wait had of being so long; (1,).
    """

    _FIELDS = ("histograms", "stretches", "clip", "marks", "rarest")

    def __init__(self, information: Floats, events: int) -> None:
        """For a record whose first `events` have this observed information."""
        size = len(information)
        self.histograms = np.zeros((3, _BINS, 1 + size))
        self.stretches = np.zeros((_MOST_STRETCHES, 1 + 2 * size + 2 * (size + SHAPES)))
        self.clip = 4 * np.sqrt(np.abs(information.diagonal()) / max(events, 1))
        self.marks = np.array([0, max(1, math.isqrt(events) // 2, -(-events // _MOST_STRETCHES)), 0])
        self.rarest = np.ones(1)

    def add(self, events: Events, trail: Trail, theta: Floats, resolution: float) -> None:
        """Take in events as the candidate `theta` saw them. `resolution` is the tick."""
        while self.marks[0] + len(events) > _MOST_STRETCHES * self.marks[1]:
            halved = self.stretches[::2] + self.stretches[1::2]
            self.stretches = np.concatenate([halved, np.zeros_like(halved)])
            self.marks[1] *= 2
        (index, length, last), waits, codes = self.marks.tolist(), events.waits, events.codes
        (of_waits, of_channels), (total, below, own) = np.empty((2, len(codes))), np.zeros((3, len(codes)))
        uniform = of_waits, of_channels
        origins = np.concatenate([[last], codes[:-1] & (KIND - 1)], dtype=np.int16)
        # Every other click, the channels are lined up from the last one to click.
        origins[index & 1 :: 2] = 0
        _rescale(
            waits,
            codes,
            origins,
            trail.survival,
            trail.densities,
            resolution,
            index,
            total,
            below,
            own,
            *uniform,
        )
        if sampled := math.isnan(trail.survival[0]):
            # Only some events were judged. Their features would look like a change beside the others'.
            judged = ~np.isnan(trail.survival)
            waits, codes = waits * judged, np.where(judged, codes, RESTART).astype(np.int16)
        places, sums = np.empty((2, len(codes)), np.uint8), np.zeros((1 + len(theta), 3 * _BINS + 1))
        _count(waits, codes, *uniform, trail.scores, index, _BIN_OF_CELL, places[0], places[1], sums)
        self.histograms += sums[:, :-1].T.reshape(self.histograms.shape)
        _sum(*uniform, trail.scores, theta.copy(), self.clip, index, length, not sampled, self.stretches)
        self.marks[:] = index + len(events), length, events.codes[-1] % KIND
        self.rarest = np.fmin(self.rarest, np.fmin.reduce(trail.survival))

    def state(self) -> Arrays:
        return {name: getattr(self, name).copy() for name in self._FIELDS}

    def load(self, state: Arrays) -> None:
        for name in self._FIELDS:
            setattr(self, name, state[name].copy())

    def copy(self) -> "Residuals":
        twin = copy.copy(self)
        twin.load(self.state())
        return twin


@kernel(forceinline=True)
def _dither(index: int, ticks: float) -> tuple[float, float]:
    """Two uniform numbers by splitmix64: the same for the same record, and unrelated between records."""
    whole = np.uint64(np.int64(min(ticks + 0.5, 2.0**62)))
    bits = np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15) + whole * np.uint64(0xD1B54A32D192ED03)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return float(np.uint32(bits >> np.uint64(32))) * 2.0**-32, float(np.uint32(bits)) * 2.0**-32


@kernel(_nrt=False)
def _rescale(
    waits: Floats,
    codes: Codes,
    origins: Codes,
    survival: Floats,
    densities: Floats,
    resolution: float,
    index: int,
    total: Floats,
    below: Floats,
    own: Floats,
    of_waits: Floats,
    of_channels: Floats,
) -> None:
    """Write each event's two uniform numbers, after `index` events. `total`, `below` and `own` start at 0.

    Every loop is free of branches and of sums across events, so that it compiles to vectors.
    """
    count = len(codes)
    for d in range(len(densities)):
        for i in range(count):
            density, detector = densities[d, i] if densities[d, i] > 0 else 0.0, codes[i] & (KIND - 1)
            total[i] += density
            below[i] += density if (d < detector) ^ (d < origins[i]) ^ (detector < origins[i]) else 0.0
            own[i] += density if d == detector else 0.0
    per_tick = 1 / resolution
    for i in range(count):
        wait, chance, rate, click = waits[i], survival[i], total[i], codes[i] < RESTART
        first, second = _dither(index + i, wait * per_tick)
        # A click lies anywhere within its tick. A wait that a gap cut short would have gone on.
        u = chance + (first - 0.5) * resolution * rate if click else chance * first
        u = min(u, 2 - u)  # A wait of no ticks can only have been longer.
        u = u if click | (wait > 0) else first
        v = (below[i] + second * own[i]) / rate
        v = v if click & (rate > 0) else second
        of_waits[i] = min(u, 1 - 1e-9) if u > 0 else 0.0
        of_channels[i] = min(v, 1 - 1e-9) if v > 0 else 0.0


@kernel(_nrt=False)
def _count(
    waits: Floats,
    codes: Codes,
    of_waits: Floats,
    of_channels: Floats,
    scores: Floats,
    index: int,
    bin_of_cell: NDArray[np.uint8],
    wait_bins: NDArray[np.uint8],
    channel_bins: NDArray[np.uint8],
    sums: Floats,
) -> None:
    """Rows of `sums` are the three histograms end to end. An event that does not count goes beyond them."""
    for i in range(len(codes)):
        wait_bin = bin_of_cell[np.uint32(of_waits[i] * _CELLS)]
        channel_bin = bin_of_cell[np.uint32(of_channels[i] * _CELLS)] + _BINS * (1 + ((index + i) & 1))
        wait_bins[i] = wait_bin if (codes[i] < RESTART) | (waits[i] > 0) else 3 * _BINS
        channel_bins[i] = channel_bin if codes[i] < RESTART else 3 * _BINS
    for column in range(1 + len(scores)):
        for i in range(len(codes)):
            step = scores[column - 1, i] if column else 1.0
            sums[column, wait_bins[i]] += step
            sums[column, channel_bins[i]] += step


@kernel(_nrt=False, fastmath={"reassoc"})
def _sum(
    of_waits: Floats,
    of_channels: Floats,
    scores: Floats,
    theta: Floats,
    clip: Floats,
    index: int,
    length: int,
    shapes: bool,
    stretches: Floats,
) -> None:
    size, first = len(theta), 0
    while first < len(of_waits):
        row = stretches[(index + first) // length]
        end = min(first + length - (index + first) % length, len(of_waits))
        features, squares = row[1 + 2 * size : 1 + 3 * size + SHAPES], row[1 + 3 * size + SHAPES :]
        row[0] += end - first
        for p in range(size):
            steps, bound, whole, clipped, square = scores[p, first:end], clip[p], 0.0, 0.0, 0.0
            for i in range(len(steps)):
                whole += steps[i]
                clipped += min(max(steps[i], -bound), bound)
                square += steps[i] * steps[i]
            row[1 + p] += whole
            row[1 + size + p] += (end - first) * theta[p]
            features[p] += clipped
            squares[p] += square
        u, v = of_waits[first:end], of_channels[first:end]
        a = b = c = aa = bb = cc = 0.0
        for i in range(len(u)):
            slope, bend = 2 * u[i] - 1, 6 * u[i] * (u[i] - 1) + 1
            side = 0.0 if (index + first + i) & 1 else 2 * v[i] - 1
            a, b, c = a + slope, b + bend, c + side
            aa, bb, cc = aa + slope * slope, bb + bend * bend, cc + side * side
        for k in range(SHAPES * shapes):
            features[size + k] += (a, b, c)[k]
            squares[size + k] += (aa, bb, cc)[k]
        first = end
