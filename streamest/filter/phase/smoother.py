"""A smooth curve through noisy measurements of a phase: a Kalman smoother whose frequency walks at random."""

import math

import numpy as np

from streamest.arrays import Floats, Mask
from streamest.jit import kernel

# The variance of the frequency at the start, in (periods per unit of time)².
_FIRST_VARIANCE = 0.02**2


@kernel()
def smooth(steps: Floats, breaks: Mask, phases: Floats, variances: Floats, least: float) -> Floats:
    """Rows of the phase, the frequency and the phase's variance at each measurement; (N, 5), with two spare.

    The walk's strength is the likeliest of `least`, least / 10, least / 100...

    Args:
        steps: the time since the measurement before; about 1.
        breaks: where the phase may have jumped since then.
        phases, variances: the measurements, in periods and modulo 1.
        least: the variance of a typical measurement.
    """
    count = len(steps)
    rows, kept = np.empty((count, 5)), np.empty((count, 5))
    best, strength = np.inf, least
    for power in range(13):
        walk, cost, product = least * 10.0**-power, 0.0, 1.0
        phase, frequency, pp, pf, ff = phases[0], 0.0, 1.0, 0.0, _FIRST_VARIANCE
        for k in range(count):
            phase += 0.0 if breaks[k] else frequency * steps[k]
            pp, pf, ff = _predicted(pp, pf, ff, steps[k], breaks[k], walk)
            miss, total = phases[k] - phase, pp + variances[k]
            miss -= np.rint(miss)
            cost, product = cost + miss * miss / total, product * total / variances[k]
            if product > 1e100:
                cost, product = cost + math.log(product), 1.0
            phase, frequency = phase + pp / total * miss, frequency + pf / total * miss
            pp, pf, ff = pp * variances[k] / total, pf * variances[k] / total, ff - pf * pf / total
            rows[k, 0], rows[k, 1], rows[k, 2], rows[k, 3], rows[k, 4] = phase, frequency, pp, pf, ff
        cost += math.log(product)
        # A freer curve must be clearly likelier: it takes up some of the clicks' own spread.
        if power == 0 or cost < best + 2:
            best, strength, rows, kept = min(cost, best), walk, kept, rows
        elif cost > best + 100:
            break
    for k in range(count - 2, -1, -1):
        phase, frequency, pp, pf, ff = kept[k, 0], kept[k, 1], kept[k, 2], kept[k, 3], kept[k, 4]
        step = 0.0 if breaks[k + 1] else steps[k + 1]
        qp, qx, qf = _predicted(pp, pf, ff, steps[k + 1], breaks[k + 1], strength)
        # The gain is P Fᵀ Q⁻¹, with Q the predicted covariance.
        size, up, down = qp * qf - qx * qx, pp + step * pf, pf + step * ff
        a, b = (up * qf - pf * qx) / size, (pf * qp - up * qx) / size
        c, d = (down * qf - ff * qx) / size, (ff * qp - down * qx) / size
        x, y = kept[k + 1, 0] - phase - step * frequency, kept[k + 1, 1] - frequency
        u, v, w = kept[k + 1, 2] - qp, kept[k + 1, 3] - qx, kept[k + 1, 4] - qf
        kept[k, 0], kept[k, 1] = phase + a * x + b * y, frequency + c * x + d * y
        kept[k, 2] = pp + a * a * u + 2 * a * b * v + b * b * w
        kept[k, 3] = pf + a * c * u + (a * d + b * c) * v + b * d * w
        kept[k, 4] = ff + c * c * u + 2 * c * d * v + d * d * w
    return kept


@kernel()
def _predicted(
    pp: float, pf: float, ff: float, step: float, broken: bool, walk: float
) -> tuple[float, float, float]:
    """The covariance of phase and frequency a step later."""
    if broken:
        return pp + 1, pf, ff + min(walk * step, _FIRST_VARIANCE)
    added = walk * step
    return pp + step * (2 * pf + step * (ff + added / 3)), pf + step * (ff + added / 2), ff + added
