"""The tables that the kernel reads, for a set of candidates. kernels.py describes their rows."""

import math
from collections.abc import Sequence

import numpy as np

from streamest.arrays import Floats, Indices, Mask
from streamest.filter.bank import kernels
from streamest.filter.bank.layout import Layout
from streamest.filter.bank.maps import action_of, generator_of
from streamest.filter.bank.program import REVIVE, DetectorModes, Program
from streamest.filter.dynamics import Dynamics, normalised
from streamest.filter.events import BEGIN, RESTART
from streamest.jit.simd import WIDTH
from streamest.propagation.constant.eigenbasis import ModeBasis, eigenbasis, schur_basis
from streamest.propagation.constant.spans import REACH, dense_powers
from streamest.propagation.jets import matmul

_NO_TRAIL = np.empty((0, 1))


class Tables:
    """Candidates that take the same path through the kernel: all spectral, or all dense.

    Attributes:
        members: which of the bank's candidates these are.
        bases: the basis of each mode.
    """

    def __init__(
        self,
        modes: DetectorModes,
        lives: Sequence[Mask],
        links: list[tuple[int, int, int]],
        maps: Dynamics,
        bases: list[ModeBasis],
        members: Indices,
        dense: bool,
    ) -> None:
        self.members, self.bases, self.dense = members, bases, dense
        self._layout, self._trace = Layout(*maps.initial.shape), maps.trace
        n, detectors = self._layout.size, maps.clicks.shape[2]
        self.mode_rows = self._layout.zeros(len(bases), 2 + (6 + detectors) * n)
        self.needs = np.zeros((self._layout.groups, len(bases)), np.int64)
        for index, live in enumerate(lives):
            self._fill_mode(index, maps, live)
        self.routes = np.array([(to, code < REVIVE) for _, code, to in links], np.int32).reshape(-1, 2)
        self.links = self._layout.zeros(len(links), 2 + 2 * n + 2 * n * n)
        for index, (mode, code, target) in enumerate(links):
            inside = modes.supports.closures[modes.listed[target][0]]
            counts = code < (BEGIN if modes.given else RESTART)
            self._fill_link(index, action_of(modes, maps, code), counts, maps.trace, inside, mode, target)
        self.paces = np.array([np.abs(basis.reduced[:, 0]).sum(axis=-1).max() / REACH for basis in bases])
        self._powers: Floats | None = None

    def run(
        self, program: Program, vectors: Floats, threads: int, trail: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """The members' states, sums and numbers of forbidden clicks after a program."""
        layout, n = self._layout, self._layout.size
        lanes, totals, scratch = layout.zeros(2 * n), layout.zeros(4), layout.zeros(6 * n)
        entering = matmul(self.bases[program.first_mode].backward, vectors[..., None])
        lanes[:, :n], lanes[:, n:] = layout.spread(entering)
        powers = self._dense_powers(program.spans)

        def run(g: slice, rows: Floats | None) -> None:
            kernels.advance(
                () if self.dense else layout.shape, layout.slopes, program.spans, program.steps, self.routes,
                program.first_mode, self.mode_rows[g], self.needs[g], self.links[g],
                None if powers is None else powers[g], self.paces, lanes[g], totals[g], scratch[g],
                _NO_TRAIL if rows is None else rows,
            )  # fmt: skip

        # Each group that holds some of the first candidate's parameters writes a trail of its own.
        scores = max(vectors.shape[1] - 1, 1)
        trails = (
            [] if trail is None else [trail, *(np.empty_like(trail) for _ in range(WIDTH, scores, WIDTH))]
        )
        layout.share(
            lambda g: run(g, trails[g.start] if g.start < len(trails) else None),
            len(program.spans),
            threads,
            alone=len(trails),
        )
        for group, rows in enumerate(trails[1:], 1):
            part = trails[0][:, -scores:][:, group * WIDTH :][:, :WIDTH]
            part[:] = rows[:, -scores:][:, : part.shape[1]]
        # A candidate's lanes may lie in two groups, which rescale at different steps.
        traces = (self.mode_rows[:, program.last_mode, 2 : 2 + n] * lanes[:, :n]).sum(axis=1, keepdims=True)
        lanes /= traces
        logarithms = totals[:, :1] + math.log(2) * totals[:, 2:3] + np.log(traces)
        sums = layout.gather(logarithms, totals[:, 1:2])[..., 0]
        leaving = layout.gather(lanes[:, :n], lanes[:, n:])
        vectors = matmul(self.bases[program.last_mode].forward, leaving[..., None])[..., 0]
        slopes = vectors[:, 1:] @ self._trace
        vectors[:, 1:] -= vectors[:, :1] * slopes[..., None]
        sums[:, 1:] += slopes
        return vectors, sums, layout.gather(totals[:, 3:], totals[:, 3:])[:, 0, 0]

    def _dense_powers(self, spans: Floats) -> Floats | None:
        """For the dense path, A and enough of exp(A), exp(2A)… for these spans."""
        if not self.dense:
            return None
        levels = 2 + math.ceil(math.log2(2 + spans.max(initial=0) * self.paces.max()))
        powers = self._powers
        if powers is None or powers.shape[2] < levels:
            powers = self._layout.zeros(len(self.bases), levels + 4, 2 * self._layout.size**2)
            for index, basis in enumerate(self.bases):
                step = basis.reduced.real / (self.paces[index] or 1.0)
                for level, matrix in zip(range(levels + 4), dense_powers(step), strict=False):
                    powers[:, index, level, ::2], powers[:, index, level, 1::2] = self._layout.spread(matrix)
            self._powers = powers
        return powers

    def _fill_mode(self, index: int, maps: Dynamics, live: Mask) -> None:
        n, basis, table = self._layout.size, self.bases[index], self.mode_rows[:, index]
        table[:, :1], table[:, 1:2] = self._layout.spread(basis.slowest)
        table[:, 2 : 2 + n], table[:, 2 + n : 2 + 2 * n] = self._layout.spread(maps.trace @ basis.forward)
        rates = (maps.trace @ maps.clicks[:, 0] * live[:, None]) @ basis.forward[:, 0]
        table[:, 2 + 6 * n :] = self._layout.spread(
            np.broadcast_to(rates[:, None], (*maps.initial.shape[:2], *rates.shape[1:]))
        )[0]
        if not self.dense:
            self.needs[:, index] = self._layout.fill_spectrum(table[:, 2 + 2 * n : 2 + 6 * n], basis.reduced)

    def _fill_link(
        self,
        index: int,
        action: Floats | None,
        click: bool,
        trace: Floats,
        inside: Mask,
        mode: int,
        target: int,
    ) -> None:
        n, table = self._layout.size, self.links[:, index]
        forward, backward = self.bases[mode].forward, self.bases[target].backward
        mixed = np.zeros(forward.shape[:3])
        mixed[:, 0] = trace * inside / (trace @ inside)
        refuge, limits = mixed, np.full((*mixed.shape[:2], 2), 1e-14)
        if action is not None:
            refuge = normalised(action @ trace * inside, trace, mixed)
            forward = matmul(action, forward)
            if click:
                limits[:] = np.abs(trace @ action[:, :1]).max(axis=2, keepdims=True) * [1e-13, 1e-24]
        table[:, :2] = self._layout.spread(limits)[0]
        table[:, 2 : 2 + n], table[:, 2 + n : 2 + 2 * n] = self._layout.spread(
            matmul(backward, refuge[..., None])
        )
        table[:, 2 + 2 * n :: 2], table[:, 3 + 2 * n :: 2] = self._layout.spread(matmul(backward, forward))


def build_tables(modes: DetectorModes, theta: Floats, derivatives: list[int], first: int = 0) -> list[Tables]:
    """Tables for the modes and links known so far. The candidates are numbered from `first`."""
    known = modes.known()
    maps = modes.dynamics(theta, derivatives)
    insides, generators, lives = zip(
        *(generator_of(modes, maps, k) for k in range(len(known[0]))), strict=True
    )
    # Before any record all candidates are alike.
    still, _ = eigenbasis(generators[0][:1], insides[0], maps.trace)
    spectral = [(still[np.zeros(len(theta), np.intp)], np.ones(len(theta), bool))]
    spectral += [eigenbasis(g, s, maps.trace) for g, s in zip(generators[1:], insides[1:], strict=True)]
    accurate = np.all([good for _, good in spectral], axis=0)
    tables = []
    if len(members := np.flatnonzero(accurate)):
        bases = [basis[members] for basis, _ in spectral]
        tables.append(Tables(modes, lives, known[1], maps[members], bases, first + members, False))
    if len(members := np.flatnonzero(~accurate)):
        bases = [
            schur_basis(g[members], s, len(maps.trace)) for g, s in zip(generators, insides, strict=True)
        ]
        tables.append(Tables(modes, lives, known[1], maps[members], bases, first + members, True))
    return tables
