"""What `fisher` says."""

from dataclasses import asdict, dataclass, field
from typing import Any

from streamest.arrays import Floats, json_form
from streamest.reference.renewal import Renewal
from streamest.reference.waits import WaitStatistics


@dataclass(frozen=True, eq=False)
class Growth:
    """The information (K, P, P), with its errors, in the first `sizes` (K,) clicks or time of the record."""

    sizes: Floats
    fisher: Floats
    fisher_error: Floats


@dataclass(frozen=True, eq=False)
class FisherResult:
    """The information in one record. Matrices are (P, P), in the order of `parameters`.

    Attributes:
        fisher, fisher_error: F, and its Monte Carlo or quadrature error.
        cramer_rao, cramer_rao_error: the least standard deviation of each parameter while all are unknown,
            or None where the clicks cannot tell it; and the error of that figure.
        method: "renewal", "gillespie", or "moments" for the sample mean of a process with memory.
        clicks, time: the length of the record. One was asked for; the other is its mean.
        timed: whether `time` is the one that was asked for.
        rate, rate_error: the growth of F late in the record, per unit time if `timed`, else per click.
        unknowable: each direction {name: step} in which the parameters can move without changing the clicks.
        trajectories: how many were sampled.
        renewal: the waiting-time distribution and the parts of F, with the method "renewal".
        waits: the moments behind keep="mean".
    """

    parameters: tuple[str, ...]
    fisher: Floats
    fisher_error: Floats
    cramer_rao: dict[str, float | None]
    cramer_rao_error: dict[str, float | None]
    method: str
    keep: str
    clicks: float
    time: float
    timed: bool
    rate: Floats
    rate_error: Floats
    growth: Growth
    unknowable: list[dict[str, float]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    trajectories: int = 0
    renewal: Renewal | None = None
    waits: WaitStatistics | None = None

    def columns(self) -> dict[str, list[float]]:
        """The growth of each parameter's information, as a table."""
        table = {"time" if self.timed else "clicks": self.growth.sizes.tolist()}
        for index, name in enumerate(self.parameters):
            table[f"fisher_{name}"] = self.growth.fisher[:, index, index].tolist()
            table[f"fisher_error_{name}"] = self.growth.fisher_error[:, index, index].tolist()
        return table

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it."""
        parts = {"growth": asdict(self.growth), "waits": self.waits and asdict(self.waits)}
        if self.renewal is not None:
            parts["renewal"] = {name: getattr(self.renewal, name) for name in _RENEWAL_KEYS}
        return {name: json_form(value) for name, value in (vars(self) | parts).items()}


_RENEWAL_KEYS = (
    "transitions",
    "shares",
    "mean_waits",
    "wait_variances",
    "per_click",
    "channels",
    "times_given_channels",
    "moment_bound",
    "closed_form",
)
