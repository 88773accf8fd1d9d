"""What the scatter between stretches of the record says: a robust error, and whether the source changed."""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.residuals import SHAPES, Residuals
from streamest.estimate.errors.uncertainty import Spread
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.reporting.report import Change

# The bound on the chance that one report of a steady source raises the alarm.
FALSE_ALARM = 1e-9
# The chance that a steady source gives the finding `drift`, whose tests are sharper than the alarm's.
_FALSE_DRIFT = 1e-4
_PARTS = 16


@dataclass(frozen=True, eq=False)
class Drift:
    """After about how many events the source changed most clearly, and θ before and after."""

    after: int
    early: Floats
    late: Floats


def drift_of(residuals: Residuals, peak: Expansion, spread: Spread, records: int) -> Drift | None:
    """Test each feature's means over sixteen parts of the record for a trend, a step, and any scatter.

    The variance is the model's, or that between neighbouring stretches where it is more. A score must show
    the change both clipped, which tames its tails, and whole, whose mean does not move with the estimate.
    So many `records` are tested together.
    """
    from scipy.special import chdtrc

    stretches, size = residuals.stretches[residuals.stretches[:, 0] > 0], len(peak.theta)
    counts, total = stretches[:, :1], stretches[:, 0].sum()
    if len(stretches) < 2 * _PARTS:
        return None
    scores = (
        stretches[:, 1 : 1 + size]
        - (counts * peak.theta - stretches[:, 1 + size : 1 + 2 * size]) @ peak.information / total
    )
    sums, squares = np.hsplit(stretches[:, 1 + 2 * size :], 2)
    columns, squares = np.hstack([scores, sums]), np.hstack([squares[:, :size], squares])
    columns = columns - counts * columns.sum(axis=0) / total
    steps = np.sort(np.diff(columns[:-1], axis=0) ** 2, axis=0)[:-1].mean(axis=0) / (2 * counts[0])
    variance = np.maximum(squares.sum(axis=0) / total, 1.1 * steps) + 1e-300
    starts = np.arange(_PARTS) * len(stretches) // _PARTS
    parts, sizes = np.add.reduceat(columns, starts) / np.sqrt(variance), np.add.reduceat(counts, starts)
    before, times = sizes.cumsum()[:-1, None], sizes.cumsum() - sizes[:, 0] / 2 - total / 2
    splits = parts.cumsum(axis=0)[:-1] ** 2 / (before * (1 - before / total))
    trend = (times @ parts) ** 2 / (times**2 @ sizes)
    chances = np.array(
        [
            chdtrc(1, trend),
            10 * chdtrc(1, splits.max(axis=0)),
            10 * chdtrc(_PARTS - 1, (parts**2 / sizes).sum(axis=0)),
        ]
    )
    chances = np.hstack([np.maximum(chances[:, :size], chances[:, size : 2 * size]), chances[:, 2 * size :]])
    change = change_of(residuals)
    if chances.min() * chances.size * records >= _FALSE_DRIFT and not change.alarm:
        return None
    after = change.after_clicks or int(before[splits[:, size + chances.min(axis=0).argmin()].argmax(), 0])
    shift = spread.covariance @ columns[counts.cumsum() <= after, :size].sum(axis=0) * total
    return Drift(after, peak.theta + shift / after, peak.theta - shift / max(total - after, 1))


def robust_errors(residuals: Residuals, peak: Expansion, spread: Spread) -> Floats:
    """The sandwich errors, from the scatter of the stretches' scores; NaN where there are too few."""
    size = len(peak.theta)
    stretches = residuals.stretches[residuals.stretches[:, 0] > 0]
    if len(stretches) < 10:
        return np.full(size, np.nan)
    counts, scores, places = np.split(stretches[:, : 1 + 2 * size], [1, 1 + size], axis=1)
    # Each stretch was scored where the estimate then stood.
    scores = scores - (counts * peak.theta - places) @ peak.information / counts.sum()
    return sandwich(scores - counts * scores.sum(axis=0) / counts.sum(), spread)


def sandwich(scores: Floats, spread: Spread) -> Floats:
    """The errors that follow from the scores of independent stretches, less their mean."""
    shifts = scores @ spread.covariance
    errors = np.sqrt((shifts**2).sum(axis=0) / (1 - 1 / len(shifts)))
    # At a point of symmetry, such as no detuning, every score vanishes, and its scatter says nothing.
    return np.where(errors > 0.03 * spread.errors, errors, np.nan)


def change_of(residuals: Residuals) -> Change:
    """Compare each feature's mean before and after every boundary between stretches.

    Under the model the features are bounded martingale differences, so Bernstein's inequality bounds the
    chance of each contrast, and the sum of the bounds covers them all. Where neighbouring stretches differ
    more than the model says, their scatter takes the place of its variance: a steady source that the model
    describes badly is no change.
    """
    stretches = residuals.stretches[residuals.stretches[:, 0] > 0]
    if len(stretches) < 10:
        return Change()
    counts, total = stretches[:, :1], stretches[:, 0].sum()
    size = len(residuals.clip)
    sums, squares = np.hsplit(stretches[:, 1 + 2 * size :], 2)
    # A score's size depends on where the estimate stood, so each side of a boundary has its own variance.
    variances = np.maximum(squares / counts - (sums.sum(axis=0) / total) ** 2, 0)
    # The largest difference is left out, since it may be the change itself.
    steps = np.sort(np.diff(sums[:-1], axis=0) ** 2, axis=0)[:-2]
    excess = steps.mean(axis=0) / (2 * counts[0]) / (variances.mean(axis=0) + 1e-300)
    scatter = np.cumsum(variances * counts, axis=0) * np.maximum(excess, 1)
    before = np.cumsum(counts, axis=0)[:-1]

    def contrast_of(columns: Floats) -> Floats:
        early = np.cumsum(columns, axis=0)[:-1]
        return np.asarray(np.abs(early / before - (columns.sum(axis=0) - early) / (total - before)))

    # Clipping gives a score a mean that moves with the estimate, so the whole score must show the change too.
    contrast = contrast_of(sums)
    contrast[:, :size] = np.minimum(contrast[:, :size], contrast_of(stretches[:, 1 : 1 + size]))
    bound = (np.append(residuals.clip, np.ones(SHAPES)) + np.abs(sums.sum(axis=0)) / total) / np.minimum(
        before, total - before
    )
    noise = scatter[:-1] / before**2 + (scatter[-1] - scatter[:-1]) / (total - before) ** 2
    noise += bound * contrast / 3
    evidence = contrast**2 / (2 * noise + 1e-300)
    p_value = min(1.0, 2 * evidence.size * float(np.exp(-evidence.max())))
    if p_value >= FALSE_ALARM:
        return Change(False, p_value)
    return Change(True, p_value, int(before[evidence.max(axis=1).argmax(), 0]))
