"""A report for the terminal. Its names and warnings may come from anywhere, and are shown as plain text."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from streamest.errors import printable

if TYPE_CHECKING:
    from streamest.model import Experiment

# Of more parameters than this, only the strongest correlations are listed.
_MOST_IN_MATRIX = 8
_STYLES = {"trusted": "bold green", "doubtful": "bold red", "waiting": "bold"}


def plain(text: object, style: str = "") -> Text:
    """With every character that a terminal would act on written as an escape."""
    return Text(printable(text), style=style)


def show(*parts: RenderableType, wrap: bool = True) -> None:
    Console(highlight=False).print(Group(*parts), soft_wrap=not wrap)


def render_warnings(warnings: Iterable[str]) -> RenderableType:
    return Group(*(Text.assemble(("warning: ", "yellow"), plain(warning)) for warning in warnings))


def render_facts(facts: Mapping[str, str | list[str]]) -> RenderableType:
    """Each heading beside its text or its lines, unless there are none."""
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for heading, text in facts.items():
        if text:
            grid.add_row(
                plain(heading), Text("\n").join(map(plain, [text] if isinstance(text, str) else text))
            )
    return grid


def describe_input(result: dict[str, Any]) -> str:
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in result["dropped"].items() if count)
    duration = f" in {result['duration_seconds']:.4g} s" if "duration_seconds" in result else ""
    gaps = f"; {result['gaps']:,} gaps" if result["gaps"] else ""
    return f"{result['clicks']:,}{duration}{gaps}" + (f"; dropped {dropped}" if dropped else "")


def render_report(report: dict[str, Any]) -> RenderableType:
    """From the JSON form of a report: the verdict, its reasons, and then the numbers."""
    fit, recent = report.get("goodness_of_fit") or {}, (report.get("recent") or {}).get("estimates", {})
    shown = {name: _Shown(report, name) for name in (*report["estimates"], *(report.get("derived") or {}))}
    first = next(iter(shown.values()), None)
    facts = {
        "Status": report["status"],
        "Clicks": describe_input(report),
        "Log-likelihood": "" if report["log_likelihood"] is None else f"{report['log_likelihood']:.2f}",
        "Roots of tr ξ": ", ".join(
            f"{first.number(root['value'], None)} {first.unit} ({root['kind']})".replace("  ", " ")
            for root in report.get("roots") or []
            if first
        ),
        "Posterior": "; ".join(
            f"{name} = {shown[name].number(e['posterior_mean'], e['std_error'])}, 95% from "
            f"{shown[name].between(e['credible_interval'], e['std_error'])} {shown[name].unit}".rstrip()
            for name, e in report["estimates"].items()
            if e.get("posterior_mean") is not None
        ),
        "Recent": "; ".join(
            f"{name} = {shown[name].number(e['value'], e['std_error'])} ± "
            f"{shown[name].error(e['std_error'])} {shown[name].unit}".rstrip()
            for name, e in recent.items()
        ),
        "Fit": ""
        if fit.get("p_value") is None
        else f"p = {fit['p_value']:.2g}, effect size {fit['statistic']:.2g}",
        "Made by": _describe_provenance(report.get("provenance")),
    }
    return Group(
        _verdict(report),
        Text(),
        _estimates(report, shown),
        *_correlations(report),
        Text(),
        render_facts(facts),
    )


def render_comparison(comparison: dict[str, Any]) -> RenderableType:
    """From the JSON form of a comparison."""
    best = comparison["models"][comparison["best"]]
    table = table_of(["model", "free", "log-likelihood", "ΔAIC", "ΔBIC", "trusted"])
    for model in comparison["models"]:
        leads = ("–" if model[key] is None else f"{model[key] - best[key]:.1f}" for key in ("aic", "bic"))
        value = "–" if model["log_likelihood"] is None else f"{model['log_likelihood']:.2f}"
        cells = model["experiment"], model["free"], value, *leads, "yes" if model["trusted"] else "no"
        table.add_row(*map(plain, cells), style="bold" if model is best else "")
    heading = plain(f"Best by BIC: {best['experiment']}", "bold")
    return Group(
        heading, render_warnings(comparison["warnings"]), Text(), table, Text(), render_report(best["report"])
    )


class _Shown:
    """Writes one quantity's numbers in the unit that the user gave it, rounded to its error."""

    def __init__(self, report: dict[str, Any], name: str) -> None:
        unit = (report.get("units") or {}).get(name, {"unit": "", "factor": 1.0})
        self.unit, self._factor = unit["unit"], unit["factor"]

    def number(self, value: float | None, error: float | None) -> str:
        from streamest.estimate.reporting.rounding import rounded

        return rounded(value and value * self._factor, error and error * self._factor)

    def error(self, error: float | None) -> str:
        return self.number(error, error)

    def between(self, interval: list[float] | None, error: float | None) -> str:
        return "–" if interval is None else " to ".join(self.number(end, error) for end in interval)


