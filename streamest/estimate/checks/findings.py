"""All findings of a report, the likeliest cause first.

A fault of the whole record, such as a dead channel or a closed shutter, spoils every finer check, so those
are then left out.
"""

import numpy as np

from streamest.clicks.durations import duration
from streamest.estimate.checks import detectors, record
from streamest.estimate.checks.evidence import Evidence
from streamest.estimate.checks.words import listed
from streamest.estimate.errors.drift import Drift, drift_of
from streamest.estimate.reporting.report import Finding


def findings_of(evidence: Evidence) -> tuple[list[Finding], list[str]]:
    """The findings, and warnings of what is amiss but does not matter."""
    with np.errstate(all="ignore"):
        found, asides = _ranked(evidence)
    if all(finding.code != "missing_channel" for finding in found):
        found += record.strangers(evidence.tally)
    return found, asides


def _ranked(evidence: Evidence) -> tuple[list[Finding], list[str]]:
    tally, histograms = evidence.tally, evidence.histograms
    if gross := record.silent_channels(evidence) + record.long_silences(evidence):
        return gross, []
    if tally.dropped["unknown_channel"] > tally.clicks:
        return record.strangers(tally), []
    search = [Finding("search", evidence.doubt)] if evidence.doubt else []
    drift = drift_of(evidence.tracking.residuals, evidence.peak, evidence.spread, evidence.problem.parts)
    drifts = [_drift(evidence, drift)] if drift else []
    found = [Finding("pulsed", doubt) for doubt in tally.phase_doubts[:1]]
    if evidence.has_times and not found:
        if evidence.modes.experiment.pulses is not None:
            found = record.wrong_phase(evidence)
        elif evidence.thorough:
            found = record.periodicity(evidence)
        found = found or record.coarse_tick(evidence)
    early = record.early_clicks(evidence)
    if found:
        return found + early * (found[0].code != "coarse_tick") + drifts + search, []
    diagnosis = detectors.diagnose(evidence, steady=drift is None)
    effects, asides = diagnosis.findings, [diagnosis.aside] if diagnosis.aside else []
    # Within a mean wait, a delay that has been fitted is the more precise.
    reach = 1.0 if effects and effects[0].code == "delay" and not diagnosis.misfit else 0.5
    wrong = (effects or diagnosis.misfit or evidence.misfit) and evidence.source and histograms.period is None
    if wrong and (far := detectors.far_delay(evidence, reach)):
        return far + drifts, asides
    # Jitter puts some tags within the dead time.
    effects = effects + early * all(f.code not in ("jitter", early[0].code) for f in effects if early)
    if diagnosis.elsewhere is not None and not search:
        place = listed(evidence.words.changes(evidence.theta, diagnosis.elsewhere) or ["the parameters"])
        message = (
            f"the close pairs fit far better with {place}. A higher maximum may lie there: narrow the "
            "ranges around it."
        )
        search = [Finding("search", message)]
    found = effects + drifts
    unexplained = evidence.misfit and not found
    if unexplained or (diagnosis.misfit and not drifts) or (lost := record.lost_clicks(evidence)):
        model = [_model(evidence, diagnosis.misfit)] if unexplained or diagnosis.misfit else lost
        found = model + found if diagnosis.mostly_unexplained else found + model
    return (search + found if all(f.code == "model" for f in found) else found + search), asides


def _drift(evidence: Evidence, drift: Drift) -> Finding:
    histograms, seconds, unit = evidence.histograms, evidence.tally.seconds, evidence.unit
    stretches = histograms.stretches[histograms.stretches[:, 1:].any(axis=1)]
    clicks, ends = stretches[:, 1:].sum(axis=1), stretches[:, 0].cumsum()
    # After a restore from the first format of saved state, the histograms cover only the latest events.
    skipped = evidence.tracking.events - histograms.events
    cut = int(np.clip(np.searchsorted(clicks.cumsum(), drift.after - skipped), 0, max(len(clicks) - 2, 0)))
    message = f"the source changed during the record, most clearly after about {drift.after} clicks"
    if evidence.has_times and len(clicks) > 16 and ends[-1] > ends[cut] > 0:
        parts = np.array_split(np.arange(len(clicks)), 8)
        rates = [clicks[part].sum() / stretches[part, 0].sum() / unit for part in parts]
        when = seconds - (ends[-1] - ends[cut]) * unit
        ratio = clicks[cut + 1 :].sum() / (ends[-1] - ends[cut]) / (clicks[: cut + 1].sum() / ends[cut])
        message += (
            f" ({duration(max(when, 0))}). The click rate changed by {100 * (ratio - 1):+.2g}% there, "
            f"and lay between {min(rates):.3g} and {max(rates):.3g} a second"
        )
    clip = evidence.problem.clip
    changes = evidence.words.changes(clip(drift.early), clip(drift.late), 4)
    message += (
        f". The estimates mix before and after{', which differ: ' + listed(changes) if changes else ''}."
    )
    stretch = duration(seconds / 16, 1)
    return Finding(
        "drift",
        f'{message} Give the parameter that drifts per = "{stretch}" and use `streamest fit`, or follow '
        f'it live with window = "{stretch}" under [estimator].',
    )


def _model(evidence: Evidence, place: str | None) -> Finding:
    fit = evidence.fit
    size = f" (effect size {fit.statistic:.2g})" if evidence.misfit else ""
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
