"""The ranges of the free parameters, and the sets of candidates that span them."""

import copy
import threading
from dataclasses import astuple, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from streamest.arrays import Floats
from streamest.errors import InputError
from streamest.estimate.likelihood.box import Box
from streamest.estimate.likelihood.expansion import Expansion
from streamest.filter.bank import Bank, State
from streamest.filter.bank.program import DetectorModes
from streamest.filter.banks import make_bank
from streamest.filter.dynamics import Keep
from streamest.model import Experiment
from streamest.model.experiment import identity

if TYPE_CHECKING:
    from streamest.filter.timed.bank import TimedBank


class Problem(Box):
    """All that estimating needs of an experiment.

    Attributes:
        prior: −Σ ((θ − mean) / error)² / 2 over the parameters that were measured elsewhere. What is
            maximised is the log-likelihood plus this.
        is_part: whether it is a file or a stretch of a joint fit, whose other clicks are in the prior.
        parts: how many such there are. They share one record's chance of a false finding.
    """

    is_part, parts = False, 1

    def __init__(self, experiment: Experiment, keep: Keep) -> None:
        if not experiment.free:
            raise InputError(
                f"{experiment.source}: parameters: none is free, so there is nothing to estimate. "
                "Give one a range, as in Omega = { range = [0.2, 5.0] }"
            )
        self.modes = DetectorModes(experiment, keep)
        free, self.timed = experiment.free, experiment.timed
        super().__init__(experiment.names, [p.low for p in free], [p.high for p in free])
        means, errors = np.transpose([astuple(p.prior) if p.prior else (p.low, np.inf) for p in free])
        self.prior = Expansion(means, 0.0, np.zeros(len(free)), np.diag(errors**-2.0))
        # The work of one candidate on one click, where a qubit's is 1.
        self.cost = max(1.0, len(self.modes.trace) ** 2 / 16)

    def knowing(self, prior: Expansion, parts: int = 1) -> "Problem":
        """The same problem as a part of a joint fit, with this prior."""
        twin = copy.copy(self)
        twin.prior, twin.is_part, twin.parts = prior, True, parts
        return twin

    def with_prior(self, bank: Bank, state: State) -> State:
        """A bank's state, with the prior added to its log-likelihoods and scores."""
        prior = self.prior
        if not (prior.value or prior.gradient.any() or prior.information.any()):
            return state
        slopes = prior.gradient - (bank.theta - prior.theta) @ prior.information
        added = np.column_stack([prior.at(bank.theta), slopes[:, bank.derivatives]])
        return replace(state, totals=state.totals + added)

    def is_dear(self, events: int) -> bool:
        """Whether a Hessian of so many events costs many gradients, and long enough to be worth avoiding."""
        return self.timed and len(self.names) > 3 and events > 4096

    def fine_scale(self, theta: Floats) -> Floats:
        """As `scale`, but in a timed experiment a time counts as the sharpest feature that it moves."""
        if not self.timed:
            return self.scale(theta)
        return cast("TimedBank", make_bank(self.modes, theta)).scales

    @cached_property
    def places(self) -> Floats:
        """Where the search starts, in the unit cube."""
        count = min(512 * len(self.names), 2048) / max(1.0, self.cost / 16) ** 0.5
        return lattice(max(64, int(count)), len(self.names))

    @cached_property
    def grid(self) -> Bank:
        """The candidates at `places`."""
        return make_bank(self.modes, self.spanned(self.places), False)

    def wide(self, threads: int) -> Bank:
        """The bank that spans the ranges all through a record. With one parameter it carries ξ too."""
        count, single = self.modes.experiment.estimator.candidates, len(self.names) == 1
        if self.timed:
            # Each costs a pass of its own, and in many dimensions a few points show nothing.
            count = min(count, 16) * single
        places = np.linspace(0, 1, count)[:, None] if single else lattice(count, len(self.names))
        theta = self.spanned(places, (self.low > 0) & (self.high > 50 * self.low))
        return make_bank(self.modes, theta, single, threads)


def lattice(count: int, size: int) -> Floats:
    """Points that fill the open unit cube evenly: the first axis in steps, the rest by irrational strides."""
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / max(size, 2))
    index = np.arange(count)[:, None] + 0.5
    return np.hstack([index / count, (0.3 + index * ratio ** -np.arange(1.0, size)) % 1])


_RECENT: dict[object, Problem] = {}
_LOCK = threading.Lock()


def problem_of(experiment: Experiment, keep: Keep) -> Problem:
    """The last few are kept, since a study estimates many records of one experiment."""
    key = identity(experiment), keep
    with _LOCK:
        _RECENT[key] = _RECENT.pop(key) if key in _RECENT else Problem(experiment, keep)
        if len(_RECENT) > 2:
            del _RECENT[next(iter(_RECENT))]
        return _RECENT[key]
