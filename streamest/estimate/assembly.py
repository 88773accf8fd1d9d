"""Putting a report together."""

import math
from dataclasses import replace

import numpy as np

from streamest.estimate.checks.curves import Curves
from streamest.estimate.checks.evidence import Evidence
from streamest.estimate.checks.findings import findings_of
from streamest.estimate.checks.histograms import Histograms
from streamest.estimate.checks.record import strangers
from streamest.estimate.derived.quantities import completed
from streamest.estimate.errors import advice
from streamest.estimate.errors.drift import change_of, robust_errors, sandwich
from streamest.estimate.errors.goodness import goodness_of_fit
from streamest.estimate.errors.posterior import WITHHELD, posterior
from streamest.estimate.errors.uncertainty import assess, estimates_of, is_gaussian, rivals_of, status_of
from streamest.estimate.likelihood.exact import Likelihood, blocks
from streamest.estimate.likelihood.expansion import Expansion
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Estimate, Report
from streamest.estimate.running.tracking import Tracking
from streamest.estimate.search.roots import roots
from streamest.filter.intake import Tally


def empty_report(problem: Problem, tally: Tally, resolution: float | None = None) -> Report:
    """What went in, with no estimate."""
    warnings = advice.input_warnings(problem.modes, tally, resolution)
    estimates = dict.fromkeys(problem.names, Estimate())
    counts = tally.clicks, tally.dropped, tally.gaps, tally.seconds
    return Report("no_data", *counts, warnings, estimates, channels=tally.channels)


def report_without_estimate(problem: Problem, tally: Tally) -> Report:
    """For a record in which nothing enters the likelihood."""
    return advice.with_findings(empty_report(problem, tally), strangers(tally))


def full_report(
    problem: Problem,
    tally: Tally,
    histograms: Histograms,
    tracking: Tracking,
    peaks: list[Expansion] | None,
    exact: Likelihood | None,
    diagnostics: bool,
    doubt: str | None = None,
) -> Report:
    """With what follows from the `peaks` of an `exact` likelihood, or else from the tracked ones.

    `doubt` is that of the search with which the tracking began.
    """
    report = empty_report(problem, tally)
    warnings = advice.forbidden_warnings(tracking.forbidden) + advice.crowded_warnings(tracking.crowded)
    doubt = getattr(peaks, "doubt", doubt)
    shape, top = exact, None
    if peaks is None:
        peaks, top, trusted = tracking.peaks()
        shape = top.stand_in if top else None
        if not trusted:
            doubt = (
                "the estimate has moved far since the record began, so it is approximate, and its error bars "
                "do not cover that. `streamest fit` on a recording gives the exact maximum."
            )
    best, spread, score = peaks[0], assess(problem, peaks[0]), tracking.reference_score
    rivals = rivals_of(problem, peaks, spread)
    status = status_of(spread, rivals)
    if status == "ok" and shape is not None and not is_gaussian(shape, best, spread):
        warnings.append(
            f"the likelihood is {advice.SKEWED}, so std_error understates the uncertainty. Quote the "
            "interval that `streamest fit` gives, or record for longer."
        )
    estimates = estimates_of(problem, best.theta, spread)
    if top is not None and top.stand_in is not None and top.scores is not None:
        # The residuals were scored at earlier estimates, which is near enough only for a quadratic.
        weights = np.abs(top.stand_in.weights)[:, None]
        robust = sandwich((top.scores - top.scores.mean(axis=0)) * weights**0.5, spread)
        # A sample knows the height of another maximum only where a symmetry sets it.
        heights = top.stand_in.values(np.array([peak.theta for peak in peaks[1:] or peaks]))
        if not np.allclose(heights, [peak.value for peak in peaks[1:] or peaks], 0, 0.1):
            shape = None
    else:
        robust = robust_errors(tracking.residuals, best, spread)
    for name, error in zip(problem.names, robust.tolist(), strict=True):
        estimates[name] = replace(estimates[name], robust_error=None if math.isnan(error) else error)
    if diagnostics and (summary := posterior(problem, peaks, spread, shape)) is not None:
        for name, (mean, low, high) in zip(problem.names, summary.T.tolist(), strict=True):
            estimates[name] = replace(estimates[name], posterior_mean=mean, credible_interval=(low, high))
    elif diagnostics and len(problem.names) <= 2 and not problem.is_part:
        warnings.append(WITHHELD)
    grid, wide = tracking.wide_bank.theta[:, 0], tracking.wide if diagnostics else None
    report = replace(
        report,
        status=status,
        estimates=estimates,
        log_likelihood=float(best.value),
        roots=roots(grid, wide, peaks, exact) if len(score) == 1 else [],
        rivals=rivals,
        score=problem.named(score),
        stochastic_fisher=np.outer(score, score).tolist(),
        observed_fisher=best.information.tolist(),
        covariance=None if spread.undetermined.any() else spread.covariance.tolist(),
        goodness_of_fit=goodness_of_fit(problem.modes, tracking.residuals),
        change=change_of(tracking.residuals),
        curves=Curves(problem.modes, lambda: histograms, best.theta) if diagnostics else None,
        scan=(grid, wide.log_likelihood, wide.score[:, 0]) if wide is not None and len(score) == 1 else None,
    )
    warnings = report.warnings + advice.estimate_warnings(problem, report, best.theta, spread) + warnings
    evidence = Evidence(
        problem, tally, histograms, tracking, best, spread, report.goodness_of_fit, doubt, diagnostics
    )
    findings, asides = findings_of(evidence)
    report = advice.with_findings(replace(report, warnings=warnings + asides), findings)
    return completed(report, problem, best, spread, tracking.period)


def report_at(
    exact: Likelihood,
    peaks: list[Expansion],
    tally: Tally,
    resolution: float,
    diagnostics: bool = True,
    histograms: Histograms | None = None,
) -> Report:
    """The report on a record that can be read again, whose maxima are known. `resolution` is the tick."""
    problem = exact.problem
    if histograms is None:
        histograms = Histograms(problem.modes)
        for events in blocks(exact.record):
            histograms.add(events, resolution)
    tracking = Tracking.of(exact, peaks, resolution, diagnostics and len(problem.names) == 1)
    return full_report(problem, tally, histograms, tracking, peaks, exact, diagnostics)
