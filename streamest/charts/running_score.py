"""The history of a fit's estimate, without fitting every part of the record again.

With s(t) the score of the record up to t at the final estimate θ̂, f the share of the clicks so far and C the
final covariance, one Newton step gives θ̂(t) ≈ θ̂ + C (s(t) − f s(T)) / f, with the errors √(diag C / f).
"""

import itertools

import numpy as np

from streamest.arrays import Floats
from streamest.charts.history import History
from streamest.estimate.errors.uncertainty import assess
from streamest.estimate.likelihood.exact import BLOCK, Likelihood
from streamest.estimate.likelihood.expansion import Expansion
from streamest.filter.banks import make_bank
from streamest.filter.events import BEGIN, KIND

_STEPS, _LEAST_EVENTS = 64, 50


def history_of(likelihood: Likelihood, peak: Expansion) -> History:
    """In one pass over the record, with one candidate."""
    problem, record = likelihood.problem, likelihood.record
    experiment = problem.modes.experiment
    channels = tuple(detector.channel for detector in experiment.detectors)
    bank = make_bank(problem.modes, peak.theta[None], True, 1)
    state, totals = bank.start(), np.zeros(1 + len(channels))
    rows: list[Floats] = []
    scores = []
    ends = np.linspace(0, len(record), 1 + min(_STEPS, 1 + len(record) // _LEAST_EVENTS)).astype(int).tolist()
    for start, end in itertools.pairwise(ends):
        for first in range(start, end, BLOCK):
            state = bank.advance(state, events := record[first : min(first + BLOCK, end)])
            counts = np.bincount(events.codes[events.codes < BEGIN] % KIND, minlength=len(channels))
            totals = totals + np.array([events.waits.sum() * experiment.seconds_per_unit, *counts])
        if totals[0] > (rows[-1][0] if rows else 0) and totals[1:].any():
            rows.append(totals)
            scores.append(state.score[0].copy())
    if not rows:
        return History()
    table, spread = np.array(rows), assess(problem, peak)
    clicks = table[:, 1:].sum(axis=1)
    share = clicks[:, None] / clicks[-1]
    numbers = np.full((len(table), len(problem.names), 4), np.nan)
    steps = (np.array(scores) - share * scores[-1]) @ spread.covariance / share
    numbers[..., 0] = np.where(spread.undetermined, np.nan, problem.clip(peak.theta + steps))
    numbers[..., 1] = spread.errors / np.sqrt(share)
    estimates = np.column_stack([table[:, 0], clicks, np.ones(len(table)), numbers.reshape(len(table), -1)])
    return History(channels, table, problem.names, estimates, first_order=True)
