"""The Fisher information of any record that the filter can score: simulate it, and follow tr ξ along it.

tr ξ is a martingale, so its increments Δ are uncorrelated and

    F_ij = E[tr ξ_i tr ξ_j] = E[Σ Δ_i Δ_j].

The filter may book part of an increment to the next event, so the products of neighbours are added too.

A short record is drawn whole, many times. Of a long one only the beginning is drawn, and its rate serves for
the rest.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.filter.bank.program import DetectorModes
from streamest.filter.banks import make_bank
from streamest.filter.events import BEGIN, Backlog, Events
from streamest.filter.intake import Intake
from streamest.model import Experiment
from streamest.propagation.process import Process
from streamest.reference.bound import invert
from streamest.reference.fisher_estimate import SHARES, FisherEstimate, Request
from streamest.simulation import simulate_batches

# A record of at most this many clicks is drawn whole. A longer one gives a sample for each piece.
_WHOLE, _PIECE = 1 << 13, 1 << 12
_FEWEST_SAMPLES, _GROUPS = 32, 64
# The information must be spread over about this many increments before their scatter can be trusted.
_FEWEST_CARRIERS = 30


class _Sample(NamedTuple):
    """Σ Δ Δᵀ up to each of the `SHARES`, (8, P, P); Σ Δ⁴, (P,); and the clicks and time that gave them."""

    information: Floats
    fourths: Floats
    clicks: float
    time: float


def through_filter(request: Request) -> FisherEstimate:
    """Sample until the tolerance is met or the budget is spent."""
    if request.keep != "all" or request.method == "renewal":
        raise InputError(
            'with envelopes, jitter, afterpulsing, a shared dead time or times = "given", the information is '
            "sampled from whole records: leave out --keep and --method"
        )
    extent, effort, experiment = request.extent, request.effort, _watched(request)
    process = Process.of(experiment, derivatives=False)
    expected = process.expected_clicks(extent.size) if extent.timed else extent.size
    whole = expected <= _WHOLE or process.click_rate == 0
    # Nominal seconds of one core, for a click and for a record.
    each = 1e-6 * (3 + len(experiment.free)) * (1 + len(process.trace) ** 2 / 32)
    samples: list[_Sample] = []
    spent, wanted = 0.0, _FEWEST_SAMPLES
    for sample in _samples(request, experiment, whole):
        samples.append(sample)
        spent += each * sample.clicks + 3e-3
        if request.progress:
            request.progress(min(max(len(samples) / wanted, spent / effort.budget), 1.0))
        if len(samples) >= wanted or (spent > effort.budget and len(samples) >= _FEWEST_SAMPLES // 4):
            found, error = _estimate(request, samples, whole)
            if spent > effort.budget or (error <= effort.tolerance and not found.doubts):
                break
            wanted = math.ceil(len(samples) * min(max((error / effort.tolerance) ** 2, 1.2), 4))
    if request.experiment.pulses and request.experiment.pulses.sync == "clicks":
        found.notes.append('this takes the phase of the pulses as known, which sync = "clicks" must estimate')
    return found


def _watched(request: Request) -> Experiment:
    """The experiment with a known phase and no end, and with a start unless clicks count from a click."""
    experiment = request.experiment
    record, pulses = experiment.record, experiment.pulses
    started = request.extent.timed or experiment.initial_ket is not None
    start = 0 if record.start is None and started else record.start
    record = replace(record, start=start, end=None, longest_silence=None)
    return replace(experiment, record=record, pulses=pulses and replace(pulses, sync=None))


def _samples(request: Request, experiment: Experiment, whole: bool) -> Iterator[_Sample]:
    extent, modes = request.extent, DetectorModes(experiment)
    bank = make_bank(modes, experiment.reference)
    # Without a start, the first click only conditions the state.
    unscored = experiment.record.start is None and experiment.record.times is None
    clicks, time = (None, extent.size) if extent.timed else (int(extent.size) + unscored, None)
    for number in itertools.count():
        seed = int(np.random.SeedSequence([request.seed, number]).generate_state(1, np.uint64)[0])
        intake, backlog, state = Intake(modes), Backlog(), bank.start()
        for batch in itertools.chain(
            simulate_batches(experiment, clicks=clicks, time=time, seed=seed), [None]
        ):
            backlog.add(intake.close(finished=True) if batch is None else intake.feed(batch))
            while (len(backlog) >= 2 * _PIECE and not whole) or batch is None:
                events = backlog.take(len(backlog) if batch is None else _PIECE)
                state, scores = bank.scores(state, events)
                yield _sample(events, scores, extent.timed)
                if batch is None:
                    break


def _sample(events: Events, scores: Floats, timed: bool) -> _Sample:
    if not np.isfinite(scores).all():
        raise InputError("the information is infinite at these values, or too large to compute")
    places = np.cumsum(events.waits if timed else np.ones(len(events)))
    cuts = np.searchsorted(places, SHARES[:-1] * places.max(initial=0), side="right")
    partners = scores.copy()
    partners[:, 1:] += 2 * scores[:, :-1]
    parts = zip(np.split(scores, cuts, axis=1), np.split(partners, cuts, axis=1), strict=True)
    information = np.cumsum([own @ partner.T for own, partner in parts], axis=0)
    information = (information + information.swapaxes(1, 2)) / 2
    clicks = int((events.codes < BEGIN).sum())
    return _Sample(information, (scores**4).sum(axis=1), clicks, float(events.waits.sum()))


def _estimate(request: Request, samples: list[_Sample], whole: bool) -> tuple[FisherEstimate, float]:
    """With the worst relative error. Neighbouring samples are grouped: a slow source correlates them."""
    extent, names = request.extent, request.experiment.names
    information, fourths, clicks, times = map(np.array, zip(*samples, strict=True))
    lengths = np.ones(len(samples)) if whole else (times if extent.timed else clicks) / extent.size
    if not whole:
        information = SHARES[:, None, None] * information[:, -1:]
    firsts = np.unique(np.arange(_GROUPS) * len(samples) // _GROUPS)
    information, lengths = np.add.reduceat(information, firsts), np.add.reduceat(lengths, firsts)
    growth = information.sum(axis=0) / lengths.sum()
    # What each group adds to the error of that ratio.
    misses = (information - np.multiply.outer(lengths, growth)) / lengths.sum()
    misses *= math.sqrt(len(firsts) / (len(firsts) - 1))
    errors = np.linalg.norm(misses, axis=0)
    floor = request.floor * clicks.sum() / lengths.sum()
    bound = invert(growth[-1], floor)
    spread = np.linalg.norm((bound.covariance @ misses[:, -1] @ bound.covariance).diagonal(0, 1, 2), axis=0)
    half = len(SHARES) // 2 - 1
    late = np.stack([growth[-1] - growth[half], np.linalg.norm(misses[:, -1] - misses[:, half], axis=0)])
    few = (growth[-1].diagonal() * lengths.sum()) ** 2 < _FEWEST_CARRIERS * fourths.sum(axis=0)
    doubts = [
        f"the information on {name} rests on a few of the simulated clicks, so its error may be too small. "
        "Raise --budget"
        for name, flag in zip(names, few & bound.informed, strict=True)
        if flag
    ]
    found = FisherEstimate(
        "gillespie",
        extent.size * SHARES,
        np.stack([growth, errors]),
        late / (extent.size / 2),
        float(clicks.sum() / max(times.sum(), 1e-300)),
        spread,
        len(samples),
        doubts,
    )
    return found, float(bound.relative_errors(growth[-1], errors[-1], spread).max())
