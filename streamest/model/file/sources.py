"""An experiment file, with the files that it names."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from streamest.model import units
from streamest.model.file.expressions import located
from streamest.model.file.histogram import read_histogram
from streamest.model.file.python_model import Script, read_script
from streamest.model.file.schema import Document, validate
from streamest.model.text import parse_tables
from streamest.propagation.jitter import Histogram


@dataclass(frozen=True, eq=False)
class Sources:
    """All that was read. It travels with a pickled experiment, so a worker needs no file.

    Attributes:
        histograms: the measured jitters, by the index of their detector.
    """

    document: Document
    script: Script | None
    histograms: Mapping[int, Histogram]


def read_sources(text: str, folder: Path) -> Sources:
    """Parse an experiment file, and read its Python model and its histograms from `folder`."""
    document = validate(parse_tables(text))
    script, histograms = None, {}
    if document.model.python is not None:
        with located("model.python"):
            script = read_script(document.model.python, folder)
    for index, detector in enumerate(document.detectors):
        if detector.jitter.measured is not None:
            with located(f"detectors[{index}].jitter.measured"):
                path = folder / detector.jitter.measured
                histograms[index] = read_histogram(path, units.SECONDS[document.time_unit])
    return Sources(document, script, histograms)
