"""What the detectors do to a histogram: jitter, delays, afterpulses and blind times."""

import math
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.filter.bank.program import DetectorModes
from streamest.propagation.jitter import Jitter

# A blur is worked out in steps of a sixteenth of its standard deviation, this many to either side of 0.
_STEPS, _REACH = 16, 768


@dataclass(frozen=True, eq=False)
class Effects:
    """The timing of D detectors, in the time unit. Each array has shape (D,).

    Attributes:
        shift: the delay that is left after the stated one has been subtracted.
        fwhm, tail, tail_fraction, measured: the jitter, as in `Timing`.
        chance, fade: of an afterpulse, and its mean time after the detector wakes.
        dead, shared: each detector's dead time, and that of all.
        bunching: of the light, beyond the model's: the excess of close pairs, and the time in which it fades.
    """

    shift: Floats
    fwhm: Floats
    tail: Floats
    tail_fraction: Floats
    measured: tuple[tuple[Floats, Floats] | None, ...]
    chance: Floats
    fade: Floats
    dead: Floats
    shared: float
    bunching: tuple[float, float] = (0.0, 1.0)

    @staticmethod
    def stated(modes: DetectorModes, theta: Floats) -> list["Effects"]:
        """What the experiment says, at each of the points (K, P)."""
        experiment, zero = modes.experiment, np.zeros(len(modes.dead_times))
        plain = Effects(zero, zero, zero, zero, (None,) * len(zero), zero, zero + 1, modes.dead_times, 0.0)
        if not experiment.timed:
            return [plain] * len(theta)
        t = experiment.timing(theta)
        subtracted = np.array([d.delay for d in experiment.detectors]) / experiment.seconds_per_unit
        return [
            replace(
                plain, shift=t.delay[k] - subtracted, fwhm=t.fwhm[k], tail=t.tail[k],
                tail_fraction=t.tail_fraction[k], measured=t.measured, chance=t.afterpulse_chance[k],
                fade=t.afterpulse_time[k], shared=t.shared_dead_time,
            )
            for k in range(len(theta))
        ]  # fmt: skip

    def jitter(self, d: int) -> Jitter:
        return Jitter(self.fwhm[d], self.tail[d], self.tail_fraction[d], self.measured[d])

    def bounds(self, offsets: Floats) -> Floats:
        """The lags at which some detector goes blind or wakes after some click."""
        ends = [self.dead, *([self.shared - offsets, -self.shared - offsets] if self.shared else [])]
        bounds = np.unique(np.concatenate([end.ravel() for end in ends]))
        return np.asarray(bounds[bounds > 0])

    def awake(self, offsets: Floats, lags: Floats) -> Mask:
        """[a, b, lag]: whether b can click so long after a. `offsets` are the differences of the delays."""
        return np.asarray(
            (lags >= np.diag(self.dead)[..., None]) & (np.abs(lags + offsets[..., None]) >= self.shared)
        )

    def afterpulses(self, edges: Floats) -> Floats:
        """The integral of each detector's afterpulse rate over bins of the lag from its click; (D, B)."""
        since = np.maximum(edges - np.maximum(self.dead, self.shared)[:, None], 0)
        return np.asarray(-self.chance[:, None] * np.diff(np.exp(-since / self.fade[:, None])))


def blurred(masses: Floats, rates: Floats, edges: Floats, effects: Effects, tick: float) -> Floats:
    """What is expected in each bin after a click, (D, D, B), once the tags have their delays and errors.

    Pairs a→b and b→a are one function of the signed lag, c(t) = r_a h_ab(t) and c(−t) = r_b h_ba(t). It is
    convolved with the difference of the two errors. Rounding and dithering add the variance tick²/4.
    """
    result, signed, count = masses.copy(), np.concatenate([-edges[:0:-1], edges]), len(edges) - 1
    jitters = [effects.jitter(d) for d in range(len(rates))]
    variances = [jitter.variance for jitter in jitters]
    for a, b in combinations_with_replacement(range(len(rates)), 2):
        shift = effects.shift[b] - effects.shift[a]
        sigma = math.sqrt(variances[a] + variances[b] + tick**2 / 4)
        sharp = sigma < edges[1] / 8 and effects.measured[a] is effects.measured[b] is None
        if sharp and not shift:
            # All that so fine a tick does is to swap some pairs across a step at 0.
            swapped = (rates[a] * masses[a, b, 0] - rates[b] * masses[b, a, 0]) * 0.4 * sigma / edges[1]
            result[a, b, 0] -= swapped / rates[a]
            result[b, a, 0] += swapped / rates[b]
            continue
        ahead, behind = rates[a] * masses[a, b].cumsum(), rates[b] * masses[b, a].cumsum()
        # Beyond the last edge the density goes on as it was.
        far = np.concatenate([[-2 * edges[-1]], signed, [2 * edges[-1]]])
        more = (
            edges[-1]
            / (edges[-1] - edges[-2])
            * np.array([rates[b] * masses[b, a, -1], rates[a] * masses[a, b, -1]])
        )
        sums = np.concatenate([[-behind[-1] - more[0]], -behind[::-1], [0], ahead, [ahead[-1] + more[1]]])
        if sharp:
            moved = np.interp(signed - shift, far, sums)
        else:
            step = sigma / _STEPS
            taps = np.convolve(jitters[b].taps(step, tick**2 / 8), jitters[a].taps(step, tick**2 / 8)[::-1])
            half = len(taps) // 2
            mean = float(taps @ np.arange(-half, half + 1))
            reach = _REACH + abs(round(mean))
            grid = np.arange(-reach - half, reach + half + 1) * step
            near = np.convolve(np.interp(grid, far, sums), taps, "valid")
            moved = np.where(
                np.abs(signed - shift) < reach * step,
                np.interp(signed - shift, grid[half:-half], near),
                np.interp(signed - shift - mean * step, far, sums),
            )
        cells = np.maximum(np.diff(moved), 0)
        result[b, a], result[a, b] = cells[:count][::-1] / rates[b], cells[count:] / rates[a]
    return result


def folded(decay: Floats, period: float, effects: Effects, blur: float) -> Floats:
    """Clicks in equal bins of the phase, (D, M), with the tags' delays, errors, and a variance `blur`."""
    size = decay.shape[1]
    step, orders = period / size, np.arange(size // 2 + 1)
    spectra = np.fft.rfft(decay)
    for d, spectrum in enumerate(spectra):
        # Finer taps keep the derivative by a narrow jitter smooth.
        taps = effects.jitter(d).taps(step / 4, blur)
        wrapped = np.bincount((np.arange(len(taps)) - len(taps) // 2) % (4 * size), taps, 4 * size)
        whole, part = divmod(effects.shift[d] / step, 1)
        turn = np.exp(-2j * np.pi * orders / size)
        spectrum *= np.fft.rfft(wrapped)[: len(orders)] * turn**whole * (1 - part + part * turn)
    return np.asarray(np.maximum(np.fft.irfft(spectra, size), 0))
