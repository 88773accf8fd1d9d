"""Findings about the record as a whole: its channels, its silences, its drops, its tick and its period."""

import math

import numpy as np

from streamest.arrays import Floats
from streamest.clicks.durations import duration
from streamest.clicks.periods import find_period
from streamest.estimate.checks.binned import Binned
from streamest.estimate.checks.detectors import without_rounding, without_silences
from streamest.estimate.checks.evidence import Evidence
from streamest.estimate.checks.expected.effects import Effects
from streamest.estimate.checks.expected.periodic import PulsedSource
from streamest.estimate.checks.expected.steady import SteadySource
from streamest.estimate.checks.histograms import WAIT_BITS, Histograms
from streamest.estimate.checks.words import listed
from streamest.estimate.reporting.report import Finding
from streamest.filter.events import BEGIN, KIND, RESTART
from streamest.filter.intake.tally import Silence, Tally

# −log p of what chance does not do.
_UNLIKELY = 12.0
# A tick of this share of the mean wait is too coarse for any of the finer checks.
_COARSE = 0.05
_MERGE = "If each detector has a file of its own, give them all with --merge."


def strangers(tally: Tally) -> list[Finding]:
    """Many clicks that no detector claims."""
    count = tally.dropped["unknown_channel"]
    if count <= 0.05 * tally.clicks or (count < 10 and tally.clicks) or not tally.strangers:
        return []
    known = [channel for channel, clicks in tally.stranger_clicks.items() if clicks >= 0.1 * count]
    known = known or tally.strangers
    return [
        Finding(
            "missing_channel",
            f"{count} clicks, {100 * count / (count + tally.clicks):.0f}% of all, are on channels that no "
            f"detector has ({listed(known)}), and the estimates leave them out. "
            f"Correct the channel numbers, or add [[detectors]] with channel = {known[0]}. If that is the "
            f"laser's sync, write sync = {known[0]} under [pulses].",
        )
    ]


