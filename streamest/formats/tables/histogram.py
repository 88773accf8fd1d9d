"""Telling a histogram, such as a decay or a correlation curve, from a list of clicks."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError

_COUNTS = re.compile(
    r"(?<![a-z])(counts?|cnts?|cps|intensity|intensität|photons|events|coincidences?|occurrences?|frequency"
    r"|hist(ogram)?|decay|irf|g2|signal|amplitude|ereignisse|anzahl)(?![a-z])",
    re.IGNORECASE,
)
_FEWEST_BINS = 16


def refuse_histogram(samples: Mapping[int, Floats], names: Sequence[str], named_times: Sequence[int]) -> None:
    """Refuse evenly spaced bins beside counts, and counts alone, unless some column holds arrival times.

    Args:
        samples: the first values of the numeric columns, by position.
        named_times: the columns whose names say that they hold times.
    """
    even = [at for at, values in samples.items() if is_even(values)]
    others = {at: values for at, values in samples.items() if at not in even}
    counted = [at for at in others if at < len(names) and _COUNTS.search(names[at]) and at not in named_times]
    if any(at in named_times or _arrives(values) for at, values in others.items()):
        return
    varied = [at for at, values in others.items() if _could_be_counts(values, repeats=not even)]
    if even and (counted or (varied and len(samples[even[0]]) >= _FEWEST_BINS)):
        evidence = (
            f"column {even[0] + 1} is evenly spaced, and column {(counted or varied)[0] + 1} holds counts"
        )
    elif others and (len(counted) == len(others) or len(varied) == len(others)):
        evidence = f"column {min(others) + 1} holds counts, and no column holds arrival times"
    else:
        return
    raise InputError(
        f"seems to be a histogram, such as a decay curve: {evidence}. The time of every click is needed: "
        "record in a time-tagged mode (TTTR or FIFO), and pass that file."
    )


def is_even(values: Floats) -> bool:
    """Whether these rise in equal steps, but for the rounding of their last digit."""
    if len(values) < 4 or values[-1] <= values[0]:
        return False
    line = np.linspace(values[0], values[-1], len(values))
    return bool(
        np.abs(values - line).max() <= (0.2 if len(values) >= _FEWEST_BINS else 0.01) * (line[1] - line[0])
    )


def _arrives(values: Floats) -> bool:
    """Whether these mostly rise, as arrival times do and a histogram's counts do not."""
    steps = np.diff(values)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(
        np.abs(values).max(initial=0) > 2**40 or (rises >= len(steps) / 2 and falls <= len(steps) / 8)
    )


def _could_be_counts(values: Floats, repeats: bool) -> bool:
    """Too varied for channels. With `repeats`, also whole and recurring out of order, as tags are not."""
    distinct = len(np.unique(values))
    if not repeats:
        return bool(distinct > 8 and (values.max() > 64 or np.any(values != np.rint(values))))
    unordered = min(np.count_nonzero(np.diff(values) < 0), np.count_nonzero(np.diff(values) > 0))
    whole = len(values) >= 64 and values.min() >= 0 and np.all(values == np.rint(values))
    return bool(whole and 8 < distinct < 0.9 * len(values) and unordered > len(values) / 8)
