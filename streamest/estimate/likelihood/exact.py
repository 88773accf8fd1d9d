"""The exact log-likelihood of a record that can be read again."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, cast

import numpy as np

from streamest.arrays import Floats
from streamest.estimate import progress
from streamest.estimate.likelihood.expansion import Expansion, expansion_from, stencil
from streamest.estimate.likelihood.problem import Problem
from streamest.filter.bank import Bank, Care, State
from streamest.filter.banks import make_bank
from streamest.filter.events import RESTART, SILENCE, Events, join

if TYPE_CHECKING:
    from streamest.filter.timed.bank import TimedBank

# Events are filtered in blocks of this many, counted from the start of the record.
BLOCK = 1 << 15


class Record(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, part: slice) -> Events: ...


def blocks(record: Record) -> Iterator[Events]:
    return (record[first : first + BLOCK] for first in range(0, len(record), BLOCK))


def is_informative(record: Record) -> bool:
    """Whether any event enters the likelihood."""
    return any(((e.codes < RESTART) | (e.codes == SILENCE) | (e.waits > 0)).any() for e in blocks(record))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The log-likelihood plus the problem's prior. Each call is one pass over the record."""

    problem: Problem
    record: Record
    threads: int

    def run(self, bank: Bank) -> State:
        state = bank.start()
        for number, events in enumerate(blocks(self.record)):
            state = bank.advance(state, events)
            progress.passed((number * BLOCK + len(events)) / len(self.record))
        return self.problem.with_prior(bank, state)

    def values(self, theta: Floats, care: Care = "full") -> Floats:
        """At points (K, P)."""
        return self.run(make_bank(self.problem.modes, theta, False, self.threads, care)).log_likelihood

    def slopes(self, theta: Floats) -> tuple[Floats, Floats]:
        """The values (K,) and the gradients (K, P) at points (K, P)."""
        # One-sided differences take half the work, and misplace a maximum by about 10⁻⁵ √N errors.
        care: Care = "quick" if len(self.record) <= 2 * BLOCK else "full"
        state = self.run(make_bank(self.problem.modes, theta, True, self.threads, care))
        return state.log_likelihood, state.score

    def scored(self, theta: Floats, rough: bool = False) -> Expansion:
        """Of a timed experiment, with the outer products of the clicks' scores for the information."""
        care: Care = "rough" if rough else "quick"
        bank = cast("TimedBank", make_bank(self.problem.modes, theta, True, self.threads, care))
        state, (plain, damped) = bank.start(), np.zeros((2, len(theta), len(theta)))
        for number, events in enumerate(blocks(self.record)):
            state, scores = bank.scores(state, events)
            scores = np.nan_to_num(scores)
            # Far from the top, a score is large because θ is wrong, and its square overstates the curvature.
            sizes = np.abs(scores * bank.scales[:, None]).max(axis=0)
            plain, damped = plain + scores @ scores.T, damped + (scores / np.maximum(sizes / 2, 1)) @ scores.T
            progress.passed((number * BLOCK + len(events)) / len(self.record))
        gradient = np.nan_to_num(state.score[0])
        far = (gradient**2 > 0.02 * len(self.record) * np.diagonal(plain)).any()
        value = float(np.nan_to_num(state.log_likelihood[0], nan=-1e300))
        return Expansion(theta, value, gradient, np.asarray(damped if far else plain)).plus(
            self.problem.prior.moved(theta)
        )

    def expand(self, centres: Sequence[Floats], central: bool = True, care: Care = "full") -> list[Expansion]:
        """Unless `central`, the information is good enough for a step, but not for error bars."""
        if not central and self.problem.is_dear(len(self.record)):
            return [self.scored(theta) for theta in centres]
        stencils = np.array([stencil(self.problem, theta, central) for theta in centres])
        state = self.run(make_bank(self.problem.modes, np.concatenate(stencils), True, self.threads, care))
        values = np.nan_to_num(state.log_likelihood[:: stencils.shape[1]], nan=-1e300)
        scores = state.score.reshape(stencils.shape)
        return [expansion_from(*parts) for parts in zip(stencils, values, scores, strict=True)]

    def sample(self, count: int) -> "Likelihood":
        """The likelihood of about `count` events, in pieces from all through the record."""
        if len(self.record) <= count:
            return self
        pieces = min(32, max(2, count // 512))
        length = count // pieces
        firsts = np.linspace(0, len(self.record) - length, pieces).astype(int).tolist()
        return replace(self, record=join(self.record[first : first + length].alone() for first in firsts))
