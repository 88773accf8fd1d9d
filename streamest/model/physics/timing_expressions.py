"""The times and chances of pulses, jitter and afterpulses, as checked functions of the parameters."""

import math
from collections.abc import Mapping

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.model import units
from streamest.model.file.expressions import Expression, Scope, located
from streamest.model.file.schema import DetectorTable, Document
from streamest.model.file.syntax import Program, Step
from streamest.model.file.values import ONE, ZERO
from streamest.model.ranges import Ranges
from streamest.model.wording import label
from streamest.propagation import jets
from streamest.propagation.jets import Jet
from streamest.propagation.jitter import Histogram
from streamest.propagation.timing import FWHM, envelope_levels

_AREAS = {"square": 1.0, "gaussian": math.sqrt(2 * math.pi) / FWHM}
_CHANCES = ("tail_fraction", "afterpulse_chance")
_OF_ENVELOPES = ("at", "width")
_OF_DETECTORS = ("delay", "fwhm", "tail", "tail_fraction", "afterpulse_chance", "afterpulse_time")
# Averages over a period need one. This stands in, in seconds, where only the recording will state it.
_USUAL_PERIOD = 12.5e-9


class TimingExpressions:
    """One expression for each envelope's, or each detector's, entry in the arrays of `Timing`.

    Attributes:
        period: the stated period in `time_unit`, or else a likely one.
        delays: for each detector, the middle of the delays that the ranges allow and half their spread, in
            seconds.
        jitters, afterpulses: whether each detector has the effect anywhere in the ranges.
    """

    def __init__(
        self, document: Document, histograms: Mapping[int, Histogram], scope: Scope, ranges: Ranges
    ) -> None:
        self._document, self._scope, self._ranges = document, scope, ranges
        self._unit = units.SECONDS[document.time_unit]
        self._probes = ranges.probes(64)
        self._terms: dict[str, list[Expression]] = {name: [] for name in _OF_ENVELOPES + _OF_DETECTORS}
        self.shapes = tuple(table.shape for table in document.envelopes.values())
        self._keys = [f"pulses.envelopes.{label(name)}" for name in document.envelopes]
        for key, table in zip(self._keys, document.envelopes.values(), strict=True):
            self._bind("at", f"{key}.at", table.at)
            self._bind("width", f"{key}.width", table.width or ZERO, positive=table.shape != "instant")
        for index, detector in enumerate(document.detectors):
            self._bind_detector(f"detectors[{index}]", detector)
        self.measured = tuple(histograms.get(index) for index in range(len(document.detectors)))

        found = self(self._probes)
        blurred = (found["fwhm"] + found["tail"] * found["tail_fraction"]).max(axis=0)
        self.jitters = tuple(bool(flag) or index in histograms for index, flag in enumerate(blurred))
        self.afterpulses = tuple(map(bool, found["afterpulse_chance"].max(axis=0)))
        low, high = found["delay"].min(axis=0) * self._unit, found["delay"].max(axis=0) * self._unit
        self.delays = tuple(
            (table.delay, 0.0) if isinstance(table.delay, float) else (_tidy(a + b) / 2, _tidy(b - a) / 2)
            for table, a, b in zip(document.detectors, low, high, strict=True)
        )
        self.period = self._period(found)
        self._check_detectors()

    def _bind_detector(self, key: str, table: DetectorTable) -> None:
        jitter, after = table.jitter, table.afterpulsing
        delay = table.delay
        if isinstance(delay, float):
            delay = (Step("number", number=units.in_time_unit(delay, "s", self._unit)),)
        self._bind("delay", f"{key}.delay", delay)
        self._bind("fwhm", f"{key}.jitter", jitter.fwhm)
        self._bind("tail", f"{key}.jitter.tail", jitter.tail)
        self._bind("tail_fraction", f"{key}.jitter.tail_fraction", jitter.tail_fraction)
        self._bind("afterpulse_chance", f"{key}.afterpulsing.chance", after.chance if after else ZERO)
        self._bind("afterpulse_time", f"{key}.afterpulsing.time", after.time if after else ONE, positive=True)

    def _bind(self, name: str, key: str, program: Program, positive: bool = False) -> None:
        with located(key), np.errstate(all="ignore"):
            term = self._scope.number(program, key, 0 if name in _CHANCES else 1)
            if term.envelopes:
                raise InputError("an envelope may stand only in H, a rate, an efficiency or a dark rate")
            values = term(jets.seeds(self._probes, False)).ravel()
            faults = {
                "must be real and finite": ~(np.abs(values) < 1e100) | (values.imag != 0),
                "must be above 0": (values.real <= 0) & positive,
                "must not be negative": (values.real < 0) & (name not in ("at", "delay")),
                "is a chance, so at most 1": (values.real > 1) & (name in _CHANCES),
            }
            for cause, wrong in faults.items():
                if wrong.any():
                    row = wrong.argmax()
                    place = self._ranges.describe(self._probes[row]) if term.constant is None else ""
                    raise InputError(f"{cause}, but is {values[row]:.6g}{place}")
        self._terms[name].append(term)

    def _period(self, found: dict[str, Floats]) -> float:
        stated = self._document.pulses and self._document.pulses.period
        if not stated:
            reach = float((np.abs(found["at"]) + found["width"]).max(initial=0))
            return max(_USUAL_PERIOD / self._unit, reach)
        period = units.in_time_unit(stated, "s", self._unit)
        for key, widest in zip(self._keys, found["width"].max(axis=0), strict=True):
            if widest > period * (1 + 1e-9):
                unit = self._document.time_unit
                raise InputError(
                    f"{key}.width: reaches {widest:.6g} {unit}, more than the period of {period:.6g} {unit}"
                )
        return period

    def _check_detectors(self) -> None:
        for index, table in enumerate(self._document.detectors):
            if self.afterpulses[index] and not table.dead_time:
                raise InputError(
                    f"detectors[{index}].afterpulsing: needs a dead time, since afterpulses begin when the "
                    'detector wakes; add its own, as in dead_time = "22 ns"'
                )
            if self.delays[index][1] and not self.jitters[index]:
                raise InputError(f"detectors[{index}].delay: a free delay {_needs_jitter(index)}")

    def check_edges(self, gates: set[int], watching: list[bool]) -> None:
        """Refuse a free sharp edge that a detector without jitter would see.

        Args:
            gates: the envelopes that multiply a click rate directly.
            watching: whether each detector's rate can change with time.
        """
        sharp = [index for index, flag in enumerate(watching) if flag and not self.jitters[index]]
        for index, shape in enumerate(self.shapes):
            for name in _OF_ENVELOPES if index in gates else ("at",):
                if sharp and shape != "gaussian" and self._terms[name][index].constant is None:
                    raise InputError(
                        f"{self._keys[index]}.{name}: a free sharp edge {_needs_jitter(sharp[0])}"
                    )

    def __call__(self, theta: Floats) -> dict[str, Floats]:
        """The arrays of `Timing` that these expressions fill, by name; (K, E) or (K, D)."""
        seeds = jets.seeds(theta, False)
        found = {name: np.empty((len(theta), len(terms))) for name, terms in self._terms.items()}
        for name, terms in self._terms.items():
            for index, term in enumerate(terms):
                found[name][:, index] = term(seeds).real.ravel()
        return found

    def means(self, seeds: Jet) -> Jet:
        """Each envelope's mean over a period, as jets like the parameters' `seeds`; (E, K, 1 + P, 1, 1)."""
        means = np.zeros((len(self.shapes), *seeds.shape[1:]))
        for mean, shape, width in zip(means, self.shapes, self._terms["width"], strict=True):
            area = jets.constant(1.0) if shape == "instant" else width(seeds).real * _AREAS[shape]
            mean[:, : area.shape[1]] = area / self.period
        return means

    def extremes(self, theta: Floats) -> Floats:
        """The envelopes at M phases: just after each edge or peak, and opposite it; (K, M, E)."""
        found = self(theta)
        at, width = found["at"], found["width"]
        phases = np.hstack([at, at + width, at + self.period / 2]) + 1e-9 * self.period
        return np.minimum(envelope_levels(self.shapes, at, width, phases, self.period), 1.0)


def _tidy(seconds: float) -> float:
    """Without the rounding error of a change of unit."""
    return float(f"{seconds:.15g}")


def _needs_jitter(detector: int) -> str:
    return (
        f"needs jitter, without which the likelihood is not smooth; give detectors[{detector}] its jitter, "
        'as in jitter = "50 ps", or fix the value'
    )
