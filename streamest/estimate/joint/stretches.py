"""Cutting a record into the stretches over which each local parameter keeps one value."""

from dataclasses import dataclass, replace

import numpy as np

from streamest.arrays import Floats, Indices
from streamest.errors import InputError
from streamest.estimate.likelihood.exact import Likelihood, Record, blocks
from streamest.estimate.likelihood.expansion import Expansion, expansion_from, stencil
from streamest.filter.bank import Bank, State
from streamest.filter.banks import make_bank
from streamest.filter.events import Events
from streamest.model import Experiment

# A stretch with fewer events, or a last one with less than this share of its time, joins the one before.
_FEWEST, _SHORTEST = 20, 0.1
# The state with which a stretch begins is that which this many events before it have left.
_LEAD = 256


@dataclass(frozen=True, eq=False)
class Piece:
    """Events `first` up to `end` of a record. If `alone`, as a record of their own."""

    record: Record
    first: int
    end: int
    alone: bool = False

    def __len__(self) -> int:
        return self.end - self.first

    def __getitem__(self, part: slice) -> Events:
        first, end, _ = part.indices(len(self))
        events = self.record[self.first + first : self.first + end]
        return events.alone() if self.alone and self.first and not first else events

    def lead(self) -> Events:
        return Piece(self.record, max(self.first - _LEAD, 0), self.first, alone=True)[:]


@dataclass(frozen=True, eq=False)
class Continuation(Likelihood):
    """The likelihood of a piece, given the events that lead up to it. So no wait is lost at a cut."""

    record: Piece
    lead: Events

    def _start(self, bank: Bank) -> State:
        """The state with which the piece begins."""
        return bank.advance(bank.start(), self.lead).zeroed() if len(self.lead) else bank.start()

    def run(self, bank: Bank) -> State:
        state = self._start(bank)
        for events in blocks(self.record):
            state = bank.advance(state, events)
        return self.problem.with_prior(bank, state)

    def scored(self, theta: Floats, rough: bool = False) -> Expansion:
        longer = replace(self.record, first=self.record.first - len(self.lead), alone=True)
        found = Likelihood(self.problem, longer, self.threads).scored(theta, rough)
        if not len(self.lead):
            return found
        return found.minus(Likelihood(self.problem, self.lead, self.threads).scored(theta, rough))

    def expand_in(self, columns: Indices, centres: list[Floats], central: bool) -> list[Expansion]:
        """As `expand`, in the parameters of these columns alone."""
        rows = [0, *(1 + columns), *(1 + len(self.problem.names) + columns if central else [])]
        stencils = np.array([stencil(self.problem, centre, central)[rows] for centre in centres])
        state = self.run(
            make_bank(self.problem.modes, np.concatenate(stencils), columns.tolist(), self.threads)
        )
        values = np.nan_to_num(state.log_likelihood[:: len(rows)], nan=-1e300)
        scores = state.score.reshape(len(centres), len(rows), -1)
        return [expansion_from(*parts) for parts in zip(stencils[..., columns], values, scores, strict=True)]

    def block_scores(self, theta: Floats, count: int) -> Floats:
        """The scores of so many blocks of equally many events; (count, P)."""
        bank = make_bank(self.problem.modes, theta, True, 1)
        state, sums, done = self._start(bank), np.zeros((count, len(theta))), 0
        for events in blocks(self.record):
            state, scores = bank.scores(state, events)
            numbers = (done + np.arange(len(events))) * count // len(self.record)
            sums += np.transpose([np.bincount(numbers, row, count) for row in np.nan_to_num(scores)])
            done += len(events)
        return sums

    def sample(self, count: int) -> "Continuation":
        if len(self.record) <= count:
            return self
        events = Likelihood(self.problem, self.record, self.threads).sample(count).record[:]
        return replace(self, record=Piece(events, 0, len(events)), lead=self.lead[:0])


def cut(experiment: Experiment, record: Record) -> tuple[list[Piece], np.ndarray]:
    """The pieces of a record, and for each the number of every free parameter's stretch; (pieces, P).

    Time counts while the detectors were watching. A wait belongs to the stretch in which it begins.
    """
    starts = [
        _starts(experiment, record, item.name, item.per) if isinstance(item.per, float) else [0]
        for item in experiment.free
    ]
    firsts = sorted({first for own in starts for first in own})
    numbers = np.transpose([np.searchsorted(own, firsts, side="right") - 1 for own in starts])
    return [Piece(record, *ends) for ends in zip(firsts, [*firsts[1:], len(record)], strict=True)], numbers


def _starts(experiment: Experiment, record: Record, name: str, seconds: float) -> list[int]:
    """The first event of each stretch."""
    length, now, done = seconds / experiment.seconds_per_unit, 0.0, 0
    starts, numbers = [0], [0.0]
    for events in blocks(record):
        times = now + np.cumsum(events.waits)
        stretch = np.floor(np.append(now, times) / length)
        for k in np.flatnonzero(np.diff(stretch)).tolist():
            starts.append(done + k + 1)
            numbers.append(stretch[k + 1])
        now, done = float(times[-1]), done + len(events)
        if len(starts) > 1 + len(record) / (2 * _FEWEST):
            raise InputError(
                f"{experiment.source}: parameters.{name}.per: a stretch of {seconds:g} s holds fewer than "
                f"{2 * _FEWEST} clicks of this record, too few for a value of its own. Make it longer"
            )
    if len(starts) > 1 and now / length - numbers[-1] < _SHORTEST:
        starts.pop()
    ends = [*starts[1:], len(record)]
    kept = [first for first, end in zip(starts, ends, strict=True) if end - first >= _FEWEST]
    return [0, *kept[1:]]
