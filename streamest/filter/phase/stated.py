"""Phases under a period that is known exactly, counted from tag 0."""

from fractions import Fraction

import numpy as np

from streamest.arrays import Floats, Integers


def remainders(tags: Integers, period: Fraction) -> Floats:
    """tags mod period, in ticks: exact for a simple fraction, else to 10⁻¹⁵ of a period, at any int64 tag."""
    above, below = period.numerator, period.denominator
    if above * below < 2**63:
        whole = tags % above
        return whole.astype(float) if below == 1 else whole * below % above / below
    # 1 / period in 128 binary places. The product with the first 64 wraps round, and so sheds whole periods.
    high, low = divmod((below << 128) // above % 2**128, 2**64)
    turns = (tags.view(np.uint64) * np.uint64(high)).view(np.int64) * 2.0**-64 + tags * (low * 2.0**-128)
    return np.asarray((turns - np.floor(turns)) * float(period))
