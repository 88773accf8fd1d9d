"""The search by the wide bank alone, for one parameter of a large model on a short record.

There a candidate's tables cost more than its clicks, a step on the histogram of waits costs about as much,
and the report needs the wide bank anyway.
"""

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.search.climbing import HOPELESS
from streamest.estimate.search.roots import crossings
from streamest.filter.bank import State
from streamest.filter.banks import LARGE

_MOST_EVENTS, _FEWEST_CANDIDATES = 8192, 32


def survey_range(whole: Likelihood) -> tuple[State | None, list[Floats]]:
    """The wide bank's state, if it was worth running; and the maxima, if it resolves the whole range."""
    problem = whole.problem
    if len(problem.names) > 1 or len(problem.modes.trace) < LARGE or len(whole.record) > _MOST_EVENTS:
        return None, []
    if len((bank := problem.wide(whole.threads)).theta) < _FEWEST_CANDIDATES:
        return None, []
    wide, grid = whole.run(bank), bank.theta[:, 0]
    values, score = wide.log_likelihood, wide.score[:, 0]
    # Between every two candidates, tr ξ must account for the change: else a hill may hide there.
    misfit = np.abs(np.diff(values) / np.diff(grid) - (score[1:] + score[:-1]) / 2)
    if wide.forbidden.any() or not (misfit < 0.1 * (np.abs(score[1:]) + np.abs(score[:-1]))).all():
        return wide, []
    tops = [(top.value, top.theta) for top in crossings(grid, wide) if top.information[0, 0] > 0]
    tops += [(values[k], bank.theta[k]) for k, outward in ((0, -1), (-1, 1)) if outward * score[k] >= 0]
    if max((value for value, _ in tops), default=-np.inf) < values.max() - 1e-3:
        return wide, []
    return wide, [theta for value, theta in tops if value > values.max() - HOPELESS]
