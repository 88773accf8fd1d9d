"""The loops that read and write rows of text."""

import numpy as np
from numpy.typing import NDArray

from streamest.arrays import Integers
from streamest.jit import kernel

DONE, BAD_TIME, BAD_CHANNEL, BAD_BURST, TOO_FEW, TOO_MANY = range(6)
_LINE_FEED, _SPACE, _QUOTE, _HASH, _PERCENT, _APOSTROPHE = b"\n \"#%'"
_PLUS, _COMMA, _MINUS, _POINT, _SLASH, _ZERO, _NINE, _EQUALS, _LOWER_E = b"+,-./09=e"
_ROOM = (2**63 - 1) // 10


@kernel()
def _number(data: NDArray[np.uint8], start: int, end: int, group: int) -> tuple[bool, int, int, bool]:
    """Read a field.

    Returns whether it is a number; its digits; its decimals, or minus the places that an exponent filled
    with 0; and whether it has further decimals that 64 bits have no room for.
    """
    negative = data[start] == _MINUS
    if negative or data[start] == _PLUS:
        start += 1
    digits = decimals = length = 0
    mark = last_group = -1
    at, cut = start, False
    while at < end:
        byte = int(data[at])
        if _ZERO <= byte <= _NINE:
            length += 1
            if digits < _ROOM or (digits == _ROOM and byte - _ZERO <= 7):
                digits = 10 * digits + byte - _ZERO
                decimals += mark >= 0
            elif mark < 0:
                return False, 0, 0, False
            else:
                cut |= byte != _ZERO
        elif byte == group and mark < 0 and length and (last_group < 0 or at - last_group == 4):
            last_group = at
        elif byte in (_POINT, _COMMA) and byte != group and mark < 0:
            mark = at
        else:
            break
        at += 1
    if not length or (last_group >= 0 and (mark if mark >= 0 else at) - last_group != 4):
        return False, 0, 0, False

    if at < end:
        sign = int(data[min(at + 1, end - 1)])
        first = at + 1 + (sign in (_PLUS, _MINUS))
        if data[at] | 32 != _LOWER_E or not 0 < end - first <= 3:
            return False, 0, 0, False
        exponent = 0
        for at in range(first, end):
            if not _ZERO <= data[at] <= _NINE:
                return False, 0, 0, False
            exponent = 10 * exponent + int(data[at]) - _ZERO
        decimals += exponent if sign == _MINUS else -exponent
    while decimals > 0 and digits % 10 == 0:
        digits //= 10
        decimals -= 1
    for _ in range(-decimals):
        if digits > _ROOM:
            return False, 0, 0, False
        digits *= 10
    return True, -digits if negative else digits, decimals, cut


@kernel()
def parse_rows(
    data: NDArray[np.uint8],
    at: int,
    line: int,
    count: int,
    layout: tuple[int, int, int, int, int, int],
    out: Integers,
) -> tuple[int, int, int, int]:
    """Parse the lines from byte `at`, the start of line number `line`, until the end or a bad one.

    `data` ends with a line feed. `layout` holds the delimiter, the thousands mark, the columns of the time,
    the channel and the burst (-1 for none), and the first column in which a number is a fault. The rows of
    `out` get digits, decimals, channels, line numbers, whether decimals were cut off, and bursts, from
    position `count` on. Returns the status, and `at`, `line` and `count` for the line at which it stopped.
    """
    delimiter, group, time_column, channel_column, burst_column, width = layout
    by_spaces = delimiter == _SPACE
    while at < len(data):
        line_start, column, status = at, 0, DONE
        found = filled = 0
        channel = 1
        more = True
        while more:
            while data[at] <= _SPACE and data[at] != _LINE_FEED and (by_spaces or data[at] != delimiter):
                at += 1
            start, quoted = at, False
            first = data[at]
            if not column and (first in (_HASH, _PERCENT) or (first == _SLASH and data[at + 1] == _SLASH)):
                break
            may_quote = first == _QUOTE or (first == _EQUALS and data[at + 1] == _QUOTE)
            comment = _HASH if column >= max(time_column, channel_column, burst_column) else _LINE_FEED
            while True:
                while _ZERO <= data[at] <= _NINE:
                    at += 1
                byte = int(data[at])
                quoted ^= may_quote and byte == _QUOTE
                ends_field = byte in (delimiter, comment) or (by_spaces and byte < _SPACE)
                if byte == _LINE_FEED or (ends_field and not quoted):
                    break
                at += 1
            end = at
            more = byte not in (_LINE_FEED, _HASH)
            at += more
            while start < end and (data[start] <= _SPACE or data[start] in (_QUOTE, _APOSTROPHE, _EQUALS)):
                start += 1
            while start < end and (data[end - 1] <= _SPACE or data[end - 1] in (_QUOTE, _APOSTROPHE)):
                end -= 1
            if start < end:
                filled += 1
                if column in (time_column, channel_column, burst_column) or column >= width:
                    valid, digits, decimals, cut = _number(data, start, end, group)
                    if column == time_column:
                        out[0, count], out[1, count], out[4, count] = digits, decimals, cut
                        status = status if valid else BAD_TIME
                    elif column == channel_column:
                        channel = digits
                        if status == DONE and not (valid and decimals <= 0 and abs(digits) < 2**31):
                            status = BAD_CHANNEL
                    elif column == burst_column:
                        out[5, count] = digits
                        if status == DONE and not (valid and decimals <= 0):
                            status = BAD_BURST
                    elif valid:
                        status = TOO_MANY
                    found += column < width
            column += 1
        if filled:
            if status == DONE and found < 1 + (channel_column >= 0) + (burst_column >= 0):
                status = TOO_FEW
            if status != DONE:
                return status, line_start, line, count
            out[2, count], out[3, count] = channel, line
            count += 1
        while data[at] != _LINE_FEED:
            at += 1
        at += 1
        line += 1
    return DONE, at, line, count


@kernel()
def format_rows(rows: Integers, out: NDArray[np.uint8]) -> int:
    """Write rows of (tag, channel) as CSV into the end of `out`, and return where they start."""
    at = len(out)
    ten = np.uint64(10)
    for row in range(len(rows) - 1, -1, -1):
        for column in (1, 0):
            at -= 1
            out[at] = _LINE_FEED if column else _COMMA
            size = np.uint64(abs(rows[row, column]))
            while True:
                at -= 1
                out[at] = np.uint64(_ZERO) + size % ten
                size //= ten
                if not size:
                    break
            if rows[row, column] < 0:
                at -= 1
                out[at] = _MINUS
    return at
