"""What each method of computing the information is asked, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from streamest.arrays import Floats
from streamest.model import Experiment
from streamest.reference.renewal import Renewal
from streamest.reference.waits import WaitStatistics
from streamest.simulation.extent import Extent

# The lengths, as shares of the record, at which a method without sampling gives the information.
SHARES = np.arange(1, 9) / 8
# Per click, and with a parameter measured in its own range, less information than this is rounding error.
_NOTHING = 1e-19


@dataclass(frozen=True)
class Effort:
    """How hard to try.

    Attributes:
        tolerance: the relative error to reach on the diagonals of F and of its inverse.
        budget: the most work, in seconds of a nominal core. It is counted, never timed.
        samples: the fewest, where the budget allows. An eighth of them are always drawn.
        clicks: a trajectory is cut short no sooner than after about this many.
    """

    tolerance: float
    budget: float
    samples: int = 256
    clicks: int = 480


@dataclass(frozen=True)
class Request:
    """The arguments of `fisher`. `brief` leaves out all that the bound alone does not need."""

    experiment: Experiment
    extent: Extent
    keep: str
    effort: Effort
    method: str = "auto"
    score: bool = False
    seed: int = 0
    threads: int | None = 1
    progress: Callable[[float], None] | None = None
    brief: bool = False

    @property
    def floor(self) -> Floats:
        """The information per click that counts as none, (P,)."""
        return np.array([_NOTHING / (free.high - free.low) ** 2 for free in self.experiment.free])


@dataclass(frozen=True, eq=False)
class FisherEstimate:
    """`growth` and `rate` pair values with their errors on the first axis.

    Attributes:
        sizes: the lengths (K,) at which `growth` (2, K, P, P) is given; the last is the whole record.
        rate: the information per unit of length late in the record, (2, P, P).
        click_rate: the mean number of clicks per unit time.
        variance_error: the sampling error of the diagonal of F⁻¹, (P,).
        doubts: why the errors may be too small.
        notes: warnings that cast no doubt on the numbers.
    """

    method: str
    sizes: Floats
    growth: Floats
    rate: Floats
    click_rate: float
    variance_error: Floats | None = None
    trajectories: int = 0
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    renewal: Renewal | None = None
    waits: WaitStatistics | None = None

    @classmethod
    def linear(
        cls, method: str, size: float, click_rate: float, rate: Floats, error: Floats | None = None
    ) -> "FisherEstimate":
        """Information that grows at one `rate` throughout."""
        both = np.stack([rate, np.zeros_like(rate) if error is None else error])
        return cls(method, size * SHARES, size * SHARES[:, None, None] * both[:, None], both, click_rate)
