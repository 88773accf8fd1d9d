"""What a pulsed source does, on a grid of phases.

Each cell of the period has a map [[U, 0], [q, 1]]: U carries the state across it, and the rows q count each
detector's clicks on the way. Products of neighbours, and of their products, give every longer stretch.
"""

from functools import cached_property

import numpy as np

from streamest.arrays import Floats
from streamest.filter.bank.program import DetectorModes
from streamest.model.physics.steady import periodic_state
from streamest.propagation.periodic.pulses import bordered, maps_between
from streamest.propagation.timing import Timing

# Cells in a period: for the decay, and for the lags between clicks.
CELLS, LAG_CELLS = 2048, 256


class PulsedSource:
    """An experiment with this period, at the points `theta` (K, P).

    Attributes:
        decay: the clicks that each detector would give in each cell, if it were never blind; (K, D, CELLS).
        rates: their mean rates; (K, D).
    """

    def __init__(self, modes: DetectorModes, theta: Floats, period: float) -> None:
        timing, self.period = modes.experiment.timing(theta), period
        # Points that differ only in the detectors' timing share their source.
        parts = timing.whole, timing.clicks, timing.at, timing.width
        keys = [b"".join(part[k].tobytes() for part in parts) for k in range(len(theta))]
        distinct = {key: k for k, key in enumerate(keys)}
        self._timings = [timing.select([k]) for k in distinct.values()]
        self._shared = [list(distinct).index(key) for key in keys]
        self._starts: list[Floats] = []
        self._within: dict[tuple[int, int, bool], tuple[Floats, Floats]] = {}
        self.decay: Floats = np.array([self._decay(one) for one in self._timings])[self._shared]
        self.rates: Floats = np.maximum(self.decay.sum(axis=2) / period, 1e-300)

    def masses(self, edges: Floats, bits: int, first_only: bool) -> Floats:
        """What is expected on b in each bin after a click on a, were no detector blind; (K, D, D, B).

        That is the number of all clicks, or with `first_only` the integral of the next click's rate. It is
        exact at lags of whole cells that have at most 2^bits steps to the octave.
        """
        cells, results = edges / self.period * LAG_CELLS, []
        for k, starts in enumerate(self._starts):
            known = self._within.get((k, bits, first_only))
            if known is None or known[0][-1] < cells[-1]:
                maps = _cell_maps(self._timings[k], self.period, first_only, LAG_CELLS)
                known = self._within[k, bits, first_only] = _clicks_within(maps, starts, cells[-1], 1 << bits)
            lags, sums = known
            if first_only:
                survival = np.maximum(1 - sums.sum(axis=1, keepdims=True), 1e-11)
                steps = np.maximum(np.diff(sums), 1e-300)
                steps *= np.maximum(-np.diff(np.log(survival)), 0) / steps.sum(axis=1, keepdims=True)
                sums = np.concatenate([np.zeros_like(sums[..., :1]), steps.cumsum(axis=-1)], axis=-1)
            results.append([[np.diff(np.interp(cells, lags, row)) for row in rows] for rows in sums])
        return np.asarray(np.maximum(results, 0)[self._shared])

    @cached_property
    def bunching(self) -> float:
        """The greatest g² two periods after a click, or 1; at the first point, as are the next three."""
        pairs = self.masses(np.array([1.5, 2.5]) * self.period, 2, False)[0, ..., 0]
        return float(np.clip((pairs / (self.rates[0] * self.period)).max(), 1, 1e3))

    @cached_property
    def slowest(self) -> float:
        """The longest time for which the state is remembered."""
        rates = self._spectrum(False)
        return float(max(1 / (rates[1:].min(initial=np.inf) + 1e-300), self.period))

    @cached_property
    def fastest(self) -> float:
        """The highest rate or frequency at which the state changes between pulses."""
        return float(
            max(np.abs(np.linalg.eigvals(self._timings[0].whole[0, 0])).max(), 2 * np.pi / self.period)
        )

    @cached_property
    def fading(self) -> float:
        """The rate at which the chance of a very long silence falls."""
        return float(self._spectrum(True)[0])

    def _spectrum(self, silent: bool) -> Floats:
        """The decay rates of the map of one period, the slowest first."""
        size, whole = len(self._timings[0].trace), _cell_maps(self._timings[0], self.period, silent, 1)[0]
        return np.sort(-np.log(np.abs(np.linalg.eigvals(whole[:size, :size])).clip(1e-300, 1)) / self.period)

    def _decay(self, timing: Timing) -> Floats:
        size = len(timing.trace)
        levels = _levels(_cell_maps(timing, self.period, False, CELLS), CELLS.bit_length() - 1)
        states = periodic_state(levels[-1][0, :size, :size], timing)[None, :, None]
        for level in levels[-2::-1]:
            states = np.stack([states, level[::2, :size, :size] @ states], axis=1).reshape(-1, size, 1)
        decay = np.maximum((levels[0][:, size:, :size] @ states)[..., 0], 0)
        # The states just after each cell's clicks, carried to the end of the longer cell that holds it.
        weights = timing.weights((np.arange(CELLS) + 0.5) * self.period / CELLS, self.period)[0]
        clicks = (weights @ timing.clicks[0].reshape(len(timing.terms), -1)).reshape(CELLS, -1, size)
        after = (clicks @ np.roll(states, -1, axis=0)).reshape(CELLS, -1, size)
        traces = after @ timing.trace
        after = (
            after * np.divide(decay, traces, np.zeros_like(decay), where=traces > 1e-200)[..., None]
        ).swapaxes(1, 2)
        for level in levels[: (CELLS // LAG_CELLS).bit_length() - 1]:
            after = level[1::2, :size, :size] @ after[::2] + after[1::2]
        self._starts.append(after / np.maximum((timing.trace @ after).sum(axis=0), 1e-300))
        return np.asarray(decay.T)


def _cell_maps(timing: Timing, period: float, silent: bool, cells: int) -> Floats:
    """(cells, n + D, n + D). With `silent`, U is the evolution in which nothing clicks."""
    parts = bordered(timing.whole[0] - silent * timing.clicks[0].sum(axis=1), timing.trace @ timing.clicks[0])
    return maps_between(timing, parts, period, np.arange(cells, dtype=float) * (period / cells))


def _levels(maps: Floats, count: int) -> list[Floats]:
    """The maps, those of pairs of cells, of pairs of pairs, and so on `count` times."""
    levels = [maps]
    for _ in range(count):
        levels.append(levels[-1][1::2] @ levels[-1][::2])
    return levels


def _clicks_within(maps: Floats, starts: Floats, reach: float, steps: int) -> tuple[Floats, Floats]:
    """Lags in cells, `steps` to the octave, and the clicks on b within each after one on a; (D, D, lags).

    With Q[j, s] the rows that count clicks in s cells from cell j,

        Q[j, S + s] = Q[j, S] + Q[j + S, s] U[j, S].
    """
    cells, size, detectors = starts.shape
    maps = np.roll(maps, -1, axis=0)
    across, rows, length = maps[:, :size, :size], maps[:, None, size:, :size], 1
    lags, sums = [np.arange(2.0)], [np.zeros((1, detectors, detectors)), (rows @ starts[:, None]).sum(axis=0)]
    while length < reach:
        later = np.roll(rows, -(length % cells), axis=0).reshape(cells, -1, size)
        further = rows[:, -1:] + (later @ across).reshape(rows.shape)
        count = rows.shape[1]
        lags.append(length * (1 + np.arange(1, count + 1) / count))
        sums.append(
            (further.reshape(cells, -1, size) @ starts).sum(axis=0).reshape(count, detectors, detectors)
        )
        rows = np.concatenate([rows, further], axis=1)
        rows = rows[:, 1::2] if count >= steps else rows
        across, length = np.roll(across, -(length % cells), axis=0) @ across, 2 * length
    return np.concatenate(lags), np.concatenate(sums).T
