"""Rows of a table as they were written, and their exact conversion to tags."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Floats, Integers
from streamest.errors import InputError

LARGEST_TAG = 2**63 - 1
POWERS_OF_TEN = 10 ** np.arange(19, dtype=np.int64)
_FLOAT_NOISE = 2.0**-50


@dataclass(frozen=True, eq=False)
class Rows:
    """Times as digits × 10^(-decimals), with their channels and the line or row that each came from.

    `decimals` is None where every time is a whole number. `cut` says that some time had more digits than
    64 bits hold. `bursts` is the column of that name, if there is one.
    """

    digits: Integers
    decimals: Integers | None
    channels: NDArray[np.int32]
    numbers: Integers | range
    noun: str
    cut: bool = False
    bursts: Integers | None = None

    def place(self, index: int | np.integer) -> str:
        """Where a row is, as in "line 12"."""
        return f"{self.noun} {self.numbers[int(index)]}"

    def values(self, start: int = 0) -> Floats:
        """The times in their own unit, approximately."""
        return self.digits[start:] * 10.0 ** -(0 if self.decimals is None else self.decimals[start:])

    def shifted(self, places: int) -> Integers:
        """The times × 10^places, to the nearest whole number, in integer arithmetic."""
        if self.decimals is None and not places:
            return self.digits
        shift = np.broadcast_to(places - (0 if self.decimals is None else self.decimals), self.digits.shape)
        size = np.abs(self.digits)
        factor = POWERS_OF_TEN[np.clip(shift, 0, 18)]
        too_large = size > np.where(shift > 18, 0, LARGEST_TAG // factor)
        if too_large.any():
            raise InputError(
                f"{self.place(np.argmax(too_large))}: the time does not fit a 64-bit tag. "
                "Check its unit, or subtract the time of the first click."
            )
        size *= factor
        if shift.min() < 0:
            divisor = POWERS_OF_TEN[np.clip(-shift, 0, 18)]
            size, remainder = np.divmod(size, divisor)
            size = np.where(shift < -18, 0, size + (2 * remainder >= divisor))
        return np.where(self.digits < 0, -size, size)

    def finer_than(self, places: int) -> bool:
        """Whether a time has more than `places` decimals, apart from the noise of floating point."""
        if self.decimals is None or self.decimals.max() <= places:
            return False
        ticks = self.values() * 10.0**places
        return bool(np.any(np.abs(ticks - np.rint(ticks)) > _FLOAT_NOISE * np.abs(ticks)))

    def require_unit(self, unit: Decimal | None) -> None:
        """Refuse times with a fraction that nothing gives a unit to."""
        if unit is None and self.decimals is not None:
            first = np.argmax(self.decimals > 0)
            value = Decimal(int(self.digits[first])).scaleb(-int(self.decimals[first]))
            raise InputError(
                f"{self.place(first)}: the time {value} has decimals but no unit. Pass --unit "
                '(fs, ps, ns, us, ms or s), or state it in the column\'s name, as in "time (ns)".'
            )
