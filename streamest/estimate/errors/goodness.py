"""Goodness of fit: Pearson's test on the rescaled waits and channels.

Fitting pulls the histograms towards uniform along one direction per parameter, which the scores in each bin
reveal. Leaving those directions out keeps the statistic χ² (Dzhaparidze and Nikulin), and makes it blind to
small moves of the estimate while the record was read.
"""

import math

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.residuals import EDGES, Residuals
from streamest.estimate.reporting.report import GoodnessOfFit
from streamest.filter.bank.program import DetectorModes

_LEAST_EXPECTED = 20


def goodness_of_fit(modes: DetectorModes, residuals: Residuals) -> GoodnessOfFit:
    waits = [] if modes.keep == "channels" else [residuals.histograms[0]]
    channels = list(residuals.histograms[1:]) if len(modes.dead_times) > 1 else []
    statistic, p_value = _test(waits + channels)
    return GoodnessOfFit(statistic, p_value, _test(waits)[1], _test(channels)[1])


def _test(histograms: list[Floats]) -> tuple[float | None, float | None]:
    """The effect size and the p-value; None where there are too few clicks."""
    from scipy.special import chdtrc

    parts = [_standardised(histogram) for histogram in histograms if histogram[:, 0].sum()]
    if not parts:
        return None, None
    table = np.concatenate(parts)
    departures, pulls = table[:, 0], np.nan_to_num(table[:, 1:])
    axes, lengths, _ = np.linalg.svd(pulls / (np.linalg.norm(pulls, axis=0) + 1e-300), full_matrices=False)
    axes = axes[:, lengths > 1e-6]
    freedom = len(table) - len(parts) - axes.shape[1]
    if freedom < 1:
        return None, None
    chi_square = float(((departures - axes @ (departures @ axes)) ** 2).sum())
    clicks = max(
        histograms[0][:, 0].sum(),
        sum(histogram[:, 0].sum() for histogram in histograms[-2:]) * (len(parts) > 1),
    )
    return math.sqrt(chi_square / clicks), float(chdtrc(freedom, chi_square))


def _standardised(histogram: Floats) -> Floats:
    """Counts and scores less their expected shares, over the root of the expected count, in merged bins."""
    count = histogram[:, 0].sum()
    starts = [0]
    for index in range(1, len(histogram)):
        if min(EDGES[index] - EDGES[starts[-1]], 1 - EDGES[index]) * count >= _LEAST_EXPECTED:
            starts.append(index)
    shares = np.diff(EDGES[[*starts, -1]])[:, None]
    merged = np.add.reduceat(histogram, starts)
    return np.asarray((merged - shares * merged.sum(axis=0)) / np.sqrt(shares * count))
