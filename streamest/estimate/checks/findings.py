"""All findings of a report, the likeliest cause first.

A fault of the whole record, such as a dead channel or a closed shutter, spoils every finer check, so those
are then left out.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamest.estimate.checks import detectors, record
from streamest.estimate.checks.expected.counts import Source, source_of
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.checks.words import Words, duration, listed
from streamest.estimate.errors.drift import Drift, drift_of
from streamest.estimate.errors.uncertainty import Spread
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Finding, GoodnessOfFit
from streamest.estimate.running.tracking import Tracking
from streamest.filter.intake.tally import Tally

BAD_FIT = 1e-4
# A tick of this share of the mean wait is too coarse for any of the finer checks.
_COARSE = 0.05


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the checks look at.

    Attributes:
        doubt: why the maximum may not be the highest, or not exact.
        thorough: whether to take the time to look for a period, and to refit each suspect in full.
    """

    problem: Problem
    tally: Tally
    histograms: Histograms
    tracking: Tracking
    peak: Expansion
    spread: Spread
    fit: GoodnessOfFit
    doubt: str | None
    thorough: bool


def findings_of(evidence: Evidence) -> tuple[list[Finding], list[str]]:
    """The findings, and warnings of what is amiss but does not matter."""
    with np.errstate(all="ignore"):
        inquiry = _Inquiry(evidence)
        found = inquiry.findings()
    if all(finding.code != "missing_channel" for finding in found):
        found += record.strangers(evidence.tally)
    return found, inquiry.asides


