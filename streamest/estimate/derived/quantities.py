"""What a report gains from the experiment file's [derived] table, its priors and its units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.derived import antibunching
from streamest.estimate.derived.profile import Function, function_intervals, profile_intervals
from streamest.estimate.errors.uncertainty import Z95, Spread
from streamest.estimate.likelihood.exact import Likelihood
from streamest.estimate.likelihood.expansion import Expansion, stencil
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Estimate, Finding, Report, Rival
from streamest.model import Experiment

# So many standard deviations between a prior and the clicks are a finding.
_CONFLICT = 4.0


def completed(
    report: Report, problem: Problem, peak: Expansion, spread: Spread, period: float | None = None
) -> Report:
    """With derived quantities and units, and with the prior left out of what describes the clicks alone.

    `period` is that of the pulses in the record, in `time_unit`.
    """
    experiment, prior = problem.modes.experiment, problem.prior
    jets = experiment.derive(peak.theta)[0]
    derived = {item.name: propagated(jets[:, q], spread) for q, item in enumerate(experiment.derived)}
    if not problem.modes.given:
        derived = derived | {
            name: value for name, value in _g2(problem, peak, spread, period).items() if name not in derived
        }
    report = replace(report, derived=derived, units=units_of(experiment, report.estimates | derived))
    conflicts = _conflicts(experiment, peak.theta, spread)
    notes = [finding.message for finding in conflicts] + [
        f"{item.name} is taken as constant: only `streamest fit` gives it a value for each stretch."
        for item in experiment.free
        if isinstance(item.per, float) and not problem.is_part
    ]
    report = replace(report, findings=report.findings + conflicts, warnings=report.warnings + notes)
    if not prior.information.any():
        return report
    # A measurement made elsewhere scatters too.
    scatter = (spread.covariance @ prior.information @ spread.covariance).diagonal().clip(0).tolist()
    return replace(
        report,
        log_likelihood=peak.value - float(prior.at(peak.theta)),
        observed_fisher=(peak.information - prior.information).tolist(),
        rivals=without_prior(report.rivals, prior),
        roots=[
            replace(r, log_likelihood=r.log_likelihood - float(prior.at(np.array([r.value]))))
            for r in report.roots
        ],
        estimates={
            name: replace(e, robust_error=e.robust_error and math.sqrt(e.robust_error**2 + variance))
            for (name, e), variance in zip(report.estimates.items(), scatter, strict=True)
        },
    )


def without_prior(rivals: list[Rival], prior: Expansion) -> list[Rival]:
    """With the log-likelihoods of the clicks alone."""
    return [
        Rival(r.values, r.log_likelihood - float(prior.at(np.array([*r.values.values()])))) for r in rivals
    ]


def propagated(jet: Floats, spread: Spread) -> Estimate:
    """A function's value, with the error that its gradient gives it. `jet` holds the two; (1 + P,).

    A combination that the clicks determine has an error even where its parameters have none.
    """
    value, gradient = float(jet[0]), jet[1:]
    if not math.isfinite(value):
        return Estimate()
    if not np.isfinite(gradient).all():
        return Estimate(value)
    variance = max(float(gradient @ spread.covariance @ gradient), 0.0)
    # The axes of the error ellipsoid include those along which the estimate may slide across the ranges.
    if spread.undetermined.any() and ((spread.axes @ gradient) ** 2).sum() > 1.1 * variance:
        return Estimate(value)
    error = math.sqrt(variance)
    return Estimate(value, error, (value - Z95 * error, value + Z95 * error))


def profiled(
    likelihood: Likelihood, peak: Expansion, spread: Spread, functions: dict[str, Function]
) -> dict[str, tuple[float, float]]:
    """The profile-likelihood intervals of those functions that have an error."""
    names = [name for name, f in functions.items() if propagated(f(peak.theta), spread).std_error]
    ends = function_intervals(likelihood, peak, spread, [functions[name] for name in names]).tolist()
    return {name: (low, high) for name, (low, high) in zip(names, ends, strict=True)}


def all_profiled(
    likelihood: Likelihood,
    peak: Expansion,
    spread: Spread,
    functions: dict[str, Function],
    columns: Sequence[int] | None = None,
) -> dict[str, tuple[float, float]]:
    """As `profiled`, and also of the parameters that are determined: all, or those of these columns."""
    ends = profile_intervals(likelihood, peak, spread, columns).tolist()
    own = {name: (a, b) for name, (a, b) in zip(likelihood.problem.names, ends, strict=True) if a <= b}
    return own | profiled(likelihood, peak, spread, functions)


def functions_of(experiment: Experiment, columns: Sequence[int] | None = None) -> dict[str, Function]:
    """The derived quantities as functions of all free parameters, or of those in these columns alone."""
    chosen = list(range(len(experiment.free)) if columns is None else columns)

    def function(q: int) -> Function:
        def jet(theta: Floats) -> Floats:
            point = experiment.reference
            point[chosen] = theta
            return experiment.derive(point)[0, [0, *(p + 1 for p in chosen)], q]

        return jet

    return {item.name: function(q) for q, item in enumerate(experiment.derived)}


def with_intervals(
    estimates: dict[str, Estimate], intervals: dict[str, tuple[float, float]]
) -> dict[str, Estimate]:
    return {name: replace(e, interval=intervals.get(name, e.interval)) for name, e in estimates.items()}


def units_of(experiment: Experiment, estimates: dict[str, Estimate]) -> dict[str, dict[str, Any]]:
    """For each name that has one, the unit that people see, and the factor that leads to it.

    The members of a series, such as t0[0] and t0[1], share the unit of the first.
    """
    owners: dict[str, Any] = {item.name: item for item in experiment.free}
    owners |= {item.name: item for item in experiment.derived}
    chosen, units = {}, {}
    for name, estimate in estimates.items():
        if (base := name.partition("[")[0]) in owners and estimate.value is not None:
            if base not in chosen:
                chosen[base] = owners[base].unit(estimate.value)
            if chosen[base].name:
                units[name] = {"unit": chosen[base].name, "factor": 1 / chosen[base].size}
    return units


def _conflicts(experiment: Experiment, theta: Floats, spread: Spread) -> list[Finding]:
    """Priors that the clicks contradict. If both are right, θ̂ − mean has the variance error² − σ²."""
    found = []
    for item, value, error in zip(experiment.free, theta.tolist(), spread.errors.tolist(), strict=True):
        if item.prior is None or math.isnan(error):
            continue
        pull = (value - item.prior.mean) / math.sqrt(
            max(item.prior.error**2 - error**2, item.prior.error**2 / 1e3)
        )
        if abs(pull) > _CONFLICT:
            side = "above" if pull > 0 else "below"
            message = (
                f"the clicks put {item.name} {abs(pull):.0f} errors {side} its prior, "
                "and the estimate is a compromise. Check the prior's mean, error and unit, or the model."
            )
            found.append(Finding("model", message))
    return found


def _g2(problem: Problem, peak: Expansion, spread: Spread, period: float | None) -> dict[str, Estimate]:
    experiment = problem.modes.experiment
    if period is None and experiment.pulses and experiment.pulses.period:
        period = experiment.pulses.period / experiment.seconds_per_unit
    points = stencil(problem, peak.theta, central=False)
    values, steps = antibunching.g2_zero(experiment, points, period), points[1:].diagonal() - peak.theta
    changes = values[1:] - values[0]
    changes[np.abs(changes) < 1e-13 * values[0]] = 0
    jets = np.vstack([values[0], changes / steps[:, None]])
    found = {name: propagated(jet, spread) for name, jet in zip(antibunching.NAMES, jets.T, strict=True)}
    return {
        name: replace(e, interval=e.interval and (max(e.interval[0], 0.0), e.interval[1]))
        for name, e in found.items()
    }
