"""The kind of bank that an experiment needs."""

from numpy.typing import ArrayLike

from streamest.filter.bank import Bank, Care
from streamest.filter.bank.program import DetectorModes

# From so many coordinates on, the tables of eight candidates side by side outgrow the processor's cache.
LARGE = 65


def make_bank(
    modes: DetectorModes,
    theta: ArrayLike,
    derivatives: bool | list[int] = True,
    threads: int = 1,
    care: Care = "full",
) -> Bank:
    """A bank of the candidates `theta` (K, P), with tr ξ by all parameters, none, or those listed.

    Only a `TimedBank` saves work with less `care`. It is imported late: other experiments need no SciPy.
    """
    if modes.experiment.timed:
        from streamest.filter.timed.bank import TimedBank

        return TimedBank(modes, theta, derivatives, threads, care)
    if len(modes.trace) >= LARGE:
        from streamest.filter.large.bank import LargeBank

        return LargeBank(modes, theta, derivatives, threads)
    return Bank(modes, theta, derivatives, threads)