class _Inquiry:
    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._modes = evidence, evidence.problem.modes
        self._tally, self._histograms, self._theta = evidence.tally, evidence.histograms, evidence.peak.theta
        self.asides: list[str] = []
        self._unit = self._modes.experiment.seconds_per_unit
        self._words = Words(self._modes.experiment, self._theta, evidence.spread.errors)
        p_value = evidence.fit.p_value
        self._misfit = p_value is not None and p_value * evidence.problem.parts < BAD_FIT
        self._timed = self._modes.keep != "channels" and self._histograms.duration > 0
        self._source: Source | None = source_of(self._modes, self._histograms, self._theta[None])

    def findings(self) -> list[Finding]:
        evidence, modes, tally, histograms = self._evidence, self._modes, self._tally, self._histograms
        source, theta = self._source, self._theta
        search = [Finding("search", evidence.doubt)] if evidence.doubt else []
        # Without the times, only a channel that is silent for half of the record is sure to be wrong.
        memory = source.slowest * self._unit if source else tally.seconds / 50
        if gross := record.silent_channels(modes, tally, theta, memory) + self._silence():
            return gross
        if tally.dropped["unknown_channel"] > tally.clicks:
            return record.strangers(tally)
        drift = drift_of(evidence.tracking.residuals, evidence.peak, evidence.spread, evidence.problem.parts)
        drifts = [self._drift(drift)] if drift else []
        found = [Finding("pulsed", doubt) for doubt in tally.phase_doubts[:1]]
        if self._timed and not found:
            if modes.experiment.pulses is not None:
                found = record.wrong_phase(modes, histograms, source, theta, self._misfit)
            elif evidence.thorough:
                found = record.periodicity(modes, tally, histograms, source)
            found = found or self._tick()
        early = record.early_clicks(modes, tally, histograms, self._words)
        if found:
            return found + early * (found[0].code != "coarse_tick") + drifts + search
        diagnosis = detectors.Diagnosis()
        if source is not None and histograms.waits.sum() >= 50:
            diagnosis = detectors.diagnose(
                evidence.problem, histograms, source, theta, self._words, drift is None, evidence.thorough
            )
        effects, self.asides = diagnosis.findings, [diagnosis.aside] if diagnosis.aside else []
        # Within a mean wait, a delay that has been fitted is the more precise.
        reach = 1.0 if effects and effects[0].code == "delay" and not diagnosis.misfit else 0.5
        wrong = (effects or diagnosis.misfit or self._misfit) and source and histograms.period is None
        if wrong and (far := detectors.far_delay(modes, histograms, theta, self._words, reach)):
            return far + drifts
        # Jitter puts some tags within the dead time.
        effects = effects + early * all(f.code not in ("jitter", early[0].code) for f in effects if early)
        if diagnosis.elsewhere is not None and not search:
            place = listed(self._words.changes(theta, diagnosis.elsewhere) or ["the parameters"])
            message = (
                f"the close pairs fit far better with {place}. A higher maximum may lie there: narrow the "
                "ranges around it."
            )
            search = [Finding("search", message)]
        found = effects + drifts
        unexplained = self._misfit and not found
        if unexplained or (diagnosis.misfit and not drifts) or (lost := self._unusable()):
            model = [self._model(diagnosis.misfit)] if unexplained or diagnosis.misfit else lost
            found = model + found if diagnosis.mostly_unexplained else found + model
        return search + found if all(f.code == "model" for f in found) else found + search

    def _silence(self) -> list[Finding]:
        evidence, source = self._evidence, self._source
        if not self._timed:
            return []
        fading = (source.fading if source else 0.0) / self._unit
        silences, limit = record.long_silences(
            self._tally, self._histograms, self._unit, fading, self._misfit
        )
        if not silences:
            return []
        message = record.silence_message(silences, limit, self._tally)
        if source is not None and evidence.thorough:
            counts = self._histograms.shortened(sum(silence.seconds for silence in silences) / self._unit)
            theta = detectors.without_silences(
                evidence.problem, counts, source, self._theta, limit / self._unit
            )
            message += f" {self._words.moves(theta)}"
        return [Finding("long_silence", message)]

    def _tick(self) -> list[Finding]:
        histograms, source, words = self._histograms, self._source, self._words
        share = histograms.tick * histograms.clicks.sum() / histograms.duration
        if histograms.events < 20:
            return []
        theta, biased = self._theta, False
        # The bias is at most about (tick × rate)² of a parameter, and its error at least 1/√N of it.
        if (
            source is not None
            and (histograms.tick * source.fastest) ** 2 * math.sqrt(histograms.events) > 0.3
        ):
            theta = detectors.without_rounding(self._evidence.problem, histograms, source, self._theta)
            biased = bool((np.abs(theta - self._theta) > self._evidence.spread.errors).any())
        if share <= _COARSE and not biased:
            return []
        move = words.moves(theta) if biased else "The estimates may hold, but the fit cannot be checked."
        return [
            Finding(
                "coarse_tick",
                f"the tick of {words.time(histograms.tick)} is {share:.2g} of the mean wait, too long for "
                "the model's times: the likelihood takes the rounded tags as exact. Check tick under "
                f"[record], or record with a finer one. {move}",
            )
        ]

    def _drift(self, drift: Drift) -> Finding:
        stretches = self._histograms.stretches[self._histograms.stretches[:, 1:].any(axis=1)]
        clicks, ends = stretches[:, 1:].sum(axis=1), stretches[:, 0].cumsum()
        # After a restore from the first format of saved state, the histograms cover only the latest events.
        skipped = self._evidence.tracking.events - self._histograms.events
        cut = int(
            np.clip(np.searchsorted(clicks.cumsum(), drift.after - skipped), 0, max(len(clicks) - 2, 0))
        )
        message = f"the source changed during the record, most clearly after about {drift.after} clicks"
        if self._timed and len(clicks) > 16 and ends[-1] > ends[cut] > 0:
            parts = np.array_split(np.arange(len(clicks)), 8)
            rates = [clicks[part].sum() / stretches[part, 0].sum() / self._unit for part in parts]
            when = self._tally.seconds - (ends[-1] - ends[cut]) * self._unit
            ratio = clicks[cut + 1 :].sum() / (ends[-1] - ends[cut]) / (clicks[: cut + 1].sum() / ends[cut])
            message += (
                f" ({duration(max(when, 0))}). The click rate changed by {100 * (ratio - 1):+.2g}% there, "
                f"and lay between {min(rates):.3g} and {max(rates):.3g} a second"
            )
        clip = self._evidence.problem.clip
        changes = self._words.changes(clip(drift.early), clip(drift.late), 4)
        message += (
            f". The estimates mix before and after{', which differ: ' + listed(changes) if changes else ''}."
        )
        stretch = duration(self._tally.seconds / 16, 1)
        return Finding(
            "drift",
            f'{message} Give the parameter that drifts per = "{stretch}" and use `streamest fit`, or follow '
            f'it live with window = "{stretch}" under [estimator].',
        )

    def _model(self, place: str | None) -> Finding:
        fit = self._evidence.fit
        size = f" (effect size {fit.statistic:.2g})" if self._misfit else ""
        if place is None:
            order, waits = (1 if p is None else p for p in (fit.channels_p_value, fit.waiting_times_p_value))
            channels = order < waits
            place = f"It shows most in the {'order of the channels' if channels else 'waiting times'}."
        return Finding(
            "model",
            f"the model does not fit the clicks{size}, and no effect of the detectors explains it. {place} "
            "The estimates may be off by more than their errors. Free a fixed parameter, such as a dark "
            "rate, or add a level; `streamest compare` ranks such models.",
        )

    def _unusable(self) -> list[Finding]:
        """So many clicks were lost that the rest cannot be taken for the whole."""
        tally, histograms = self._tally, self._histograms
        ties = tally.clicks**2 * histograms.tick / (histograms.duration or np.inf)
        impossible, late = (
            tally.dropped["impossible"] + self._evidence.tracking.forbidden,
            tally.dropped["late"],
        )
        if impossible > 2 + 3 * ties:
            message = (
                f"{impossible} clicks cannot happen in this model, so it is not the source's. Allow for "
                "dark counts with dark_rate, or for missed clicks with an efficiency below 1."
            )
        elif late - tally.wild > 2 + math.sqrt(tally.clicks):
            message = (
                f"{late} clicks came too late to be used, and their time counts as silence: rates are low "
                f"by about {100 * late / (late + tally.clicks):.2g}%. Raise reorder under [record]."
            )
        else:
            return []
        return [Finding("model", message)]
