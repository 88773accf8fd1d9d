"""Rows of plain numbers, read by NumPy alone: the compiler that the kernel needs takes 140 MB to load."""

import numpy as np

from streamest.arrays import Integers
from streamest.formats.tables.rows import POWERS_OF_TEN
from streamest.formats.text.layout import TextLayout

_DIGITS = b"0123456789"


def parse_plain(lines: bytes, first_line: int, layout: TextLayout) -> Integers | None:
    """What `kernel.parse_rows` gives, or None unless every line is unsigned numbers in the same pattern.

    Only the time may have a decimal mark, and no number may have over 18 digits.
    """
    time, channel, _, burst = layout.columns
    marks = lines.translate(None, _DIGITS)
    pattern = marks[: marks.find(b"\n") + 1]
    between = layout.delimiter.encode()
    whole = between * (layout.width - 1) + b"\n"
    points = [whole[:time] + point + whole[time:] for point in (b".", b",") if point != between]
    count = len(marks) // max(len(pattern), 1)
    if layout.group or pattern not in (whole, *points) or marks != pattern * count:
        return None
    if max(time, channel or 0, burst or 0) >= layout.width:
        return None
    data = np.frombuffer(lines, np.uint8)
    lengths = np.diff(np.flatnonzero(data - np.uint8(_DIGITS[0]) > 9), prepend=-1).reshape(count, -1) - 1
    if not 0 < lengths.min() <= lengths.max() <= 18:
        return None
    spaced = lines.translate(bytes.maketrans(pattern, b" " * len(pattern)))
    numbers = np.fromstring(spaced, np.int64, lengths.size, sep=" ").reshape(count, -1)

    out = np.zeros((6, count), np.int64)
    digits, decimals = out[:2]
    digits[:], out[2], out[3] = numbers[:, time], 1, np.arange(first_line, first_line + count)
    if has_point := pattern != whole:
        decimals[:] = lengths[:, time + 1]
        if np.max(lengths[:, time] + decimals) > 18:
            return None
        digits[:] = digits * POWERS_OF_TEN[decimals] + numbers[:, time + 1]
        padded = np.arange(count)
        while len(padded := padded[(digits[padded] % 10 == 0) & (decimals[padded] > 0)]):
            digits[padded] //= 10
            decimals[padded] -= 1
    for row, column in ((2, channel), (5, burst)):
        if column is not None:
            out[row] = numbers[:, column + (has_point and column > time)]
    return out if out[2].max() < 2**31 else None
