"""What an estimator says: plain immutable values, and their JSON form."""

from dataclasses import InitVar, asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from streamest.arrays import Floats, json_form

if TYPE_CHECKING:
    from streamest.estimate.checks.curves import Curves

Status = Literal["ok", "no_data", "at_boundary", "ambiguous", "unidentifiable"]
Matrix = list[list[float]]


@dataclass(frozen=True)
class Estimate:
    """One parameter. A field is None where the clicks do not determine it.

    Attributes:
        value: the maximum-likelihood estimate.
        std_error: its standard error, from the observed information.
        interval: a 95% confidence interval.
        robust_error: the standard error from the scatter of block scores.
        posterior_mean: under a flat prior on the ranges; with one or two free parameters.
        credible_interval: the central 95% of that posterior.
    """

    value: float | None = None
    std_error: float | None = None
    interval: tuple[float, float] | None = None
    robust_error: float | None = None
    posterior_mean: float | None = None
    credible_interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Root:
    """A zero of tr ξ."""

    value: float
    log_likelihood: float
    kind: Literal["maximum", "minimum"]


@dataclass(frozen=True)
class Rival:
    """Another maximum of the likelihood that the clicks do not rule out."""

    values: dict[str, float]
    log_likelihood: float


@dataclass(frozen=True)
class GoodnessOfFit:
    """Whether the model describes the clicks, by time rescaling.

    Attributes:
        statistic: the effect size: the root-mean-square relative departure of the residuals' density from
            uniform. It does not grow with the length of the record.
        p_value: for waiting times and channels together, allowing for the fitted parameters.
        waiting_times_p_value, channels_p_value: the same for each part alone.
    """

    statistic: float | None = None
    p_value: float | None = None
    waiting_times_p_value: float | None = None
    channels_p_value: float | None = None


@dataclass(frozen=True)
class Change:
    """Whether the source changed during the record, and after about how many clicks."""

    alarm: bool = False
    p_value: float | None = None
    after_clicks: int | None = None


@dataclass(frozen=True)
class Recent:
    """The estimate from the last `window` of the record."""

    status: Status
    clicks: int
    estimates: dict[str, Estimate]


@dataclass(frozen=True)
class Finding:
    """A reason to doubt the numbers. The message says what to change."""

    code: str
    message: str


@dataclass(frozen=True)
class Report:
    """The result of `replay`, `fit` or the daemon. Matrices follow the order of the free parameters.

    Two attributes are for drawing, and take no part in the JSON form or in comparisons.

    Attributes:
        curves: the record's histograms, with what the model expects of them at the estimate.
        scan: with one free parameter, values across its range, and the log-likelihood and tr ξ at each.
    """

    status: Status
    clicks: int
    dropped: dict[str, int]
    gaps: int
    duration_seconds: float
    warnings: list[str]
    estimates: dict[str, Estimate]
    log_likelihood: float | None = None
    roots: list[Root] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    score: dict[str, float] | None = None
    stochastic_fisher: Matrix | None = None
    observed_fisher: Matrix | None = None
    covariance: Matrix | None = None
    channels: dict[int, int] = field(default_factory=dict)
    goodness_of_fit: GoodnessOfFit = GoodnessOfFit()
    change: Change = Change()
    recent: Recent | None = None
    cramer_rao: dict[str, float | None] | None = None
    findings: list[Finding] = field(default_factory=list)
    derived: dict[str, Estimate] = field(default_factory=dict)
    units: dict[str, dict[str, Any]] = field(default_factory=dict)
    provenance: dict[str, Any] | None = None
    if TYPE_CHECKING:
        curves: Curves | None = None
        scan: tuple[Floats, Floats, Floats] | None = None
    else:
        curves: InitVar[Any] = None
        scan: InitVar[Any] = None

        def __post_init__(self, curves: Any, scan: Any) -> None:
            object.__setattr__(self, "curves", curves)
            object.__setattr__(self, "scan", scan)

    @property
    def trusted(self) -> bool:
        """Whether the status is ok and there is no finding."""
        return self.status == "ok" and not self.findings

    def _repr_html_(self) -> str:
        from streamest.estimate.reporting.notebook import report_table

        return report_table(self)

    def to_dict(self) -> dict[str, Any]:
        """The report as JSON holds it: lists, string keys, and None in place of NaN and infinity."""
        return {key: json_form(value) for key, value in asdict(self).items()} | {"trusted": self.trusted}
