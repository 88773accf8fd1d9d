"""The detector effects that a file may have left out or got wrong, each as a few numbers to be fitted.

To add one, subclass `Suspect` and list it in `suspects_for`.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.checks.binned import Binned
from streamest.estimate.checks.expected.counts import Source
from streamest.estimate.checks.expected.effects import Effects
from streamest.estimate.checks.words import Words
from streamest.estimate.likelihood.box import Box


class Suspect(ABC):
    """An effect with X numbers.

    Attributes:
        code: of its finding.
        threshold: the log-likelihood ratio that chance exceeds in fewer than about 1 record in 3,000.
        box: the ranges of the numbers. Without any, the effect's size is read off the record.
        guesses: values from which to begin; (G, X).
        certain: whether its mark is a hard edge, which no fault of the source's model could leave.
        subject: which of several suspects of one kind this is.
    """

    code: str
    threshold = 9.5
    certain, subject = False, 0
    box = Box([], [], [])
    guesses: Floats = np.zeros((1, 0))

    @abstractmethod
    def applied(self, effects: Effects, x: Floats) -> Effects: ...

    @abstractmethod
    def message(self, before: Effects, after: Effects, words: Words) -> str:
        """The cause, its size and the line that states it."""

    def unlocated(self, words: Words) -> str | None:
        """For an effect with a sign: the message for when the opposite one fits as well."""
        return None


def suspects_for(binned: Binned, source: Source, effects: Effects, steady: bool) -> list[Suspect]:
    """Those that this record could show. A source that is not `steady` bunches on long times by itself."""
    histograms, size = binned.histograms, len(effects.dead)
    wait = 1 / histograms.rate
    nearest = histograms.nearest - histograms.tick
    found: list[Suspect] = []
    own = np.where(np.isfinite(nearest.diagonal()), nearest.diagonal(), 0)
    # A rate of clicks that is even from the stated end of the dead time leaves about one in the gap.
    longer = (own > np.maximum(effects.dead, effects.shared) + histograms.tick) & (own < 3 * wait * size)
    if longer.any():
        found.append(DeadTimeSuspect(np.where(longer, own, effects.dead), int(longer.sum())))
    if size > 1 and effects.shared + histograms.tick < nearest.min() < 3 * wait:
        found.append(SharedDeadTimeSuspect(float(nearest.min())))
    reach = histograms.period / 2 if histograms.period else wait
    least = reach / 2048 if histograms.period else binned.edges[1] / 2
    if least < reach / 4:
        found.append(JitterSuspect(effects, least, reach, size if histograms.period else 1))
        if histograms.period:
            found.append(TailSuspect(4 * least, reach))
        movable = range(size) if size > 2 or histograms.period else range(1, size)
        found += [DelaySuspect(binned, d, least, reach) for d in movable]
    if size > 1 and steady:
        shortest = max(effects.dead.max(), histograms.period or 0, wait / 300) / 4
        found.append(BunchingSuspect(shortest, 3 * wait))
    # Afterpulses need a dead time. Where none is stated, the record must show its sharp end.
    edges, same = binned.edges, binned.waits.diagonal().T
    sharp = (same * (edges[:-1] < 2 * own[:, None])).sum(axis=1) >= 5
    dead = np.where((np.maximum(effects.dead, effects.shared) == 0) & sharp, own, effects.dead)
    if (able := np.maximum(dead, effects.shared) > 0).any():
        longest = wait * (1 if steady else 0.05)
        found.append(AfterpulsingSuspect(binned, source, replace(effects, dead=dead), able, longest))
    return found


def _geometric(low: float, high: float, ratio: float) -> Floats:
    return np.geomspace(low, high, max(2, int(np.log(high / low) / np.log(ratio)) + 2))


class DeadTimeSuspect(Suspect):
    """Each detector is blind until its two closest clicks."""

    code, certain = "dead_time", True

    def __init__(self, dead: Floats, count: int) -> None:
        self._dead, self.threshold = dead, 7.0 + 2 * count

    def applied(self, effects: Effects, x: Floats) -> Effects:
        return replace(effects, dead=self._dead)

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        changed = np.flatnonzero(after.dead > before.dead)
        if (telling := after.dead > 1.02 * before.dead).any():
            changed = np.flatnonzero(telling)
        lines = {int(d): f'dead_time = "{words.time(after.dead[d], 4, down=True)}"' for d in changed}
        return (
            f"{words.channels(changed)} never clicked twice within {words.time(after.dead[changed].min())}: "
            f"the dead time is longer than the file says. {words.lines(lines)}"
        )


class SharedDeadTimeSuspect(Suspect):
    """All detectors are blind until the two closest tags."""

    code, certain = "shared_dead_time", True

    def __init__(self, shared: float) -> None:
        self._shared = shared

    def applied(self, effects: Effects, x: Floats) -> Effects:
        return replace(effects, shared=self._shared)

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        return (
            f"no two tags on any channels lie within {words.time(after.shared)}, and then pairs set in at "
            "once: the channels share a dead time, which looks like antibunching. Under [record], write "
            f'shared_dead_time = "{words.time(after.shared, 4, down=True)}".'
        )


class JitterSuspect(Suspect):
    """A Gaussian width. Without pulses only the sum over a pair shows, so all detectors share one."""

    code = "jitter"

    def __init__(self, effects: Effects, least: float, most: float, count: int) -> None:
        self._stated = effects.fwhm if count > 1 else effects.fwhm.max(keepdims=True)
        self.box = Box(["fwhm"] * count, [least / 4] * count, [most] * count)
        widths = _geometric(2 * least, most / 2, 2.5)[:, None]
        which = [np.ones(count), *np.eye(count)] if count > 1 else [np.ones(1)]
        guesses = [np.hypot(self._stated, widths * each) for each in which]
        if self._stated.any():
            guesses.append(self._stated * np.array([[0.1], [0.5], [0.8], [0.95]]))
        self.guesses, self.threshold = self.box.clip(np.concatenate(guesses)), 8.0 + 1.5 * count

    def applied(self, effects: Effects, x: Floats) -> Effects:
        return replace(effects, fwhm=np.sqrt(np.maximum(effects.fwhm**2 + x**2 - self._stated**2, 0)))

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        change = np.abs(after.fwhm - before.fwhm)
        changed = np.flatnonzero(change >= 0.2 * change.max())
        lines = {int(d): f'jitter = "{words.time(after.fwhm[d], 2)}"' for d in changed}
        stated = f"has {words.time(before.fwhm[changed].max())}" if before.fwhm[changed].any() else "has none"
        return (
            f"the tags are blurred as by a jitter of about {words.time(after.fwhm[changed].max(), 2)} FWHM, "
            f"where the file {stated}. {words.lines(lines)} Better still, measure it or make it a free "
            "parameter."
        )


class TailSuspect(Suspect):
    """The mean and the share of an exponential tail, alike on all detectors."""

    code, threshold = "jitter", 12.0

    def __init__(self, least: float, most: float) -> None:
        self.box = Box(["tail", "tail_fraction"], [least, 1e-4], [most / 2, 0.6])
        self.guesses = np.array([(t, f) for t in _geometric(2 * least, most / 4, 3) for f in (0.01, 0.1)])

    def applied(self, effects: Effects, x: Floats) -> Effects:
        return replace(effects, tail=0 * effects.tail + x[0], tail_fraction=0 * effects.tail + x[1])

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        tail, share = words.time(after.tail[0], 2), after.tail_fraction[0]
        lines = {
            d: f'jitter = {{ fwhm = "{words.time(fwhm, 2)}", tail = "{tail}", tail_fraction = {share:.2g} }}'
            for d, fwhm in enumerate(after.fwhm)
        }
        return (
            f"about {100 * share:.2g}% of the tags come late by some {tail}, as from a tail of the jitter. "
            f"{words.lines(lines)} A second, slower decay of the source looks the same."
        )


class DelaySuspect(Suspect):
    """One detector's tags against the others', or against the pulses."""

    code, threshold = "delay", 11.0

    def __init__(self, binned: Binned, detector: int, least: float, most: float) -> None:
        self.subject, self._least = detector, least
        # The number is asinh(delay / least), so that it spans the decades on both sides of 0.
        reach = np.arcsinh(most / least)
        self.box = Box(["delay"], [-reach], [reach])
        steps = _geometric(least, most / 2, 3)
        delays = np.concatenate([steps, -steps, _likely_delays(binned, detector)])
        self.guesses = self.box.clip(np.arcsinh(delays / least))[:, None]

    def applied(self, effects: Effects, x: Floats) -> Effects:
        moved = np.arange(len(effects.shift)) == self.subject
        return replace(effects, shift=effects.shift + moved * self._least * np.sinh(x[0]))

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        d = self.subject
        change = after.shift[d] - before.shift[d]
        digits = 2 + int(
            np.clip(np.log10(abs(words.delay(d) + after.shift[d]) / abs(change) + 1), 0, 4) + 0.7
        )
        line = f'delay = "{words.time(words.delay(d) + after.shift[d], digits + 1)}"'
        return (
            f"the tags of {words.channels([d])} come about {words.time(abs(change), 2)} "
            f"{'later' if change > 0 else 'earlier'} than the file says. {words.lines({d: line})} With a "
            "jitter stated, the delay can be a free parameter."
        )

    def unlocated(self, words: Words) -> str:
        """Any large delay takes a dip away from where there is none. Only the right one also finds it."""
        return (
            f"the correlation that belongs at zero lag is missing between {words.channels([self.subject])} "
            "and the others, and too few pairs show where it lies instead. Measure the difference of the "
            "cables, or let `streamest inspect` find it in a longer record, and write it as that detector's "
            "delay. Until then no estimate holds."
        )


def _likely_delays(binned: Binned, detector: int) -> Floats:
    """Delays that put the sharpest dips and peaks of a cross-correlation at 0, or the decays in step."""
    others = np.arange(len(binned.waits)) != detector
    if not others.any():
        return np.empty(0)
    if (period := binned.histograms.period) is not None:
        spectra = np.fft.rfft(binned.of_decay(binned.counts))
        overlap = np.fft.irfft(spectra[detector] * spectra[others].sum(axis=0).conj())
        return np.array([((overlap.argmax() / len(overlap) + 0.5) % 1 - 0.5) * period])
    rates, widths = binned.histograms.clicks, np.diff(binned.edges)
    counts = np.append(
        binned.waits[detector, others].sum(axis=0)[::-1], binned.waits[others, detector].sum(axis=0)
    )
    behind, ahead = (
        binned.exposure[detector] * rates[others].sum(),
        binned.exposure[others].sum(axis=0) * rates[detector],
    )
    sums = np.pad(
        np.cumsum([counts, np.append((behind * widths)[::-1], ahead * widths)], axis=1), ((0, 0), (1, 0))
    )
    edges, found = np.append(-binned.edges[:0:-1], binned.edges), []
    for width in (w for w in (1, 3, 9, 27) if 5 * w < len(counts)):
        first = np.arange(2 * width, len(edges) - 3 * width)
        inner, outer = (
            sums[:, first + width] - sums[:, first],
            sums[:, first + 3 * width] - sums[:, first - 2 * width],
        )
        due = inner[1] * (outer[0] + 0.5) / (outer[1] + 1e-300)
        contrast = np.sqrt(inner[0] + 0.375) - np.sqrt(due + 0.375)
        found += [(edges[k] + edges[k + width]) / 2 for k in first[[contrast.argmin(), contrast.argmax()]]]
    return np.array(found)


class BunchingSuspect(Suspect):
    """An excess of close pairs across the channels too. No detector does that, so it is no afterpulse."""

    code, threshold = "model", 12.0

    def __init__(self, shortest: float, longest: float) -> None:
        longest = max(longest, 8 * shortest)
        self.box = Box(["excess", "time"], [1e-4, shortest], [100, longest])
        times = _geometric(2 * shortest, longest / 2, 4)
        self.guesses = np.array([(excess, time) for time in times for excess in (0.03, 0.5)])

    def applied(self, effects: Effects, x: Floats) -> Effects:
        return replace(effects, bunching=(float(x[0]), float(x[1])))

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        excess, time = after.bunching
        return (
            f"the light bunches more than the model allows: for some {words.time(time, 2)} after a click, "
            f"the rate on every channel is about {1 + excess:.3g} times that after a long wait. The source "
            "may blink or be shelved. Add a dark level with free rates into and out of it; `streamest "
            "compare` ranks such models."
        )


class AfterpulsingSuspect(Suspect):
    """Each detector's chance, and one time for all."""

    code = "afterpulsing"

    def __init__(
        self, binned: Binned, source: Source, effects: Effects, able: np.ndarray, longest: float
    ) -> None:
        self._dead, self._able, count = effects.dead, able, int(able.sum())
        shortest = max(effects.dead.max(), effects.shared) / 30
        longest = max(longest, 4 * shortest)
        self.box = Box(["chance"] * count + ["time"], [0] * count + [shortest], [0.5] * count + [longest])
        self.threshold = 8.5 + 1.5 * count
        bare = binned.of_waits(binned.expected(source, [replace(effects, chance=0 * effects.chance)])[0])
        due, seen = bare.diagonal().T, binned.waits.diagonal().T
        usable = binned.of_waits(binned.weights).diagonal().T > 0
        guesses = []
        for fade in _geometric(2 * shortest, longest / 1.5, 3):
            unit = replace(effects, chance=np.ones(len(able)), fade=np.full(len(able), fade))
            shape = unit.afterpulses(binned.edges) * binned.exposure * usable
            weights = shape / (due + 1e-3 * shape + 1e-30)
            chance = (weights * (seen - due)).sum(axis=1) / ((weights * shape).sum(axis=1) + 1e-300)
            # The fit has taken up some of them already.
            guesses += [[*(factor * chance[able]), fade] for factor in (1, 3)]
        self.guesses = self.box.clip(np.array(guesses))

    def applied(self, effects: Effects, x: Floats) -> Effects:
        chance = np.zeros(len(self._able))
        chance[self._able] = x[:-1]
        return replace(effects, dead=self._dead, chance=chance, fade=np.full(len(chance), x[-1]))

    def message(self, before: Effects, after: Effects, words: Words) -> str:
        changed = np.flatnonzero((after.chance >= 0.15 * after.chance.max()) | (before.chance > 0))
        time, lines = words.time(after.fade[0], 2), {}
        for d in changed.tolist():
            lines[d] = f'afterpulsing = {{ chance = {after.chance[d]:.2g}, time = "{time}" }}'
            if after.dead[d] > before.dead[d]:
                lines[d] += f' and dead_time = "{words.time(after.dead[d], 4, down=True)}"'
        stated = f", where the file has {100 * before.chance.max():.2g}%" if before.chance.any() else ""
        doubt = " With one detector, a source that bunches looks the same." * (len(after.chance) == 1)
        return (
            f"about {100 * after.chance[changed].mean():.2g}% of the clicks on {words.channels(changed)} are "
            f"followed by an afterpulse, some {time} after the dead time{stated}. {words.lines(lines)}{doubt}"
        )
