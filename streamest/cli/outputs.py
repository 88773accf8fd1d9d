"""What `fit` and `replay` write besides their report: a figure, a page, and the curves' numbers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamest.errors import InputError

if TYPE_CHECKING:
    from streamest.charts.profiles import Profile
    from streamest.estimate import Report
    from streamest.estimate.likelihood.exact import Likelihood
    from streamest.estimate.likelihood.expansion import Expansion
    from streamest.model import Experiment

Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result: .png, .svg or .pdf.")]
Html = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the page, as one self-contained file.")
]
CurvesFolder = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write each curve's numbers here, as CSV.")
]


class Outputs:
    """Refuses at once what could not be written after the work. The command itself writes `others`.

    Attributes:
        on_report, on_maximum: for `replay` and for `fit`; None if nothing is to be written.
    """

    def __init__(
        self,
        experiment: "Experiment",
        experiment_path: Path,
        recordings: Sequence[Path],
        *,
        plot: Path | None = None,
        html: Path | None = None,
        curves: Path | None = None,
        others: Sequence[Path | None] = (),
    ) -> None:
        from streamest.charts.history import History
        from streamest.model.text import read_text

        check_outputs([experiment_path, *recordings], plot, html, *others)
        if curves:
            _check_folder(curves, [experiment_path, *recordings, plot, html, *others])
        if html:
            from streamest.page.document import plotting_library

            plotting_library()
        self._experiment, self._plot, self._html, self._curves = experiment, plot, html, curves
        self._text = read_text(experiment_path) if html else ""
        self._history = History()
        self._profiles: dict[str, Profile] | None = None
        wanted = bool(plot or html or curves)
        self.on_report: Callable[[Report], None] | None = self._note_report if wanted else None
        self.on_maximum: Callable[[Likelihood, Expansion], None] | None = (
            self._note_maximum if wanted else None
        )

    def write(self, report: "Report") -> None:
        if self.on_report is None:
            return
        from streamest.charts.result import charts_of

        charts = charts_of(self._experiment, report, self._history, self._profiles)
        if self._html:
            from streamest.page.saved import write_page

            write_page(self._html, self._experiment, self._text, report, charts)
        if report.status == "no_data" and (path := self._plot or self._curves):
            raise InputError(f"{path}: not written, since there is no estimate")
        if self._curves:
            self._curves.mkdir(exist_ok=True)
            for chart in charts:
                chart.write_csv(self._curves / f"{chart.key}.csv")
        if self._plot:
            from streamest.figures.result import draw_result

            draw_result(self._plot, self._experiment, report, charts, self._profiles is not None)

    def _note_report(self, report: "Report") -> None:
        self._history = self._history.with_report(report)

    def _note_maximum(self, likelihood: "Likelihood", peak: "Expansion") -> None:
        from streamest.charts.profiles import profiles_of
        from streamest.charts.running_score import history_of
        from streamest.estimate.likelihood.exact import Likelihood

        names = likelihood.problem.names
        self._profiles = {names[p.index]: p for p in profiles_of(likelihood, peak, range(len(names)))}
        # A joint fit has no one record to follow. Of many parameters, a figure shows no history.
        if isinstance(likelihood, Likelihood) and (self._html or self._curves or len(names) <= 2):
            self._history = history_of(likelihood, peak)


def check_outputs(inputs: Sequence[Path], plot: Path | None, *others: Path | None) -> None:
    """Refuse before the work is done the files that could not be written after it."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, (plot, *others)):
        if path.resolve() in taken:
            raise InputError(
                f"{path}: is named twice, and would be overwritten. Give the output another name"
            )
        for folder in (path.parent, path.resolve().parent):
            if not folder.is_dir():
                raise InputError(f"{path}: there is no folder {folder}")
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give the name of a file")
        taken.add(path.resolve())
    if plot:
        from streamest.figures.canvas import check_figure

        check_figure(plot)


def _check_folder(folder: Path, files: Sequence[Path | None]) -> None:
    if not folder.parent.is_dir():
        raise InputError(f"{folder}: there is no folder {folder.parent}")
    if folder.is_file() or folder.resolve() in {path.resolve() for path in files if path}:
        raise InputError(f"{folder}: is a file, and --curves takes a folder")
    for path in files:
        if path and path.suffix.lower() == ".csv" and path.resolve().parent == folder.resolve():
            raise InputError(
                f"{folder}: holds {path.name}, which --curves might overwrite. Give it another folder"
            )