def _verdict(report: dict[str, Any]) -> RenderableType:
    from streamest.estimate.reporting.report import Finding, Report
    from streamest.estimate.reporting.verdict import remarks, verdict

    findings = [Finding(finding["code"], finding["message"]) for finding in report.get("findings", [])]
    counts = report["clicks"], report["dropped"], report["gaps"], 0.0
    outline = Report(report["status"], *counts, report["warnings"], {}, findings=findings)
    kind, headline = verdict(outline)
    lines = (
        Text.assemble(plain(f"{code or 'warning'}: ", "red" if code else "yellow"), plain(message))
        for code, message in remarks(outline)
    )
    return Group(plain(headline, _STYLES[kind]), *lines)


def table_of(headings: Iterable[str], rows: Iterable[Iterable[str]] = ()) -> Table:
    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(plain(heading), overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    return table


def _estimates(report: dict[str, Any], shown: dict[str, _Shown]) -> Table:
    """The parameters, and below them the derived quantities. A column that would be empty is left out."""
    rows: list[dict[str, str]] = []
    bounds = report.get("cramer_rao") or {}
    derived = {name: e for name, e in (report.get("derived") or {}).items() if e["value"] is not None}
    for name, estimate in (report["estimates"] | derived).items():
        own, error = shown[name], estimate["std_error"]
        cells = {
            "": name,
            "estimate": own.number(estimate["value"], error),
            "± error": own.error(error),
            "unit": own.unit,
            "95% interval": own.between(estimate["interval"], error),
            "robust ±": own.error(estimate.get("robust_error")),
            "Cramér-Rao": own.error(bounds.get(name)),
        }
        if name in derived and error == 0:  # The model fixes it, as g²(0) of a single emitter.
            cells |= {"": name.partition("[")[0] if not estimate["value"] else name, "95% interval": "–"}
        if cells not in rows[-1:]:
            rows.append(cells)
    headings = [
        h for k, h in enumerate(rows[0] if rows else ()) if k < 3 or any(r[h].strip("–") for r in rows)
    ]
    table = table_of(headings)
    for row in rows:
        style = "bold" if row[""] in report["estimates"] else "italic"
        table.add_row(*(plain(row[heading], "" if heading else style) for heading in headings))
    return table


def _correlations(report: dict[str, Any]) -> list[RenderableType]:
    """Of the parameters that all files and stretches share."""
    names, matrix = list(report["estimates"]), report.get("covariance")
    chosen = [p for p, name in enumerate(names) if matrix and "[" not in name and matrix[p][p]]
    if not matrix or len(chosen) < 2:
        return []

    def correlation(p: int, q: int) -> float:
        return float(matrix[p][q] / math.sqrt(matrix[p][p] * matrix[q][q]))

    if len(chosen) > _MOST_IN_MATRIX:
        pairs = sorted(itertools.combinations(chosen, 2), key=lambda pair: -abs(correlation(*pair)))
        rows = ([names[p], names[q], f"{correlation(p, q):+.2f}"] for p, q in pairs[:_MOST_IN_MATRIX])
        table = table_of(["strongest correlations", "", ""], rows)
    else:
        table = table_of(["correlations", *(names[q] for q in chosen[:-1])])
        for k, p in enumerate(chosen[1:], 1):
            table.add_row(plain(names[p], "bold"), *(f"{correlation(p, q):+.2f}" for q in chosen[:k]))
    return [Text(), table]


def _describe_provenance(provenance: dict[str, Any] | None) -> str:
    if not provenance:
        return ""
    files = [file for file in (provenance["experiment"], *provenance["recordings"]) if file["sha256"]]
    listed = ", ".join(f"{file['file']} ({file['sha256'][:8]})" for file in files[:4])
    more = f" and {len(files) - 4} more" if len(files) > 4 else ""
    return f"streamest {provenance['version']}" + (f", from {listed}{more}" if files else "")


def describe_reference(experiment: "Experiment") -> str:
    return ", ".join(f"{p.name} = {p.unit().written(p.value)}" for p in experiment.free)
