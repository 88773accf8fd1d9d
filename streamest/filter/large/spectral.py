"""One candidate's tables for the kernel, built for each mode and link when a record first needs it."""

import math
import threading

import numpy as np

from streamest.arrays import Floats, aligned
from streamest.filter.bank.program import DetectorModes, Program
from streamest.filter.large import kernel
from streamest.filter.large.maps import Link, Maps, Mode
from streamest.jit.simd import WIDTH
from streamest.propagation.constant.large_eigenbasis import TILE, LargeBasis

# Rounding may be amplified this much in a derivative, and `_STATE_MARGIN` times less in the state.
_MOST_GAIN, _STATE_MARGIN = 1e8, 1e3
# A candidate that forbids clicks has lost to any rival, and needs only a few digits.
_MOST_GAIN_IF_FORBIDDEN = 1e15


class Spectral:
    """The point `theta` in its eigenbases. Derivatives are in the units of `Maps`."""

    def __init__(self, modes: DetectorModes, theta: Floats, derivatives: list[int]) -> None:
        self._modes, self._maps = modes, Maps(modes, theta, derivatives)
        self._bases: dict[int, LargeBasis] = {}
        self._mode_rows = np.zeros((0, kernel.RATES + 1), np.int64)
        self._links = np.zeros((0, kernel.FLOOR + 1), np.int64)
        self._pool, self._waiting = np.zeros(WIDTH), list[Floats]()
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        with self._lock:
            return self._pool.nbytes + sum(basis.nbytes for basis in self._bases.values())

    def prepare(self, mode: int, used: list[int]) -> Floats:
        """Build what is missing of this mode and these links, and give the units. No table ever changes."""
        maps = self._maps
        with self._lock, np.errstate(all="ignore"):
            missing = [k for k in used if k >= len(self._links) or not self._links[k, kernel.AFTER]]
            if missing or mode not in self._bases:
                listed, links = self._modes.known()
                self._mode_rows = np.pad(self._mode_rows, ((0, len(listed) - len(self._mode_rows)), (0, 0)))
                self._links = np.pad(self._links, ((0, len(links) - len(self._links)), (0, 0)))
                for number in {mode, *(links[k][end] for k in missing for end in (0, 2))} - set(self._bases):
                    self._add_mode(number, maps.mode(number))
                for k in missing:
                    self._add_link(k, maps.link(k))
                maps.release()
                parts, self._waiting = [self._pool, *self._waiting], []
                self._pool = np.concatenate(parts, out=aligned(sum(map(len, parts))))
        return maps.units

    def slowest_and_gap(self, mode: int) -> tuple[Floats, float]:
        """The slowest rate as a jet by the parameters themselves, and the gap: 0 if the rate is in doubt."""
        units, basis = self.prepare(mode, []), self._bases[mode]
        sure = basis.unsteadiness[basis.rates[0].real.argmax()] < _MOST_GAIN / _STATE_MARGIN
        return basis.slowest / units, basis.gap if sure else 0.0

    @np.errstate(all="ignore")
    def run(
        self, program: Program, vectors: Floats, sums: Floats, trail: Floats, has_rivals: bool
    ) -> int | None:
        """Carry a jet of states on in place, add to its `sums`, and count the forbidden steps.

        None if the eigenbasis is too poor for this program, which must have been prepared for.
        """
        with self._lock:
            listed, links, pool = self._mode_rows, self._links, self._pool
        first, last, depth = self._bases[program.first_mode], self._bases[program.last_mode], len(sums)
        amplitudes = first.amplitudes(vectors)
        entering = _gain(first, amplitudes, vectors)
        tiles = max(int(listed[:, kernel.TILES].max()), 1 + depth // TILE)
        work = aligned((2 * depth + 3) * tiles * TILE).reshape(-1, tiles * TILE)
        work[:depth, first.places] = amplitudes
        forbidden, gain = kernel.advance(
            program.spans, program.steps, program.first_mode, listed, links, pool, work,
            np.empty(tiles, np.int64), np.ones(tiles, np.int64), sums, trail,
        )  # fmt: skip
        vectors[:] = last.states(work[:depth, last.places], vectors.shape[1])
        limit = _MOST_GAIN_IF_FORBIDDEN if forbidden and has_rivals else _MOST_GAIN
        sound = math.isfinite(sums.sum() + vectors.sum()) and vectors[0] @ self._modes.trace > 0.5
        return forbidden if gain < limit and entering < limit and sound else None

    def _store(self, *tables: Floats) -> list[int]:
        """Add tables to the pool, each from the start of a cache line, and give their offsets."""
        offsets = []
        for table in tables:
            offsets.append(len(self._pool) + sum(map(len, self._waiting)))
            self._waiting += [table.ravel(), np.zeros(-table.size % WIDTH)]
        return offsets

    def _add_mode(self, number: int, mode: Mode) -> None:
        trace = np.zeros((len(mode.generator), len(self._modes.trace)))
        trace[0] = self._modes.trace
        basis = self._bases[number] = LargeBasis(mode.generator, mode.inside, trace[0])
        decays, turns = basis.tiled(basis.rates.real), basis.tiled(basis.rates.imag)
        fading = np.maximum.reduceat(basis.rates[0].real, np.arange(0, len(mode.inside), TILE))
        decays[0], turns[0] = decays[0] / math.log(2), turns[0] / (2 * math.pi)
        rows = map(basis.tiled, (basis.functional(trace), mode.rates[:, mode.inside] @ basis.vectors))
        self._mode_rows[number] = basis.tiles, *self._store(basis.slowest, decays, turns, fading, *rows)

    def _add_link(self, number: int, link: Link) -> None:
        source, target = self._bases[link.source], self._bases[link.target]
        after, refuge = source.functional(link.after), target.amplitudes(link.refuge)
        doubts, terms, offsets = _STATE_MARGIN + source.unsteadiness, np.abs(after[0]), [0, 0]
        strength = np.abs(link.after[0]).max() or 1.0
        if link.resets:
            doubts += _gain(target, refuge, link.refuge) * terms / strength
        else:
            if (action := link.action) is None:
                action = np.zeros((*link.after.shape, link.after.shape[1]))
                np.fill_diagonal(action[0], 1)
            whole = len(target.inside) == len(source.inside) == action.shape[1]
            matrix = action if whole else action[:, target.inside[:, None], source.inside]
            if link.action is not None or source is not target:
                matrix, doubts = _between(source, target, matrix, strength)
            terms = np.abs(self._modes.trace[target.inside] @ target.vectors) @ np.abs(matrix[0])
            offsets = self._store(*_tiles(matrix, target.tiles, source.tiles))
        greatest = 0 if link.action is None else strength
        rows = map(source.tiled, (after, terms, doubts))
        offsets += self._store(*rows, target.tiled(refuge), np.array([link.floor, greatest]))
        self._links[number] = link.target, link.ends, *offsets


def _gain(basis: LargeBasis, amplitudes: Floats, states: Floats) -> float:
    """By how much rounding is amplified on the way from a jet of states to these amplitudes."""
    sizes = np.abs(amplitudes)
    slopes = sizes[1:].sum() / (1 + np.abs(states[1:]).sum())
    return float(sizes[0] @ (_STATE_MARGIN + basis.unsteadiness) + slopes)


def _between(
    source: LargeBasis, target: LargeBasis, action: Floats, strength: float
) -> tuple[Floats, Floats]:
    """M = V⁻¹AV and M' = V⁻¹A'V + MX − XM, and for each column the size of the terms that they sum."""
    matrix = np.zeros(action.shape)
    for q in np.flatnonzero(action.any(axis=(1, 2))):
        matrix[q] = target.solve(action[q] @ source.vectors)
    sizes = np.abs(matrix[0]) / strength
    columns = np.maximum(sizes.sum(axis=0), 1)
    doubts = _STATE_MARGIN * columns + source.unsteadiness + target.unsteadiness @ sizes
    for slope, before, after in zip(matrix[1:], source.mixing, target.mixing, strict=True):
        doubts += columns @ np.abs(before)
        slope += matrix[0] @ before - after @ matrix[0]
    return matrix, doubts


def _tiles(matrix: Floats, rows: int, columns: int) -> tuple[Floats, Floats]:
    """A jet of matrices as (row of tiles, column of tiles, Q, column, row), and its columns' norms."""
    depth, height, width = matrix.shape
    padded = np.zeros((depth, rows * TILE, columns * TILE))
    # Subnormal products are slow.
    np.copyto(padded[:, :height, :width], matrix, where=~(np.abs(matrix) < 1e-100))
    pairs = padded.reshape(depth, rows, WIDTH, 2, columns, WIDTH, 2)
    norms = np.abs(padded).reshape(depth, rows, TILE, -1).max(axis=2).max(axis=0)
    return pairs.transpose(1, 4, 0, 6, 5, 3, 2).ravel(), norms.reshape(-1, WIDTH, 2).swapaxes(1, 2).ravel()
