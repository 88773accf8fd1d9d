"""Times in messages."""

import math

_UNITS = (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9), ("ps", 1e-12), ("fs", 1e-15))


def duration(seconds: float, digits: int = 3, down: bool = False) -> str:
    """As an experiment file can read it, such as "77 ns"."""
    if not seconds:
        return "0 s"
    step = 10.0 ** (math.floor(math.log10(abs(seconds))) + 1 - digits)
    seconds = (math.floor(seconds / step + 1e-9) if down else round(seconds / step)) * step
    name, size = next((unit for unit in _UNITS if abs(seconds) >= unit[1] * (1 - 1e-9)), _UNITS[-1])
    return f"{seconds / size:.{max(digits, 6)}g} {name}"