def silent_channels(evidence: Evidence) -> list[Finding]:
    """A detector that gave no click, or none for much of the record."""
    modes, tally = evidence.modes, evidence.tally
    if len(modes.dead_times) == 1:
        return []
    free = modes.experiment.free
    maps = modes.dynamics(np.array([evidence.theta, [(p.low + p.high) / 2 for p in free]]), [])
    rates = np.maximum(((maps.trace @ maps.conditioning[:, 0]) * maps.steady).sum(axis=2), 0)
    shares = (rates / (rates.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    # Without the times, only a channel that is silent for half of the record is sure to be wrong.
    memory = (evidence.source.slowest * evidence.unit if evidence.source else tally.seconds / 50) + 1e-300
    found = []
    for (channel, count), share in zip(tally.channels.items(), shares, strict=True):
        absence = tally.absences.get(channel)
        if not count and min(share * tally.clicks, tally.seconds / memory) > 2 * _UNLIKELY:
            found.append(
                f"no click came on channel {channel}, which should have had about {100 * share:.0f}% of "
                "them. The fit takes that for darkness, and no estimate holds. Correct the channel number, "
                f"or remove that detector from the file. {_MERGE}"
            )
        elif count and absence is not None and absence.clicks > 0.03 * (tally.clicks - count):
            due = absence.clicks * count / max(tally.clicks - count - absence.clicks, absence.clicks)
            if min(due / 2, (absence.end - absence.start) / memory) > _UNLIKELY + math.log(count):
                found.append(
                    f"channel {channel} gave no click from {duration(absence.start)} to "
                    f"{duration(absence.end)} into the record, while the others gave {absence.clicks}. The "
                    f"fit takes that for darkness, and no estimate holds. {_MERGE} Otherwise set start and "
                    "end under [record] to a time when every detector worked."
                )
    return [Finding("missing_channel", found[0])] if found else []


def long_silences(evidence: Evidence) -> list[Finding]:
    """A closed shutter, lost clicks, or a wild last tag."""
    tally, unit = evidence.tally, evidence.unit
    silences, limit = _outlying_silences(evidence)
    if not silences:
        return []
    first = silences[0]
    least = "at least " * (len(silences) == len(tally.silences))
    others = f", and {least}{len(silences) - 1} more silences are too long" if len(silences) > 1 else ""
    last = first.start + first.seconds >= tally.seconds * (1 - 1e-9)
    cause = "The last tag may be wrong" if last else "A shutter may have been closed, or clicks were lost"
    message = (
        f"a silence lasted far longer than the model allows: {duration(first.seconds)}, from "
        f"{duration(first.start, 4)} into the record (after click {first.events}) until tag "
        f'{first.tag}{others}. {cause}. Under [record], write longest_silence = "{duration(limit, 2)}" to '
        "treat such a time as a gap."
    )
    if evidence.source is not None and evidence.thorough:
        counts = evidence.histograms.shortened(sum(silence.seconds for silence in silences) / unit)
        theta = without_silences(evidence.problem, counts, evidence.source, evidence.theta, limit / unit)
        message += f" {evidence.words.moves(theta)}"
    return [Finding("long_silence", message)]


def _outlying_silences(evidence: Evidence) -> tuple[list[Silence], float]:
    """The silences that stand apart from all other waits, and a length in seconds that parts them.

    They must be too long for the model, whose chance of silence falls at the rate `fading` at the slowest.
    A fit that has bent to allow them shows a misfit instead.
    """
    tally, histograms, unit = evidence.tally, evidence.histograms, evidence.unit
    counts, edges = histograms.waits.sum(axis=(0, 1)), histograms.edges(WAIT_BITS) * unit
    lengths = [silence.seconds for silence in tally.silences]
    if not evidence.has_times or len(lengths) < 4 or tally.clicks < 50:
        return [], math.inf
    fading = evidence.source.fading / unit if evidence.source else 0.0
    # Beyond those that the tally lists, the histogram has the lengths.
    rest = np.repeat(edges[1:], np.minimum(counts, 1000) * (edges[1:] < lengths[-1]))[::-1]
    lengths += rest[: min(tally.clicks // 200, 1000)].tolist()
    for count in range(len(lengths) - 1, 0, -1):
        shortest, usual = lengths[count - 1], lengths[count]
        unlikely = shortest * fading > math.log(tally.clicks) + _UNLIKELY
        if shortest > (2 if unlikely else 8 if evidence.misfit else math.inf) * usual > 0:
            return list(tally.silences[:count]), min(2 * usual, math.sqrt(shortest * usual))
    return [], math.inf


def early_clicks(evidence: Evidence) -> list[Finding]:
    """Clicks that were dropped because their detector should have been blind."""
    modes, tally, histograms, words = evidence.modes, evidence.tally, evidence.histograms, evidence.words
    count, rates = tally.dropped["dead_time"], histograms.rates
    if count < 3 + 1e-5 * tally.clicks or not rates.any():
        return []
    shared, dead = modes.experiment.record.shared_dead_time / evidence.unit, modes.dead_times
    is_shared = shared > 0 and shared >= dead.max()
    stated = shared if is_shared else float(dead.max())
    # The clicks just after the dead time tell how many a unit of time before its end would hold.
    edges = histograms.edges(WAIT_BITS)
    pairs = histograms.waits.sum(axis=(0, 1)) if is_shared else histograms.waits.diagonal().sum(axis=1)
    sums = np.append(0, pairs.cumsum()) * tally.clicks / max(histograms.waits.sum(), 1)
    density = np.diff(np.interp([stated, 1.3 * stated], edges, sums))[0] / (0.3 * stated + 1e-300)
    # Only so many waits last until then without a click on another channel.
    ended = np.append(0, histograms.waits.sum(axis=(0, 1)).cumsum())
    density /= max(1 - np.interp(1.15 * stated, edges, ended) / max(ended[-1], 1), 0.05)
    shorter = min(count / max(float(density), float(histograms.clicks @ rates) / 2), stated)
    if shorter < 0.03 * stated and count < 0.5 * math.sqrt(tally.clicks):
        return []
    code = "shared_dead_time" if is_shared else "dead_time"
    blur = " So small a difference may be jitter." * (shorter < 0.03 * stated)
    return [
        Finding(
            code,
            f"{count} clicks came while their detector should have been blind, and were dropped: the dead "
            f'time is shorter than the file says, by about {words.time(shorter, 2)}. Write {code} = "'
            f'{words.time(stated - shorter, 3, down=True)}", or what `streamest inspect` shows for each '
            f"channel.{blur} The estimates lack those {100 * count / (count + tally.clicks):.2g}% of the "
            f"clicks, and a rate may be off by up to {count / math.sqrt(tally.clicks):.2g} errors.",
        )
    ]


def lost_clicks(evidence: Evidence) -> list[Finding]:
    """So many clicks were lost that the rest cannot be taken for the whole."""
    tally, histograms = evidence.tally, evidence.histograms
    ties = tally.clicks**2 * histograms.tick / (histograms.duration or np.inf)
    impossible, late = tally.dropped["impossible"] + evidence.tracking.forbidden, tally.dropped["late"]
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


def coarse_tick(evidence: Evidence) -> list[Finding]:
    """A tick that is long beside the mean wait, or whose rounding moves an estimate by its error."""
    histograms, source, words = evidence.histograms, evidence.source, evidence.words
    if histograms.events < 20:
        return []
    share, theta = histograms.tick * histograms.rate, evidence.theta
    # The bias is at most about (tick × rate)² of a parameter, and its error at least 1/√N of it.
    if source is not None and (histograms.tick * source.fastest) ** 2 * math.sqrt(histograms.events) > 0.3:
        theta = without_rounding(evidence.problem, histograms, source, theta)
    biased = (np.abs(theta - evidence.theta) > evidence.spread.errors).any()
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


def periodicity(evidence: Evidence) -> list[Finding]:
    """Pulses, or a window in which nothing is recorded, where the model has neither."""
    tally, histograms, source, unit = evidence.tally, evidence.histograms, evidence.source, evidence.unit
    times, detectors = _longest_run(histograms)
    period = _period(times, detectors, histograms.tick, unit)
    if (known := tally.period / unit if tally.period else period) is not None and len(times) > 100:
        phases = np.sort(times[detectors == np.bincount(detectors).argmax()] / known % 1)
        gaps = np.diff(phases, append=phases[0] + 1)
        width, count = float(gaps.max()), len(phases)
        rest = np.sort((phases - phases[(gaps.argmax() + 1) % count]) % 1) / (1 - width + 1e-12)
        uneven = float(np.abs(rest - np.arange(count) / count).max()) * math.sqrt(count)
        alone = width > 3 * np.sort(gaps)[-min(4, count)]
        if width * count > math.log(count) + _UNLIKELY and alone and uneven < 2.5 + 0.01 * math.sqrt(count):
            return [_blind_window(width * known * unit, known * unit, None)]
        if tally.period and period is None:
            harmonics = np.abs(np.exp(2j * np.pi * np.outer([1, 2, 3], phases)).mean(axis=1))
            period = (
                known if harmonics.max() ** 2 * count > 2 * _UNLIKELY and harmonics.max() > 0.03 else None
            )
    if period is None or (isinstance(source, SteadySource) and source.rings_at(2 * np.pi / period)):
        return []
    sync = "" if tally.period else ', sync = "clicks" or the channel of the sync,'
    return [
        Finding(
            "pulsed",
            f"the clicks come in pulses, every {duration(period * unit, 7)}, and the model has none. Add "
            f'[pulses] with period = "{duration(period * unit, 7)}"{sync} and an envelope that drives the '
            "emitter; `streamest init` has templates. Until then, estimates of anything faster than a few "
            "periods mean nothing, and slower ones describe the average over the pulses.",
        )
    ]


def wrong_phase(evidence: Evidence) -> list[Finding]:
    """For an experiment with pulses: another period, a phase that wanders, or a blind window."""
    histograms, source, unit = evidence.histograms, evidence.source, evidence.unit
    if (period := histograms.period) is None:
        return []
    counts = histograms.phases
    # Neighbouring clicks keep in step even where the record as a whole does not.
    contrast = np.abs(counts @ np.exp(2j * np.pi * np.arange(counts.shape[1]) / counts.shape[1]))
    d = int(counts.sum(axis=1).argmax())
    overall = (contrast[d] / max(counts[d].sum(), 1)) ** 2
    times, detectors = _longest_run(histograms)
    waits = np.diff(times[detectors == d])
    waits = waits[waits > max(4 * period, 2 * histograms.settling)]
    local = float(np.cos(2 * np.pi * waits / period).mean()) if len(waits) else 0.0
    wanders = local > 1.15 * overall + 0.01 + 4 / math.sqrt(len(waits) + 1)
    doubtful = wanders or (evidence.misfit and overall < 0.02)
    found = _period(times, detectors, histograms.tick, unit) if doubtful else None
    if found is not None and (wanders or abs(found / period - 1) > 1e-6):
        stated, true = duration(period * unit, 9), duration(found * unit, 9)
        return [
            Finding(
                "pulsed",
                f"the clicks do not keep in step with a period of {stated}: they come every {true}. That "
                "washes out the decay, and no estimate of a time within the period holds. Under [pulses], "
                f'write period = "{true}" and sync = "clicks", or better the channel of the sync.',
            )
        ]
    if not isinstance(source, PulsedSource):
        return []
    binned = Binned(histograms, source, Effects.stated(evidence.modes, evidence.theta[None])[0])
    seen, due = (binned.of_decay(cells).sum(axis=0) for cells in (binned.counts, binned.means))
    filled = np.flatnonzero(seen)
    if len(filled) > 8:
        lengths = np.diff(filled, append=filled[0] + len(seen)) - 1
        k = int(lengths.argmax())
        window = (filled[k] + 1 + np.arange(lengths[k])) % len(seen)
        # The clicks on both sides must show that it was not dark then.
        sides = (
            seen[(filled[k] - np.arange(lengths[k])) % len(seen)],
            seen[(window + lengths[k]) % len(seen)],
        )
        lost = min(due[window].sum(), *(side.sum() for side in sides))
        if lost > 2 * _UNLIKELY and lengths[k] > 3 * np.sort(lengths)[-4]:
            step = period * unit / len(seen)
            return [_blind_window(lengths[k] * step, period * unit, window[0] * step)]
    return []


def _blind_window(width: float, period: float, start: float | None) -> Finding:
    where = "" if start is None else f", from {duration(start)} on"
    # A tagger's range begins at the sync.
    opens = duration(0 if start is None else (start + width) % period, 4)
    return Finding(
        "blind_window",
        f"nothing was recorded for {duration(width)} of each period of {duration(period, 6)}{where}. The "
        "fit takes that for darkness, so efficiencies and dark rates are low by up to "
        f"{100 * width / period:.2g}%. Widen the range of the tagger, or under [pulses] write "
        f'envelopes.gate = {{ shape = "square", at = "{opens}", width = "{duration(period - width, 4)}" '
        f"}} and multiply each efficiency and dark rate by gate.",
    )


def _longest_run(histograms: Histograms) -> tuple[Floats, np.ndarray]:
    """The times and detectors of the latest block's longest run of clicks without a gap."""
    events = histograms.latest
    breaks = np.concatenate([[0], np.flatnonzero(events.codes >= RESTART), [len(events)]])
    k = int(np.diff(breaks).argmax())
    run = events[breaks[k] : breaks[k + 1]]
    clicks = run.codes < BEGIN
    return np.cumsum(np.where(run.codes < RESTART, run.waits, 0))[clicks], run.codes[clicks] % KIND


def _period(times: Floats, detectors: np.ndarray, tick: float, unit: float) -> float | None:
    if len(times) < 100 or times[-1] / tick > 2.0**62:
        return None
    # A delay that is no whole number of ticks must not round some of a channel's tags up and some down.
    tags = np.empty(len(times), np.int64)
    for d in np.unique(detectors):
        own = times[detectors == d]
        tags[detectors == d] = np.round((own - own[0]) / tick) + round(own[0] / tick)
    seconds = find_period(tags, detectors, tick * unit)
    return None if seconds is None else seconds / unit
