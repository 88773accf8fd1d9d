"""Samples of the information along trajectories of one length.

A sample is the mean of one or more trajectories, drawn from its own random stream in rounds of a fixed size,
so nothing depends on the number of threads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from streamest.arrays import Floats, Integers, Mask
from streamest.errors import InputError
from streamest.propagation.constant.tables import PropagatorTables, build_tables, padded
from streamest.propagation.process import Process, goes_dark
from streamest.reference.sampled.splitting import LEVELS, Splitting, Totals
from streamest.reference.sampled.trajectories import follow
from streamest.simulation.gillespie import DARK, NO_TABLE, new_walker
from streamest.simulation.random import stream_of
from streamest.threads import run_together

_MOST_SAMPLES = 4096
_FIRST_ROUND = 4


@dataclass(frozen=True, eq=False)
class Source:
    """What the trajectories follow.

    Attributes:
        timed: lengths are times, not counts of clicks.
        score: estimate by tr ξ tr ξᵀ, not by the rate formula.
        floor: the information per click that counts as none, (P,).
        edges: which parameters are at an end of their range, (P,).
    """

    process: Process
    timed: bool
    score: bool
    floor: Floats
    edges: Mask
    seed: int

    def clicks(self, length: float) -> float:
        return max(self.process.expected_clicks(length), 0.0) if self.timed else length

    def waits(self, length: float) -> float:
        """The end of a dead time begins a new wait."""
        return 1 + self.clicks(length) * (1 + bool(self.process.dead.any()))

    @property
    def cost(self) -> float:
        """The seconds that one wait takes on a nominal core."""
        process = self.process
        octaves = 12 + math.log2(max(process.fastest * process.longest_wait, 1.0))
        products = 8 + octaves / 2 + (not self.score) * (2.5 * octaves)
        size = -(-len(process.trace) // 4) * 4
        each = 8 + size * (len(process.dead) + size) / (10 if size <= 32 else 3)
        return 1e-9 * products * (2 * len(process.silent) - 1) * each


class Ensemble:
    """Trajectories through B `stretches`. Results are weighted sums over the stretches."""

    def __init__(self, source: Source, stretches: Floats, threads: int) -> None:
        self.source, self._stretches, self._threads = source, stretches, threads
        self._blind = 2
        self._propagators = self._tables()
        self._cells = _cells(source.process, self._propagators)[: 0 if source.score else None]
        self._waits_each = source.waits(float(stretches.sum()))
        # A sample holds a few dozen clicks, and enough work to be worth a call.
        work = (self._waits_each + len(stretches)) * source.cost
        self._each, self._streams, self._waits = max(1, int(32 / self._waits_each), int(4e-4 / work)), 0, 0
        self._start = padded(source.process.initial, 1)
        count, parameters = len(stretches), len(source.floor)
        self._information = np.empty((0, count, parameters, parameters))
        self._controls = np.empty((0, count, len(source.process.dead) + 1))
        self._other = np.empty((0, count, 2))
        self._sensitivity, self._rarities = np.zeros(parameters), np.zeros(12)

    @property
    def trajectories(self) -> int:
        return len(self._other) * self._each

    @property
    def per_sample(self) -> int:
        return self._each

    @property
    def spent(self) -> float:
        """The work so far, in nominal seconds."""
        return self._waits * self.source.cost

    @property
    def cost(self) -> float:
        """That of one more trajectory."""
        if self.trajectories:
            return self.spent / self.trajectories
        return (self._waits_each + len(self._stretches)) * self.source.cost

    def rare_events(self, rate: float) -> float:
        """How many events of this `rate` per unit of length were met, by chance or after a trial."""
        length = float(self._stretches.sum())
        decade = -math.log10(rate * length / self._waits_each)
        tried = self._rarities[int(decade) :][:2].sum() if decade > 0 else 0.0
        return float(rate * length * self.trajectories + tried)

    def other(self, weights: Floats) -> float:
        """The mean number of clicks if timed, else the mean time."""
        return float(self._other[..., 0].mean(axis=0) @ weights)

    def purity(self, weights: Floats) -> Floats:
        """Samples (M,) of tr ρ², with each stretch's end weighted by its length too."""
        return np.array(self._other[..., 1] @ (weights * self._stretches))

    def samples(self, weights: Floats) -> Floats:
        """The information, (M, P, P), less the part that follows controls whose mean is zero.

        Each half of the samples takes its coefficients from the other, which keeps the mean unbiased.
        """
        values = np.tensordot(self._information, weights, (1, 0))
        if self.source.score:
            return values
        controls, result = np.tensordot(self._controls, weights, (1, 0)), values.copy()
        for half in (0, 1):
            known = controls[1 - half :: 2]
            basis = _trusted(known)
            components = known @ basis
            slopes = np.tensordot(components - components.mean(axis=0), values[1 - half :: 2], (0, 0))
            result[half::2] -= np.tensordot(controls[half::2] @ basis, slopes, 1)
        return result

    def extend(self, trajectories: float, progress: Callable[[float], None] | None = None) -> None:
        """Draw until there are that many trajectories. Pairs of samples are merged to bound the memory."""
        while (missing := 2 * math.ceil(trajectories / self._each / 2) - len(self._other)) > 0:
            kept = (self._information, self._controls, self._other)
            if len(self._other) == _MOST_SAMPLES:
                self._information, self._controls, self._other = ((a[::2] + a[1::2]) / 2 for a in kept)
                self._each *= 2
                continue
            # Rounds are short, so that the progress bar moves and an interrupt is heard.
            longest = min(max(32, int(0.25 / (self.cost * self._each))), max(_FIRST_ROUND, self._streams))
            count = min(missing, _MOST_SAMPLES - len(self._other), longest)
            drawn = self._round(range(self._streams, self._streams + count))
            self._information, self._controls, self._other = (
                np.concatenate([old, new])
                for old, new in zip(kept, zip(*map(self._averaged, drawn), strict=True), strict=True)
            )
            self._sensitivity += np.sum([totals.sensitivity for totals in drawn], axis=0)
            self._rarities += np.sum([totals.rarities for totals in drawn], axis=0)
            self._streams += count
            if progress:
                progress(min(self.trajectories / trajectories, 1.0))

    def _round(self, streams: range) -> list[Totals]:
        scales = self._scales()
        while True:
            runs = run_together([partial(self._draw, stream, scales) for stream in streams], self._threads)
            reasons = {reason for reason, _, _ in runs}
            if DARK in reasons:
                raise goes_dark()
            if NO_TABLE not in reasons:
                self._waits += sum(waits for _, waits, _ in runs)
                return [totals for _, _, totals in runs]
            self._blind += 1
            self._propagators = self._tables()

    def _scales(self) -> Floats:
        """Branch where the sensitivity is well above its mean so far and the information of one wait."""
        if self.source.score or not self.trajectories:
            return np.zeros_like(self._sensitivity)
        total = self._sensitivity / self.trajectories + self._information.mean(axis=0).sum(axis=0).diagonal()
        typical = total / (self._waits_each + len(self._stretches))
        informed = typical > self.source.floor
        return np.array(informed / np.where(informed, typical, 1.0) / max(informed.sum(), 1))

    def _tables(self) -> PropagatorTables:
        span = float(self._stretches.max()) if self.source.timed else 0.0
        return build_tables(self.source.process, blind=self._blind, span=span)

    def _draw(self, stream: int, scales: Floats) -> tuple[int, int, Totals]:
        source, tables, start = self.source, self._propagators, self._start
        matrices, detectors = self._information.shape[1:], len(tables.dead)
        shapes = [
            matrices,
            self._controls.shape[1:],
            matrices,
            self._other.shape[1:],
            scales.shape,
            (12,),
            scales.shape,
        ]
        totals = Totals(*map(np.zeros, shapes))
        room = (LEVELS + 2) * (2 * detectors + 1)
        allowance = 1000 + 16 * self._each * (self._waits_each + len(self._stretches))
        states, blind, places = (
            np.empty((room, *start.shape)),
            np.empty((room, detectors)),
            np.empty((room, 7)),
        )
        stack = Splitting(allowance, scales, states, blind, places)
        random = np.random.default_rng([source.seed, stream])
        reason, waits = follow(
            tables,
            new_walker(tables),
            stream_of(random),
            start,
            source.process.running and not source.timed,
            self._stretches / (tables.step if source.timed else 1),
            source.timed,
            self._cells,
            self._each,
            stack,
            totals,
        )
        return reason, waits, totals

    def _averaged(self, totals: Totals) -> tuple[Floats, Floats, Floats]:
        """Totals per trajectory, in the experiment's units."""
        lower = np.diff(totals.squares, axis=0, prepend=0) if self.source.score else totals.information
        if not np.isfinite(lower).all():
            raise InputError("the information is infinite at these values, or too large to compute")
        length, other = (self._propagators.step, 1.0) if self.source.timed else (1.0, self._propagators.step)
        controls = totals.controls / self._each
        controls[:, -1] = controls[:, -1] * length - self._stretches
        symmetric = lower + np.tril(lower, -1).swapaxes(1, 2)
        return symmetric / self._each, controls, totals.other * [other, 1.0] / self._each


