"""The warnings of a report: what is wrong, and what to change."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from streamest.arrays import Floats
from streamest.estimate.errors.uncertainty import Z95, Spread
from streamest.estimate.likelihood.problem import Problem
from streamest.estimate.reporting.report import Estimate, Finding, Report, Rival
from streamest.filter.bank.program import DetectorModes
from streamest.filter.intake import Tally

SKEWED = "far from Gaussian"
_MOSTLY_DROPPED, _WRONG_RATE = "most clicks were dropped", "the click rate"


def input_warnings(modes: DetectorModes, tally: Tally, resolution: float | None = None) -> list[str]:
    """About what went in. Signs that the file and the experiment do not belong together come first.

    A result that has no findings gives its tick as `resolution`, and is warned of what they would say.
    """
    total = tally.clicks + sum(tally.dropped.values())
    listed = ", ".join(map(str, tally.channels))
    strangers = ", ".join(map(str, tally.strangers))
    causes = {
        "unknown_channel": f"are on channels that no detector has ({strangers}). "
        f"The experiment's channel numbers are {listed}",
        "late": "arrived out of order by more than record.reorder, and their time counts as silence. "
        "Raise reorder, or check the tick",
        "dead_time": "came while their detector should have been blind. Check dead_time, the tick and "
        "the time unit of the file; `streamest inspect` shows the shortest intervals",
        "impossible": "cannot happen in this model. Check the channel numbers, or allow for missed clicks "
        "and dark counts",
        "outside": "lie outside record.start and record.end. Check these, and the tick",
    }
    counts = tally.dropped | {"late": tally.dropped["late"] - tally.wild}
    dropped = [
        f"{count} of {total} clicks {causes[reason]}."
        for reason, count in sorted(counts.items(), key=lambda item: -item[1])
        if count
    ]
    rate = _rate_warning(modes, tally)
    warnings = [*rate, *dropped]
    if dropped and tally.clicks < total / 2:
        warnings = [f"{_MOSTLY_DROPPED}: {dropped[0]}", *rate, *dropped[1:]]
    if tally.wild:
        warnings.append(f"{tally.wild} wild tags lay far ahead of the clicks around them, and count as late.")
    if tally.restarts:
        warnings.append(f"the clock jumped {tally.restarts} times without notice; each counts as a gap.")
    if resolution is None:
        return warnings + modes.experiment.warnings
    if tally.clicks >= 1000 and (silent := [str(c) for c, count in tally.channels.items() if not count]):
        warnings.append(f"no click came on channel {', '.join(silent)}. Check the channel numbers.")
    share = resolution * modes.experiment.seconds_per_unit * tally.clicks / (tally.seconds or np.inf)
    if share > 0.05 and tally.clicks >= 20 and modes.keep != "channels":
        warnings.append(f"the tick is {share:.2g} of the mean wait: rounding to it biases the estimate.")
    return warnings + modes.experiment.warnings


def estimate_warnings(problem: Problem, report: Report, theta: Floats, spread: Spread) -> list[str]:
    """About the estimate."""
    names, warnings = np.array(list(report.estimates), object), []
    if spread.undetermined.any():
        warnings.append(
            f"the clicks do not determine {', '.join(names[spread.undetermined])}: other values "
            "across the range fit as well. "
            + ("Fix a parameter." if spread.ridges else "Record for longer, or fix a parameter.")
        )
    for p in np.flatnonzero(spread.on_limit & ~spread.undetermined):
        warnings.append(
            f"{names[p]} = {theta[p]:.6g} is at the end of its range, where the error bars do not hold. "
            "Widen the range if it can be."
        )
    near = problem.margin(theta) < Z95 * spread.errors
    for p in np.flatnonzero(near & ~spread.on_limit):
        warnings.append(
            f"{names[p]} = {theta[p]:.6g} is within two errors of the end of its range, where they hold only "
            "roughly. Quote the interval that `streamest fit` gives."
        )
    warnings += rival_warnings(report.rivals)
    fit = report.goodness_of_fit
    doubtful = fit.p_value is not None and fit.p_value < 0.01
    for name, estimate in report.estimates.items():
        # Under a model that fits, the two errors differ only by the noise of a few telling clicks.
        if doubtful and (estimate.robust_error or 0) > 1.5 * (estimate.std_error or np.inf):
            warnings.append(f"{name} scatters more than the model says: quote its robust_error.")
    return warnings


def with_findings(report: Report, findings: Iterable[Finding]) -> Report:
    """With further findings, which go before a `model` that they may explain, and among the warnings."""
    new = [finding for finding in findings if finding not in report.findings]
    vague = [k for k, finding in enumerate(report.findings) if finding.code == "model"]
    place = vague[0] if vague else len(report.findings)
    return replace(
        report,
        findings=[*report.findings[:place], *new, *report.findings[place:]],
        warnings=report.warnings + [f.message for f in new if f.message not in report.warnings],
    )


def with_file_notes(report: Report, records: Iterable[object]) -> Report:
    """With the warnings and findings of the recordings, once read. A code is given only once."""
    records, codes, findings = list(records), {finding.code for finding in report.findings}, []
    for record in records:
        for code, message in getattr(record, "findings", ()):
            if code not in codes:
                findings.append(Finding(code, f"{getattr(record, 'path', 'record')}: {message}"))
                codes.add(code)
    # What is wrong with the file comes before all that follows from it.
    noted = replace(report, findings=[], warnings=with_file_warnings(report.warnings, records))
    return replace(with_findings(noted, findings), findings=findings + report.findings)


def with_file_warnings(warnings: list[str], records: Iterable[object]) -> list[str]:
    """Add what the recordings, once read, say of themselves. Signs of a mismatch stay first."""
    notes = [
        f"{getattr(record, 'path', 'record')}: {note}"
        for record in records
        for note in getattr(record, "warnings", ())
    ]
    first = [warning for warning in warnings if warning.startswith((_MOSTLY_DROPPED, _WRONG_RATE))]
    return first + notes + warnings[len(first) :]


def skew_warnings(estimates: dict[str, Estimate]) -> list[str]:
    """Of parameters whose profile reaches much further than their error says."""
    names = [
        name
        for name, e in estimates.items()
        if e.value is not None and e.std_error and e.interval
        if max(e.value - e.interval[0], e.interval[1] - e.value) > 1.4 * Z95 * e.std_error
    ]
    listed = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
    return [f"the likelihood of {listed} is {SKEWED}: quote the interval, not std_error."] * bool(names)


def crowded_warnings(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count} clicks overlapped with too many others within the jitter to be integrated exactly, and "
        "were taken at their tags."
    ]


def forbidden_warnings(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count} clicks are impossible at these parameter values. Allow for dark counts or missed clicks."
    ]


def _rate_warning(modes: DetectorModes, tally: Tally) -> list[str]:
    if tally.clicks < 20:
        return []
    slowest, fastest = modes.click_rates
    rate = (tally.clicks - 1) / tally.seconds if tally.seconds else np.inf
    if slowest / 10 <= rate <= fastest * 3:
        return []
    return [
        f"{_WRONG_RATE}, {rate:.3g} a second, is far from any that the model can give ({slowest:.3g} to "
        f"{fastest:.3g}). Check the tick, time_unit, the efficiencies and the channel numbers."
    ]


def rival_warnings(rivals: list[Rival]) -> list[str]:
    places = (", ".join(f"{name} = {value:.6g}" for name, value in rival.values.items()) for rival in rivals)
    return [f"{place} fits nearly as well. Narrow the ranges if you can rule it out." for place in places]
