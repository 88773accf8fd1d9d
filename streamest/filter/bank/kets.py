"""Pure states, carried as d complex amplitudes in place of up to d² coordinates.

Where every jump is seen, and each detector sees one jump with no dark counts or dead time, a pure state
stays pure: ψ' = −(iH + Σ L†L / 2) ψ between clicks, and ψ ↦ L ψ at a click.
"""

import math

import numpy as np

from streamest.arrays import Complexes, Floats, Mask
from streamest.filter.bank import kernels
from streamest.filter.bank.layout import Layout
from streamest.filter.events import Events
from streamest.model import Experiment
from streamest.propagation.constant.eigenbasis import moving_eigenvectors
from streamest.propagation.jets import dagger, matmul

# A state counts as pure within this, which is about the rounding of the filter that mixed states take.
_PURE = 1e-12


def keeps_purity(experiment: Experiment, generic: Floats) -> bool:
    """Whether the experiment is of this kind at all of these points."""
    operators = experiment.operators(generic, False)
    active = (operators.rates != 0).any(axis=(0, 1))
    shares = operators.efficiency[..., active]
    return bool(
        not any(detector.dead_time for detector in experiment.detectors)
        and not operators.dark.any()
        and (np.abs(shares.sum(axis=2) - 1) < 1e-15).all()
        and ((shares != 0).any(axis=(0, 1)).sum(axis=1) <= 1).all()
    )


class Kets:
    """The kernel's tables for candidates `theta`, with derivatives by the parameters of these indices."""

    def __init__(self, experiment: Experiment, theta: Floats, derivatives: list[int]) -> None:
        operators, rows = experiment.operators(theta, bool(derivatives)), [0, *(p + 1 for p in derivatives)]
        # Each detector's rate, and then its amplitude, for each jump.
        weights = matmul(
            operators.efficiency[:, rows, ..., None, None], operators.rates[:, rows, None, :, None, None]
        )
        amplitudes = np.sqrt(weights[..., 0, 0].clip(0))
        with np.errstate(all="ignore"):
            slopes = weights[:, 1:, ..., 0, 0]
            amplitudes[:, 1:] = np.where(slopes == 0, 0, slopes / (2 * amplitudes[:, :1]))
        # A rate of zero that θ raises has no smooth root.
        self._usable = np.isfinite(amplitudes).all(axis=(1, 2, 3))
        amplitudes[~self._usable] = 0
        jumps = operators.jumps[:, rows]
        shape = (*amplitudes.shape[:3], *jumps.shape[3:])
        clicks = matmul(amplitudes.astype(complex), jumps.reshape(*jumps.shape[:3], -1)).reshape(shape)
        drift = -1j * operators.hamiltonian[:, rows] - matmul(dagger(clicks), clicks).sum(axis=2) / 2

        values, vectors = np.linalg.eig(drift[:, 0])
        order = np.argsort(-values.real, axis=1, kind="stable")
        values, vectors = np.take_along_axis(values, order, 1), np.take_along_axis(vectors, order[:, None], 2)
        spectrum, self._forward, self._backward, accurate = moving_eigenvectors(drift, values, vectors)
        self._usable &= accurate
        # The slowest amplitude's decay is factored out, and its phase means nothing.
        self._slowest = 2 * spectrum[..., 0].real
        spectrum = np.where(self._usable[:, None, None], spectrum - spectrum[..., :1], 0)

        n = 2 * drift.shape[-1]
        self._layout = layout = Layout(len(theta), len(rows), n)
        self._spectrum, self._links = layout.zeros(4 * n), layout.zeros(clicks.shape[2], 1 + 2 * n * n)
        self._needs = layout.fill_spectrum(self._spectrum, np.repeat(spectrum.conj(), 2, axis=2))
        for d in range(clicks.shape[2]):
            link = matmul(self._backward, matmul(clicks[:, :, d], self._forward))
            real = np.kron(link.real, np.eye(2)) + np.kron(link.imag, [[0, -1], [1, 0]])
            floor = np.broadcast_to(1e-22 * np.abs(link[:, :1]).max(axis=(2, 3)) ** 2, link.shape[:2])
            self._links[:, d, :1] = layout.spread(floor)[0]
            self._links[:, d, 1::2], self._links[:, d, 2::2] = layout.spread(real)
        self._elements = experiment.density_matrix(np.eye(len(experiment.coordinates))).reshape(
            -1, (n // 2) ** 2
        )

    def run(self, vectors: Floats, events: Events, threads: int) -> tuple[Floats, Floats, Mask]:
        """The states and sums after a run of plain clicks, and for whom they are right.

        They are not where the state was mixed, at exceptional points, or where a click was all but forbidden.
        """
        layout, n = self._layout, self._layout.size
        kets, pure = _kets_of((vectors @ self._elements).reshape(self._forward.shape))
        lanes, totals, scratch = layout.zeros(2 * n), layout.zeros(2), layout.zeros(4 * n)
        lanes[:, :n], lanes[:, n:] = layout.spread(matmul(self._backward, kets).view(float))

        def run(g: slice) -> None:
            tables = self._spectrum[g], self._needs[g], self._links[g]
            kernels.advance_kets(
                layout.shape,
                layout.slopes,
                events.waits,
                events.codes,
                *tables,
                lanes[g],
                totals[g],
                scratch[g],
            )

        layout.share(run, len(events), threads)
        with np.errstate(all="ignore"):
            squares = (lanes[:, :n] ** 2).sum(axis=1, keepdims=True)
            lanes /= np.sqrt(squares)
            amplitudes = np.ascontiguousarray(layout.gather(lanes[:, :n], lanes[:, n:])).view(complex)
            kets = matmul(self._forward, amplitudes[..., None])
            states = matmul(kets, dagger(kets))
            traces = np.trace(states, axis1=2, axis2=3).real
            states, traces[:, 1:] = states / traces[:, :1, None, None], traces[:, 1:] / traces[:, :1]
            states[:, 1:] -= states[:, :1] * traces[:, 1:, None, None]
            totals[:, :1] = math.log(2) * totals[:, :1] + np.log(squares)
            scale, doubts = layout.gather(totals, totals)[:, 0].T
            traces[:, 0] = np.log(traces[:, 0]) + scale
        sums = traces + self._slowest * events.waits.sum()
        right = self._usable & pure & (doubts == 0) & np.isfinite(sums).all(axis=1)
        return (states.reshape(*sums.shape, -1) @ self._elements.conj().T).real, sums, right


def _kets_of(states: Complexes) -> tuple[Complexes, Mask]:
    """The leading ket of each state with its derivatives, as columns, and whether it is the whole state."""
    kets = states @ np.linalg.eigh(states[:, :1])[1][..., -1:]
    rest = np.abs(states - matmul(kets, dagger(kets))).max(axis=(2, 3))
    sizes = np.abs(states).max(axis=(2, 3))
    sizes[:, 1:] *= 100
    return kets, np.asarray((rest <= _PURE * sizes + 1e-3 * _PURE).all(axis=1))
