"""The experiment file, and the generators and derivatives that follow from it."""

from streamest.model.check.summary import Summary, summarize
from streamest.model.experiment import (
    Detector,
    EstimatorSettings,
    Experiment,
    RecordSettings,
    load_experiment,
    parse_experiment,
)
from streamest.model.file.parameters import Derived
from streamest.model.generators import Generators
from streamest.model.physics.operators import Operators
from streamest.model.ranges import FreeParameter, Prior
from streamest.model.templates import TEMPLATES, template
from streamest.model.units import Unit
from streamest.propagation.timing import Pulses, Timing

__all__ = [
    "TEMPLATES",
    "Derived",
    "Detector",
    "EstimatorSettings",
    "Experiment",
    "FreeParameter",
    "Generators",
    "Operators",
    "Prior",
    "Pulses",
    "RecordSettings",
    "Summary",
    "Timing",
    "Unit",
    "load_experiment",
    "parse_experiment",
    "summarize",
    "template",
]
