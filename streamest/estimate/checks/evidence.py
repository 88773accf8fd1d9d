"""What every check is given: a record's counts, and the estimate from it."""

from dataclasses import dataclass
from functools import cached_property

from streamest.estimate.checks.expected.counts import Source, source_of
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.checks.words import Words
from streamest.estimate.errors.uncertainty import Spread
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import GoodnessOfFit
from streamest.estimate.running.tracking import Tracking
from streamest.filter.intake.tally import Tally

BAD_FIT = 1e-4


@dataclass(eq=False)
class Evidence:
    """What the checks look at.

    Attributes:
        doubt: why the maximum may not be the highest, or not exact.
        thorough: whether to take the time to look for a period, and to refit each suspect in full.
        unit: the time unit, in seconds.
        misfit: whether the goodness of fit rejects the model.
    """

    problem: Problem
    tally: Tally
    histograms: Histograms
    tracking: Tracking
    peak: Expansion
    spread: Spread
    fit: GoodnessOfFit
    doubt: str | None
    thorough: bool

    def __post_init__(self) -> None:
        self.modes, self.theta = self.problem.modes, self.peak.theta
        self.unit = self.modes.experiment.seconds_per_unit
        self.words = Words(self.modes.experiment, self.theta, self.spread.errors)
        self.misfit = self.fit.p_value is not None and self.fit.p_value * self.problem.parts < BAD_FIT
        self.has_times = self.modes.keep != "channels" and self.histograms.duration > 0

    @cached_property
    def source(self) -> Source | None:
        """At the estimate."""
        return source_of(self.modes, self.histograms, self.theta[None])
