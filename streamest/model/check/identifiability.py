"""Whether clicks can tell the free parameters apart, without simulating any.

The law of a record is fixed by each detector's rate after every history of clicks. Those rates are taken
after a few hundred short histories, with waits on every time scale of the model. A change of the parameters
that moves none of them cannot be seen in any record.
"""

from dataclasses import dataclass

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.model.check.histories import Observables
from streamest.model.experiment import Experiment
from streamest.model.ranges import Ranges
from streamest.propagation.jets import Jet

# The relative change of the rates, across a parameter's own scale, below which it is invisible, or nearly so.
_INVISIBLE, _INVISIBLE_BY_DIFFERENCES, _FAINT = 1e-7, 1e-5, 1e-3
_FILES = 6


@dataclass(frozen=True)
class Identifiability:
    """What the clicks cannot tell.

    Attributes:
        blind: parameters that can change, alone or together, without changing the clicks.
        blind_at_reference: the same to first order at the reference values, as a detuning at 0.
        faint: parameters of which some combination changes the clicks very little there, or not at all.
        mirrored: parameters whose range has both signs, though the sign leaves no trace.
    """

    blind: tuple[str, ...] = ()
    blind_at_reference: tuple[str, ...] = ()
    faint: tuple[str, ...] = ()
    mirrored: tuple[str, ...] = ()


def identifiability(experiment: Experiment) -> Identifiability:
    """Examine an experiment with its priors; and where it has `values`, a few of its files together."""
    if not experiment.free:
        return Identifiability()
    try:
        with np.errstate(all="ignore"):
            return _examine(experiment)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{experiment.source}: model: its rates and ranges lie too many decades apart to compute with"
        ) from None


def _examine(experiment: Experiment) -> Identifiability:
    files = experiment.for_files(max(map(len, experiment.values.values()), default=1))
    views = [Observables(file) for file in files[:: -(-len(files) // _FILES)]]
    # A parameter with a value for each file has a row for each.
    rows = [
        (index, owner)
        for index, item in enumerate(experiment.free)
        for owner in (range(len(views)) if item.per == "file" else [None])
    ]
    free = tuple(experiment.free[index] for index, _ in rows)
    ranges, invisible = Ranges(free), _INVISIBLE_BY_DIFFERENCES if experiment.timed else _INVISIBLE
    priors = np.diag([bool(item.prior) for item in free] / ranges.width)

    def slopes(theta: Floats) -> Jet:
        parts = [view.slopes(theta) for view in views]
        stacked = [
            np.hstack([part[index] * (owner in (None, file)) for file, part in enumerate(parts)])
            for index, owner in rows
        ]
        return np.hstack([stacked, priors * np.maximum(np.linalg.norm(stacked, axis=1) * ranges.width, 1)])

    here = slopes(experiment.reference)
    blind = at_reference = _unseen(here, ranges, invisible)
    for point in Ranges(experiment.free).generic(2):
        if blind:  # An identifiable model can be degenerate at special values.
            elsewhere = _unseen(slopes(point), ranges, invisible)
            blind = tuple(name for name in blind if name in elsewhere)
    mirrored = _mirrored(views, Ranges(experiment.free))
    return Identifiability(blind, at_reference, _unseen(here, ranges, _FAINT), mirrored)


def _unseen(slopes: Floats, ranges: Ranges, threshold: float) -> tuple[str, ...]:
    """The parameters that take part in a direction along which the rates do not move."""
    scaled = slopes * np.maximum(ranges.width, np.abs(ranges.high))[:, None]
    # Rows of equal length, unless that would blow up rounding error.
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 0.01)
    directions, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    shares = np.linalg.norm(directions[:, sizes < threshold], axis=1)
    return tuple({name: None for name, share in zip(ranges.names, shares, strict=True) if share > 0.01})


def _mirrored(views: list[Observables], ranges: Ranges) -> tuple[str, ...]:
    """The parameters whose sign can flip unseen: each alone, or all at once."""
    signed = (ranges.low < 0) & (ranges.high > 0)
    if not signed.any():
        return ()
    point = ranges.generic(1)[0]
    point[signed] = (np.minimum(-ranges.low, ranges.high) * (point - ranges.low) / ranges.width)[signed]

    def rates(theta: Floats) -> Jet:
        return np.concatenate([view.values(theta) for view in views])

    original, hidden = rates(point), np.zeros_like(signed)
    for flip in (*np.eye(len(point), dtype=bool)[signed], signed):
        if np.abs(rates(np.where(flip, -point, point)) - original).max() < 1e-9:
            hidden |= flip
    return tuple(name for name, flag in zip(ranges.names, hidden, strict=True) if flag)