def _trusted(controls: Floats) -> Floats:
    """Combinations (C, K) of the controls (M, C) that are orthonormal over these samples, and safe to use.

    The detectors' counts are left out unless there are many samples.
    """
    centred = controls - controls.mean(axis=0)
    chosen = _is_tame(controls)
    chosen[:-1] &= len(controls) >= 10 * controls.shape[1]
    scaling = np.eye(len(chosen))[:, chosen] / np.linalg.norm(centred[:, chosen], axis=0)
    if not chosen.any():
        return np.array(scaling)
    _, values, rows = np.linalg.svd(centred @ scaling, full_matrices=False)
    basis = scaling @ rows[values > 1e-6].T / values[values > 1e-6]
    return np.array(basis[:, _is_tame(controls @ basis)])


def _is_tame(controls: Floats) -> Mask:
    """False for a control that is ruled by a few events, or whose mean is off zero for want of any."""
    squares = (controls - controls.mean(axis=0)) ** 2
    spread = squares.sum(axis=0)
    many = spread**2 > min(8, len(controls) / 4) * (squares**2).sum(axis=0)
    return np.array(many & (controls.sum(axis=0) ** 2 < 10 * spread))


def _cells(process: Process, tables: PropagatorTables) -> Integers:
    """How many quadrature cells of each width to use: few, but more while the state changes or oscillates."""
    times = 3 * tables.step * 2.0 ** np.arange(tables.bits * tables.levels - 1)[:, None]
    modes = process.silent_modes
    ringing = (np.abs(modes.imag) * times > 1) & (-modes.real * times < 4)
    moving = (np.abs(modes) * times > 0.5) & (-modes.real * times < 8)
    return np.where(ringing.any(axis=1), 4, np.where(moving.any(axis=1), 2, 1)).astype(np.int64)
