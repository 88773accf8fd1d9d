"""What the files and stretches of a joint fit say together: their findings, and whether they agree."""

import math

import numpy as np

from streamest.estimate.errors.advice import SKEWED
from streamest.estimate.errors.uncertainty import Spread
from streamest.estimate.joint.shared import Evaluation, Key
from streamest.estimate.reporting.report import Finding, GoodnessOfFit, Report
from streamest.model import Experiment

UNVOUCHED = Finding(
    "search",
    "no two starts of the search climbed to the same maximum, so a higher one may exist. Narrow the ranges "
    "of the shared parameters.",
)

_FALSE_ALARM, _MOST_WARNINGS = 1e-5, 12


def gathered(
    pieces: list[tuple[str, Report]], files: list[tuple[str, Report]]
) -> tuple[list[Finding], list[str]]:
    """The findings and the other warnings of labelled reports. What all pieces say needs no label.

    `files` are the reports on what went into the files that were cut into stretches.
    """
    by_code: dict[str, list[tuple[str, str]]] = {}
    by_text: dict[str, list[str]] = {}
    for label, report in files + pieces:
        for finding in report.findings:
            by_code.setdefault(finding.code, []).append((label, finding.message))
        for warning in report.warnings:
            # A piece sees the other clicks as Gaussian, so the joint profiles judge skew better than it can.
            if SKEWED not in warning and all(warning != finding.message for finding in report.findings):
                by_text.setdefault(warning, []).append(label)

    def told(labels: list[str], text: str) -> str:
        labels = list(dict.fromkeys(labels))
        if len(labels) >= len(pieces):
            return text
        return f"{labels[0]}{f' and {len(labels) - 1} more' if labels[1:] else ''}: {text}"

    findings = [
        Finding(code, told([label for label, _ in cases], cases[0][1]))
        for code, cases in sorted(by_code.items(), key=lambda item: -len(item[1]))
    ]
    warnings = [
        told(labels, text) for text, labels in sorted(by_text.items(), key=lambda item: -len(item[1]))
    ]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"{more} more warnings about single files or stretches are left out."]
    return findings, warnings


def disagreement(
    experiment: Experiment, best: Evaluation, spread: Spread | None, labels: dict[Key, str]
) -> list[Finding]:
    """A score test of whether every group wants the same shared values.

    In units of the joint errors the groups' curvatures sum to 1, and a group's score has its curvature as its
    variance. A curvature below the even share is taken as that share, since it is mostly noise.
    """
    from scipy.special import chdtrc

    count, size = len(best.groups), len(best.total.theta)
    if spread is None or count < 2 or spread.undetermined.any():
        return []
    squares = {}
    for key, group in best.groups.items():
        shares, axes = np.linalg.eigh(spread.axes @ group.shared.information @ spread.axes.T)
        # Against the end of a range, all groups press the same way.
        score = axes.T @ spread.axes @ (group.shared.gradient - spread.on_limit * group.shared.gradient)
        step = score / np.maximum(np.abs(shares), 1 / count)
        squares[key] = float(score @ step)
    worst = max(squares, key=lambda key: squares[key])
    if min(chdtrc(count * size, sum(squares.values())), count * chdtrc(size, squares[worst])) > _FALSE_ALARM:
        return []
    # The parameter whose freeing in that group would gain most.
    own = best.groups[worst].shared
    gains = own.gradient**2 / np.maximum(
        own.information.diagonal(), best.total.information.diagonal() / count
    )
    p = int(np.where(spread.on_limit, 0, gains).argmax())
    name = [parameter.name for parameter in experiment.free if parameter.per is None][p]
    check = "Check the order of the files against `values`, or give" if experiment.values else "Give"
    message = (
        f"the files or stretches disagree on the shared parameters, {labels[worst]} most of all: by "
        f"{math.sqrt(squares[worst]):.0f} of its errors, and chiefly on {name}. "
        f"{check} that parameter a `per`."
    )
    return [Finding("drift", message)]


def pooled_goodness(reports: list[Report]) -> GoodnessOfFit:
    """The effect sizes in quadrature, by clicks, and the p-values by Fisher's method."""
    from scipy.special import chdtrc

    def pooled(name: str) -> float | None:
        values = [p for report in reports if (p := getattr(report.goodness_of_fit, name)) is not None]
        return (
            float(chdtrc(2 * len(values), -2 * np.log(np.maximum(values, 1e-300)).sum())) if values else None
        )

    sizes = [
        (r.goodness_of_fit.statistic**2, r.clicks) for r in reports if r.goodness_of_fit.statistic is not None
    ]
    statistic = math.sqrt(sum(s * n for s, n in sizes) / sum(n for _, n in sizes)) if sizes else None
    return GoodnessOfFit(statistic, *map(pooled, ("p_value", "waiting_times_p_value", "channels_p_value")))
