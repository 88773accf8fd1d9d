"""The shape of each detector's clicks within a period, learned from the clicks, as a gauge of phase.

If the clicks have the density f(u − δ), the score of the shift δ is ψ = −f'/f. Here f is a histogram,
smoothed by the width at which ψ from one half of the clicks measures a shift of the other half best.
"""

from typing import NamedTuple

import numpy as np

from streamest.arrays import Complexes, Floats

BINS = 4096
_WIDTHS = 2.0 ** -np.arange(3.0, 13.0)


class Gauge(NamedTuple):
    """Σ scores / Σ information is the shift of some clicks, in periods. Its variance is 1 / Σ information.

    Attributes:
        scores: by detector and bin; (D, BINS).
        information: of a click of each detector; (D,).
    """

    scores: Floats
    information: Floats


class Shape(NamedTuple):
    """What the clicks so far show.

    Attributes:
        harmonics: each detector's mean of exp(2πi u), or 0 where noise could explain it; (D,).
        gauges: from a blunt one that sees far to the sharpest.
        density: smoothed as for the sharpest; (D, BINS).
    """

    harmonics: Complexes
    gauges: list[Gauge]
    density: Floats

    def rising_edge(self, detector: int) -> float:
        """Where the detector's clicks reach half their peak, in periods."""
        density = self.density[detector]
        top = int(density.argmax())
        backwards = density[top - np.arange(BINS)]
        return (top + 1 - int((backwards <= (density.max() + density.min()) / 2).argmax())) / BINS


def shape_of(halves: Floats) -> Shape:
    """From two histograms, of alternate clicks; (2, D, BINS)."""
    spectra, counts = np.fft.rfft(halves), halves.sum(axis=(0, 2)) + 1e-9
    harmonics = spectra[..., 1].sum(axis=0).conj() * np.exp(1j * np.pi / BINS) / counts
    harmonics[np.abs(harmonics) ** 2 * counts < 9] = 0
    orders, gauges, densities, merits = 2 * np.pi * np.arange(BINS // 2 + 1), [], [], []

    def mean(values: Floats) -> Floats:
        """Over the clicks of the other half."""
        return np.asarray((values * halves[::-1]).sum(axis=(0, 2)) / counts)

    for width in _WIDTHS:
        smooth = spectra * np.exp(-((orders * width) ** 2) / 2)
        density = np.fft.irfft(smooth)
        scores = -np.fft.irfft(1j * orders * smooth) / (np.abs(density) + 1 / (width * BINS))
        slopes = (np.roll(scores, -1, 2) - np.roll(scores, 1, 2)) * (BINS / 2)
        slope, error = mean(slopes), np.sqrt(mean(slopes**2) / counts)
        scores = scores.mean(axis=0)
        scores -= mean(scores)[:, None]
        variance = mean(scores**2) + 1e-300
        gain = np.where(slope > 3 * error, slope / variance, 0)
        gauges.append(Gauge(scores * gain[:, None], slope * gain))
        densities.append(density.sum(axis=0))
        merits.append(counts @ (np.maximum(slope - 3 * error, 0) ** 2 / variance))
        if merits[-1] < 0.7 * max(merits):
            break
    # A sharper gauge must earn its shorter sight.
    best = int((np.array(merits) >= 0.9 * max(merits)).argmax())
    steps = [*range(best % 2 + 2, best, 2), best, best] if max(merits) else []
    return Shape(harmonics, [gauges[k] for k in steps], densities[best])
