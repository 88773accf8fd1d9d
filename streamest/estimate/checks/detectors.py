"""Which of the detectors' effects the close pairs and the decay call for, and what mending them would do.

Each suspect is first screened with θ moving only along its tangent. If one stands out, or the histograms do
not fit, each is fitted with θ, also from far away: a wrong model may have driven the estimate across its
range. The suspect with the highest likelihood ratio joins the model, and the rest are tried again.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.checks.binned import Binned, Departure
from streamest.estimate.checks.curves import Curves
from streamest.estimate.checks.evidence import Evidence
from streamest.estimate.checks.expected.counts import Source, decay_of, following, source_of
from streamest.estimate.checks.expected.effects import Effects
from streamest.estimate.checks.expected.periodic import PulsedSource
from streamest.estimate.checks.expected.steady import SteadySource
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.checks.suspects import Suspect, suspects_for
from streamest.estimate.checks.trials import Trial, Trials, effects_at
from streamest.estimate.checks.words import Words
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.likelihood.warp import Warp
from streamest.estimate.reporting.report import Finding
from streamest.propagation.timing import FWHM

# −log p of a misfit that is a finding, and of one that is worth a closer look.
_MISFIT, _SUSPICIOUS = 9.0, 4.5
# A suspect that comes within this of its threshold gets a closer look.
_NEARLY = 5.0
_MOST_FOUND = 3
# Up to this many coordinates of the state, a closer look may take hundreds of new sources.
_SMALL = 40


@dataclass(frozen=True)
class Diagnosis:
    """What the histograms say.

    Attributes:
        findings: the effects, the likeliest first.
        misfit: where the histograms still depart from the model with those effects, if they do.
        mostly_unexplained: whether that matters more than the effects.
        elsewhere: parameters far from the estimate at which the file's own model fits the histograms.
        aside: a warning of a misfit that does not matter.
    """

    findings: list[Finding] = field(default_factory=list)
    misfit: str | None = None
    mostly_unexplained: bool = False
    elsewhere: Floats | None = None
    aside: str | None = None


def diagnose(evidence: Evidence, steady: bool) -> Diagnosis:
    """Unless the evidence is to be `thorough`, θ moves only along its tangent."""
    problem, histograms, theta, words = evidence.problem, evidence.histograms, evidence.theta, evidence.words
    if (source := evidence.source) is None or histograms.waits.sum() < 50:
        return Diagnosis()
    found: list[tuple[Suspect, Floats]] = []
    findings, here, gained = [], theta, 0.0
    stricter = math.log(problem.parts)
    thorough = evidence.thorough and len(problem.modes.trace) <= _SMALL
    while True:
        [effects] = effects_at(problem, here[None], found)
        binned = Binned(histograms, source, effects)
        trials = Trials(problem, binned, source, here, found)
        plain = trials.fitted(here, linear=True)
        surprise, rest, place = binned.misfit(plain.means)
        if len(found) == _MOST_FOUND:
            break
        done = [(type(suspect), suspect.subject) for suspect, _ in found]
        suspects = [
            s for s in suspects_for(binned, source, effects, steady) if (type(s), s.subject) not in done
        ]
        for suspect in suspects:
            suspect.threshold += stricter
        wide = thorough and isinstance(source, SteadySource) and not found
        suspicious, misfits_here = surprise > _SUSPICIOUS, surprise > _MISFIT
        plain, best = _likeliest(trials, suspects, plain, suspicious, thorough, wide, 0.1 * rest)
        surprise, rest, place = binned.misfit(plain.means)
        if not found:
            first, unexplained = plain, rest
        if best is None:
            break
        suspect, trial = best
        gain = trial.height - plain.height
        # What is left of a large effect, roughly modelled, must not pass for another.
        if not suspect.certain and gain < max(suspect.threshold + 0.05 * gained, 0.1 * rest):
            break
        if wide and (unlocated := suspect.unlocated(words)):
            mirrored = trials.fitted(trial.theta, -trial.x, suspect, steps=3)
            if mirrored.x @ trial.x < 0 and mirrored.height > trial.height - 5:
                return Diagnosis([Finding(suspect.code, unlocated)])
        [before] = effects_at(problem, trial.theta[None], found)
        cause = suspect.message(before, suspect.applied(before, trial.x), words)
        mended = _shifted(problem, theta, first.theta, trial.theta)
        move = words.moves(mended, "With the above, that" if found else "That")
        findings.append(Finding(suspect.code, f"{cause} {move}"))
        found.append((suspect, trial.x))
        gained += gain
        moved = source_of(problem.modes, histograms, trial.theta[None])
        # A source that is only roughly known is no ground for judging the detectors further.
        if moved is None or suspect.code == "model":
            return Diagnosis(findings)
        source, here = moved, trial.theta
    if surprise < _MISFIT + stricter or (found and rest < 0.1 * gained):
        far = not found and misfits_here and plain.height > trials.start.height + 25 + len(theta)
        return Diagnosis(findings, elsewhere=plain.theta if far else None)
    certain = bool(found) and found[0][0].certain
    mostly = not certain and rest > 0.35 * unexplained and rest > 0.5 * gained
    if place is None:
        return Diagnosis(findings, "The histograms of the waits depart from it throughout.", mostly)
    # Leave out the worst places, to see how much they matter.
    description, local = _described(binned, place, words), True
    for _ in range(4):
        own = not place.in_decay and place.row % (len(binned.waits) + 1) == 0
        local &= own and place.end - place.first <= 8 and binned.edges[place.first] >= effects.dead.min() > 0
        binned.leave_out(place)
        trial = trials.fitted(here, linear=True)
        surprise, _, place = binned.misfit(trial.means)
        if surprise < _MISFIT or place is None:
            break
    mended = _shifted(problem, theta, plain.theta, trial.theta)
    if local and surprise < _MISFIT and not words.changes(theta, mended):
        # A real detector's afterpulses have a structure that no exponential follows.
        return Diagnosis(
            findings, aside=f"a detector has a quirk that moves no estimate by its error. {description}"
        )
    move = words.moves(mended, "Leaving out the worst places")
    return Diagnosis(findings, f"{description} {move}", mostly)


def _likeliest(
    trials: Trials,
    suspects: list[Suspect],
    plain: Trial,
    suspicious: bool,
    thorough: bool,
    wide: bool,
    least: float,
) -> tuple[Trial, tuple[Suspect, Trial] | None]:
    """The best trial with no suspect, and the suspect that beats it by most, if any does by its threshold.

    One that is far from gaining the `least` that would count is not fitted in full.
    """
    theta, screened = trials.start.theta, {suspect: trials.screened(suspect) for suspect in suspects}
    entries = {
        suspect: trials.fitted(theta, x, suspect, linear=True, steps=10)
        for suspect, (height, x) in screened.items()
        if suspicious or height > plain.height + suspect.threshold - _NEARLY - 2
    }

    def merit(suspect: Suspect) -> float:
        return (entries[suspect].height - plain.height) * (1.1 if suspect.certain else 1) - suspect.threshold

    if not entries or (not suspicious and max(map(merit, entries)) < -_NEARLY):
        return plain, None
    if thorough:
        for suspect, (_, x) in screened.items():
            if wide and suspect not in entries:
                entries[suspect] = trials.fitted(theta, x, suspect, linear=True, steps=4)
        order = sorted(entries, key=merit, reverse=True)[: None if wide else 1]
        if not wide and merit(order[0]) < (0 if order[0].certain else max(least / 4 - order[0].threshold, 0)):
            return plain, None
        plain_starts, *far_starts = trials.far_starts([None, *order]) if wide else [[], []]
        steps, plain = 20 if wide else 5, trials.fitted(theta, steps=20 if wide else 3)
        for start in plain_starts:
            plain = max(plain, trials.fitted(*start, steps=steps, rival=plain.height), key=lambda t: t.height)
        rival, rough, entries = plain.height + 4, entries, {}
        for suspect, starts in zip(order, far_starts, strict=True):
            for start in [(rough[suspect].theta, rough[suspect].x), *starts]:
                to_beat = rival - 4 - 0.1 * (rival - plain.height)
                trial = trials.fitted(*start, suspect, steps=steps, rival=to_beat)
                if suspect not in entries or trial.height > entries[suspect].height:
                    entries[suspect], rival = trial, max(rival, trial.height)
    passed = [s for s in entries if entries[s].height - plain.height > s.threshold]
    return plain, (winner := max(passed, key=merit), entries[winner]) if passed else None


def _shifted(problem: Problem, theta: Floats, before: Floats, after: Floats) -> Floats:
    """The estimate, moved as the histograms' own was. Far away, the histograms' is the better guess."""
    warp = Warp(problem)
    here, old, new = map(warp.place, (theta, before, after))
    far = np.abs(new - here) > 0.5
    if far.any() and np.abs(old - here).max() > 0.5:
        return after
    return np.where(far, after, warp.theta(here + new - old))


def _described(binned: Binned, place: Departure, words: Words) -> str:
    in_decay, row, first, end, ratio = place
    size = f"{ratio:.3g} times as many as expected"
    if in_decay:
        step = (binned.histograms.period or 0) / binned.of_decay(binned.counts).shape[1]
        phases = f"{words.time(first * step)} to {words.time(end * step)}"
        return f"At {phases} into the period, the clicks on {words.channels([row])} are {size}."
    a, b = divmod(row, len(binned.waits))
    lags = f"{words.time(binned.edges[first])} to {words.time(binned.edges[end])}"
    return (
        f"The clicks on {words.channels([b])} that come {lags} after one on {words.channels([a])} are {size}."
    )


def far_delay(evidence: Evidence, beyond: float) -> list[Finding]:
    """A delay `beyond` so many mean waits, which successive clicks hardly show.

    Two detectors that see the same light have a cross-correlation that is even in the lag. If its sharpest
    feature stands far to one side, with nothing like it on the other, that is the delay.
    """
    histograms, words = evidence.histograms, evidence.words
    curves = Curves(evidence.modes, lambda: histograms, None)
    maps = evidence.modes.dynamics(evidence.theta[None], []).conditioning[0, 0]
    dark = maps.diagonal(0, 1, 2).min(axis=1)[:, None, None] * np.eye(maps.shape[1])
    lights = (maps - dark).reshape(len(maps), -1)
    lights /= np.linalg.norm(lights, axis=1, keepdims=True) + 1e-300
    for a, b in combinations(range(len(maps)), 2):
        if lights[a] @ lights[b] < 0.999:
            continue
        channels, best, delay = (curves.channels[a], curves.channels[b]), 0.0, 0.0
        for fineness in (128, 32, 8, 2):
            ahead, behind = (curves.correlation(x, y, fineness) for x, y in (channels, channels[::-1]))
            if not np.array_equal(ahead.edges, behind.edges):
                continue
            mean = (ahead.counts + behind.counts + 1) / (ahead.flat + behind.flat + 1e-300)
            g = np.array([curve.counts / (curve.flat + 1e-300) for curve in (ahead, behind)])
            # Wide bins count each click many times, so their scatter is not that of their counts.
            noise = mean * (1 / (ahead.flat + 1e-300) + 1 / (behind.flat + 1e-300)) + (0.03 * mean) ** 2
            lopsided = (g[0] - g[1]) ** 2 / noise * (np.minimum(ahead.flat, behind.flat) > 10)
            if lopsided.max() > max(best, 50):
                heights = np.abs(g - 1) * (lopsided > max(lopsided.max() / 2, 40))
                side, k = divmod(int(heights.argmax()), len(mean))
                best, delay = 3 * lopsided.max(), (1 - 2 * side) * ahead.middles[k]
        if abs(delay) > beyond / histograms.rate:
            line = words.lines({b: f'delay = "{words.time(words.delay(b) + delay)}"'})
            message = (
                f"the tags of {words.channels([b])} come about {words.time(abs(delay))} "
                f"{'later' if delay > 0 else 'earlier'} than the file says, beside those of "
                f"{words.channels([a])}. {line} Until then the fit sees no correlation between them, and no "
                "estimate holds."
            )
            return [Finding("delay", message)]
    return []


def without_silences(
    problem: Problem, histograms: Histograms, source: Source, theta: Floats, longest: float
) -> Floats:
    """About where the estimate would be without the waits beyond `longest`."""
    [effects] = Effects.stated(problem.modes, theta[None])
    linear = len(problem.modes.trace) > _SMALL
    wide = not linear and isinstance(source, SteadySource)
    for _ in range(2):
        trials = Trials(problem, Binned(histograms, source, effects, longest), source, theta)
        starts = [theta, *(start for start, _ in trials.far_starts([None])[0])] if wide else [theta]
        fits = (trials.fitted(start, linear=linear, steps=30 if wide else 8) for start in starts)
        best = max(fits, key=lambda trial: trial.height)
        theta, source = best.theta, source_of(problem.modes, histograms, best.theta[None]) or source
    return theta


def without_rounding(problem: Problem, histograms: Histograms, source: Source, theta: Floats) -> Floats:
    """About where the estimate would be with a fine tick.

    Rounding two tags adds the variance tick²/6 to a wait. That moves the score of the finely binned waits by
    Σ (μ_blurred − μ) ∂log μ, and the estimate by the inverse of their information times this.
    """
    tick, fine = histograms.tick, histograms.with_tick(histograms.tick / 64)
    [effects] = Effects.stated(problem.modes, theta[None])
    width = np.hypot(effects.fwhm, FWHM * tick / math.sqrt(12))
    edges = np.append(0, np.geomspace(tick / 2, max(8 / histograms.rate, 8 * tick), 160))
    warp = Warp(problem)
    steps = np.where(warp.place(theta) + 1e-4 > warp.high, -1e-4, 1e-4)
    points = warp.theta(warp.place(theta) + np.diag(steps))
    if (beside := source_of(problem.modes, histograms, points)) is None:
        return theta
    both, stated = [effects, replace(effects, fwhm=width)], Effects.stated(problem.modes, points)
    if isinstance(source, PulsedSource) and isinstance(beside, PulsedSource):
        (sharp, blurred), moved = decay_of(source, fine, both), decay_of(beside, fine, stated)
        exposure = np.ones_like(sharp)
    else:
        (sharp, blurred), moved = following(source, fine, edges, both), following(beside, fine, edges, stated)
        total = sharp.sum(axis=1, keepdims=True)
        exposure = histograms.clicks[:, None, None] * np.exp(total / 2 - total.cumsum(axis=2))
    floor = 1e-3 * blurred + 1e-300
    slopes = ((moved - sharp) / (sharp + floor)).reshape(len(theta), -1) / steps[:, None]
    information = (slopes * (exposure * sharp).ravel()) @ slopes.T + np.eye(len(theta))
    information += problem.prior.information * np.outer(warp.slope(theta), warp.slope(theta))
    bias = np.linalg.solve(information, slopes @ (exposure * (blurred - sharp)).ravel())
    return warp.theta(warp.place(theta) - np.clip(bias, -1, 1))
